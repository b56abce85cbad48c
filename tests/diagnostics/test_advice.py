"""`diagnose` speaks only of unhealthy runs, and following each remedy silences it."""

import copy
import logging
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import signal

import pymc_miis as miis
from tests.helpers import SEED, sample, stat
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


@pytest.fixture(scope="module")
def healthy():
    with pm.Model():
        pm.Normal("x", shape=3)
        pm.Normal("level")
        return sample(miis.MIISGibbs(), tune=300)


def spoilt(idata, name, change):
    """Return all that is said of a run once some of its draws are changed."""
    idata = copy.deepcopy(idata)
    change(idata["posterior"][name].values)
    with warnings.catch_warnings(record=True, action="always") as caught:
        miis.summary(idata)
    return " ".join(miis.diagnose(idata)["advice"]), " ".join(str(x.message) for x in caught)


def walk(shape, memory=1.0):
    noise = np.random.default_rng(SEED).normal(size=shape)
    return signal.lfilter([1.0], [1.0, -memory], noise, axis=-1)


@pytest.mark.parametrize(
    ("change", "words", "hint"),
    [
        (lambda x: x[1].fill(0.3), "level is frozen in chain 1 ", "frozen"),
        (lambda x: x[0, 600:].fill(0.3), "level is frozen in chain 0 ", "frozen"),
        (
            lambda x: np.copyto(x, [[0], [1]] + 1e-6 * walk(x.shape)),
            "frozen in chain 0, 1",
            "frozen",
        ),
        (lambda x: np.add(x, [[0], [1000]], out=x), "level has a second mode", "modes"),
        (lambda x: np.add(x[0, 450:], 8, out=x[0, 450:]), "level has a second mode", "modes"),
        (lambda x: np.copyto(x, [[0], [60]] + walk(x.shape)), "level crawls", "crawl"),
    ],
)
def test_more_draws_are_not_advised_where_they_would_not_help(healthy, change, words, hint):
    advice, warned = spoilt(healthy, "level", change)
    assert words in advice and hint in warned
    assert "Take" not in advice + warned


def test_a_value_that_is_mostly_zero_is_not_frozen(healthy):
    _, warned = spoilt(healthy, "level", lambda x: np.copyto(x, np.maximum(walk(x.shape, 0.99), 9)))
    assert "frozen" not in warned


def test_nor_is_one_that_spans_many_orders_of_magnitude(healthy):
    draws = np.random.default_rng(SEED).gamma(0.01, size=(2, 1000))
    assert "frozen" not in "".join(spoilt(healthy, "level", lambda x: np.copyto(x, draws)))


@pytest.mark.parametrize("count", [1, 50])
def test_only_frequent_nans_get_advice(healthy, count):
    idata = copy.deepcopy(healthy)
    stat(idata, "invalid")[0, :count, 0] = 1
    table = miis.diagnose(idata)
    assert table["invalid"].sum() == count and ("NaN" in "".join(table["advice"])) == (count > 1)


def test_more_draws_are_advised_for_a_chain_that_is_merely_slow(healthy):
    advice, _ = spoilt(healthy, "level", lambda x: np.copyto(x, walk(x.shape, 0.95)))
    assert "times as many draws" in advice


@pytest.mark.parametrize("where", [np.s_[1], np.s_[:, ::2], np.s_[0, 950:]])
def test_swapped_labels_are_named_however_often_they_swap(healthy, where):
    def swap(x):
        x += [0, 30, 60]
        x[where] = x[where][..., ::-1]

    advice, _ = spoilt(healthy, "x", swap)
    assert "x swap their labels" in advice and "Take" not in advice


def test_components_of_a_stick_breaking_prior_are_said_to_swap():
    y = np.random.default_rng(0).normal(np.repeat([10, 20, 30], 15))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.StickBreakingWeights("w", 1.0, 5), shape=len(y))
        pm.Normal("y", pm.Normal("mu", 20, 8, shape=6)[z], observed=y)
    assert "mu swap their labels" in (advice := said(model, 500)) and "Take" not in advice


def test_divergences_are_placed_and_their_remedy_helps():
    def advice(is_centred, **options):
        with pm.Model() as model:
            scale = pm.LogNormal("scale", 0, 1.5)
            pm.Normal("effect", 0, scale if is_centred else 1, shape=6)
        return said(model, strategies="nuts", **options)

    first = advice(True)
    assert "divergences" in first and "scale is low" in first and "Take" not in first
    assert "target_accept=0.99" in first
    assert "target_accept" not in advice(True, target_accept=0.99)
    assert not advice(False)
