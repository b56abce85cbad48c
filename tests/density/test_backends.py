"""PyTensor defines the density: as a back end, as the judge of the fused loops, and as fallback."""

import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_miis as miis
from pymc_miis import _compat
from pymc_miis.density.conditional import Target, check_density, total_log_density
from pymc_miis.density.gradient import gradient_of
from pymc_miis.graph import algebra, derivatives, rules
from tests.graphs import BACKENDS, along, graph_of, target_of
from tests.helpers import assert_means, group_sizes, interpreted, sample, stat

DATA = np.array([-1.0, 0.5, 2.0, 0.0, 1.0])


def hierarchy():
    with pm.Model() as model:
        centre = pm.Normal("centre")
        pm.Normal("y", pm.Normal("effect", centre, shape=5), observed=DATA)
    return model


def test_pytensor_samples_groups_exactly(monkeypatch):
    monkeypatch.setattr("pymc_miis.density.evaluator.Scheduler", None)  # no fused loop is built
    with hierarchy():
        step = miis.MIISGibbs(backend="pytensor", compile_kwargs=interpreted())
        assert group_sizes(step)["effect",] == [1] * 5
        idata = sample(step, 400, tune=100)
    centre = DATA.sum() / 7
    assert_means(idata, {"centre": centre, "effect": (centre + DATA) / 2})


def test_the_parts_of_a_block_share_one_compiled_function(monkeypatch):
    compiled, original = [], _compat.compile_function
    graph = graph_of(hierarchy(), "pytensor")
    monkeypatch.setattr(_compat, "compile_function", lambda *x: compiled.append(x) or original(*x))
    target, points = target_of(graph, "effect"), np.linspace(-1, 1, 15).reshape(5, 1, 3)
    whole, *parts = (x(graph.start, points) for x in (target.density, target.moving, target.static))
    np.testing.assert_allclose(whole, sum(parts))
    assert len(compiled) == 1
    assert compiled[0][2]["mode"] is graph.compile_kwargs["mode"]
    assert target.density.native is None


