"""The rules that keep the answer exact (docs/method.md), each against an exact answer."""

import copy

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.estimators import quantities
from pymc_miis.native.calls import series
from pymc_miis.samplers.importance.independence import IndependenceProposal
from tests.helpers import (
    assert_means,
    chain_of,
    correlated_pair,
    draws_of,
    group_sizes,
    sabotage,
    sample,
    stat,
)
from tests.models import targets

pytestmark = pytest.mark.usefixtures("backend", "no_fields")


def warmed(step, model, sweeps=40):
    point = model.initial_point()
    step.set_rng(0)
    for _ in range(sweeps):
        point, _ = step.step(point)
    step.stop_tuning()
    return step.step(point)[0]


def logit_hierarchy():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("mu"), pm.HalfNormal("tau"), shape=6)
        pm.Binomial("y", 5, logit_p=x * pm.Normal("slope", 1, 0.2), observed=[0, 1, 2, 3, 5, 5])
    return model


@pytest.mark.parametrize("eis", [False, True])
def test_a_fit_ignores_its_own_block_and_the_last_sweep(eis):
    with logit_hierarchy() as model:
        step = miis.MIISGibbs(proposal={"x": miis.EIS()} if eis else None)
    point = warmed(step, model)
    move = chain_of(step).updates[0][0]
    saved = move.cloud.state.copy()

    def fit():
        if eis:
            family = move.proposer.proposal.value.family(move.view)
            return family.centre, family.root
        series(move.proposer.fit.calls())()
        return move.proposer.fit.centre, move.proposer.fit.root

    before = copy.deepcopy(fit())
    for _ in range(5):
        point, _ = step.step(point)
    assert not np.allclose(fit()[0], before[0])
    move.cloud.state[:] = saved
    move.cloud.state[move.cloud.elements] += 3.0
    np.testing.assert_equal(fit(), before)


@pytest.mark.parametrize("rounds", [None, 2])
def test_eis_reaches_a_conditional_that_is_far_from_its_anchor(rounds):
    # The log scale of 80 effects, given the log of their spread. Two rounds are too few for it.
    with pm.Model() as model:
        spread, scale = pm.Normal("spread"), pm.Flat("scale")
        pm.Potential("effects", 80 * (spread - scale) - 40 * pt.exp(2 * (spread - scale)))
        step = miis.MIIS([scale], proposal=miis.EIS(rounds), n_particles=16)
    warmed(step, model)
    exact, sd = (np.log(40) - special.digamma(40)) / 2, np.sqrt(special.polygamma(1, 40)) / 2
    for far in (-2.0, -1.0, 2.0):
        point, path = {"spread": np.array(far), "scale": np.array(far)}, []
        for _ in range(200):
            point = step.step(point)[0]
            path.append(point["scale"] - far)
        assert (np.mean(np.diff(path) != 0) > 0.7) == (rounds is None)
        if rounds is None:
            ess = float(az.ess(np.array([path])))
            assert ess > 70
            assert abs(np.mean(path) - exact) < 4 * sd / np.sqrt(ess)


@pytest.mark.parametrize("make", [miis.MIISGibbs, miis.MIISRandomWalk])
@pytest.mark.parametrize(("sweeps", "adapt"), [(40, True), (0, True), (40, False)])
def test_after_warm_up_an_update_does_not_depend_on_history(make, sweeps, adapt):
    with logit_hierarchy() as model:
        step = make(adapt=adapt)
    start = warmed(step, model, sweeps)
    step.tune = not adapt  # with adaptation off, warm-up must not tune either
    generators = [move.cloud.random.generator.bit_generator for move in chain_of(step).running()]
    streams = [generator.state for generator in generators]
    first = point = step.step(start)[0]
    for _ in range(70):
        point, _ = step.step(point)
    for generator, stream in zip(generators, streams, strict=True):
        generator.state = stream
    np.testing.assert_equal(step.step(start)[0], first)


def test_dependence_behind_a_switch_or_a_label_is_found():
    with pm.Model():
        x, z = pm.Normal("x", shape=6), pm.Normal("z", shape=6)
        pm.Potential("hidden", pt.switch(x[0] > 1, -(x[1] ** 2), 0))
        pm.Normal("y", z[pm.Categorical("label", [1 - 1e-9, *[2e-10] * 5])], observed=0.0)
        step = miis.MIISGibbs(blocks=[[x], [z]])
        idata = sample(step)
    assert group_sizes(step)["x",] == [1, 1, 1, 1, 2] and group_sizes(step)["z",] == [6]
    mass = stats.norm.sf(1) / np.sqrt(3)
    exact = mass / (mass + stats.norm.cdf(1))
    assert_means(idata, {"high": exact}, {"high": lambda p: p["x"][..., 0] > 1})


def test_an_invalid_parameter_in_one_group_leaves_the_others_alone():
    with pm.Model():
        scale = pm.Normal("scale", 0.5, 1, shape=40)
        pm.Normal("y", 0, scale, observed=np.full(40, 0.4))
        step = miis.MIISGibbs()
        idata = sample(step, 500)
    grid = np.linspace(1e-4, 9, 90_000)
    mass = stats.norm.pdf(grid, 0.5) * stats.norm.pdf(0.4, 0, grid)
    assert group_sizes(step) == {("scale",): [1] * 40} and not stat(idata, "invalid").any()
    assert_means(idata, {"scale": grid @ mass / mass.sum()}, slack=1e-6)


