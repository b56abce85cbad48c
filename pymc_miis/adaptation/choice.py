"""Choose among ways to sample a region, from a table of measurements. Nothing here sees a chain.

A way is rated by its effective draws per unit of estimated work. The autocorrelation time comes
from the squared jumping distance of each move, as that of an AR(1) series would.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import DRAW_COST
from pymc_miis.adaptation.schedule import CHOICES

Way = TypeVar("Way", bound=Hashable)

HOPED_TIME = 2.0  # the autocorrelation time that a move is credited with before its trial
_SLOWEST_USEFUL = 20.0  # beyond this autocorrelation time, a default run is too short to use


class Measurement(NamedTuple):
    """Of one way to sample. Before its trial, these are predictions.

    Attributes
    ----------
    autocorrelation_time
        That of the slowest variable, in draws.
    cost
        The estimated nanoseconds of a draw's moves.
    gain
        A guess of how much more precise the controls make the means than the draws alone.
    """

    autocorrelation_time: float
    cost: float
    gain: float = 1.0

    @property
    def rating(self) -> float:
        """The effective draws per second of estimated work, less a penalty for a slow chain."""
        time = self.autocorrelation_time
        penalty = max(1.0, time / _SLOWEST_USEFUL)
        return 1e9 * self.gain / (time * penalty * (DRAW_COST + self.cost))


def choose(table: Mapping[Way, Measurement]) -> Way:
    """Return the way with the highest rating, and the first of equals. NaN counts as the lowest."""
    return max(table, key=lambda way: np.nan_to_num(table[way].rating, nan=-1.0))


def deserves_trial(hope: Measurement, table: Mapping[Way, Measurement], margin: float) -> bool:
    """Say whether a way would beat all that have been measured, if it did as well as hoped."""
    return bool(table) and not hope.rating <= margin * table[choose(table)].rating


def autocorrelation_time(autocorrelations: NDArray, variables: Sequence[NDArray]) -> float:
    """Return that of the slowest of some variables, given each element's lag-one autocorrelation.

    Among many elements some always look slow by chance, so the slowest tenth is left out there.
    """
    worst = 0.0
    for elements in variables:
        place = -1 if elements.size <= 32 else -elements.size // 10
        worst = max(worst, np.partition(autocorrelations[elements], place)[place])
    worst = min(float(worst), 0.9999)
    return (1 + worst) / (1 - worst)


def repeats(time: float, cost: float) -> int:
    """Return how often a draw repeats the joint moves, given the time and cost of one round.

    Repeats cost no efficiency, and give a run of the default length enough effective draws.
    """
    affordable = 3_000_000 // (cost + 1)
    return int(max(min(round(time / 3), affordable, 8), 1))


def gain_of_updates(time: float) -> float:
    """Guess what the particles of Gibbs updates add. If those mix well, the weights are even."""
    return 1 + 2 / time


def margin(sweep: int) -> float:
    """Return how much better than a preferred way a rival must look, to get a trial.

    That way is still improving, and a trial has to compile.
    """
    return 4.0 if sweep < CHOICES[0] else 2.0