LIKELIHOODS = {
    "checked scale": (lambda x: pm.Normal("y", 0, 1 + x, observed=DATA), -2),
    "one-hot product": (lambda x: pm.Normal("y", 0, np.eye(5) @ pt.exp(x), observed=DATA), 800),
    "scale inside a censored law": (
        lambda x: pm.Censored("y", pm.Normal.dist(0, pt.exp(x)), -1, 3, observed=DATA),
        -800,
    ),
    "scale inside a mixture": (
        lambda x: pm.NormalMixture("y", [0.5, 0.5], [0, 1], pt.exp(x)[:, None], observed=DATA),
        -800,
    ),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_an_invalid_particle_touches_no_other(name, backend):
    likelihood, invalid = LIKELIHOODS[name]
    with pm.Model() as model:
        likelihood(pm.Normal("x", shape=5))
    graph = graph_of(model, backend)
    density, points = target_of(graph, "x").density, np.linspace(0, 1, 15).reshape(5, 1, 3)
    expected = density(graph.start, points)
    points[2, 0, 1], expected[2, 1] = invalid, -np.inf
    np.testing.assert_allclose(np.fmax(density(graph.start, points), -np.inf), expected)


def test_a_label_out_of_range_never_reaches_pytensors_index():
    with pm.Model() as model:
        label = pm.Categorical("label", [0.5, 0.5], shape=5)
        pm.Normal("y", pm.Normal("mean", [0, 1])[label], observed=DATA)
    points = np.tile([0.0, 1, 2, -7], (5, 1, 1))
    found = []
    for backend in BACKENDS:
        graph = graph_of(model, backend)
        values = target_of(graph, "label").density(graph.start, points)
        found.append(values - values[:, :1])
    np.testing.assert_allclose(*found, atol=1e-12)
    graph.start[0] = 2
    with pytest.raises(ValueError, match="'label' is -inf"):
        check_density(graph, graph.start, "here", "")


def test_ordinary_integer_models_stay_fused():
    with pm.Model() as model:
        label = pm.Categorical("label", [0.2, 0.3, 0.5], shape=4)
        on, count = pm.Bernoulli("on", 0.5, shape=4), pm.Poisson("count", 1e6)
        change = pm.DiscreteUniform("change", 0, 4)
        rate = pt.switch(change >= np.arange(4), pm.Gamma("rate", 2, 1, shape=3)[label], 2)
        pm.Poisson(
            "y", rate + on * (1 - on[::-1]) + on.sum() ** 2 + change % 2, observed=[0, 1, 2, 3]
        )
        pm.Binomial("seen", 2 * count - change * change // 3, 0.5, observed=10**6)
    graph = graph_of(model)
    assert all(target_of(graph, x).density.native for x in ("label", "on", "count", "change"))


def _break(monkeypatch, function, wrong):
    """Make the rule of one scalar function give another result."""
    original = rules.apply

    def apply(name, *arguments):
        return wrong(original, *arguments) if name == function else original(name, *arguments)

    monkeypatch.setattr(rules, "apply", apply)


BROKEN_RULES = {
    "a little everywhere": ("softplus", lambda f, x: f("mul", f("softplus", x), 1.0001)),
    "only far out": ("softplus", lambda f, x: f("softplus", f("minimum", x, 30))),
    "by a lost tail": ("softplus", lambda f, x: f("neg", f("log1p", f("neg", f("sigmoid", x))))),
}


def logistic():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("centre"), 100, shape=3)
        pm.Bernoulli("answers", logit_p=x, observed=[0, 1, 1])
    return model


def test_terms_that_are_split_wrongly_are_taken_whole(monkeypatch):
    monkeypatch.delenv("PYMC_MIIS_FALLBACK")
    _break(monkeypatch, "switch", lambda f, c, yes, no: f("switch", c, no, yes))
    with pm.Model(), pytest.warns(UserWarning, match="looking inside the log densities"):
        x = pm.Normal("x", shape=3)
        pm.Bernoulli("answers", logit_p=x, observed=[0, 1, 1])
        idata = sample(miis.MIISGibbs(compile_kwargs=interpreted()), 400, tune=70)
    grid = np.linspace(-8, 8, 1601)
    mean = grid @ special.softmax(special.log_expit(grid) - grid**2 / 2)
    assert_means(idata, {"x": mean * np.array([-1, 1, 1])}, least_ess=60)


@pytest.mark.parametrize("name", BROKEN_RULES)
def test_a_broken_rule_is_found_and_pytensor_takes_over(name, monkeypatch):
    _break(monkeypatch, *BROKEN_RULES[name])
    graph = graph_of(logistic())
    target = target_of(graph, "x")
    density, points = target.density, np.tile(np.linspace(-2, 2, 30), (3, 1, 1))
    points[0, 0, 17] = 45
    assert density.native is not None
    with pytest.warns(UserWarning, match="log density of 'answers' differs") as caught:
        assert not density.verify(graph.start, points)
        assert not target.static.verify(graph.start, points)
        assert density.verify(graph.start, points)
    assert len(caught) == 1
    assert density.native is None
    x = points[:, 0]
    exact = stats.norm(0, 100).logpdf(x) + special.log_expit(x * [[-1], [1], [1]])
    found = cloudpickle.loads(cloudpickle.dumps(density))(graph.start, points)
    np.testing.assert_allclose(found - found[:, :1], exact - exact[:, :1], atol=1e-9)


def test_a_wrong_derivative_does_not_reach_the_means(monkeypatch):
    wrong = (lambda x, y: algebra.apply("sigmoid", algebra.apply("add", x, 0.1)),)
    monkeypatch.setitem(derivatives.RULES, "softplus", wrong)
    with pm.Model():
        pm.Bernoulli("answers", logit_p=pm.Normal("x", shape=(2, 1)), observed=[[0, 1]] * 2)
        idata = sample(miis.MIISGibbs(strategies="nuts"))
    assert_means(idata, {"x": 0})
    assert stat(idata, "untrusted").all()


def test_a_gradient_that_is_translated_wrongly_is_found(monkeypatch):
    monkeypatch.delitem(derivatives.RULES, "softplus")
    _break(monkeypatch, "sigmoid", lambda f, x: f("sigmoid", f("mul", x, 1.001)))
    graph, point = graph_of(logistic()), np.array([[0.5], [1.0], [-2.0]])
    gradient = gradient_of(graph, ["x"])
    with pytest.warns(UserWarning, match="gradient of .*'answers'"):
        assert not gradient.verify(graph.start, point)
    assert gradient.native is None
    exact = [[0], [1], [1]] - special.expit(point) - point / 100**2
    np.testing.assert_allclose(gradient(graph.start, point)[1:], exact)


def test_noise_and_overflow_raise_no_alarm():
    with pm.Model() as model:
        nu, scale = pm.HalfCauchy("nu", 5), pm.HalfCauchy("scale", 5)
        pm.StudentT("y", nu=nu, sigma=scale, observed=DATA)
    graph, rng = graph_of(model), np.random.default_rng(0)
    density = target_of(graph, "nu", "scale").density
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for scale in (1, 30, 30, 300, 1e3, 1e10, 1e300):
            points = np.append(np.zeros((1, 2, 1)), scale * rng.normal(size=(1, 2, 12)), axis=2)
            assert density.verify(graph.start, points)


def test_the_check_never_calls_a_black_box():
    calls = []
    box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: calls.append(x) or -(x**2))
    with pm.Model() as model:
        pm.Potential("box", box(pm.Normal("x")))
    graph = graph_of(model)
    density = target_of(graph, "x").density
    assert density.verify(graph.start, np.linspace(-3, 3, 5)[None, None])
    assert not calls
    assert density.native is None
    assert density.cost > 100 * target_of(graph_of(hierarchy()), "centre").density.cost


