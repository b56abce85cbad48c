"""Find the bulk of a distribution in many dimensions, by its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_miis.adaptation.initialisation import climbing_rise
from pymc_miis.adaptation.optimiser import MOST_LOCATING_ROUNDS

CLIMBING_STEPS = 40  # of L-BFGS in a round, after which the scales are measured anew
SCALING_ROUNDS = 8  # each changes a trajectory's first scales at most thirtyfold


HeightAndSlope = Callable[[NDArray], tuple[float, NDArray]]


class Climbed(NamedTuple):
    position: NDArray
    scales: NDArray
    gain: float  # in the log of the mass nearby


def scales_at(
    function: HeightAndSlope,
    position: NDArray,
    scales: NDArray,
    bounded: NDArray,
    rng: np.random.Generator,
) -> NDArray:
    """Improve a guess of the conditional sds, from the change of the gradient over small steps."""
    here = function(position)[1]
    for _ in range(SCALING_ROUNDS):
        shifts = 1e-2 * scales * rng.choice([-1.0, 1.0], (2, len(position)))
        changes = np.array([function(position + shift)[1] - here for shift in shifts])
        found = np.sqrt(1e-2 * scales / np.sqrt(np.mean(changes**2, axis=0)))
        scales = np.where(found > 0, np.minimum(found, 30 * scales), scales / 30)
        scales = np.where(bounded, np.minimum(scales, 1), scales)
    return scales


def _ascend(
    function: HeightAndSlope, start: NDArray, scales: NDArray, free: NDArray, reach: float
) -> NDArray:
    """Maximise over the `free` coordinates, each of which moves by at most `reach`."""
    first, slope = function(start)
    # L-BFGS's first step has length one, so a unit is about the distance to the peak.
    stretch = max(float(np.linalg.norm((slope * scales)[free])), 1.0)
    units, position = stretch * scales[free], start.copy()

    def loss(steps: NDArray) -> tuple[float, NDArray]:
        position[free] = start[free] + units * steps
        height, slope = function(position)
        if not np.isfinite(height + slope.sum()):
            return 1 + steps @ steps, 2 * steps
        return (first - height) / stretch**2, -slope[free] * units / stretch**2

    if free.any() and np.isfinite(stretch):
        bounds = np.outer(reach / units, [-1, 1]) if np.isfinite(reach) else None
        options = {"maxiter": CLIMBING_STEPS, "ftol": 0, "gtol": 0.1 / stretch}
        loss(
            minimize(loss, 0 * units, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        )
    return position if function(position)[0] > first else start


def climb(
    function: HeightAndSlope,
    start: NDArray,
    scales: NDArray,
    bounded: NDArray,
    rng: np.random.Generator,
) -> Climbed:
    """Maximise over the locations, scatter them, and then maximise over the `bounded` scales.

    Without the scatter, equal effects would pull their scale to zero. As in `find_mode`, the point
    with the most mass nearby wins, not the highest.
    """
    position, scales = start, scales_at(function, start, scales, bounded, rng)
    first = function(start)[0] + np.log(scales).sum()
    best, idle = Climbed(start, scales, 0.0), 0
    for _ in range(MOST_LOCATING_ROUNDS):
        position = _ascend(function, position, scales, ~bounded, np.inf)
        scattered = position + ~bounded * scales * rng.standard_normal(len(start))
        position = scattered if np.isfinite(function(scattered)[0]) else position
        position = _ascend(function, position, scales, bounded, 5.0)
        scales = scales_at(function, position, scales, bounded, rng)
        gain = function(position)[0] + np.log(scales).sum() - first
        idle = 0 if gain > best.gain + climbing_rise(len(start)) else idle + 1
        best = Climbed(position, scales, gain) if gain > best.gain else best
        if idle > 2:
            break
    return best
