"""Mass that a proposal could miss is reached, refused or warned of."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.density.store import Densities
from pymc_miis.samplers.discrete import scan
from tests.helpers import METHODS, assert_means, sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
MISSING = [np.nan] * 10


@pytest.mark.parametrize("make", [miis.MIISGibbs, miis.MIISRandomWalk])
@pytest.mark.parametrize("rate", [30, 300_000])
def test_missing_counts_reach_a_spike_at_zero(rate, make):
    seen = np.r_[np.zeros(12), np.random.default_rng(0).poisson(rate, 18)]
    with pm.Model():
        psi, mean = pm.Beta("psi", 1, 1), pm.Gamma("mean", 2, 2 / rate)
        pm.ZeroInflatedPoisson("y", psi, mean, observed=np.r_[seen, MISSING])
        step = make() if make is miis.MIISGibbs else [make(["y_unobserved"]), make([psi, mean])]
        idata = sample(step, tune=300)
    exact = {"psi": 19 / 32, "y_unobserved": 19 / 32 * (2 + seen.sum()) / (2 / rate + 18)}
    assert_means(idata, exact, least_ess=100)


def check_two_modes():
    shares, rates = np.array([0.9, 0.07, 0.03]), np.array([5, 2_000, 50_000])
    with pm.Model():
        pm.Mixture("k", shares, pm.Poisson.dist(rates), shape=3)
        idata = sample(miis.MIISGibbs(), 500)
    assert_means(idata, {"k": shares @ rates})


def test_a_mixture_of_counts_has_all_its_modes():
    check_two_modes()


def test_a_table_that_does_not_look_for_modes_is_caught(monkeypatch):
    monkeypatch.setattr(
        Densities, "prior_draws", lambda _, elements, *rest: 0.0 * elements[:, None]
    )
    monkeypatch.setattr(scan, "_DISTANCES", np.arange(-3.0, 4))
    with pytest.raises(AssertionError, match=r"errors from|ESS"):
        check_two_modes()


def test_modes_that_only_the_likelihood_shows():
    with pm.Model():
        k = pm.DiscreteUniform("k", -(10**6), 10**6)
        pm.Normal("y", abs(k - 1000), 2, observed=70_000)
        pm.Potential("tilt", pt.switch(k > 0, np.log(3), 0))
        idata = sample(miis.MIISGibbs(), 500)
    assert_means(idata, {"k": 1000 + 70_000 / 2})


def test_missing_hurdle_values_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="y_unobserved"):
        pm.HurdleGamma("y", pm.Beta("psi", 1, 1), alpha=4, beta=1, observed=[0, 2.0, np.nan])
        miis.MIISGibbs()


def indicator(form, observed, slab=1000.0, size=()):
    on = pm.Bernoulli("on", 0.5, shape=size)
    if form == "product":
        effect = on * pm.Normal("b", 0, slab, shape=size)
    else:
        effect = pm.Normal("b", 0, pm.math.switch(on, slab, 1e-3), shape=size)
    pm.Normal("y", effect, 0.1, observed=observed)


def locked_spins():
    spins = pm.Bernoulli("on", 0.5, shape=30)
    pm.Potential("bonds", 20.0 * pt.eq(spins[1:], spins[:-1]))
    pm.Normal("b", spins[0])


def locked_pairs():
    on, other = (pm.Bernoulli(name, 0.5, shape=8) for name in ("on", "other"))
    pm.Potential("bonds", 25.0 * pt.eq(on, other))
    pm.Normal("b")


TRAPPED = {
    "product": lambda: indicator("product", 0.43, 1e5),
    "narrow spike": lambda: indicator("scale", 0.45),
    "many": lambda: indicator("product", np.full(60, 0.5), 1e5, 60),
    "spins": locked_spins,
    "pairs": locked_pairs,
}


@pytest.mark.parametrize("case", TRAPPED)
def test_a_trapped_discrete_value_is_warned_of_whatever_is_estimated(case):
    with pm.Model():
        TRAPPED[case]()
        # Left to itself, the step would move an indicator with its coefficient.
        idata = sample(miis.MIISGibbs(blocks=[["on"]]), 300)
    for function in (miis.estimate, miis.summary):
        with pytest.warns(UserWarning, match="draws of on.* hardly ever change"):
            function(idata, var_names="b")
    with pytest.warns(UserWarning, match="held in place"):
        miis.diagnose(idata)


def separated_mixture(distance):
    values = np.random.default_rng(0).normal(np.repeat([-distance, distance], 20))
    mean, sd = pm.Normal("mean", [-distance, distance], 2), pm.HalfNormal("sd", 2, shape=2)
    label = pm.Bernoulli("on", pm.Beta("share", 1, 1), shape=40)
    pm.Normal("y", mean[label], sd[label], observed=values)


def clear_states():
    state = pm.Bernoulli("on", 0.5, shape=30)
    pm.Potential("bonds", 2.0 * pt.eq(state[1:], state[:-1]))
    pm.Normal("y", 12.0 * state + pm.Normal("b", 0, 0.3), observed=12.0 * (np.arange(30) > 10))


CERTAIN = {
    "separated": lambda: separated_mixture(5),
    "far apart": lambda: separated_mixture(40),
    "strong signal": lambda: indicator("product", 3.0, 5.0),
    "impossible": lambda: pm.Bernoulli("on", [0.0, 1.0]),
    "clear states": clear_states,
}


@pytest.mark.parametrize("case", CERTAIN)
def test_a_certain_discrete_value_is_not(case):
    with pm.Model():
        CERTAIN[case]()
        idata = sample(miis.MIISGibbs(), 300)
    with warnings.catch_warnings(action="error", category=UserWarning):
        miis.summary(idata)
        miis.estimate(idata, {"is on": lambda p: p["on"] == 1})


def test_no_error_is_below_the_rounding_of_its_estimate():
    with pm.Model():
        pm.Normal("x", 1e6 + 0.1, 0.01)
        pm.Normal("y", pm.Binomial("k", 9, 0.3), observed=2.2)
        idata = sample(miis.MIISGibbs(), 300)
    log_mass = stats.binom.logpmf(np.arange(10), 9, 0.3) - (np.arange(10) - 2.2) ** 2 / 2
    exact = {"x": 1e6 + 0.1, "k": special.softmax(log_mass) @ np.arange(10)}
    assert_means(idata, exact, slack=0)
    for method in METHODS:
        table = miis.summary(idata, method=method)
        assert np.all(table["mcse_mean"] > np.spacing(table["mean"]))
