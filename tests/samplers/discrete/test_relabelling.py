"""Mixtures whose prior tells the components apart, against a sum over all labels."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.samplers.base.move import Stay
from tests.helpers import assert_means, sabotage, sample

DATA = np.array([-4.1, -3.9, -4.0, -4.2, 0.1, 3.9, 4.2])
COUNT, ALPHA, NOISE, SPREAD = 5, 1.5, 0.2, 4.0
UNEVEN = np.array([3.0, 2.0, 1.0, 1.0, 0.5])


def mixture(form, concentrations=UNEVEN):
    with pm.Model() as model:
        if form == "dirichlet":
            w = pm.Dirichlet("w", concentrations)
        elif form == "sticks":
            w = pm.StickBreakingWeights("w", ALPHA, COUNT - 1)
        else:
            shares = pm.Beta("share", 1, ALPHA, shape=COUNT - 1)
            left = pt.concatenate([[1], pt.cumprod(1 - shares)])
            w = pm.Deterministic("w", pt.concatenate([shares, [1]]) * left)
        mu = pm.Normal("mu", 0, SPREAD, shape=COUNT)
        if form == "by hand":
            pm.NormalMixture("y", w, mu, NOISE, observed=DATA)
        else:
            pm.Normal("y", mu[pm.Categorical("z", w, shape=len(DATA))], NOISE, observed=DATA)
    return model


def exact_means(form):
    labels = np.array(list(itertools.product(range(COUNT), repeat=len(DATA))))
    members = labels[..., None] == np.arange(COUNT)
    counts, totals = members.sum(axis=1), np.einsum("lik,i->lk", members, DATA)
    precisions = counts / NOISE**2 + 1 / SPREAD**2
    centres = totals / NOISE**2 / precisions
    logs = (centres**2 * precisions - np.log(precisions)).sum(axis=1) / 2
    if form == "dirichlet":
        logs += special.gammaln(UNEVEN + counts).sum(axis=1)
        w = (UNEVEN + counts) / (UNEVEN.sum() + len(DATA))
    else:
        own, later = 1 + counts[:, :-1], ALPHA + len(DATA) - counts.cumsum(axis=1)[:, :-1]
        logs += special.betaln(own, later).sum(axis=1)
        shares = np.column_stack([stats.beta.mean(own, later), np.ones(len(own))])
        w = shares * np.column_stack([np.ones(len(own)), np.cumprod(1 - shares[:, :-1], axis=1)])
    weights = special.softmax(logs)
    return {"mu": weights @ centres, "w": weights @ w}


def check(form, **options):
    # This form has as few as one effective draw in sixteen.
    draws = 3000 if form == "by hand" else 800
    with mixture(form):
        assert_means(sample(miis.MIISGibbs(**options), draws), exact_means(form))


@pytest.mark.parametrize("form", ["sticks", "by hand", "dirichlet"])
def test_each_order_gets_its_mass(form):
    check(form)


def test_labels_that_are_not_summed_out_follow():
    with mixture("sticks"):
        step = miis.MIISGibbs(strategies={"marginalisation": False})
        (move, _) = step._sampler.plan.beside["relabelling"]
        assert {part.name for part in move.parts} == {"w", "mu", "z"}
        assert_means(sample(step, 2000), exact_means("sticks"), least_ess=100)


def test_the_chain_keeps_its_order_without_the_move():
    with pytest.raises(AssertionError):
        check("sticks", strategies={"relabelling": False})


def test_swaps_that_ignore_the_prior_are_caught(monkeypatch):
    def ignore(carry):
        if carry.cloud.points.shape[2] == 24 and not carry.cloud.log_correction.any():
            carry.cloud.log_density[...] = 0.0

    sabotage(monkeypatch, Stay, ignore)
    with pytest.raises(AssertionError, match="errors from"):
        check("sticks")


def test_a_symmetric_prior_needs_no_move():
    with mixture("dirichlet", np.ones(COUNT)):
        assert "relabelling" not in str(miis.MIISGibbs())
    with mixture("dirichlet"):
        assert "relabelling" in str(miis.MIISGibbs())
