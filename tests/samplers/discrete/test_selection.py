"""Indicators that move with the coefficients that they switch."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.samplers.latent_gaussian.joint_update import JointUpdate
from tests.helpers import assert_means, chain_of, draws_of, sabotage, sample
from tests.models import structured


def check(target):
    step = miis.MIISGibbs(model=target.model)
    idata = sample(step, 1500, model=target.model)
    assert step._sampler.plan.blocks[0].strategy == "spike_and_slab"
    means = {name: target.means[name] for name in ("used", "noise")}
    assert_means(idata, means, methods=["rb", "cv"], slack=2e-4, least_ess=300)
    first = {"first": lambda p: p["effect"][..., 0]}
    exact = {"first": target.means["effect"][0], "noise": means["noise"]}
    assert_means(idata, exact, first, methods=["mc", "cv"], slack=2e-4, least_ess=300)
    return step, idata


@pytest.mark.parametrize(("form", "slab"), [("product", 1), ("where", 1000), ("spike", 3)])
def test_selection_agrees_with_the_sum_over_all_models(form, slab):
    step, idata = check(structured.selection(form, slab))
    # Only a swap leads from one of the twin predictors to the other.
    assert np.mean(np.diff(draws_of(idata, "used")[..., 0]) != 0) > 0.1
    assert chain_of(step).updates[0][0].carry._partners[0, 0] == 4


def test_selection_without_the_determinant_is_caught(monkeypatch):
    def drop(update):
        volumes = update.field.factor.log_volume
        update.cloud.log_correction[0] -= volumes - volumes[0]

    sabotage(monkeypatch, JointUpdate, drop)
    with pytest.raises(AssertionError, match="errors from"):
        check(structured.selection())


@pytest.mark.parametrize(("spike", "slab", "y"), [(0, 1000, 0.43), (0.001, 10, 0.3)])
def test_one_indicator_under_a_very_wide_slab(spike, slab, y):
    with pm.Model():
        on = pm.Bernoulli("on", 0.5)
        b = pm.Normal("b", 0, pm.math.switch(on, slab, spike) if spike else slab)
        pm.Normal("y", b if spike else on * b, 0.1, observed=y)
        idata = sample(miis.MIISGibbs())
    odds = stats.norm.pdf(y, 0, np.hypot(0.1, slab)) / stats.norm.pdf(y, 0, np.hypot(0.1, spike))
    assert_means(idata, {"on": odds / (1 + odds)}, least_ess=1000, slack=1e-7)


@pytest.mark.parametrize("tune", [200, 0])
def test_selection_in_a_logit_agrees_with_quadrature(tune):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 2))
    y = rng.random(50) < special.expit(x @ [1.0, 0.6])
    with pm.Model():
        effect = pm.Bernoulli("used", 0.5, shape=2) * pm.Normal("slope", 0, 3, shape=2)
        pm.Bernoulli("y", logit_p=x @ effect, observed=y)
        idata = sample(miis.MIISGibbs(), 2000, tune=tune)
    slopes = np.reshape(np.meshgrid(*[np.linspace(-15, 15, 301)] * 2), (2, -1))
    states, prior = np.array(list(itertools.product([0, 1], repeat=2))), -(slopes**2).sum(0) / 18
    fits = [special.log_expit((2 * y - 1)[:, None] * (x * used) @ slopes).sum(0) for used in states]
    mass = special.softmax(special.logsumexp(fits + prior, axis=1))
    assert_means(idata, {"used": mass @ states}, least_ess=400, slack=1e-5)
