"""Choose among ways to sample a region, from a table of measurements. Nothing here sees a chain.

A way is rated by its effective draws per unit of counted work. All budgets are in the same unit:
the work that the leading way needs for one effective draw.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_miis.adaptation.costs import DRAW_COST

Way = TypeVar("Way", bound=Hashable)

# A path that ends opposite its start jumps up to twice as far as an exact draw. Most quantities
# gain nothing by that, and the structure that a rival uses makes its means far more precise.
_TIE = 2.0
_SLOWEST_USEFUL = 20.0  # beyond this autocorrelation time, a default run is too short to use
_WANTED_TIME = 3.0  # and up to this one, it is ample
_USUAL_RUN = 4000  # draws
_TRIAL_BUDGET = 40.0  # effective draws that a trial may waste; NUTS's own warm-up has over 100
_FITTING_BUDGET = 150.0  # of the baseline's effective draws, for a rival's fits in Python
_UNNOTICED = 5e8  # nanoseconds that those may always take
_TRIAL_SHARE = 0.5  # of an effective draw, for the baseline in each sweep of its trial
_OCCASIONAL_SHARE, _OCCASIONAL_WAIT = 0.05, 16  # of a sweep's work after that, and sweeps between
_REACH = 2.0  # a move whose one round takes this many of another's effective draws cannot win
_MOST_REPEATS, _REPEATS_BUDGET = 8, 3e6  # rounds in a draw, and their nanoseconds


class Measurement(NamedTuple):
    """Of one way to sample.

    Attributes
    ----------
    autocorrelation_time
        That of the slowest element, in draws.
    cost
        The nanoseconds of a draw's moves, from counts of their steps and an estimate for each.
    divergence_rate
        The share of updates that met a place which they could not enter.
    """

    autocorrelation_time: float
    cost: float
    divergence_rate: float = 0.0

    @property
    def work(self) -> float:
        """The nanoseconds of an effective draw.

        To miss a share p of the mass is to err by about p sds, as 1 / p**2 draws would.
        """
        time = self.autocorrelation_time + _USUAL_RUN * self.divergence_rate**2
        return time * (DRAW_COST + self.cost)

    @property
    def rating(self) -> float:
        """The effective draws per second of work, less a penalty for a chain that hardly moves."""
        return 1e9 / (self.work * max(1.0, self.autocorrelation_time / _SLOWEST_USEFUL))


class Ration(NamedTuple):
    """What the baseline may spend in a sweep on average, and on one update at most."""

    per_sweep: float
    per_update: float
    most_chance: float = 1.0

    def chance(self, cost: float) -> float:
        """Return the share of sweeps in which an update of this cost runs."""
        return min(self.per_sweep / cost, self.most_chance)


def choose(table: Mapping[Way, Measurement]) -> Way:
    """Return the first way that is level with the best. NaN counts as the lowest rating."""
    ratings = {way: np.nan_to_num(found.rating) for way, found in table.items()}
    return next(way for way, rating in ratings.items() if _TIE * rating >= max(ratings.values()))


def may_stick(time: float) -> bool:
    """Say whether a rival's fit is poor, given the autocorrelation time of one round.

    A move from a poor fit stays for long in the tails that the fit lacks. Warm-up is too short to
    meet those, so such a move's rating is too high.
    """
    return round(time / _WANTED_TIME) > 1


def is_healthy(typical_time: float) -> bool:
    """Say whether a move is worth keeping beside another, given its median element's time."""
    return typical_time < _SLOWEST_USEFUL


def can_win(cost: float, baseline: Measurement) -> bool:
    """Say whether a move of this cost might beat the baseline, if its draws were independent."""
    return not Measurement(1.0, cost).work > _REACH * baseline.work


def could_be_far_better(least: Measurement, rating: float) -> bool:
    """Say whether a second rival is worth its fitting: it would win even if it mixed slowly."""
    return least.rating > _SLOWEST_USEFUL * rating


def is_trial_over(spent: float, own: Measurement, leader: Measurement) -> bool:
    """Say whether a way has wasted its budget. What it spends is wasted as far as it is behind."""
    return spent * (1 - leader.work / own.work) > _TRIAL_BUDGET * leader.work


def fitting_budget(baseline: Measurement) -> float:
    """Return what a rival's fits may cost in all: about as much as the baseline's own warm-up."""
    return float(np.fmax(_FITTING_BUDGET * baseline.work, _UNNOTICED))


def ration_on_trial(rival: Measurement) -> Ration:
    return Ration(_TRIAL_SHARE * rival.work, _REACH * rival.work)


def ration_after_trial(leader: Measurement) -> Ration:
    """A local move frees a chain that a global one has left stuck (Samsonov et al., 2022).

    Even one that costs nothing stays rare, as it adds noise that the leader's controls cannot see.
    """
    per_sweep = _OCCASIONAL_SHARE * (DRAW_COST + leader.cost)
    return Ration(per_sweep, _OCCASIONAL_WAIT * per_sweep, 1 / _OCCASIONAL_WAIT)


def repeats(time: float, cost: float) -> int:
    """Return how often a draw repeats the joint moves, given the time and cost of one round.

    The best count shares a draw's own cost among its rounds. More cost little efficiency, and give
    a slow chain enough effective draws in a run of the default length.
    """
    counts = np.arange(1, _MOST_REPEATS + 1)
    left = ((time - 1) / (time + 1)) ** counts
    best = counts[np.argmin((1 + left) / (1 - left) * (DRAW_COST + counts * cost))]
    wanted = min(max(round(time / _WANTED_TIME), best), _MOST_REPEATS)
    return int(max(min(wanted, _REPEATS_BUDGET // (cost + 1)), 1))
