"""Simulation-based calibration (Talts et al., 2018), on many data sets at once."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.samplers.importance.independence import IndependenceProposal
from tests.helpers import SEED, draws_of, sabotage, sample

KEPT, THINNING, BINS = 19, 8, 5


def mixtures(rng, count=400):
    shift = rng.normal(2, 0.5, (count, 1))
    label = rng.random((count, 6)) < 0.4
    shifts = pm.Normal("shift", 2, 0.5, shape=(count, 1))
    labels = pm.Bernoulli("label", 0.4, shape=label.shape)
    pm.Normal("y", shifts * labels, observed=rng.normal(shift * label))
    return {"shift": shift[:, 0], "label": label[:, 0]}


def logit_fields(rng, count=90):
    sd = rng.lognormal(0, 0.5, (count, 1))
    effect = rng.normal(0, sd, (count, 5))
    effects = pm.Normal("effect", 0, pm.LogNormal("sd", 0, 0.5, shape=sd.shape), shape=effect.shape)
    pm.Binomial("y", 4, logit_p=effects, observed=rng.binomial(4, special.expit(effect)))
    return {"sd": sd[:, 0], "effect": effect[:, 0]}


def check(simulate, strategies):
    rng = np.random.default_rng(SEED)
    with pm.Model():
        truth = simulate(rng)
        idata = sample(miis.MIISGibbs(strategies=strategies), KEPT * THINNING, chains=1)
    for name, values in truth.items():
        draws = draws_of(idata, name)[0, ::THINNING, :, 0]
        ranks = (draws < values).sum(axis=0) + rng.integers((draws == values).sum(axis=0) + 1)
        counts = np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)
        assert stats.chisquare(counts).pvalue > 1e-4, f"the ranks of {name} are uneven: {counts}"


CASES = [(mixtures, "marginalisation"), (logit_fields, "latent_gaussian")]


@pytest.mark.parametrize(("simulate", "strategies"), CASES)
def test_true_values_have_uniform_ranks(simulate, strategies):
    check(simulate, strategies)


@pytest.mark.parametrize(("simulate", "strategies"), CASES)
def test_a_dropped_correction_is_caught(simulate, strategies, monkeypatch):
    def drop(proposal):
        correction = proposal.cloud.log_correction
        correction[np.isfinite(correction)] = 0.0

    sabotage(monkeypatch, IndependenceProposal, drop)
    with pytest.raises(AssertionError, match="uneven"):
        check(simulate, strategies)
