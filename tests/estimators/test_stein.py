"""Controls from the gradient that are tailored to an event or a square."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_miis as miis
from pymc_miis.estimators import guard, regression, stein
from pymc_miis.record.reader import Record
from tests.helpers import SEED, assert_means, sample

LEVELS = np.array([0.16, 0.5, 0.9])


@pytest.fixture(scope="module")
def regression_run():
    """Forty-five correlated coefficients, which a trajectory moves, and the law of the first."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, 45)) + rng.normal(size=(200, 1)), rng.normal(size=200)
    with pm.Model():
        pm.Normal("y", x @ pm.Normal("b", shape=45), 1, observed=y)
        idata = sample(miis.MIISGibbs(), tune=400)
    covariance = np.linalg.inv(x.T @ x + np.eye(45))
    return idata, stats.norm((covariance @ x.T @ y)[0], covariance[0, 0] ** 0.5)


def assert_shape(idata, law, least_ess):
    f = {
        "below": lambda p: p["b"].values[..., :1] < law.ppf(LEVELS),
        "above": lambda p: p["b"].values[..., :1] > law.ppf(LEVELS),
        "square": lambda p: (p["b"].values[..., 0] - law.mean()) ** 2,
    }
    exact = {"below": LEVELS, "above": 1 - LEVELS, "square": law.var()}
    assert_means(idata, exact, f, ["cv"], least_ess)


def test_probabilities_and_sds_of_coefficients_gain(regression_run):
    idata, law = regression_run
    assert_shape(idata, law, least_ess=10_000)
    assert miis.summary(idata)["sd"].iloc[0] == pytest.approx(law.std(), rel=1e-4)


def test_a_skewed_value_on_another_scale():
    with pm.Model():
        pm.Potential("coupled", -1e-24 * pm.Gamma("b", np.linspace(2, 5, 8), 1).sum() ** 2)
        assert_shape(sample(miis.MIISGibbs(), tune=400), stats.gamma(2), least_ess=10_000)


def test_draws_that_were_changed_do_not_meet_the_gradient(regression_run, monkeypatch):
    idata, law = regression_run
    changed, wider = idata.copy(), stats.norm(3 * law.mean(), 3 * law.std())
    changed["posterior"]["b"] = 3 * idata["posterior"]["b"]
    assert_shape(changed, wider, least_ess=300)
    monkeypatch.setattr(Record, "is_verified", lambda *_: True)
    monkeypatch.setattr(guard, "_WIDEST_GAP", np.inf)
    with pytest.raises(AssertionError, match="errors from"):
        assert_shape(changed, wider, least_ess=300)


def test_the_solution_for_an_event_solves_steins_equation():
    z, edge = np.linspace(-30, 30, 600_000), 0.7
    g = stein._step_solution(z, edge)
    found, far = np.gradient(g, z) - z * g, np.abs(z - edge) > 1e-3
    np.testing.assert_allclose(found[far], (z < edge)[far] - stats.norm.cdf(edge), atol=1e-4)


def test_a_control_that_is_half_the_change_does_not_hide_the_others():
    """With two particles of equal weight, picked less weighted mean explains each draw exactly."""
    useful, noise = np.random.default_rng(SEED).normal(size=(2, 1, 2, 1000))
    draws = useful + 0.1 * noise
    own = np.stack([np.diff(draws, prepend=0) / 2, useful], axis=1)
    nothing = np.empty((0, 2, 1000))
    assert regression.Regression(nothing, nothing).correct(draws, own).series.std() < 0.12
