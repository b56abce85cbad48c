"""No error bar claims more than the run can vouch for."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_miis as miis
from pymc_miis.audit import tails
from pymc_miis.estimators import errors, quantities
from pymc_miis.structure.gaussian import gaussian_outputs
from tests.graphs import graph_of
from tests.helpers import METHODS, SEED, assert_means, draws_of, sample
from tests.models.generated import judging
from tests.models.generated.models import generate


def pair_with(term=None):
    with pm.Model() as model:
        x = pm.Normal("x", 1, 1)
        pm.Deterministic("sum", x + pm.Normal("y", 0.5 * x))
        pm.Deterministic("growth", pt.exp(x))
        if term:
            pm.Potential("term", term(x))
    return model


def test_an_exact_fit_has_a_floor_unless_the_posterior_is_proved_gaussian():
    """The wall at six sds moves the mean by 6e-9, and nothing that is drawn comes near it."""
    for term, exact in ((None, 1), (lambda x: -1e8 * pt.maximum(x - 7, 0) ** 2, 1 - 6.08e-9)):
        idata = sample(miis.MIISGibbs(model=(model := pair_with(term))), model=model)
        assert_means(idata, {"x": exact}, least_ess=1000, slack=0)
        assert (miis.summary(idata, "x")["mcse_mean"].item() < 1e-9) == (term is None)


@pytest.mark.parametrize(
    "term",
    [abs, pt.exp, lambda x: x**3, lambda x: pt.switch(x > 9, -np.inf, 0), lambda x: x * (x > 9)],
)
def test_only_a_quadratic_is_proved_gaussian(term):
    assert gaussian_outputs(graph_of(pair_with()), ["x", "y"]) == ["x", "y", "sum"]
    assert gaussian_outputs(graph_of(pair_with()), ["x"]) == []
    assert gaussian_outputs(graph_of(pair_with(term)), ["x", "y"]) == []


@pytest.fixture(scope="module")
def rare_mode():
    """Separate chains that never draw a mode which their particles weigh, and the exact mean."""
    with pm.Model():
        x = pm.NormalMixture("x", [1 - 3e-4, 3e-4], [0, 30], 1, initval=0.0)
        pm.Normal("y", 0.1 * x, shape=3)
        idata = sample(miis.MIIS(n_particles=12), 500, chains=16)
    chains = np.flatnonzero((draws_of(idata, "x") < 15).all(axis=1))
    return [idata.isel(chain=[chain]) for chain in chains], 30 * 3e-4


def check_rare_mode(parts, exact):
    for asked, factor in (({"var_names": "x"}, 1), ({"f": {"x": lambda p: 2 * p["x"]}}, 2)):
        mean, error, ess = np.transpose([miis.estimate(x, **asked)["x"].values for x in parts])
        assert len(parts) >= 8 and np.median(ess) > 5000
        assert np.sqrt(np.mean(((mean - factor * exact) / error) ** 2)) < 1.8, "errors too narrow"


def test_a_fit_keeps_a_mode_that_only_the_particles_have_seen(rare_mode):
    check_rare_mode(*rare_mode)
    sds = [miis.summary(part, "x")["sd"].item() for part in rare_mode[0]]
    assert np.median(sds) == pytest.approx(np.sqrt(1 + 3e-4 * 900), rel=0.02)


def test_a_fit_that_cancels_that_mode_is_caught(rare_mode, monkeypatch):
    monkeypatch.setattr(quantities, "beyond_draws", lambda values, *_: np.zeros((2, 1)))
    with pytest.raises(AssertionError, match="too narrow"):
        check_rare_mode(*rare_mode)


def check_far_mass(mass, centre, sd):
    """A dense block has a second component along one direction, which its chains seldom enter."""
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(25, 25)))[0] * np.geomspace(0.3, 3, 25)
    with pm.Model():
        u = np.linalg.inv(root)[0] @ pm.MvNormal("x", np.zeros(25), root @ root.T)
        law = pm.NormalMixture.dist([1 - mass, mass], [0, centre], [1, sd])
        pm.Potential("far", pm.logp(law, pm.Deterministic("u", u)) + u**2 / 2)
        idata = sample(miis.MIISGibbs(), chains=3)
    for chain in range(3):
        assert_means(idata.isel(chain=[chain]), {"u": mass * centre}, methods=["cv"], least_ess=5)
    return idata


@pytest.mark.parametrize("far", [(0.004, 9, 5), (0.003, 14, 0.7)], ids=["tail", "mode"])
def test_mass_that_no_chain_reaches_widens_the_errors(far, monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        idata = check_far_mass(*far)
        advice = [miis.diagnose(idata.isel(chain=[x]))["advice"].item() for x in range(3)]
    assert any("no draw has reached" in text for text in advice)
    monkeypatch.setattr(tails, "lead", lambda *_: None)
    with pytest.raises(AssertionError, match="errors from"):
        check_far_mass(*far)


def test_much_mass_that_no_chain_reaches_is_warned_of():
    with pytest.warns(UserWarning, match="miss a far tail or a second mode"):
        miis.summary(check_far_mass(0.01, 16, 0.7), "u")


def test_chains_that_differ_by_a_little_widen_the_error():
    """The offsets are far too small for R-hat, or for the autocorrelations, to show."""
    rng = np.random.default_rng(SEED)
    series = rng.normal(size=(2000, 8, 1000)) + 0.08 * rng.normal(size=(2000, 8, 1))
    found, misses = errors.chain_statistics(series), np.abs(series.mean(axis=(1, 2)))
    assert np.median(found.r_hat) < 1.01
    assert np.mean(misses < 1.96 * np.sqrt(found.from_autocorrelation)) < 0.85
    assert np.mean(misses < stats.t(7).ppf(0.975) * np.sqrt(found.variance_of_mean)) > 0.91


def test_an_unknown_that_is_stuck_is_warned_of_whatever_is_estimated():
    with pm.Model():
        pm.NormalMixture("x", [0.5, 0.5], [-40, 40], 1)
        pm.Normal("y")
        idata = sample(miis.MIISRandomWalk(cov=1), 600, initvals=[{"x": -40.0}, {"x": 40.0}])
    for method in METHODS:
        with pytest.warns(UserWarning, match="of x differ between chains"):
            miis.estimate(idata, var_names="y", method=method)


@pytest.mark.parametrize("number", [2, 3, 4, 9, 14, 27, 33, 66, 74, 156])
def test_generated_models(number):
    outcome = judging.run(number, random_seed=SEED)
    for method, verdict in outcome.verdicts.items():
        assert verdict.largest_z < judging.LARGEST_Z, f"{outcome.label}, by {method}"
        assert np.nanmedian(verdict.ess) > 20


@pytest.mark.parametrize("number", [10170, 10260])
def test_a_steep_wall_does_not_hold_a_field_still(number):
    generated = generate(number)
    assert "wall of steepness" in generated.label
    step = miis.MIISGibbs(model=generated.model, strategies="latent_gaussian")
    idata = sample(step, 2000, tune=300, model=generated.model)
    assert_means(idata, {"u": generated.means["u"]}, methods=["mc"], least_ess=40)


def test_the_generators_quadrature_agrees_with_a_closed_form():
    generated = generate(4)
    assert generated.label.startswith("truncation at 3.46")
    assert generated.means["u"] == pytest.approx(stats.truncnorm(-np.inf, 3.46).mean(), rel=0.02)
