"""Latent fields: what is found, and that the answers are exact however good the fit is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.samplers.latent_gaussian import approximation as field
from pymc_miis.samplers.latent_gaussian.analysis import fields
from pymc_miis.samplers.latent_gaussian.joint_update import JointUpdate
from pymc_miis.samplers.latent_gaussian.sites import Quadratics
from pymc_miis.samplers.latent_gaussian.split_hmc import SplitHMC
from tests.helpers import assert_means, chain_of, draws_of, sabotage, sample, stat
from tests.models import structured

RNG = np.random.default_rng(0)
ROW, COLUMN = RNG.integers(30, size=240), RNG.integers(6, size=240)
X, NOISE = RNG.normal(size=(240, 3)), RNG.normal(size=240)
LINE = np.eye(6, k=1) + np.eye(6, k=-1)
GRID = (np.kron(LINE, np.eye(5)) + np.kron(np.eye(6), LINE[:5, :5])).astype(int)


def precisions(step):
    return [x.field.precision for x in step._sampler.plan.joint_moves if x.pulled]


def _correlated(sd, centred):
    chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    if centred:
        return pm.MvNormal("x", 0, chol=sd * chol, shape=(30, 2)).sum(1)
    return (sd * pm.Normal("x", shape=(30, 2)) @ chol.T).sum(1)


def _potential(sd, pairs):
    x = pm.Normal("x", 0, 10, shape=30)
    pm.Potential("near", -0.5 * pt.sum((x[pairs[0]] - x[pairs[1]]) ** 2) / sd**2 - 29 * pt.log(sd))
    return x


def _curve(sd):
    kernel = sd**2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("length"))
    return pm.gp.HSGP([12], c=2, cov_func=kernel).prior("x", np.linspace(-1, 1, 30)[:, None])


START = {"init_dist": pm.Normal.dist(), "shape": 30}
# Each gives thirty effects, and the most entries that its factor may have for each element.
WAYS = {
    "centred": (lambda sd: pm.Normal("x", 0, sd, shape=30), 1),
    "non-centred": (lambda sd: sd * pm.Normal("x", shape=30), 1),
    "by precision": (lambda sd: pm.Normal("x", 0, tau=sd, shape=30), 1),
    "log scale": (lambda sd: sd * pt.exp(pm.Normal("log")) * pm.Normal("x", shape=30), 1),
    "shrunk": (lambda sd: pm.Normal("x", 0, sd * pm.HalfCauchy("own", 1, shape=30)), 1),
    "MvNormal": (lambda sd: _correlated(sd, True), 2),
    "Cholesky": (lambda sd: _correlated(sd, False), 2),
    "zero sum": (lambda sd: pm.ZeroSumNormal("x", sd, shape=30), 3),
    "less the mean": (lambda sd: (x := pm.Normal("x", 0, sd, shape=30)) - x.mean(), 3),
    "walk": (lambda sd: pm.GaussianRandomWalk("x", sigma=sd, **START), 2),
    "AR": (lambda sd: pm.AR("x", pm.Normal("rho", 0, 0.3, shape=2), sd, **START), 3),
    "cumsum": (lambda sd: (pm.Normal("drift") + sd * pm.Normal("x", shape=30)).cumsum(), 3),
    "cumsum twice": (lambda sd: pm.Normal("x", 0, sd, shape=30).cumsum().cumsum() / 30, 3),
    "differences": (lambda sd: _potential(sd, (np.arange(29), np.arange(1, 30))), 2),
    "neighbours": (lambda sd: _potential(sd, np.nonzero(np.triu(GRID))), 5),
    "ICAR": (lambda sd: sd * pm.ICAR("x", W=GRID), 10),
    "CAR": (lambda sd: pm.CAR("x", np.zeros(30), GRID, pm.Uniform("alpha"), sd), 5),
    "HSGP": (_curve, 7),
}  # fmt: skip


@pytest.mark.parametrize("way", WAYS)
def test_a_gaussian_field_is_fitted_exactly_and_sparsely(way):
    """If the fit is the conditional itself, both ends of every path have the same weight."""
    effects, most_entries = WAYS[way]
    with pm.Model():
        mean = pm.Normal("a") + effects(pm.HalfNormal("sd"))[ROW]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=NOISE + np.sin(ROW))
        step = miis.MIISGibbs()
    (precision,) = precisions(step)
    assert "a" in precision.names and not precision.sites
    assert len(precision.pattern.rows) <= most_entries * precision.size
    point = step._model.initial_point()
    for _ in range(5):
        point, _ = step.step(point)
        (hmc,) = [x for x in chain_of(step).running() if isinstance(x.proposer, SplitHMC)]
        np.testing.assert_allclose(hmc.cloud.weights, 0.5, atol=1e-6)


def test_the_way_of_writing_a_predictor_leaves_the_draws_as_they_are():
    def draws(predictor):
        with pm.Model():
            sd, beta, z = pm.HalfNormal("sd"), pm.Normal("beta", shape=3), pm.Normal("z", shape=30)
            pm.Poisson("y", pt.exp(predictor(beta, sd * z)), observed=ROW % 4)
            return draws_of(sample(miis.MIISGibbs(), 5, tune=5, chains=1), "sd")

    indexed = draws(lambda beta, effect: X @ beta + effect[ROW])
    products = sum(X[:, [k]] * np.eye(3)[k] for k in range(3))
    dummies = draws(lambda beta, effect: (products * beta).sum(1) + np.eye(30)[ROW] @ effect)
    np.testing.assert_allclose(dummies, indexed, rtol=1e-5)


def check(target, strategies=None, **options):
    step = miis.MIISGibbs(model=target.model, strategies=strategies)
    idata = sample(step, model=target.model, **options)
    assert_means(idata, target.means, target.functions, slack=1e-5, least_ess=150)
    return step, idata


@pytest.mark.parametrize("form", ["walk", "cumsum"])
def test_a_local_level_agrees_with_the_kalman_smoother(form, backend):
    _, idata = check(structured.local_level(form))
    assert set(miis.diagnose(idata)["proposal"]) == {"field"}
    for method in ("rb", "cv"):
        table = miis.summary(idata, "level", method=method)
        assert (table["ess_mean"] / table["ess_plain"]).median() > 5


@pytest.mark.parametrize("centred", [True, False])
def test_crossed_effects_agree_with_the_integral_over_their_scales(centred):
    check(structured.crossed(centred))


def test_crossed_effects_that_fill_in_get_a_field_each(monkeypatch):
    monkeypatch.setattr(fields, "_SHARED", 2)
    monkeypatch.setattr(fields, "_FREE_WORK", -(10**9))
    monkeypatch.setattr(fields, "_SPLIT_GAIN", 0)
    step, _ = check(structured.crossed(False), "latent_gaussian", draws=2000)
    assert [x.names for x in precisions(step)] == [["rows", "a"], ["columns", "a"]]


def test_a_field_without_its_determinant_is_caught(monkeypatch):
    def drop(update):
        volumes = update.field.factor.log_volume
        update.cloud.log_correction[0] -= (volumes - volumes[0])[: update.cloud.points.shape[2]]

    sabotage(monkeypatch, JointUpdate, drop)
    with pytest.raises(AssertionError, match="errors from"):
        check(structured.crossed(False), "latent_gaussian")


@pytest.mark.parametrize("family", ["logit", "Poisson"])
def test_weak_counts_agree_with_quadrature(family):
    step, _ = check(structured.weak_counts(family), draws=2000)
    assert precisions(step)[0].sites and not chain_of(step).block_is_on.any()


def test_a_bad_fit_still_gives_right_answers(monkeypatch):
    def spoilt(*arguments, original=field.fit_site):
        linear, curvature = original(*arguments)
        return Quadratics(linear + 0.3, 2 * curvature)

    monkeypatch.setattr(field, "fit_site", spoilt)
    step, _ = check(structured.weak_counts("logit"), "latent_gaussian", draws=4000)
    assert not chain_of(step).block_is_on.any()


def test_split_hmc_without_its_kinetic_energy_is_caught(monkeypatch):
    def drop(hmc):
        hmc.cloud.log_correction[...] *= 0.8

    sabotage(monkeypatch, SplitHMC, drop)
    with pytest.raises(AssertionError, match="errors from"):
        check(structured.weak_counts("Poisson"), "latent_gaussian", draws=2000)


def test_a_product_of_effects_agrees_with_quadrature():
    seen, grid = np.linspace(-1, 3, 8), np.linspace(-6, 6, 601)
    with pm.Model():
        a, b = pm.Normal("a", 1, 0.5, shape=8), pm.Normal("b", 1, 0.5, shape=8)
        pm.Normal("y", a * pt.exp(b / 2), 0.7, observed=seen)
        pm.Normal("link", a.sum() + b.sum(), 1e6, observed=0.0)
        step = miis.MIISGibbs()
        idata = sample(step, 2000)
    assert len(precisions(step)[0].sites[0].predictors) == 2
    prior = stats.norm.logpdf(grid, 1, 0.5)
    fit = stats.norm.logpdf(seen[:, None, None], grid[:, None] * np.exp(grid / 2), 0.7)
    mass = special.softmax(prior[:, None] + prior + fit, axis=(1, 2))
    assert_means(idata, {"a": mass.sum(2) @ grid, "b": mass.sum(1) @ grid}, slack=1e-6)


def test_warm_up_leaves_a_field_that_fits_poorly(monkeypatch):
    def spoilt(*arguments, original=field.fit_site):
        linear, curvature = original(*arguments)
        return Quadratics(linear + 1e4, 1e5 * curvature)

    monkeypatch.setattr(field, "fit_site", spoilt)
    with structured.weak_counts("logit").model:
        idata = sample(step := miis.MIISGibbs(), tune=1100)
    assert precisions(step) and 2 not in stat(idata, "joint")
    assert miis.summary(idata, "a", method="mc").loc["a", "ess_plain"] > 50


def test_a_long_series_takes_memory_in_proportion():
    with pm.Model():
        level = (pm.HalfNormal("sd") * pm.Normal("z", shape=20_000)).cumsum()
        pm.Normal("y", level, 1, observed=np.sin(np.arange(20_000) / 50))
        (precision,) = precisions(miis.MIISGibbs())
    assert max(len(precision.pattern.rows), len(precision.places) / 6) <= 20_000


def test_independent_groups_without_hyperparameters_are_no_field():
    with pm.Model():
        effect = pm.Normal("effect", shape=(30, 2))
        pm.Poisson("y", pt.exp(effect.sum(axis=1)), observed=ROW[:30] % 4)
        assert not precisions(miis.MIISGibbs())
        assert precisions(miis.MIISGibbs(strategies="latent_gaussian"))
