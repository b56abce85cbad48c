"""`diagnose` speaks only of unhealthy runs, and following each remedy silences it."""

import logging

import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis
from tests.helpers import sample
from tests.models import gallery, structured, targets

pytestmark = pytest.mark.filterwarnings("ignore:Block", "ignore:The block")


def said(model, draws=1000, tune=300, make=miis.MIISGibbs, initvals=None, **options):
    with model:
        idata = sample(make(**options), draws, tune=tune, initvals=initvals)
    return " ".join(miis.diagnose(idata)["advice"]).strip()


def narrow():
    with pm.Model() as model:
        pm.Normal("x", 3, 0.002, shape=3, initval=np.zeros(3))
    return model


def funnel():
    return targets.funnel().model


def steps_apart():
    return [miis.MIIS(["theta"]), miis.MIIS(["mu", "tau"])]


@pytest.mark.parametrize(
    ("build", "poor", "remedy"),
    [
        (narrow, {"proposal": pm.Normal.dist(0, 3)}, "Use the default proposal"),
        (narrow, {"adapt": False}, "Leave adapt=True"),
        (lambda: gallery.nile_level()[0], {"tune": 0}, "only 0 steps. Pass tune=1000"),
        (
            funnel,
            {"make": steps_apart, "draws": 2000},
            "funnel with theta. Give all the variables to one",
        ),
        (
            lambda: structured.n_mixture().model,
            {"blocks": [["N"], ["rate", "p"]]},
            "without blocks",
        ),
        (lambda: structured.unknown_trials().model, {"backend": "pytensor"}, 'backend="auto"'),
    ],
)
def test_each_remedy_is_one_that_was_not_in_use_and_helps(build, poor, remedy):
    model = build()
    advice = said(model, **poor)
    assert remedy in advice and ("funnel" in advice) == ("funnel" in remedy)
    assert not said(model, tune=1000 if "tune" in poor else 300)


def test_chains_in_modes_of_their_own_are_told_to_constrain_the_model():
    def factor(law):
        rng = np.random.default_rng(0)
        seen = np.outer(rng.normal(size=40), np.full(16, 1.5)) + rng.normal(0, 0.5, (40, 16))
        with pm.Model() as model:
            scores = pm.Normal("scores", shape=(40, 1), observed=seen[:, :1])
            pm.Normal("y", scores * law("loading", sigma=2, shape=16) ** 2, 1, observed=seen)
            pm.Potential("tied", -1e-9 * model["loading"].prod() ** 2)
        return model

    starts = [{"loading": np.full(16, sign)} for sign in (1.0, -1.0)]
    assert "Constrain the model" in said(factor(pm.Normal), initvals=starts)
    assert not said(factor(pm.HalfNormal))


def test_where_nothing_else_is_left_more_draws_help():
    with pm.Model() as model:
        x = pm.Bernoulli("x", 0.5, shape=14)
        pm.Potential("agreement", 0.11 * pm.math.eq(x[:, None], x).sum())
    advice = said(model)
    times = int(advice.partition("Take ")[2].partition(" times as many draws")[0])
    assert not said(model, 1000 * times)


def test_pymc_s_own_warnings_carry_the_faults(caplog):
    with narrow(), caplog.at_level(logging.WARNING, "pymc"):
        sample(miis.MIISGibbs(adapt=False), 300)
    (record,) = [x for x in caplog.records if "rarely move" in x.message]
    assert record.name.startswith("pymc.") and "diagnose" in record.message
