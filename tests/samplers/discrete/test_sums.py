"""Labels, chains of labels and counts that are summed out while the other unknowns move."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.density.conditional import Target
from pymc_miis.density.gradient import gradient_of
from pymc_miis.native.calls import from_python
from pymc_miis.samplers.base.plans import Plan
from pymc_miis.samplers.discrete.enumeration import Window
from pymc_miis.samplers.discrete.forward_backward import ForwardBackward
from tests.helpers import IS_PYMC_6, assert_means, draws_of, sabotage, sample
from tests.models import discrete, structured, targets


def check(target, draws=1000, share=0.1, **options):
    """The plain draws of every continuous variable must be worth `share` of their number."""
    step = miis.MIISGibbs(model=target.model, **options)
    idata = sample(step, draws, model=target.model)
    smooth = {name: mean for name, mean in target.means.items() if name != "state"}
    f = target.functions or None
    assert_means(idata, smooth, f, methods=["mc"], slack=2e-4, least_ess=2 * share * draws)
    assert_means(idata, target.means, f, methods=["rb", "cv"], slack=2e-4)
    if "state" in target.means:
        # The weights alone give the other methods, so only the plain draws can show a wrong pick.
        unsure = np.abs(target.means["state"] - 0.5) < 0.4
        drawn = {"unsure": lambda p: p["state"].values[..., unsure]}
        assert_means(idata, {"unsure": target.means["state"][unsure]}, drawn, methods=["mc"])
    return step, idata


def summed(step):
    return [(x.names, x.label) for x in step._sampler.plan.blocks if x.is_summed]


@pytest.mark.parametrize("name", ["occupancy", "geyser_states", "coal_change"])
def test_the_sum_is_that_which_one_writes_by_hand(name):
    (model, _), (by_hand, _) = (discrete.MODELS[name](summed=x) for x in (False, True))
    densities = miis.MIISGibbs(model=model)._sampler.densities.marginal
    graph, names = densities.graph, [x.name for x in by_hand.free_RVs]
    elements, logp = graph.elements(names), by_hand.compile_logp(mode="FAST_COMPILE")
    states = graph.start[:, None] + np.random.default_rng(0).normal(0, 0.2, (graph.size, 4))
    found = densities.target(elements[None]).density(graph.start, states[None, elements])[0]
    exact = [
        logp({graph.point_keys[x]: graph.value(x, state) for x in names}) for state in states.T
    ]
    np.testing.assert_allclose(found - found[0], exact - exact[0], atol=1e-8)


def test_the_gradient_of_a_chain_is_fused_and_true():
    graph = miis.MIISGibbs(model=discrete.geyser_states()[0])._sampler.densities.marginal.graph
    gradient = gradient_of(graph, names := ["mean", "sd", "to_long"])
    point = graph.start[graph.elements(names), None] + 0.1 * np.cos(np.arange(6))[:, None]

    def at(shift):
        return gradient(graph.start, point + shift[:, None])[:, 0].copy()

    differences = [(at(x)[0] - at(-x)[0]) / 2e-5 for x in 1e-5 * np.eye(6)]
    assert gradient.native is not None
    np.testing.assert_allclose(at(np.zeros(6))[1:], differences, rtol=1e-5)


@pytest.mark.parametrize(("n_years", "kind"), [(2, "enumeration"), (5, "chain")])
def test_states_that_are_one_variable_a_year_are_summed_together(n_years, kind):
    """Capture histories, whose likelihood runs to the last sighting and then sums two fates."""
    rng = np.random.default_rng(0)
    seen = np.cumprod(rng.random((80, n_years)) < 0.75, axis=1) * (rng.random((80, n_years)) < 0.5)
    with pm.Model():
        survival, sighting, alive = pm.Uniform("survival"), pm.Uniform("sighting"), 1
        for year in range(n_years):
            alive = pm.Bernoulli(
                f"alive{year}", survival * alive, initval=np.ones(80, int), size=80
            )
            pm.Bernoulli(f"seen{year}", sighting * alive, observed=seen[:, year])
        idata = sample(step := miis.MIISGibbs())
    assert summed(step) == [([f"alive{year}" for year in range(n_years)], kind)]
    s, p = np.meshgrid(*[np.linspace(0.001, 0.999, 500)] * 2)
    unseen, last = [np.ones_like(s)], (seen * np.arange(1, n_years + 1)).max(axis=1)
    for _ in range(n_years):
        unseen.append(1 - s + s * (1 - p) * unseen[-1])
    log_mass = last.sum() * np.log(s * (1 - p)) + seen.sum() * special.logit(p)
    mass = special.softmax(log_mass + sum(np.log(unseen[n_years - x]) for x in last))
    exact = {"survival": (mass * s).sum(), "sighting": (mass * p).sum()}
    assert_means(idata, exact, least_ess=200, slack=1e-5)


def test_independent_labels_agree_with_enumeration():
    step, _ = check(targets.labels(), share=0.25, strategies={"relabelling": False})
    assert summed(step) == [(["label"], "enumeration")]


def _label_times_mean():
    with pm.Model() as model:
        label = pm.Bernoulli("label", 0.3)
        x = pm.Normal("x", 2 * label, 1)
        pm.Deterministic("both", x * label)
    functions = {"product": lambda p: p["x"] * p["label"]}
    return targets.Target(model, {"x": 0.6, "both": 0.6, "product": 0.6}, functions)


def _check_mixed_quantities():
    target = _label_times_mean()
    idata = sample(miis.MIISGibbs(model=target.model), 2000, model=target.model)
    assert_means(idata, target.means, target.functions, methods=["mc", "cv"])


def test_particles_are_never_joined_with_labels_that_were_summed_out():
    _check_mixed_quantities()


def test_joining_them_is_caught(monkeypatch):
    monkeypatch.setattr(Plan, "hidden_from", lambda self, block: set())
    target = _label_times_mean()
    idata = sample(miis.MIISGibbs(model=target.model), 2000, model=target.model)
    with pytest.raises(AssertionError, match="errors from"):
        assert_means(idata, target.means, target.functions, methods=["rb"])


def test_a_move_may_rule_out_the_label_that_the_chain_held():
    with pm.Model():
        limit, wide = pm.Uniform("limit", 0, 2), pm.Bernoulli("wide", 0.5, initval=1)
        pm.Uniform("y", 0, limit + 2 * wide, observed=1.0)
        idata = sample(miis.MIISGibbs(), 2000)
    # The density of the limit is 1 / limit beyond one, plus 1 / (limit + 2).
    assert_means(idata, {"wide": 0.5, "limit": (3 - 2 * np.log(2)) / (2 * np.log(2))})


@pytest.mark.parametrize(("form", "n_sequences"), [("index", 1), ("switch", 3)])
def test_a_chain_agrees_with_the_forward_algorithm(form, n_sequences):
    target = structured.hidden_chain(form, n_sequences)
    step, idata = check(target, share=0.2)
    assert summed(step) == [(["state"], "chain")]
    table = miis.summary(idata, "state", method="rb")
    assert (table["ess_mean"] / table["ess_plain"]).median() > 5


def test_functions_of_a_path_agree_with_enumeration():
    y, steps = (
        np.array([0, 2, 1, 2, 0, 1, 2, 2.0]),
        np.array([[8, 2, 0], [1, 6, 3], [3, 1, 6]]) / 10,
    )
    with pm.Model():
        state, shift = pm.Categorical("state", np.ones(3) / 3, shape=8), pm.Normal("shift", 0, 0.01)
        pm.Potential("chain", pt.log(pt.as_tensor(steps)[state[:-1], state[1:]]))
        pm.Normal("y", state + 1e-6 * shift, 1, observed=y)
        step = miis.MIISGibbs()
        idata = sample(step, 2000)
    paths = np.array(list(itertools.product(range(3), repeat=8)))
    mass = steps[paths[:, :-1], paths[:, 1:]].prod(axis=1) * stats.norm.pdf(y, paths).prod(axis=1)
    functions = {
        "middle": lambda p: p["state"] == 1,
        "changes": lambda p: (p["state"].diff("state_dim_0") != 0).sum("state_dim_0"),
    }
    exact = {"middle": mass @ (paths == 1), "changes": mass @ (np.diff(paths) != 0).sum(axis=1)}
    assert summed(step) == [(["state"], "chain")]
    assert_means(idata, {key: x / mass.sum() for key, x in exact.items()}, functions, slack=1e-6)
    assert miis.estimate(idata, functions)["middle"].sel(stat="mcse").max() < 1e-5
    assert not (np.diff(draws_of(idata, "state")) == 2).any()


@pytest.mark.skipif(IS_PYMC_6, reason="pymc-extras does not install beside the newest PyMC")
def test_the_markov_chain_of_pymc_extras_is_a_chain():
    from pymc_extras.distributions import DiscreteMarkovChain

    target = structured.hidden_chain()
    with pm.Model() as model:
        stay, gap = pm.Beta("stay", 4, 1), pm.Normal("gap", 2, 0.5)
        steps = pt.stack([pt.stack([stay, 1 - stay]), pt.stack([1 - stay, stay])])
        state = DiscreteMarkovChain(
            "state", P=steps, init_dist=pm.Categorical.dist([0.5, 0.5]), shape=90
        )
        pm.Normal(
            "y", gap * state, 1, observed=target.model.rvs_to_values[target.model["y"]].data[0]
        )
    step, _ = check(
        targets.Target(model, target.means | {"state": target.means["state"][0]}), share=0.2
    )
    assert summed(step) == [(["state"], "chain")]


def test_a_path_survives_evidence_that_would_underflow():
    """The chain cannot return, and the first stretch favours leaving by e to the 2,000."""
    y = np.repeat([10.0, 0.0], [40, 60])
    with pm.Model():
        state = pm.Bernoulli("state", 0.5, shape=100, initval=np.zeros(100, int))
        pm.Potential("chain", pt.switch(state[1:] < state[:-1], -np.inf, 0))
        pm.Normal("y", 10 * state + pm.Normal("shift", 0, 1e-3), 1, observed=y)
        assert not draws_of(sample(miis.MIISGibbs(), 50, tune=50), "state").any()


def test_a_path_of_independent_picks_is_caught(monkeypatch):
    def redraw(path):
        path.cloud.pick[...] = path.cloud.log_density.argmax(axis=1)

    sabotage(monkeypatch, ForwardBackward, redraw)
    with pytest.raises(AssertionError, match=r"errors from|ESS"):
        check(structured.hidden_chain())


@pytest.mark.parametrize("blocks", [None, [["N", "p"]]])
def test_an_unknown_number_of_trials_moves_with_its_chance(blocks):
    step, _ = check(structured.unknown_trials(), blocks=blocks)
    assert summed(step) == [(["N"], "enumeration")]


def test_unbounded_counts_are_summed_over_windows():
    step, _ = check(structured.n_mixture())
    assert summed(step) == [(["N"], "counts")]


def _set_width(monkeypatch, width):
    monkeypatch.setattr(
        "pymc_miis.samplers.discrete.marginalisation.window_width", lambda n_rows: width
    )


def _beyond_an_edge(monkeypatch):
    """The rate's tails need all forty counts to pass an edge of their first window."""
    _set_width(monkeypatch, 48)
    with pm.Model() as model:
        counts = pm.Poisson("counts", pm.Gamma("rate", 6, 0.2), shape=40)
        pm.Normal("y", counts, 1e4, observed=np.zeros(40))
    idata = sample(miis.MIISGibbs(model=model), 8000, model=model)
    exact = {"rate": 30, "high": stats.gamma.sf(55, 6, scale=5)}
    f = {"high": lambda p: p["rate"] > 55}
    assert_means(idata, exact, f, methods=["mc", "cv"], slack=1e-3, least_ess=40)


