"""The gradient is a control only where the numbers show that its mean is zero."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.audit.walls import Kind, Line
from pymc_miis.density.gradient import gradient_of
from tests.graphs import graph_of
from tests.helpers import DATA, SEED, assert_means, sample, stat, without_guards


def search(evaluate, root, n_lines=40):
    """Return the kinds of fault that lines through Gaussian draws meet, and the elements."""
    rng, size = np.random.default_rng(SEED), len(root)
    draws, faults = rng.normal(size=(400, size)) @ root.T, []
    draws = draws[[evaluate(x)[0] > -size - 8 for x in draws]][:32]
    with np.errstate(all="ignore"):
        for first, second in (rng.choice(32, 2, replace=False) for _ in range(n_lines)):
            direction, offsets = draws[first] - draws[second], draws - draws.mean(axis=0)
            line = Line(evaluate, draws[first], direction, offsets, rng)
            faults += line.faults(np.ones(size, bool))
    return {x.kind for x in faults}, {int(n) for x in faults for n in np.flatnonzero(x.touched)}


def search_model(term):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal("x", shape=3)[:2]))
    graph = graph_of(model)
    gradient = gradient_of(graph, ["x"])
    return search(lambda x: gradient(graph.start, x[:, None])[:, 0], np.eye(3))


def running(step, x):
    return pytensor.scan(step, [x], [pt.zeros((), "float64")], return_updates=False)


JUMPS = {
    "switch": lambda x: pt.switch(x[0] > 1, x[0], -x[0]),
    "edge": lambda x: pm.logp(pm.Exponential.dist(), 1 - x[0]),
    "moving support": lambda x: pm.logp(pm.Uniform.dist(x[0], 5), 1.0),
    "undefined": lambda x: 1e-200 * pt.sqrt(x + 2.5),
    "small and far": lambda x: 0.005 * (x > 2.5),
    "narrow band": lambda x: 1.0 * (abs(x - 1) < 0.02),
    "floor": lambda x: pt.floor(x),
    "fine stairs": lambda x: pt.round(1e4 * x) / 1e4,
    "root": lambda x: (x - 0.3) / pt.sqrt((x - 0.3) ** 2),
    "tanh": lambda x: 0.1 * pt.tanh(1e7 * (x - 1)),
    "cast": lambda x: pt.as_tensor([0.0, 3.0])[pt.clip(x, 0, 1).astype("int64")],
    "remainder": lambda x: x % 1,
    "plateau": lambda x: pt.eq(pt.maximum(x, 1), 1) * 2.0,
    "pole": lambda x: pt.arctan(1 / (x - 1)),
    "angle": lambda x: pt.arctan2(x[0] - 1, -x[1]),
    "crossed clip": lambda x: pt.clip(x, 1, 0),
    "argmax": lambda x: x[::-1][pt.argmax(x * [1, 2])],
    "argsort": lambda x: x * pt.argsort(x * [1, 2]),
    "comparison in a scan": lambda x: running(lambda item, last: last + item * (item > 1), x),
}
CONTINUOUS = {
    "kinks": lambda x: -abs(x - 1) + pt.maximum(x, 1) + pt.clip(x, -1, 1),
    "joined pieces": lambda x: -pt.switch(x > 1, x**2, x),
    "checks": lambda x: pm.logp(pm.Gamma.dist(pt.exp(x), 1 + pt.sigmoid(x)), 2.0),
    "normal tail": lambda x: pm.logcdf(pm.Normal.dist(x, 1), 0.0),
    "mixture": lambda x: pm.logp(pm.NormalMixture.dist([0.5, 0.5], x, 1), 0.7),
    "funnel": lambda x: pm.logp(pm.Normal.dist(0, pt.exp(x[0] / 2)), x[1]),
    "a comparison that changes nothing": lambda x: pt.switch(
        x > 1, pt.sin(x), pt.cos(x - np.pi / 2)
    ),
    "scan": lambda x: running(lambda item, last: pt.tanh(item + last), x),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_line_finds_a_jump_however_it_is_written(name):
    kinds, touched = search_model(JUMPS[name])
    assert kinds and 0 in touched
    assert 2 not in touched or Kind.MISMATCH in kinds


def test_a_line_that_crosses_many_jumps_finds_one():
    def evaluate(x):
        return np.append(-x @ x / 2 - 2.0 * np.sum(x > 2.7), -x)

    assert Kind.JUMP in search(evaluate, np.eye(400), n_lines=4)[0]


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_line_passes_a_continuous_density(name):
    assert search_model(CONTINUOUS[name]) == (set(), set())


@pytest.mark.parametrize(
    "wrong", [lambda x: 1.01 * x, lambda x: x + 0.002, lambda x: x.clip(-1, 1)]
)
def test_a_line_finds_a_gradient_that_is_not_the_densitys(wrong):
    assert Kind.MISMATCH in search(lambda x: np.append(-x @ x / 2, -wrong(x)), np.eye(3))[0]


WALLS = {
    "quadratic": lambda t: (-(max(t, 0) ** 2), -2 * max(t, 0)),
    "linear": lambda t: (-max(t, 0), -1.0 * (t > 0)),
    "logistic": lambda t: (special.log_expit(-t), -special.expit(t)),
    "exponential": lambda t: (-np.exp(t), -np.exp(t)),
}


@pytest.mark.parametrize("steepness", [40, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("shape", WALLS)
@pytest.mark.parametrize("size", [3, 100])
def test_a_line_finds_a_far_wall_in_a_rotated_block(size, shape, steepness):
    rng = np.random.default_rng(SEED)
    root = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.03, 30, size)
    root *= np.geomspace(1e-3, 1e3, size)[:, None]
    whiten, normal = np.linalg.inv(root), np.zeros(size)
    normal[:2] = 1 / np.linalg.norm(root[:2], axis=1)
    normal /= np.linalg.norm(normal @ root)

    def evaluate(x):
        height, slope = WALLS[shape](steepness * (normal @ x - 3))
        z = whiten @ x
        return np.append(height - z @ z / 2, slope * steepness * normal - z @ whiten)

    assert search(evaluate, root, n_lines=60)[1] == {0, 1}


INCOMES = np.array([-41000, -23000, -9000, 12000, 30000, 52000.0])
# Each cuts b off below zero.
CUTS = {
    "separated logit": lambda a, b: pm.Bernoulli(
        "y", logit_p=a + b * INCOMES, observed=INCOMES > 0
    ),
    "soft constraint": lambda a, b: pm.Potential("cut", -1e8 * pt.maximum(0, -b) ** 2),
    "probit": lambda a, b: pm.Potential("cut", pm.logcdf(pm.Normal.dist(), b / 1e-5)),
}


def check_cut(name, distance):
    with pm.Model():
        b = pm.Normal("b", distance, 1)
        CUTS[name](pm.Normal("a", 0.5 * b), b)
        idata = sample(miis.MIISGibbs())
    mean = distance + stats.truncnorm(-distance, np.inf).mean()
    assert_means(idata, {"a": mean / 2, "b": mean}, least_ess=400, slack=2e-4)
    return idata


@pytest.mark.parametrize("distance", [1, 2.5])
@pytest.mark.parametrize("name", CUTS)
def test_a_steep_wall_is_not_erased(name, distance):
    dropped = miis.diagnose(check_cut(name, distance))["dropped"].item()
    assert " b is dropped, since the density has a steep wall" in dropped


def test_a_near_wall_is_caught_by_the_controls_mean_alone(monkeypatch):
    monkeypatch.setattr(Line, "faults", lambda *_: ())
    assert "errors from zero" in miis.diagnose(check_cut("probit", 1))["dropped"].item()
    without_guards(monkeypatch)
    with pytest.raises(AssertionError, match="errors from"):
        check_cut("probit", 1)


def test_a_wall_is_caught_by_the_gap_to_the_particles_alone(monkeypatch):
    monkeypatch.setattr(Line, "faults", lambda *_: ())
    monkeypatch.setattr("pymc_miis.estimators.gradients._largest_z", lambda values: 0.0)
    assert "correction of b" in miis.diagnose(check_cut("probit", 1))["dropped"].item()


def field_with(term):
    with pm.Model():
        z = pm.Normal("z", shape=30)
        pm.Deterministic("x", pm.LogNormal("s", 0, 0.2) * z)
        pm.Potential("floor", term(z))
        idata = sample(miis.MIISGibbs())
    assert miis.diagnose(idata)["proposal"][0] == "field"
    return idata


FLOORS = {
    "wall": lambda z: -1e7 * pt.maximum(0, -2.3 - z) ** 2,
    "edge": lambda z: pt.switch(z > -2.3, 0, -np.inf),
}
RAISED = stats.truncnorm(-2.3, np.inf).mean()


def check_floor(name):
    idata = field_with(lambda z: FLOORS[name](z[0]))
    z = RAISED * (np.arange(30) == 0)
    assert_means(idata, {"z": z, "x": np.exp(0.02) * z}, least_ess=150, slack=1e-4)
    return idata


@pytest.mark.parametrize("name", FLOORS)
def test_a_floor_in_a_field_spoils_only_its_own_element(name):
    idata = check_floor(name)
    assert "1 of the elements of z is dropped" in " ".join(miis.diagnose(idata)["dropped"])
    for method in ("rb", "cv"):
        assert miis.summary(idata, "z", method=method)["gain"][1:].min() > 50


def test_a_floor_in_a_field_that_goes_unaudited_is_caught(monkeypatch):
    monkeypatch.setattr(Line, "faults", lambda *_: ())
    with pytest.raises(AssertionError, match=r"(?s)by rb.*errors from"):
        check_floor("wall")


def test_floors_under_all_elements_spoil_those_that_no_line_met():
    idata = field_with(lambda z: pt.switch(z > -2.6, 0, -np.inf))
    assert_means(idata, {"z": stats.truncnorm(-2.6, np.inf).mean()}, least_ess=100)
    assert (stat(idata, "untrusted")[:, -1].sum(axis=1) == 31).all()


def test_a_gradient_that_most_elements_dispute_corrects_none(monkeypatch):
    monkeypatch.setattr(Line, "faults", lambda *_: ())
    with pm.Model():
        z = pm.Normal("z", shape=400)
        pm.Deterministic("x", pm.LogNormal("s", 0, 0.2) * z)
        pm.Potential("jumps", -2.6 * (z > 2.7))
        idata = sample(miis.MIISGibbs())
    lost = 1 - np.exp(-2.6)
    mean = -lost * stats.norm.pdf(2.7) / (1 - lost * stats.norm.sf(2.7))
    # An element that the gradient corrects comes out at zero, which is ten errors off.
    assert_means(idata, {"z": mean}, methods=["cv"], least_ess=10_000, slack=5e-4)


def test_a_wall_that_is_found_late_spoils_the_earlier_pulls(monkeypatch):
    monkeypatch.setattr("pymc_miis.sweep.run.FIRST_LINES", 0)
    monkeypatch.setattr("pymc_miis.sweep.run.searches_line", lambda n_draws: n_draws > 970)
    assert "from its first draw" in " ".join(miis.diagnose(check_floor("wall"))["dropped"])


def test_a_hidden_jump_is_not_erased():
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", x)
        # Without the addend, PyTensor 2.38 rewrites this root to NaN for every x below 0.3.
        pm.Potential("p", (x - 0.3) / pt.sqrt((x - 0.3) ** 2 + 1e-300))
        idata = sample(miis.MIISGibbs())
    mean = np.sinh(1) * 2 * stats.norm.pdf(0.3) / (np.e - 2 * np.sinh(1) * stats.norm.cdf(0.3))
    assert_means(idata, {"x": mean, "y": mean}, least_ess=400)


def test_an_error_far_along_a_line_does_not_end_the_run():
    with pm.Model():
        x = pm.Normal("x", shape=45)
        pm.Potential(
            "checked", -1e-6 * pytensor.raise_op.assert_op(x, (abs(x) < 7).all()).sum() ** 2
        )
        idata = sample(miis.MIISGibbs(), 400)
    assert_means(idata, {"x": 0}, least_ess=100)


def test_a_result_from_before_the_audit_claims_no_more_than_it_can_show():
    """`tests/data/make_saved_wall.py` wrote this. The floor under z[0] shows in no test of it."""
    idata = az.from_netcdf(DATA / "format_2_wall.nc", engine="h5netcdf")
    assert_means(
        idata, {"z": stats.truncnorm(-1.8, np.inf).mean() * (np.arange(5) == 0)}, least_ess=60
    )
    assert "not searched for walls" in miis.diagnose(idata)["dropped"][0]
    # The corrected means are still shown where they agree with the others.
    assert np.abs(miis.estimate(idata, var_names="z")["z"][1:, 0]).max() < 1e-3
