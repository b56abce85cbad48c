"""Models that once froze or crawled, the budgets of the race, and the report of divergences."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.adaptation import choice
from pymc_miis.graph.meter import Meter, OverBudget
from pymc_miis.samplers.importance.independence import IndependenceProposal
from tests.helpers import assert_means, chain_of, draws_of, sabotage, sample
from tests.models import targets


def outcomes(idata):
    table = miis.diagnose(idata, show="choice")
    return dict(zip(table["strategies"], table["outcome"], strict=True))


def test_a_meter_stops_only_within_its_limit():
    meter = Meter()
    with pytest.raises(OverBudget), meter.within(10):
        meter.add(6)
        meter.add(6)
    meter.add(1e30)
    with meter.within(10):
        meter.add(6)
    assert meter.spent == 6


def test_a_rival_that_spends_its_budget_half_fitted_leaves_the_chain_to_the_baseline(monkeypatch):
    monkeypatch.setattr(choice, "fitting_budget", lambda *_: 1.0)
    target = targets.strong_hierarchy()
    idata = sample(step := miis.MIISGibbs(model=target.model), tune=300, model=target.model)
    assert outcomes(idata)["nuts"] == "chosen"
    assert [x.candidate.strategy for x in chain_of(step).running_teams()] == ["nuts"]
    assert_means(idata, target.means, slack=1e-6)


def test_a_rival_that_stands_still_loses_however_cheap_it_is(monkeypatch):
    def freeze(proposer):
        cloud = proposer.cloud
        others = np.arange(cloud.points.shape[2]) != cloud.slot[:, None]
        cloud.log_correction[others] = -np.inf

    sabotage(monkeypatch, IndependenceProposal, freeze)
    with pm.Model():
        pm.Gamma("x", [2.0, 5.0], 1)
        idata = sample(miis.MIISGibbs(), tune=300)
    assert outcomes(idata)["nuts"] == "chosen"
    assert_means(idata, {"x": [2.0, 5.0]})


def test_a_rival_that_often_stays_put_keeps_the_baseline_although_it_is_level(monkeypatch):
    def hesitate(proposer):
        cloud = proposer.cloud
        if cloud.random.generator.random() < 0.75:
            cloud.log_correction[np.arange(cloud.points.shape[2]) != cloud.slot[:, None]] = -np.inf

    def n_guarded():
        idata = sample(step, 400, tune=300, chains=8, model=target.model)
        assert_means(idata, target.means, slack=1e-6)
        table = miis.diagnose(idata, show="choice").pivot(index="chain", columns="strategies")
        is_level = 2 * table["rating"]["latent_gaussian"] > table["rating"].max(axis=1)
        return (is_level & (table["outcome"]["nuts + latent_gaussian"] == "chosen")).sum()

    target = targets.funnel()
    step = miis.MIISGibbs(model=target.model)
    assert n_guarded() == 0
    sabotage(monkeypatch, IndependenceProposal, hesitate)
    assert n_guarded() > 0


def test_a_product_of_two_regressions_under_sparse_priors():
    """A trend with kinks times a season. Either can be fitted to a far value of the other."""
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 400)
    waves = np.hstack([f(2 * np.pi * t[:, None] * np.arange(3, 24, 3)) for f in (np.sin, np.cos)])
    kinks = np.maximum(t[:, None] - np.linspace(0.05, 0.8, 16), 0)
    truth = (0.03 + 0.1 * t + 0.25 * kinks[:, 9]) * (1 + waves @ rng.normal(0, 0.1, 14))
    y = truth + 0.02 * rng.normal(size=t.size)
    with pm.Model():
        trend = pm.Normal("level", 0, 5) + pm.Normal("growth", 0, 5) * t
        trend += kinks @ pm.Laplace("change", 0, 0.05, shape=16)
        mean = trend * (1 + waves @ pm.Normal("season", 0, 10, shape=14))
        pm.Normal("y", mean, pm.HalfNormal("noise", 0.5), observed=y)
        idata = sample(miis.MIISGibbs(), 300, tune=300, chains=4)
    # The noise is known to a posterior sd of 3.5%, and a stuck chain has several times as much.
    np.testing.assert_allclose(draws_of(idata, "noise").mean(axis=1), np.std(y - truth), rtol=0.06)
    assert az.ess(idata, var_names=["change"])["change"].min() > 150


def test_data_augmentation_with_unequal_catchability():
    rng, n_visits = np.random.default_rng(4), 5
    caught = rng.binomial(n_visits, special.expit(rng.normal(-0.8, 1, 80)))
    y = np.concatenate([caught[caught > 0], np.zeros(150, int)])
    with pm.Model():
        share, mu = pm.Uniform("share"), pm.Normal("mu", 0, 1.5)
        exists = pm.Bernoulli("exists", share, shape=y.size, initval=np.ones(y.size, int))
        chance = pm.math.sigmoid(mu + pm.Normal("z", shape=y.size))
        pm.Binomial("y", n_visits, exists * chance, observed=y)
        idata = sample(miis.MIISGibbs(), 500, tune=300, chains=4)
    shares, mus = np.linspace(0.002, 0.998, 499)[:, None], np.linspace(-4, 2, 301)
    z, weights = special.roots_hermitenorm(40)
    counts = np.arange(n_visits + 1)[:, None, None]
    laws = stats.binom.pmf(counts, n_visits, special.expit(mus[:, None] + z)) @ weights
    laws = shares * laws[:, None] / weights.sum() + (counts == 0) * (1 - shares)
    log_density = np.log(laws)[y].sum(axis=0) + stats.norm.logpdf(mus, 0, 1.5)
    posterior = special.softmax(log_density)
    exact = {"share": (posterior * shares).sum(), "mu": (posterior * mus).sum()}
    assert_means(idata, exact, slack=1e-5)


@pytest.mark.parametrize("is_split", [False, True])
def test_divergences_are_counted_in_the_usual_stat(is_split):
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        scale, calm = pm.Normal("scale", 0, 6), pm.Normal("calm", shape=2)
        x = pm.Normal("x", 0, pm.math.exp(scale), shape=3)
        groups = [[calm], [x, scale]] if is_split else [None]
        steps = [miis.MIISGibbs(names, strategies="nuts") for names in groups]
        diverging = sample(steps, tune=300)["sample_stats"]["diverging"]
    assert diverging.dtype == bool and 0 < diverging.mean() < 0.5


def test_a_smooth_model_has_no_divergences():
    with pm.Model():
        pm.Normal("x", shape=5)
        idata = sample(miis.MIISGibbs(strategies="nuts"), 300)
    assert not idata["sample_stats"]["diverging"].any()


@pytest.mark.parametrize("strategies", [None, "nuts"])
def test_hazards_whose_logs_have_long_exponential_tails(strategies):
    """Where no event was seen the gradient is constant, and shows a metric no scale."""
    events, exposure = np.array([0, 3, 0, 1, 0, 0, 5, 0]), np.arange(20.0, 4, -2)
    with pm.Model():
        hazard = pm.Gamma("hazard", 0.05, 0.05, shape=8)
        pm.Poisson("events", hazard * exposure, observed=events)
        idata = sample(miis.MIISGibbs(strategies=strategies), tune=300, chains=4)
    logs = idata["posterior"]["hazard"].pipe(np.log)
    exact = special.digamma(0.05 + events) - np.log(0.05 + exposure)
    assert az.ess(logs.to_dataset())["hazard"].min() > 200
    errors = az.mcse(logs.to_dataset())["hazard"]
    assert np.all(np.abs(logs.mean(("chain", "draw")) - exact) < 4 * errors)


def test_a_second_rival_enters_when_the_first_and_the_baseline_are_slow(monkeypatch):
    monkeypatch.setattr(choice, "could_be_far_better", lambda *_: True)
    target = targets.strong_hierarchy()
    idata = sample(miis.MIISGibbs(model=target.model), tune=300, model=target.model)
    assert {"latent_gaussian", "nuts", "importance"} <= set(outcomes(idata))
    assert_means(idata, target.means, slack=1e-6)
