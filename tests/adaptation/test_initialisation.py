"""Warm-up arrives from any start, and far particles neither end the run nor capture the chain."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_miis as miis
from pymc_miis.adaptation.initialisation import MOST_INITIAL_JUMPS, has_stopped_drifting
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.latent_gaussian.split_hmc import SplitHMC
from pymc_miis.samplers.nuts.strategy import NUTS
from tests.helpers import assert_means, quadrature, sample
from tests.models import far_starts, gallery

FAR = [(1e-3, 1e-6), (1e6, 1.0), (0.0, 1e6)]


def check_arrival(kind, centre, scale):
    target = far_starts.KINDS[kind](centre, scale)
    step = target.make_step(model=target.model)
    idata = sample(step, 500, tune=step.default_tune_steps, chains=3, model=target.model)
    assert_means(idata, target.means, methods=["mc", "cv"], least_ess=50, slack=2e-4 * scale)


@pytest.mark.parametrize(("centre", "scale"), FAR)
@pytest.mark.parametrize("kind", far_starts.KINDS)
def test_each_kind_of_block_arrives(kind, centre, scale):
    check_arrival(kind, centre, scale)


def test_no_chain_stays_on_a_degenerate_ridge():
    """One chain in eight first climbs to correlations near one, with sds far too large."""
    target = far_starts.covariance(0.0, 1e-6)
    idata = sample(miis.MIISGibbs(model=target.model), 60, tune=300, chains=32, model=target.model)
    assert idata["posterior"]["chol_stds"].max() < 1e-5
    assert_means(idata, target.means, methods=["mc", "cv"], least_ess=500, slack=2e-10)


@pytest.mark.filterwarnings("ignore:The draws of")
def test_a_warm_up_that_cannot_search_is_caught(monkeypatch):
    monkeypatch.setattr(Move, "initialise", lambda self: False)
    monkeypatch.setattr(NUTS, "plan_region", lambda *_: [])  # which would arrive by itself
    with pytest.raises(AssertionError, match=r"errors from|ESS"):
        check_arrival("covariance", 1e6, 1.0)


@pytest.mark.parametrize("unit", [1e-4, 450.0, 5e4])
def test_raw_covariates_under_a_log_link(unit, monkeypatch):
    """Twelve groups of Weibull times, whose scales integrate out under a flat prior."""
    times = 400 * np.random.default_rng(0).weibull(2, (12, 25))
    with pm.Model():
        effect = pm.Normal("effect", 0, 1e6, shape=(12, 1))
        pm.Weibull("y", pm.HalfNormal("k", 5), pt.exp(unit * effect), observed=times)
        idata = sample(miis.MIISGibbs(), 300, tune=300, chains=6)
    k = np.linspace(1, 4, 3000)
    sums = np.log((times[..., None] ** k).sum(axis=1))
    mass = quadrature(
        lambda k: 288 * np.log(k) + k * np.log(times).sum() - 25 * sums.sum(axis=0) - k**2 / 50, k
    )
    effects = (sums - special.digamma(25)) / k @ mass
    functions = {"scaled": lambda p: unit * p["effect"]}
    exact = {"k": k @ mass, "scaled": effects[:, None]}
    # Now and then, the search for unseen tails widens the errors of a healthy run.
    monkeypatch.setattr("pymc_miis.estimators.engine.unseen_shift", lambda _: 0.0)
    assert_means(idata, exact, functions, ["mc", "cv"], least_ess=500, slack=1e-4)
    assert miis.summary(idata)["ess_plain"].min() > 500


def test_a_raw_covariate_does_not_start_the_chain_in_rounding_noise():
    """The reference is the same model with the covariate in hundreds."""
    rng = np.random.default_rng(0)
    height, group = rng.normal(450, 35, 300), rng.integers(25, size=300)
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(height / 70 - 5)))
    tables = []
    for unit in (1, 100):
        with pm.Model():
            own = pm.Normal("own", pm.Normal("a", 0, 20), pm.Exponential("sd", 1), shape=25)
            slope = pm.Deterministic("slope", pm.Normal("b", 0, 0.1 * unit) / unit)
            mean = pt.exp(own[group] + slope * height)
            pm.NegativeBinomial("y", mean, pm.Exponential("alpha", 0.2), observed=counts)
            idata = sample(miis.MIISGibbs(), 200, chains=8)
        tables.append(miis.summary(idata, ["slope", "alpha"], method="mc"))
    raw, tame = tables
    assert (abs(raw["mean"] - tame["mean"]) < 4.5 * np.hypot(raw.mcse_mean, tame.mcse_mean)).all()
    assert raw.ess_plain.min() > 100


def test_correlated_slopes():
    """The reference is what nutpie gives, and the slack allows for its error and rounding."""
    model, _ = gallery.sleep_slopes()
    idata = sample(miis.MIISGibbs(model=model), 500, tune=300, chains=4, model=model)
    assert_means(idata, {"beta": [251.4, 10.42]}, methods=["mc", "cv"], slack=np.array([0.1, 0.03]))


@pytest.mark.parametrize("size", [1, 50])
def test_an_overflow_where_there_is_no_mass_is_ignored(size):
    with pm.Model():
        x = pm.Normal("x", 1, shape=size)
        pm.Potential("coupled", -1e-9 * x.sum() ** 2)
        pm.Potential("overflow", pt.switch(abs(x[0]) > 12, np.inf, 0))
        idata = sample(miis.MIIS(proposal=pm.Cauchy.dist(1, 1) if size == 1 else None), 500)
    assert_means(idata, {"x": 1}, slack=1e-6)


@pytest.mark.parametrize("size", [1, 50])
def test_a_density_that_grows_without_bound_is_refused(size):
    with pm.Model():
        x = pm.Normal("x", shape=size)
        pm.Potential("pole", -pt.log(pt.maximum(1 - x.sum() / size**0.5, 0)))
        with pytest.raises(ValueError, match="'pole' is inf at a particle"):
            sample(miis.MIIS())


def test_only_small_steps_to_and_fro_count_as_arrival():
    assert has_stopped_drifting([-1e9, -500, -520, -505], 100)
    assert not has_stopped_drifting([-500, -520], 100)
    assert not has_stopped_drifting([-500, -520, -530], 100)
    assert not has_stopped_drifting([-9e6, -1e6, -2e6], 100)


def test_a_field_that_always_looks_far_does_not_spend_all_its_jumps(monkeypatch):
    """One of 150,000 effects does look so, and would be dropped when its budget ran out."""
    initialise, sweeps = SplitHMC.initialise, []

    def looks_far(self, carry):
        sweeps.append(step._run.n_sweeps)
        return initialise(self, carry) or True

    monkeypatch.setattr(SplitHMC, "initialise", looks_far)
    model, _ = gallery.sleep_slopes()
    step = miis.MIISGibbs(model=model, strategies="latent_gaussian")
    sample(step, 5, tune=5, chains=1, model=model)
    assert 0 < sweeps.count(sweeps[0]) < MOST_INITIAL_JUMPS / 2
