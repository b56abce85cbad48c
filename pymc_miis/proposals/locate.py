"""Find the bulk of each group's distribution from a start that may be far from it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_miis.proposals import quadratic

LogDensity = Callable[[NDArray], NDArray]
_STEP_LENGTHS = 2.0 ** np.array([-9, -6, -4, -2, -1, 0, 1, 2])
_FIRST_SCALE, _LONGEST_STEP, _MOST_ROUNDS = 0.05, 200.0, 60


def _finite(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, -np.inf)


def locate(log_density: LogDensity, start: NDArray, bounded: NDArray) -> tuple[NDArray, NDArray]:
    """Return a centre and a precision root, by damped Newton steps in a frame that adapts.

    Of the points visited, the one with the largest Laplace mass wins, not the highest: the neck
    of a funnel is high but holds nothing. `bounded` marks the coordinates that a transform
    exponentiates, along which steps stay short.
    """
    n_groups, size = start.shape
    design, rows = quadratic.star(size, True), np.arange(n_groups)
    centre, axes = start.copy(), np.tile(_FIRST_SCALE * np.eye(size), (n_groups, 1, 1))
    best_centre, best_axes, best_mass = centre.copy(), axes.copy(), np.full(n_groups, -np.inf)
    idle = np.zeros(n_groups)
    for _ in range(_MOST_ROUNDS):
        values = _finite(log_density(design.place(centre, axes)))
        usable = np.isfinite(values).all(axis=1) & (np.abs(values).max(axis=1) < 1e100)
        coefficients = design.fit(np.where(usable[:, None], values, 0.0))
        gradient, precision = quadratic.unpack(coefficients, size)
        curvature, directions = np.linalg.eigh(precision)
        widths = np.maximum(np.abs(curvature), 1e-4) ** -0.5
        widths[~usable] = 1.0
        slope = np.einsum("gij,gi->gj", directions, gradient)
        step = slope * widths**2
        step /= np.maximum(1, np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP)
        step = np.einsum("gij,gj->gi", axes @ directions, step)
        step /= np.maximum(1, np.abs(step * bounded).max(axis=1, keepdims=True))
        candidates = centre[..., None] + step[..., None] * _STEP_LENGTHS
        heights = _finite(log_density(candidates))
        gain = heights.max(axis=1) - values[:, 0]
        centre = np.where((gain > 0)[:, None], candidates[rows, :, heights.argmax(axis=1)], centre)
        change = np.where(usable[:, None], np.clip(widths, 0.05, 5.0), 0.3)
        axes = axes @ directions * change[:, None, :]
        spread = np.linalg.norm(axes, axis=2, keepdims=True)
        axes /= np.maximum(1, spread * bounded[..., None] / 2)
        volume = np.linalg.slogdet(axes)[1] + np.log(np.minimum(widths / change, 1)).sum(axis=1)
        mass = np.where(usable, values[:, 0] + np.maximum(gain, 0) + volume, -np.inf)
        better = mass > best_mass
        idle = np.where(mass > best_mass + 0.1, 0, idle + 1)
        best_centre[better], best_axes[better] = centre[better], axes[better]
        best_mass[better] = mass[better]
        settled = usable & (gain < 0.1) & (np.abs(np.log(widths)).max(axis=1) < 0.3)
        if np.all(settled | (idle > 8)):
            break
    return best_centre, quadratic.root_of(best_axes)


def locate_counts(log_density: LogDensity, start: NDArray) -> tuple[NDArray, NDArray]:
    """Do the same for one integer per group, by probing at doubling distances."""
    distances = 2.0 ** np.arange(16)
    offsets = np.concatenate([[0], distances, -distances])
    centre, width = start.copy(), np.ones(len(start))
    for _ in range(_MOST_ROUNDS):
        values = _finite(log_density(centre[..., None] + offsets))
        drop = values[:, :1] - np.maximum(values[:, 1:17], values[:, 17:])
        far = np.where((drop > 1).any(axis=1), (drop > 1).argmax(axis=1), 15)
        depth = np.clip(drop[np.arange(len(drop)), far], 1, 4)
        width = distances[far] / np.sqrt(2 * depth)
        centre[:, 0] += offsets[values.argmax(axis=1)]
        if np.all(values.max(axis=1) - values[:, 0] < 0.05):
            break
    return centre, 1 / np.maximum(width, 0.6)[:, None, None]
