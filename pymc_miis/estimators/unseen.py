"""What a run cannot vouch for: the share of a mean that lies where no draw has been.

A fit learns from the draws. Where it explains them fully, its error bar would be zero, and yet n
draws say nothing of a region that holds less than about 1/n of the mass. So each error has a floor,
and a larger one if the particles show that mass lies beyond all the draws.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.calls import compiled
from pymc_miis.record.reader import StepRecord

# Up to 3/n of the mass may go unseen, a few sds away. This is the error that covers most of that.
_UNSEEN_SDS = 2.0


def least_variance(variance: NDArray, n_points: NDArray | float) -> NDArray:
    """Return the least variance of a mean that so many independent points can vouch for."""
    return np.nan_to_num(variance * (_UNSEEN_SDS / n_points) ** 2)


def unseen_shift(step: StepRecord) -> float:
    """Return by how many sds a mean may be off, for mass that the audit found beyond the draws."""
    shifts = step["unseen"][:, -1, 0] if "unseen" in step else np.zeros(1)
    # A chain with none may have missed it in its audit too.
    return float(shifts[shifts > 0].mean()) if shifts.any() else 0.0


def misses_mode(step: StepRecord) -> bool:
    """Say whether some chain's warm-up saw a mode that this chain does not visit."""
    return "other_mode" in step and bool(step["other_mode"].any())


@compiled
def _beyond(values: NDArray, weights: NDArray, groups: NDArray, ends: NDArray) -> NDArray:
    n_draws, size, count = values.shape
    found = np.zeros((2, size))
    for draw in range(n_draws):
        for i in range(size):
            low, centre, high = ends[0, i], ends[1, i], ends[2, i]
            for n in range(count):
                value = values[draw, i, n]
                if value < low or value > high:
                    weight, end = weights[draw, groups[i], n], low if value < low else high
                    found[0, i] += weight * (value - end)
                    found[1, i] += weight * ((value - centre) ** 2 - (end - centre) ** 2)
    return found / n_draws


def beyond_draws(values: NDArray, weights: NDArray, groups: NDArray, draws: NDArray) -> NDArray:
    """Return by how much the particles outside the draws' range change the mean and the variance.

    `values` has the axes (chain, draw, element, particle), and `weights` has groups for elements.
    """
    ends = np.array([f(draws, axis=(0, 1)) for f in (np.min, np.mean, np.max)], float)
    count = len(draws) * draws.shape[1]
    values, weights = (np.asarray(x, float).reshape(count, *x.shape[2:]) for x in (values, weights))
    return _beyond(np.ascontiguousarray(values), np.ascontiguousarray(weights), groups, ends)
