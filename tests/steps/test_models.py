"""The many things that people write, and two real data sets."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_miis as miis
from tests.helpers import assert_means, chain_of, draws_of, sample
from tests.models import real


def test_constrained_variables():
    with pm.Model():
        pm.Dirichlet("share", [1.0, 2, 5])
        pm.Normal("order", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.ZeroSumNormal("zero", shape=4)
        pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Gamma.dist(4, 2))
        pm.Beta("edges", 0.4, 0.6)
        pm.VonMises("angle", 3, 2)
        idata = sample(miis.MIISGibbs())
    functions = {
        "zero squared": lambda p: p["zero"] ** 2,
        "correlation squared": lambda p: p["root_corr"][..., 0, 1] ** 2,
        "cosine": lambda p: np.cos(p["angle"] - 3),
    }
    exact = {"share": np.array([1, 2, 5]) / 8, "order": np.array([-1, 1]) / np.sqrt(np.pi)}
    exact |= {"edges": 0.4, "root_stds": 2, "zero squared": 0.75, "correlation squared": 0.2}
    assert_means(idata, exact | {"cosine": stats.vonmises(2).expect(np.cos)}, functions)


@pytest.mark.parametrize("make", [miis.MIISGibbs, miis.MIISRandomWalk])
def test_a_correlated_gaussian_with_scales_from_a_tenth_to_a_hundred(make):
    scales, centre = np.geomspace(0.1, 100, 4), np.array([5.0, -20, 300, 1000])
    with pm.Model():
        cov = np.outer(scales, scales) * (0.9 + 0.1 * np.eye(4))
        pm.MvNormal("x", centre, cov, initval=np.zeros(4))
        idata = sample(make(), 1500)
    squares = {"square": lambda p: ((p["x"] - centre) / scales) ** 2}
    assert_means(idata, {"x": centre, "square": 1}, squares)


def test_axes_of_length_one_and_nested_models():
    with pm.Model():
        with pm.Model("inner"):
            row, column = pm.Normal("row", shape=(1, 4)), pm.Normal("column", shape=(3, 1))
        pm.Normal("y", row + column + pm.Normal("one", shape=(1,)), observed=np.ones((3, 4)))
        idata = sample(miis.MIISGibbs(n_particles=4))
    assert_means(idata, {"inner::row": 0.15, "inner::column": 0.2, "one": 0.6})
    assert miis.particles(idata, "inner::row")["value"].shape == (2, 1000, 4, 1, 4)


def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"site": list("abcdef")}):
        x = pmd.Normal("x", pmd.Normal("mu"), 1, dims="site")
        pmd.HalfNormal("scale", dims="site")
        pmd.Deterministic("twice", 2 * x)
        pmd.Normal("y", x, 1, observed=pmd.Data("data", np.full(6, 2.0), dims="site"))
        idata = sample(miis.MIISGibbs(), 500)
    assert_means(idata, {"mu": 1.5, "x": 1.75, "twice": 3.5, "scale": np.sqrt(2 / np.pi)})
    assert miis.summary(idata, "x").index[1] == "x[b]"


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[3, 5])
        idata = sample(miis.MIISGibbs(), 500)
    assert draws_of(idata, "rate").dtype == np.float32
    assert_means(idata, {"rate": 10 / 3}, slack=1e-6)


def test_a_large_dense_block_is_sampled():
    rng = np.random.default_rng(0)
    design, values = rng.normal(size=(120, 50)) * np.geomspace(0.1, 10, 50), rng.normal(size=120)
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("beta", shape=50), observed=values)
        idata = sample(miis.MIISGibbs(), 1000)
    exact = np.linalg.solve(design.T @ design + np.eye(50), design.T @ values)
    assert_means(idata, {"beta": exact})


def test_a_poor_fit_is_helped_by_gradients():
    with pm.Model():
        x = pm.Normal("x", shape=4)
        y = pm.Normal("y", (x**2).sum(), 0.3, shape=2)
        step = miis.MIIS([x, y], n_particles=8)
        idata = sample(step, 4000)
    assert chain_of(step).running_teams()
    assert_means(idata, {"x": 0, "y": 4}, least_ess=80)


def test_the_mmpp_likelihood_matches_the_matrix_exponential():
    gaps, rates = real.chi_gaps(), real.CHI_MAXIMUM
    events = np.diag(rates[:2])
    generator = np.array([[-rates[2], rates[2]], [rates[3], -rates[3]]]) - events
    forward = rates[[3, 2]] / rates[2:].sum()
    for gap in gaps[:-1]:
        forward = forward @ linalg.expm(generator * gap) @ events
    exact = np.log((forward @ linalg.expm(generator * gaps[-1])).sum())
    assert exact == pytest.approx(-457.456, abs=1e-3)
    assert real.mmpp_numpy(rates, gaps) == pytest.approx(exact, abs=1e-9)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        found = real.mmpp_log_likelihood(pt.as_tensor(rates), np.tile(gaps, 5)).eval()
    assert found == pytest.approx(real.mmpp_numpy(rates, np.tile(gaps, 5)), abs=1e-8)


@pytest.mark.parametrize("make", [miis.MIIS, miis.MIISRandomWalk])
def test_chi_sites(make):
    with real.chi_sites():
        idata = sample(make(), 3000, tune=500)
    spread = {"variance": lambda p: (p["rates"] - real.CHI_MEANS) ** 2 / real.CHI_SDS**2}
    assert_means(idata, {"rates": real.CHI_MEANS}, slack=1e-6)
    assert_means(idata, {"variance": 1}, spread, slack=2e-4)


def test_verbagg():
    with real.verbagg():
        idata = sample(miis.MIISGibbs(), tune=300)
    assert_means(idata, real.VERBAGG_MEANS, methods=["cv"], slack=0.0016)
    assert stats.gmean(miis.summary(idata, ["beta", "sigma"])["gain"]) > 4