@pytest.mark.parametrize("backend", BACKENDS)
def test_values_that_need_pytensors_last_rewrites(backend):
    def density_of(build, values):
        with pm.Model() as model:
            build()
        return along(graph_of(model, backend), "x", values)

    def outlier():
        pm.Bernoulli("y", p=pt.sigmoid(pm.Flat("x") * 40), observed=0)

    def determinant():
        pm.Potential("y", pt.linalg.slogdet(pt.exp(pm.Flat("x")) * (np.eye(60) + 0.01))[1])

    def zero_exposure():
        pm.Poisson("y", pt.exp(pm.Flat("x") + np.array([-np.inf, 0])), observed=[0, 2])

    def underflow():
        pm.Potential("y", pt.switch(pt.exp(pm.Flat("x")) > 0, 0, -3))

    def division():
        pm.Potential("y", pt.floor(pm.DiscreteUniform("x", 47, 50) / pm.Data("n", 49)))

    def beta():
        pm.Beta("x", 0.1, 0.1)

    for build, values, exact in [
        (beta, [-50, 50, 60], [0, 0, -1]),
        (outlier, [1, 2], [0, -40]),
        (determinant, [0, -14, 13], [0, -840, 780]),
        (zero_exposure, [0, 1], [0, 3 - np.e]),
        (underflow, [-745, -746], [0, -3]),
        (division, [48, 49], [0, 1]),
    ]:
        np.testing.assert_allclose(density_of(build, values), exact, atol=1e-9, err_msg=str(build))


def test_both_tails_of_a_u_shaped_beta_are_sampled():
    with pm.Model():
        pm.Beta("p", 0.1, 0.1)
        assert_means(sample(miis.MIISGibbs(), 500), {"p": 0.5})


def test_a_check_that_holds_by_construction_never_fails_by_rounding():
    """A softmax is 1 in a class that wins by far, if each loop rounds the logits alike."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(100, 4))
    with pm.Model() as model:
        logits = features @ pm.Flat("slopes", shape=(4, 3)) + pm.Flat("levels", shape=3)
        pm.Categorical("y", pt.special.softmax(logits, axis=-1), observed=rng.integers(3, size=100))
    graph = graph_of(model)
    density = Target(graph, np.arange(15)[None], None).density
    points = rng.normal(0, 30, (1, 15, 64))
    assert np.isfinite(density(graph.start, points)).all()
    assert np.isfinite([total_log_density(graph, state) for state in points[0].T]).all()
