"""Chains start apart, and an angle's copies are one point."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.adaptation.initialisation import JITTER, SMALL_JITTER, shifted
from pymc_miis.sweep.run import Run
from tests.helpers import assert_means, quadrature, sample


def starts(monkeypatch, initval=None, **options):
    found, jitter = [], Run._jitter

    def spy(self):
        is_finite = jitter(self)
        found.append(self.chain.state.copy())
        return is_finite

    monkeypatch.setattr(Run, "_jitter", spy)
    with pm.Model():
        pm.Normal("x", 0, 3, shape=30, initval=initval)
        sample(miis.MIISGibbs(), 1, tune=2, chains=3, **options)
    return np.array(found)


def test_each_chain_has_its_own_start(monkeypatch):
    found = starts(monkeypatch)
    assert stats.kstest(found.ravel(), stats.uniform(-JITTER, 2 * JITTER).cdf).pvalue > 1e-4
    assert np.unique(found).size == found.size


@pytest.mark.parametrize("where", ["model", "sample"])
def test_a_given_start_is_kept_nearly(where, monkeypatch):
    given = np.full(30, 2.0)
    options = {"initval": given} if where == "model" else {"initvals": {"x": given}}
    assert np.abs(starts(monkeypatch, **options) - given).max() <= SMALL_JITTER


def test_a_shift_shrinks_until_the_density_is_sound():
    def steep(x):
        if x[0] > 0.5:
            raise FloatingPointError
        return -((1e4 * x[0]) ** 2)

    assert 1e-5 < shifted(np.zeros(1), np.ones(1), steep)[0] < 1e-3


@pytest.mark.parametrize("strategies", [None, "nuts", "importance"])
def test_a_direction_near_pi_is_one_mode(strategies):
    angles = stats.vonmises(2.0, 3.1).rvs(25, random_state=0)
    with pm.Model(), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*mode")
        pm.VonMises("y", pm.VonMises("mu", 0, 0.5), 2.0, observed=angles)
        idata = sample(miis.MIISGibbs(strategies=strategies), tune=300)
        functions = {"cos": lambda p: np.cos(p["mu"]), "sin": lambda p: np.sin(p["mu"])}
        miis.estimate(idata, functions)
    grid = np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    weights = quadrature(lambda x: np.cos(x) / 2 + 2 * np.cos(angles - x[:, None]).sum(1), grid)
    assert_means(idata, {"cos": weights @ np.cos(grid), "sin": weights @ np.sin(grid)}, functions)


@pytest.mark.parametrize("concentration", [0.3, 30.0])
def test_particles_keep_to_the_copy_of_an_angle_that_the_chain_is_in(concentration):
    with pm.Model():
        pm.VonMises("x", 3.0, concentration)
        idata = sample(miis.MIISGibbs(strategies="importance"), 2000, tune=300)
    length = special.i1e(concentration) / special.i0e(concentration)
    functions = {"cos": lambda p: np.cos(p["x"] - 3), "sin": lambda p: np.sin(p["x"] - 3)}
    assert_means(idata, {"cos": length, "sin": 0}, functions, least_ess=1500)


def test_a_start_where_the_density_is_undefined_is_shifted_until_it_is_not():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("tilt", pm.math.log(x - 0.2))
        step = miis.MIISGibbs()
    step.set_rng(np.random.default_rng(0))
    point, _ = step.step({"x": np.array(0.0)})
    assert point["x"] > 0.2
