"""The choice among ways to sample, as a pure function of what was measured."""

import numpy as np
import pytest
from scipy import signal

from pymc_miis.adaptation import choice
from pymc_miis.adaptation.choice import Measurement
from pymc_miis.adaptation.costs import DRAW_COST
from pymc_miis.adaptation.history import History
from tests.helpers import SEED


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        ((2, 1e6), (3, 1e6), "first"),
        ((2, 3e6), (3, 1e6), "second"),
        ((2, 1e6, 1), (3, 1e6, 2), "second"),
        ((2, 1e6), (2, 1e6), "first"),
        ((np.nan, 1e6), (50, 1e9), "second"),
        ((1, np.inf), (50, 1e9), "second"),
        # Moves that cost little beside PyMC's own work are rated by their mixing alone.
        ((2, DRAW_COST / 10), (3, DRAW_COST / 1000), "first"),
        # A default run of so slow a chain is too short to use, however cheap it is.
        ((200, 1e6), (2, 5e8), "second"),
    ],
)
def test_the_most_effective_draws_for_the_work_win(first, second, winner):
    assert choice.choose({"first": Measurement(*first), "second": Measurement(*second)}) == winner


def test_a_trial_needs_a_hope_above_all_that_was_measured():
    table = {"slow": Measurement(10, 1e6), "fast": Measurement(4, 1e6)}
    assert choice.deserves_trial(Measurement(3, 1e6), table, 1)
    assert not choice.deserves_trial(Measurement(5, 1e6), table, 1)
    assert not choice.deserves_trial(Measurement(3, 1e6), table, 2)
    assert not choice.deserves_trial(Measurement(1, 0), {}, 1)


def test_repeats_undo_slow_mixing_as_far_as_is_cheap():
    assert [choice.repeats(time, 1e4) for time in (1, 4, 12, 1e3)] == [1, 1, 4, 8]
    assert choice.repeats(12, 1e7) == 1


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_jumping_distances_give_the_autocorrelation_time_of_an_ar1_series(rho):
    noise = np.random.default_rng(SEED).normal(size=(20_000, 2))
    history = History(state := np.zeros(2))
    for state[:] in np.column_stack([noise[:, 0], signal.lfilter([1], [1, -rho], noise[:, 1])]):
        history.updates.add()
        history.add()
    for repeats in (1, 2):
        found = history.autocorrelation([history.updates] * repeats)
        time = choice.autocorrelation_time(found, [np.array([0]), np.array([1])])
        assert time == pytest.approx((1 + rho**repeats) / (1 - rho**repeats), rel=0.12)


def test_a_few_slow_elements_among_many_are_put_down_to_chance():
    found = np.repeat([0.99, 0.5], [5, 95])
    assert choice.autocorrelation_time(found, [np.arange(100)]) == pytest.approx(3)
    assert choice.autocorrelation_time(found, [np.arange(10), np.arange(10, 100)]) > 100
