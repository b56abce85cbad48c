"""Where PyMC's density is rounding noise, ours is far below the truth. Elsewhere it is the same."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_miis as miis
from tests.graphs import BACKENDS, along, graph_of
from tests.helpers import assert_means, quadrature, sample

VALUES = np.random.default_rng(0).normal(size=100)
COUNTS = np.random.default_rng(0).poisson(3, 100)
THIRDS = np.full((20, 3), 1 / 3)
# As the concentration grows, each log likelihood tends to a limit, or rises by `slope` a nat.
CONCENTRATED = {
    "StudentT": (lambda c: pm.StudentT("y", nu=c, observed=VALUES), 0),
    "MvStudentT": (
        lambda c: pm.MvStudentT("y", c, mu=[0, 0], scale=np.eye(2), observed=VALUES.reshape(-1, 2)),
        0,
    ),
    "mixture": (
        lambda c: pm.Mixture("y", [0.5, 0.5], pm.StudentT.dist(c, mu=[0, 1]), observed=VALUES),
        0,
    ),
    "NegativeBinomial": (lambda c: pm.NegativeBinomial("y", mu=3, alpha=c, observed=COUNTS), 0),
    "BetaBinomial": (lambda c: pm.BetaBinomial("y", n=20, alpha=c, beta=5 * c, observed=COUNTS), 0),
    "DirichletMultinomial": (
        lambda c: pm.DirichletMultinomial("y", 3, c * np.ones(3), observed=np.ones((20, 3))),
        0,
    ),
    "Beta": (lambda c: pm.Beta("y", c, c, observed=np.full(20, 0.5)), 10),
    "Gamma": (lambda c: pm.Gamma("y", c, c, observed=np.ones(20)), 10),
    "Dirichlet": (lambda c: pm.Dirichlet("y", c * np.ones(3), observed=THIRDS), 20),
}


@pytest.mark.parametrize("name", CONCENTRATED)
def test_noise_never_rises_above_the_truth(name):
    likelihood, slope = CONCENTRATED[name]
    with pm.Model() as model:
        likelihood(pt.exp(pm.Flat("x")))
    logs = np.linspace(16, 90, 741)
    for backend in BACKENDS:
        excess = along(graph_of(model, backend), "x", logs) - slope * (logs - logs[0])
        assert np.nanmax(excess) < 0.01
        assert np.all(excess[logs < 18] > -0.01)


def test_large_addends_that_mean_something_are_unharmed():
    counts, centre = 10**9 + 30_000 * np.arange(-5, 6), np.log(1e9)
    with pm.Model() as model:
        pm.Poisson("counts", pt.exp(pm.Flat("rate", initval=centre)), observed=counts)
        pm.Normal("values", pm.Flat("level"), 0.01, observed=1e6 + VALUES / 100)
    graph, steps = graph_of(model), np.array([0, -3e-5, 1e-5, 4e-5])
    exact = 11e9 * (steps - np.expm1(steps))
    np.testing.assert_allclose(along(graph, "rate", centre + steps), exact, atol=2e-4)
    exact = -0.5 * ((VALUES[:, None] - 1e4 * steps) ** 2).sum(axis=0)
    np.testing.assert_allclose(
        along(graph, "level", 1e6 + 100 * steps), exact - exact[0], atol=1e-5
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_lone_infinity_stays(backend):
    with pm.Model() as model:
        x = pm.Normal("x", initval=1)
        pm.Potential("pole", 1 / x - pt.log(abs(x - 2)))
    assert along(graph_of(model, backend), "x", [1, 0, 2])[1:].tolist() == [np.inf, np.inf]


def test_chains_are_not_trapped_at_huge_degrees_of_freedom():
    def log_density(t):
        nu = np.exp(t)
        kernel = (nu + 1) / 2 * np.log1p(VALUES[:, None] ** 2 / nu).sum(axis=0)
        return t - np.log1p((nu / 5) ** 2) - 100 * (special.betaln(nu / 2, 0.5) + t / 2) - kernel

    grid = np.linspace(-3, 45, 9601)
    with pm.Model():
        pm.StudentT("y", nu=pm.HalfCauchy("nu", 5), observed=VALUES)
        idata = sample(miis.MIISGibbs(), 500, tune=300, chains=4)
    exact = {"log": grid @ quadrature(log_density, grid)}
    assert_means(idata, exact, {"log": lambda p: np.log(p["nu"])}, slack=1e-5)