@pytest.fixture
def independent_groups(backend):
    with pm.Model():
        pm.Normal("x", [1.0, 2.0, -1.0])
        return sample(miis.MIIS(proposal=pm.Normal.dist(0, 2), scheme="antithetic", n_particles=4))


MIXING = {"product": lambda p: p["x"][..., 0] * p["x"][..., 1], "top": lambda p: p["x"] ** 2}
MIXED = {"product": 2.0, "top": [2.0, 5.0, 2.0]}


def _check_a_skewed_fit(n_particles):
    with pm.Model():
        pm.Gamma("x", [0.7, 2.0, 50.0], 1)
        step = miis.MIIS(n_particles=n_particles)
        idata = sample(step, 1500)
    assert chain_of(step).updates[0][0].proposer.skew.is_on
    assert not stat(idata, "invalid").any()
    exact = {"x": [0.7, 2, 50], "log": special.digamma([0.7, 2, 50])}
    assert_means(idata, exact, {"log": lambda p: np.log(p["x"])})


@pytest.mark.parametrize("n_particles", [4, 16])
def test_skewness_is_taken_out(n_particles):
    _check_a_skewed_fit(n_particles)


def test_manlys_map_without_its_jacobian_is_caught(monkeypatch):
    def drop_jacobian(fitted):
        skew, cloud = fitted.skew, fitted.cloud
        log_derivative = skew.bend[..., None] * (cloud.points - skew.origin[..., None])
        cloud.log_correction[...] += np.nan_to_num(log_derivative.sum(axis=1)) * skew.is_on

    sabotage(monkeypatch, IndependenceProposal, drop_jacobian)
    with pytest.raises(AssertionError, match="errors from"):
        _check_a_skewed_fit(16)


def test_a_function_may_mix_groups(independent_groups):
    assert_means(independent_groups, MIXED, MIXING)


def test_weighting_aligned_particles_is_caught(independent_groups, monkeypatch):
    def aligned(evaluate, weights, pick, slot, colours):
        terms = [weights[:, :, :1, n] * evaluate(0 * pick + n) for n in range(weights.shape[3])]
        return sum(terms), evaluate(pick)

    monkeypatch.setattr(quantities, "block_mean", aligned)
    with pytest.raises(AssertionError, match="errors from"):
        assert_means(independent_groups, MIXED, MIXING)


PRODUCT = {"product": lambda p: p["x1"] * p["x2"], "gap": lambda p: (p["x1"] - p["x2"]) ** 2}


@pytest.fixture(params=["blocks", "miis first", "miis last"])
def pair_run(request, backend):
    with correlated_pair(0.6) as model:
        if request.param == "blocks":
            return sample(miis.MIISGibbs(blocks=[["x1"], ["x2"]]), 3000)
        steps = [miis.MIIS([model["x1"]]), pm.Slice([model["x2"]])]
        return sample(steps[:: 1 if request.param == "miis first" else -1], 3000)


def test_particles_go_with_the_other_variables_as_they_stood(pair_run):
    assert_means(pair_run, {"product": 0.6, "gap": 0.8}, PRODUCT)
    thinned = pair_run.sel(draw=slice(None, None, 3))
    assert_means(thinned, {"product": 0.6, "gap": 0.8}, PRODUCT, ["rb"])


def test_pairing_particles_with_the_recorded_draw_is_caught():
    with correlated_pair(0.6):
        idata = sample(miis.MIISGibbs(blocks=[["x1"], ["x2"]]), 3000)
    stat(idata, "block0_context")[..., 0] = draws_of(idata, "x2")
    with pytest.raises(AssertionError, match="errors from"):
        assert_means(idata, {"product": 0.6, "gap": 0.8}, PRODUCT, ["rb"])


def test_moving_a_bound_moves_what_it_bounds():
    with pm.Model():
        a = pm.Gamma("a", 3, 1)
        x = pm.Uniform("x", 0, a)
        pm.Deterministic("square", a**2)
        idata = sample(miis.MIISGibbs(blocks=[[a], [x]]))
    functions = {"ratio": lambda p: p["x"] / p["a"], "both": lambda p: p["square"] * p["x"]}
    assert_means(idata, {"x": 1.5, "square": 12, "ratio": 0.5, "both": 30}, functions)
    ratio = miis.estimate(idata, functions, method="rb", block=0)["ratio"].sel(stat="mean")
    np.testing.assert_allclose(ratio, np.mean(draws_of(idata, "x") / draws_of(idata, "a")), 0.01)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("make", [targets.funnel, targets.strong_hierarchy])
def test_hierarchies_mix_in_either_parametrisation(make, centred, backend):
    target = make(centred)
    idata = sample(miis.MIISGibbs(model=target.model, strategies=None), model=target.model)
    assert_means(idata, target.means, slack=1e-6)
    assert miis.summary(idata, list(target.means), method="mc")["ess_plain"].min() > 500
