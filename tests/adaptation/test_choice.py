"""The choice among ways to sample, as a pure function of what was measured."""

import numpy as np
import pytest

from pymc_miis.adaptation import choice
from pymc_miis.adaptation.choice import Measurement
from pymc_miis.adaptation.costs import DRAW_COST


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        ((2, 1e6), (3, 1e6), "first"),
        ((2, 4e6), (3, 1e6), "second"),
        # Within a factor of two, the way that uses more structure wins.
        ((3, 1e6), (2, 1e6), "first"),
        ((5, 1e6), (2, 1e6), "second"),
        # What diverges often misses mass, however fast it seems.
        ((8, 1e6), (2, 1e6, 0.1), "first"),
        ((8, 1e6), (2, 1e6, 0.005), "second"),
        ((np.nan, 1e6), (50, 1e9), "second"),
        ((1, np.inf), (50, 1e9), "second"),
        # Moves that cost little beside PyMC's own work are rated by their mixing alone.
        ((3, DRAW_COST / 10), (2, DRAW_COST / 1000), "first"),
        # A default run of so slow a chain is too short to use, however cheap it is.
        ((200, 1e6), (2, 5e8), "second"),
    ],
)
def test_the_most_effective_draws_for_the_work_win(first, second, winner):
    assert choice.choose({"first": Measurement(*first), "second": Measurement(*second)}) == winner


def test_a_rival_enters_only_if_independent_draws_would_be_worth_its_cost():
    baseline = Measurement(3, 1e6)
    assert choice.can_win(2e6, baseline) and not choice.can_win(1e7, baseline)
    assert choice.can_win(1e7, Measurement(np.nan, 1e6))


def test_a_trial_lasts_the_longer_the_closer_it_is():
    leader = Measurement(2, 1e6)
    spent = 100 * leader.work
    assert choice.is_trial_over(spent, Measurement(20, 1e6), leader)
    assert not choice.is_trial_over(spent, Measurement(2.5, 1e6), leader)
    assert not choice.is_trial_over(spent / 10, Measurement(20, 1e6), leader)


def test_a_slower_rival_leaves_the_baseline_more_work():
    slow, fast = (choice.ration_on_trial(Measurement(time, 1e6)) for time in (50, 2))
    assert slow.per_sweep == pytest.approx(25 * fast.per_sweep)
    assert choice.ration_after_trial(Measurement(50, 1e6)).per_sweep < 0.1 * 1e6


def test_repeats_undo_slow_mixing_as_far_as_is_cheap():
    assert [choice.repeats(time, 3e5) for time in (1, 2, 12, 1e3)] == [1, 1, 4, 8]
    assert [choice.repeats(time, DRAW_COST / 20) for time in (1, 2)] == [1, 4]
    assert choice.repeats(12, 1e7) == 1