def test_counts_that_rise_together_pass_the_edge_of_a_window(monkeypatch):
    _beyond_an_edge(monkeypatch)


def test_a_grid_that_is_never_shifted_is_caught(monkeypatch):
    monkeypatch.setattr("pymc_miis.samplers.discrete.enumeration._NEAR_EDGE", 0.0)
    with pytest.raises(AssertionError, match=r"errors from|ESS"):
        _beyond_an_edge(monkeypatch)


def _narrow_windows(monkeypatch):
    """Windows of 16 are about as wide as the conditional, so their placing matters."""
    _set_width(monkeypatch, 16)
    with pm.Model() as model:
        count = pm.Poisson("count", pm.Gamma("rate", 4, 0.1))
        pm.Normal("y", count, 8, observed=20.0)
    counts = np.arange(200)
    mass = special.softmax(
        stats.nbinom.logpmf(counts, 4, 1 / 11) + stats.norm.logpdf(20, counts, 8)
    )
    check(targets.Target(model, {"count": mass @ counts, "rate": (4 + mass @ counts) / 1.1}), 3000)


def test_narrow_windows_keep_the_answer(monkeypatch):
    _narrow_windows(monkeypatch)


def test_a_sum_over_another_window_than_the_draw_s_is_caught(monkeypatch):
    def shifted(window):
        def place():
            window.cloud.state[window.cloud.elements] += 3

        return from_python(place)

    monkeypatch.setattr(Window, "open", property(shifted))
    with pytest.raises(AssertionError, match="errors from"):
        _narrow_windows(monkeypatch)


def test_given_blocks_are_obeyed_or_say_why_not():
    model = structured.unknown_trials().model
    assert not summed(miis.MIISGibbs(blocks=[["N"], ["p"]], model=model))
    with pytest.warns(UserWarning, match=r"\['N', 'p'\] is split into \['N'\] and \['p'\]"):
        miis.MIISGibbs(blocks=[["N", "p"]], model=model, backend="pytensor")


def test_terms_that_differ_from_pymc_s_are_not_summed(monkeypatch):
    monkeypatch.setattr(Target, "wrong_terms", lambda *_: ["value"])
    assert not summed(miis.MIISGibbs(model=targets.labels().model))
