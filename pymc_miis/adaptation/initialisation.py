"""Where a chain starts, and when it counts as far from the bulk."""

import numpy as np

JITTER = 0.1  # PyMC starts every chain of a custom step at one point, which may be a saddle
JITTER_SHARES = 0.03 ** np.arange(6)  # tried in turn; the last suits a covariate of 1e8
MOST_INITIAL_JUMPS = 30  # rounds of jumps before the first sweep; blocks lead each other in few
UPDATES_PER_JUMP = 3  # after each, so that hardly any group is left at its start or its mode


def far_rise(size: int) -> float:
    """Return a rise of the log density that a draw of a Gaussian of this size never leaves."""
    return 12.0 + 1.5 * size


def lowest_start(log_density: float, size: int) -> float:
    """Return the log density that a jittered start must keep. Far below, it may be only noise."""
    return log_density - abs(log_density) - far_rise(size)


def climbing_rise(size: int) -> float:
    """Return a rise between two draws that is four sds of a Gaussian's, and then some."""
    return 12.0 + 4 * size**0.5
