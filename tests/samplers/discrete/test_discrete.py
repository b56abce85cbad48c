import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_miis as miis
from tests.helpers import assert_means, draws_of, sample, stat
from tests.models import targets


def enumerated(log_mass, *ranges):
    states = np.array(list(itertools.product(*ranges)))
    return states, special.softmax(log_mass(states))


def test_labels_feed_the_control_variates_of_continuous_parameters(backend):
    target = targets.labels()
    idata = sample(miis.MIISGibbs(model=target.model), model=target.model)
    assert_means(idata, target.means, target.functions, methods=["rb", "cv"])
    assert miis.summary(idata, "mean")["gain"].min() > 10


def test_label_probabilities_are_exact_whatever_the_support_starts_at():
    with pm.Model():
        pm.DiscreteUniform("pair", 3, 4)
        pm.DiscreteUniform("signed", -2, 2)
        pm.DiscreteUniform("ragged", [0, -5, 200, 1, 1], [2, -2, 201, 1, 9])
        pm.Categorical("label", [0.2, 0.0, 0.8], shape=500)
        idata = sample(miis.MIISGibbs(), 400, tune=0)
    events = {
        "three": lambda p: p["pair"] == 3,
        "lowest": lambda p: p["signed"] == -2,
        "ends": lambda p: p["ragged"] == np.array([2, -5, 201, 1, 9]),
        "first": lambda p: p["label"] == 0,
    }
    exact = {"three": 0.5, "lowest": 0.2, "ends": [1 / 3, 1 / 4, 1 / 2, 1, 1 / 9], "first": 0.2}
    found = miis.estimate(idata, events, method="rb").sel(stat="mean")
    for name, value in exact.items():
        np.testing.assert_allclose(found[name], value, atol=1e-12)
    assert_means(idata, {"three": 0.5, "lowest": 0.2}, events, ["mc"])
    assert not np.any(draws_of(idata, "label") == 1)


@pytest.mark.parametrize("given", [False, True])
def test_two_fair_coins_do_not_alternate(given):
    with pm.Model():
        coins = [pm.Bernoulli(name, 0.5) for name in "ab"]
        proposal = {coin: pm.Bernoulli.dist(0.5) for coin in coins} if given else None
        idata = sample(miis.MIISGibbs(proposal=proposal, scheme="antithetic"), 500, tune=0)
    a, b = draws_of(idata, "a"), draws_of(idata, "b")
    for pairs in (2 * a + b, 2 * a[:, 1:] + a[:, :-1]):
        assert stats.chisquare(np.bincount(pairs.ravel())).pvalue > 1e-5


def test_a_thousand_counts_with_rates_from_one_to_ten_thousand():
    rates = np.geomspace(1, 10_000, 1000)
    with pm.Model():
        pm.Poisson("k", rates, initval=np.ones(1000, dtype=int))
        idata = sample(miis.MIISGibbs(), 300, tune=100, chains=1)
    scaled = (draws_of(idata, "k")[0] - rates) / np.sqrt(rates)
    assert stat(idata, "moved").mean(axis=(0, 1)).min() > 0.4
    for values, exact in ((scaled, 0), (scaled**2, 1)):
        means = values.mean(axis=0).reshape(4, -1)
        assert np.all(np.abs(means.mean(axis=1) - exact) < 4.5 * stats.sem(means, axis=1))
    assert_means(idata, {"k": rates}, methods=["cv"], slack=1e-3 * np.sqrt(rates))


def test_a_count_with_a_moving_lower_edge(backend):
    with pm.Model():
        size, chance = pm.Poisson("size", 30), pm.Beta("chance", 20, 20)
        pm.Binomial("seen", size, chance, observed=[18, 22])
        idata = sample(miis.MIISGibbs(), 1500)
    sizes = np.arange(22, 200)
    log_mass = stats.poisson.logpmf(sizes, 30) + special.betaln(60, 2 * sizes - 20)
    log_mass += np.log(special.comb(sizes, 18) * special.comb(sizes, 22))
    assert_means(idata, {"size": special.softmax(log_mass) @ sizes})


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_categories_and_counts_are_imputed():
    means, shares = np.array([-1.0, 0.5, 2.0]), np.array([0.5, 0.3, 0.2])
    values = np.array([0.0, 1.2, 2.0, -0.4])
    with pm.Model():
        kind = pm.Categorical("kind", shares, observed=np.ma.masked_equal([0, 9, 2, 9], 9))
        pm.Normal("y", pt.as_tensor(means)[kind], observed=values)
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("k", rate, observed=np.ma.masked_equal([3, -1, 5], -1))
        idata = sample(miis.MIISGibbs())
    mass = shares * stats.norm.pdf(values[[1, 3], None], means)
    exact = {"kind_unobserved": mass @ np.arange(3) / mass.sum(axis=1)}
    assert_means(idata, exact | {"rate": 10 / 3, "k_unobserved": 10 / 3})


@pytest.mark.parametrize("top", [4, 60])
def test_no_value_outside_the_support_reaches_an_index_or_a_function(top):
    table, seen = np.cos(np.arange(top + 1)), []

    @wrap_py(itypes=[pt.lscalar], otypes=[pt.dscalar])
    def look_up(index):
        seen.append(int(index))
        return np.array(table[index])

    with pm.Model():
        index = pm.DiscreteUniform("index", 2, top)
        pm.Potential("by function", look_up(index))
        pm.Potential("by index", pt.as_tensor(table)[index])
        idata = sample(miis.MIISGibbs(), 500)
    assert (min(seen), max(seen)) == (2, top)
    assert_means(idata, {"index": special.softmax(2 * table[2:]) @ np.arange(2, top + 1)})


