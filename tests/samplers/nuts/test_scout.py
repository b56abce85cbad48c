"""A second mode that every chain's start would miss."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis
from pymc_miis.samplers.nuts.proposer import NoUTurn
from pymc_miis.samplers.nuts.scout import Finding, Stretch, judge
from tests.helpers import SEED, assert_means, draws_of, sample

SIZE = 45


def stretch(centre, sd, peak=0.0):
    z = np.random.default_rng([SEED, int(100 * abs(centre))]).normal(size=(60, SIZE))
    return Stretch(centre + sd * z, peak - (z * z).sum(axis=1) / 2, -z / sd)


@pytest.mark.parametrize(
    ("scout", "between", "finding"),
    [
        (stretch(0.01, 1), -1e3, Finding.NOTHING),
        (stretch(30, 1), -1e3, Finding.OTHER_MODE),
        (stretch(30, 1), 0, Finding.NOTHING),  # only further along a ridge
        (stretch(30, 1, -100), -1e3, Finding.NOTHING),
        (stretch(30, 1, 100), -1e3, Finding.HEAVIER_MODE),
        # A funnel's neck is higher, but holds less.
        (stretch(30, 0.01, 100), -1e3, Finding.NOTHING),
    ],
)
def test_a_mode_counts_by_its_mass_and_its_valley(scout, between, finding):
    assert judge(stretch(0, 1), scout, lambda _: between) is finding


def two_modes(log_odds):
    """Every start lies nearer to the mode at 1 than to that at -1.3, which has these odds."""
    with pm.Model():
        x = pm.Flat("x", shape=SIZE)
        near, far = (-(((x - centre) / 0.1) ** 2).sum() / 2 for centre in (1, -1.3))
        pm.Potential("modes", pm.math.logaddexp(near, far + log_odds))
        return sample(miis.MIISGibbs(), 400, tune=300)


def test_a_mode_of_like_mass_is_named():
    with warnings.catch_warnings(action="ignore"):
        idata = two_modes(1.0)
    with pytest.warns(UserWarning, match="one of several modes"):
        miis.estimate(idata)
    assert miis.diagnose(idata)["advice"].str.contains("one of several modes").any()


@pytest.mark.parametrize(("log_odds", "mean"), [(150.0, -1.3), (-150.0, 1.0)])
def test_the_chains_end_in_a_far_heavier_mode_without_a_word(log_odds, mean):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*mode")
        miis.estimate(idata := two_modes(log_odds))
    assert_means(idata, {"x": mean})


def test_without_the_scout_they_stay_in_the_light_one(monkeypatch):
    monkeypatch.setattr(NoUTurn, "scout", lambda *_: False)
    assert draws_of(two_modes(150.0), "x").mean(axis=(1, 2)).max() > 0.9
