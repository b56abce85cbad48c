"""Where a chain starts, and when it counts as far from the bulk."""

import contextlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

# PyMC starts every chain of a custom step at one point. Apart, they let R-hat see a second mode.
JITTER = 1.0  # as for PyMC's NUTS and nutpie
SMALL_JITTER = 0.1  # around a start that the user gave, which may still be a saddle
_SHARES = 0.3 ** np.arange(16)  # tried in turn; the last suits a covariate of 1e8
# What a model may well raise at a point that warm-up chose, far from its bulk.
MODEL_FAILURES = (ArithmeticError, ValueError, AssertionError, IndexError)
MOST_INITIAL_JUMPS = 30  # rounds of jumps before the first sweep; blocks lead each other in few
UPDATES_PER_JUMP = 3  # after each, so that hardly any group is left at its start or its mode


def far_rise(size: int) -> float:
    """Return a rise of the log density that a draw of a Gaussian of this size never leaves."""
    return 12.0 + 1.5 * size


MOST_JITTERS = 10  # tries for a start at which the density is finite, as in PyMC


def shifted(start: NDArray, shift: NDArray, log_density: Callable[[NDArray], float]) -> NDArray:
    """Shift a start, by less if a large covariate would leave a density that is only noise."""
    here = log_density(start)
    lowest = here - abs(here) - far_rise(int(np.count_nonzero(shift)))
    tried = (start + shift * share for share in _SHARES)
    for moved in tried:
        with contextlib.suppress(*MODEL_FAILURES):
            if log_density(moved) > lowest:
                return moved
    return start


def climbing_rise(size: int) -> float:
    """Return a rise between two draws that is four sds of a Gaussian's, and then some."""
    return 12.0 + 4 * size**0.5


def has_stopped_drifting(log_densities: list[float], size: int) -> bool:
    """Say whether rounds of jumps only go to and fro in the bulk.

    A fit's error grows with its size, and the spread of a log density only with the root of that.
    So a very large block can look far from its fit for ever.
    """
    if len(log_densities) < 3:
        return False
    changes = np.diff(log_densities[-3:])
    return bool(changes.prod() < 0 and np.abs(changes).max() < far_rise(size))
