"""Find the bulk of each group's distribution from a start that may be far from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic

FIRST_SCALE = 0.05  # small enough to stay inside most supports; it can grow tenfold a round
MOST_LOCATING_ROUNDS = 200  # a curved ridge takes many, and an ordinary block under ten
EASY_ROUNDS, TURNS = (
    16,
    4,
)  # a harder search is repeated after so many turns of locations and scales
LOCATING_PATIENCE = 8  # rounds without more mass, as in the neck of a funnel
LARGEST_FITTED_GROUP = 40  # a fit costs the square of this, and its weights get uneven
LARGEST_LOCATED_BLACK_BOX = 12  # a round takes the square of the size in calls

LogDensity = Callable[[NDArray], NDArray]
_STEP_LENGTHS = 2.0 ** np.array([-9, -6, -4, -2, -1, 0, 1, 3])


class Mode(NamedTuple):
    centre: NDArray
    root: NDArray
    rise: NDArray  # of the log density, from the start to the centre
    log_mass: NDArray  # Laplace's, relative to the density at the start and up to a constant
    n_rounds: int


def first_guess(
    log_density: LogDensity,
    start: NDArray,
    limit: NDArray,
    costly: bool,
    root: NDArray | None = None,
    plain: NDArray | None = None,
) -> Mode:
    """Locate the groups if that is affordable, and otherwise leave them as they are.

    `plain` marks the coordinates that have no transform.
    """
    (n_groups, size), bounded = start.shape, np.isfinite(limit)
    if size > (LARGEST_LOCATED_BLACK_BOX if costly else LARGEST_FITTED_GROUP):
        root = np.tile(np.eye(size), (n_groups, 1, 1)) if root is None else root
        return Mode(start.copy(), root, np.zeros(n_groups), np.zeros(n_groups), 0)
    found, scales = find_mode(log_density, start, bounded, root), bounded.any(axis=0)
    if found.n_rounds <= EASY_ROUNDS or plain is None or scales.all() or not scales.any():
        return found
    # Moving with the locations, the scales may have ended on a degenerate ridge.
    point, rise = _by_turns(log_density, start, bounded, [plain & ~scales, ~scales, scales])
    other = find_mode(log_density, point, bounded)
    better = other.log_mass + rise > found.log_mass
    found.centre[better], found.root[better] = other.centre[better], other.root[better]
    found.rise[better], found.log_mass[better] = (
        (other.rise + rise)[better],
        (other.log_mass + rise)[better],
    )
    return found


def _by_turns(
    log_density: LogDensity, start: NDArray, bounded: NDArray, turns: list[NDArray]
) -> tuple[NDArray, NDArray]:
    """Maximise over each set of coordinates in turn. Return the point and its rise."""
    point, rise = start.copy(), np.zeros(len(start))
    for free in [x for x in turns if x.any()] * TURNS:

        def with_the_rest_held(points: NDArray, free: NDArray = free) -> NDArray:
            whole = np.repeat(point[..., None], points.shape[2], axis=2)
            whole[:, free] = points
            return log_density(whole)

        found = find_mode(with_the_rest_held, point[:, free], bounded[:, free])
        point[:, free], rise = found.centre, rise + found.rise
    return point, rise


def find_mode(
    log_density: LogDensity,
    start: NDArray,
    bounded: NDArray,
    root: NDArray | None = None,
    most_rounds: int = MOST_LOCATING_ROUNDS,
) -> Mode:
    """Take damped Newton steps in a frame that adapts, starting from that of `root`.

    Of the points visited, the one with the largest Laplace mass wins, not the highest: the neck
    of a funnel is high but holds nothing. `bounded` marks the coordinates that a transform
    exponentiates, along which steps stay short.
    """

    def heights_at(points: NDArray) -> NDArray:
        values = log_density(np.ascontiguousarray(points))
        return np.where(np.isfinite(values), values, -np.inf)

    n_groups, size = start.shape
    stencil, rows = quadratic.star(size, True), np.arange(n_groups)
    axes = np.tile(FIRST_SCALE * np.eye(size), (n_groups, 1, 1))
    centre, axes = start.copy(), axes if root is None else quadratic.axes_of(root)
    best_centre, best_axes = centre.copy(), axes.copy()
    best_mass, best_height = np.full((2, n_groups), -np.inf)
    idle, first = np.zeros(n_groups), None
    n_rounds = 0
    while n_rounds < most_rounds:
        n_rounds += 1
        values = heights_at(stencil.place(centre, axes))
        first = values[:, 0] if first is None else first
        usable = np.abs(values).max(axis=1) < 1e100
        coefficients = stencil.fit(np.where(usable[:, None], values, 0.0))
        gradient, precision = quadratic.unpack(coefficients, size)
        curvature, directions = np.linalg.eigh(precision)
        # A curvature within the rounding of the values says only that the frame is too narrow.
        blur = 1e-14 * np.abs(np.where(usable[:, None], values, 0.0)).max(axis=1, keepdims=True)
        unseen = np.abs(curvature) < np.maximum(blur, 1e-8)
        widths = np.maximum(np.abs(curvature), np.maximum(blur, 1e-8)) ** -0.5
        widths[~usable] = 1.0
        step = np.einsum("gij,gi->gj", directions, gradient) * widths**2
        step = np.einsum("gij,gj->gi", axes @ directions, step)
        step /= np.maximum(1, np.abs(step * bounded).max(axis=1, keepdims=True))
        candidates = centre[..., None] + step[..., None] * _STEP_LENGTHS
        heights = heights_at(candidates)
        gain = heights.max(axis=1) - values[:, 0]
        centre = np.where((gain > 0)[:, None], candidates[rows, :, heights.argmax(axis=1)], centre)
        # While the values are huge, a frame as narrow as the posterior would see only rounding.
        wanted = np.where(unseen, np.inf, widths * np.maximum(1, np.sqrt(1e6 * blur)))
        change = np.where(usable[:, None], np.clip(wanted, 0.05, 10.0), 0.2)
        axes = axes @ directions * change[:, None, :]
        spread = np.linalg.norm(axes, axis=2, keepdims=True)
        axes /= np.maximum(1, spread / np.where(bounded[..., None], 2, 1e30))
        volume = np.linalg.slogdet(axes)[1] + np.log(np.minimum(widths / change, 1)).sum(axis=1)
        height = values[:, 0] + np.fmax(gain, 0)
        mass = np.where(usable, height + volume, -np.inf)
        better = mass > best_mass
        idle = np.where(mass > best_mass + 0.1, 0, idle + np.where(usable, 1, 0.25))
        best_centre[better], best_axes[better] = centre[better], axes[better]
        best_mass[better], best_height[better] = mass[better], height[better]
        settled = usable & (gain < 0.1) & (np.abs(np.log(widths)).max(axis=1) < 0.3)
        if np.all(settled | (idle > LOCATING_PATIENCE)):
            break
    rise = np.fmax(best_height - first, 0)
    return Mode(best_centre, quadratic.root_of(best_axes), rise, best_mass - first, n_rounds)