def test_hidden_markov_labels_are_coloured(backend):
    rng = np.random.default_rng(0)
    values, stay = rng.normal(size=14), np.log([[0.8, 0.2], [0.3, 0.7]])
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=14)
        pm.Potential("chain", pt.as_tensor(stay)[z[:-1], z[1:]].sum())
        pm.Normal("y", z, observed=values)
        step = miis.MIISGibbs()
        idata = sample(step, 1500)
    states, mass = enumerated(
        lambda z: stay[z[:, :-1], z[:, 1:]].sum(1) - ((values - z) ** 2).sum(1) / 2, *[[0, 1]] * 14
    )
    assert len(step._sampler.plan.blocks[0].updates) == 2
    agree = {"agree": lambda p: p["z"].values[..., 1:] == p["z"].values[..., :-1]}
    assert_means(idata, {"z": mass @ states, "agree": mass @ (np.diff(states) == 0)}, agree)


@pytest.mark.parametrize("coupling", ["grid", "sum"])
def test_coupled_spins_match_enumeration(coupling):
    field = np.linspace(-0.5, 0.8, 16)

    def energy(z):
        if coupling == "sum":
            return z @ field - 0.1 * (z.sum(-1) - 5) ** 2
        s = (2 * z - 1).reshape((-1, 4, 4))
        bonds = (s[:, 1:] * s[:, :-1]).sum((1, 2)) + (s[:, :, 1:] * s[:, :, :-1]).sum((1, 2))
        return z @ field + 0.25 * bonds

    with pm.Model():
        pm.Potential("energy", energy(pm.Bernoulli("z", 0.5, shape=16)))
        idata = sample(miis.MIISGibbs(), 800, tune=20)
    states, mass = enumerated(energy, *[[0, 1]] * 16)
    assert_means(idata, {"z": mass @ states})


def test_random_walk_latents_are_coloured():
    values = np.sin(np.arange(40) / 4)
    with pm.Model():
        walk = pm.GaussianRandomWalk("walk", sigma=0.5, init_dist=pm.Normal.dist(), steps=39)
        pm.Normal("y", walk, 0.5, observed=values)
        step = miis.MIISGibbs()
        idata = sample(step, 600)
    differences = np.diff(np.eye(40), axis=0)
    precision = 4 * (differences.T @ differences + np.eye(40)) + np.diag(np.arange(40) == 0)
    assert len(step._sampler.plan.blocks[0].updates) == 2
    assert_means(idata, {"walk": np.linalg.solve(precision, 4 * values)})


def test_a_latent_multinomial_is_refused_unless_it_has_a_proposal():
    with pm.Model():
        cells = pm.Multinomial("cells", 40, np.full(25, 0.04), initval=[2] * 15 + [1] * 10)
        with pytest.raises(ValueError, match="fixed total"):
            miis.MIISGibbs()
        pm.Potential("tilt", 0.5 * cells[0])
        step = miis.MIISGibbs(proposal={cells: pm.Multinomial.dist(40, np.full(25, 0.04))})
        idata = sample(step, 500, tune=0)
    assert_means(idata, {"cells": 40 * special.softmax(0.5 * (np.arange(25) == 0))})


def test_a_hard_constraint_is_enumerated_or_refused():
    with pm.Model():
        a, b = pm.Binomial("a", 4, 0.5), pm.Binomial("b", 4, 0.6)
        pm.Potential("total", pt.switch(pt.eq(a + b, 4), 0, -np.inf))
        idata = sample(miis.MIISGibbs(), 300)
    mass = stats.binom.pmf(np.arange(5), 4, 0.5) * stats.binom.pmf(4 - np.arange(5), 4, 0.6)
    assert_means(idata, {"a": mass @ np.arange(5) / mass.sum()})
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=14, initval=np.arange(14) % 2)
        pm.Potential("total", pt.switch(pt.eq(z.sum(), 7), 0, -np.inf))
        with pytest.raises(ValueError, match="No single element"):
            sample(miis.MIISGibbs())


def test_truncated_and_other_bounded_counts_are_enumerated():
    with pm.Model():
        pm.Truncated("cut", pm.Poisson.dist(3), lower=2, upper=6, shape=5)
        pm.BetaBinomial("spread", n=7, alpha=1, beta=2, shape=5)
        idata = sample(miis.MIISGibbs(), 50, tune=0)
    mass = stats.poisson.pmf(np.arange(2, 7), 3)
    found = miis.estimate(idata, method="rb").sel(stat="mean")
    np.testing.assert_allclose(found["cut"], mass @ np.arange(2, 7) / mass.sum())
    np.testing.assert_allclose(found["spread"], 7 / 3)


def test_a_running_sum_of_truths_is_what_pymc_makes_of_it():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 4)
        pm.Potential("bonus", pt.cumsum(pt.stack([k > 1, k > 2]))[-1].astype("float64"))
        step, log_density = miis.MIISGibbs(), model.compile_logp()
        idata = pm.sample(50, tune=0, chains=1, step=step, progressbar=False, random_seed=1)
    exact = special.softmax([log_density({"k": value}) for value in range(5)]) @ np.arange(5)
    assert miis.estimate(idata, method="rb")["k"][0] == pytest.approx(exact, abs=1e-6)
