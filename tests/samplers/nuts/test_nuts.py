"""NUTS, its metric, and the gradient as a control."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_miis as miis
from pymc_miis.adaptation.choice import Measurement
from pymc_miis.samplers.nuts.metric import Metric
from pymc_miis.samplers.nuts.proposer import NoUTurn
from pymc_miis.sweep.race import Race
from tests.helpers import assert_means, chain_of, sabotage, sample, stat, without_guards
from tests.models import targets

pytestmark = pytest.mark.usefixtures("no_fields")
SIZE = 50


def coupled(x):
    """Make `x` one dense block, without changing its law noticeably."""
    pm.Potential("coupled", -1e-24 * x.sum() ** 2)


def leaders(step):
    return [team for team in chain_of(step).running_teams() if team.is_leading]


def check_skewed():
    shapes = np.linspace(0.8, 5, SIZE)
    with pm.Model():
        coupled(pm.Gamma("x", shapes, 1))
        idata = sample(miis.MIISGibbs(), 1500, tune=300)
    functions = {
        "total": lambda p: p["x"].sum("x_dim_0"),
        "spread": lambda p: (p["x"] - shapes) ** 2,
    }
    functions["all spread"] = lambda p: functions["spread"](p).sum("x_dim_0")
    exact = {"x": shapes, "total": shapes.sum(), "all spread": shapes.sum()}
    assert_means(idata, exact, functions)


def test_a_dense_skewed_block(backend):
    check_skewed()


def test_a_path_without_its_kinetic_energy_is_caught(monkeypatch):
    def drop(path):
        correction = path.cloud.log_correction
        correction[np.isfinite(correction)] *= 0.7

    sabotage(monkeypatch, NoUTurn, drop)
    with pytest.raises(AssertionError, match="errors from"):
        check_skewed()


@pytest.mark.parametrize("size", [SIZE, 200])
def test_the_metric_learns_correlations_and_the_gradient_is_a_control(size):
    with pm.Model():
        x = pm.Normal("x", 1, np.geomspace(0.01, 100, size))
        z = (x - 1) / np.geomspace(0.01, 100, size)
        pm.Potential("common", 0.5 * 0.99 / size * z.sum() ** 2)
        step = miis.MIISGibbs()
        idata = sample(step, tune=300)
    path = chain_of(step).running()[0].proposer
    assert path.metric.variances.max() > 10 and path._n_steps / path._n_updates < 30
    assert_means(idata, {"x": 1}, least_ess=250)
    assert miis.summary(idata)["gain"].median() > 10


def test_the_metric_of_a_gaussian_is_exact_wherever_the_draws_are():
    rng = np.random.default_rng(0)
    covariance = stats.wishart(5, np.eye(5)).rvs(random_state=rng) * np.outer(
        *[np.arange(1, 6)] * 2
    )
    draws, metric = rng.uniform(-2, 9, (30, 5)) * np.diag(covariance) ** 0.5, Metric(5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pymc_miis.samplers.nuts.metric.least_correction", lambda *_: 1.0)
        metric.learn(draws, -draws @ np.linalg.inv(covariance), 5)
    inner = np.eye(5) + metric.basis.T * (metric.variances - 1) @ metric.basis
    np.testing.assert_allclose(inner * np.outer(metric.scales, metric.scales), covariance, 1e-3)


EDGES = {
    "edge": (lambda x: pt.switch(x > -1.5, 0, -np.inf), stats.truncnorm(-1.5, np.inf).mean()),
    "jump": (lambda x: np.log(3) * (x > 0), stats.norm.pdf(0)),
    "undefined": (lambda x: 1e-200 * pt.sqrt(x + 1.5), stats.truncnorm(-1.5, np.inf).mean()),
    "untrue gradient": (lambda x: pytensor.gradient.zero_grad(0.3 * x), 0.3),
}


def check_edge(case, size):
    term, mean = EDGES[case]
    with pm.Model():
        coupled(x := pm.Normal("x", shape=size))
        pm.Potential("edge", term(x[0]))
        idata = sample(step := miis.MIISGibbs(), 2000)
    assert leaders(step) or size < SIZE
    assert_means(idata, {"x": mean * (np.arange(size) == 0)})


@pytest.mark.parametrize("size", [3, SIZE])
@pytest.mark.parametrize("case", EDGES)
def test_the_gradient_is_no_control_where_its_mean_is_not_zero(case, size):
    check_edge(case, size)


def test_a_small_block_has_the_gradient_as_a_control_without_a_trajectory():
    with pm.Model():
        coupled(pm.Normal("x", 1, shape=3))
        idata = sample(step := miis.MIISGibbs())
    assert not leaders(step)
    assert_means(idata, {"x": np.ones(3)}, methods=["cv"], least_ess=1e9)


@pytest.mark.parametrize(("case", "size"), [("edge", 3), ("edge", SIZE), ("jump", SIZE)])
def test_a_gradient_that_ignores_an_edge_is_caught(case, size, monkeypatch):
    without_guards(monkeypatch)
    with pytest.raises(AssertionError, match="errors from"):
        check_edge(case, size)


def test_chains_that_chose_different_moves_share_a_record(monkeypatch):
    """The first chain keeps its Gibbs updates, and in the second a trajectory replaces them."""
    chains = []

    def measure(self, composition, mixing):
        chains.extend({self} - set(chains))
        is_wanted = composition.has_updates == (len(chains) == 1)
        return Measurement(1.0, 0.0 if is_wanted else 1e15)

    monkeypatch.setattr(Race, "_measure", measure)
    target = targets.strong_hierarchy()
    idata = sample(miis.MIISGibbs(model=target.model), model=target.model)
    assert stat(idata, "joint").all(axis=(1, 2)).tolist() == [False, True]
    functions = {
        "within": lambda p: p["theta"][..., 0] - p["theta"][..., 1],
        "between": lambda p: (p["theta"] - p["mu"]).mean("theta_dim_0"),
    }
    theta, mu = target.means["theta"], target.means["mu"]
    exact = {"within": theta[0] - theta[1], "between": theta.mean() - mu}
    assert_means(idata, target.means | exact, functions, slack=1e-6)
    assert set(miis.diagnose(idata)["proposal"]) == {"fitted or trajectory"}


def test_a_baseline_that_does_not_pay_runs_only_now_and_then(monkeypatch):
    with pm.Model():
        x = pm.Normal("x", pm.Normal("mu", 0, 10), 10, shape=100)
        pm.Normal("y", x, 0.1, observed=np.linspace(-15, 15, 100))
        idata = sample(step := miis.MIISGibbs(), 1, tune=200, chains=1)
    table = miis.diagnose(idata, show="choice").set_index("strategies")
    assert table["outcome"]["nuts"] == "dropped" and not leaders(step)
    assert table["outcome"]["importance"] == "chosen"
    (baseline,) = chain_of(step).running_teams()
    assert 0 < baseline.chance.value < 0.1
