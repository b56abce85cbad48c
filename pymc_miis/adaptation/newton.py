"""Find the mode of small groups from the density's values alone, by Newton's method.

The quadratic is fitted on a stencil, in a frame that adapts to it, so scales may differ freely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.adaptation.optimiser import (
    MOST_ROUNDS,
    PATIENCE,
    Expansion,
    finite_or_lowest,
    maximise,
)

FIRST_SCALE = 0.05  # small enough to stay inside most supports; it can grow tenfold a round
LARGEST_FITTED_GROUP = 40  # a fit costs the square of this, and its weights get uneven
_LARGEST_BLACK_BOX = 12  # a round takes the square of the size in calls
_TURNS = 4  # of the block coordinate ascent that gives a hard search another start

LogDensity = Callable[[NDArray], NDArray]


class Mode(NamedTuple):
    """An `Optimum`, with the root of the precision there in place of the frame."""

    centre: NDArray
    root: NDArray
    rise: NDArray
    log_mass: NDArray
    n_rounds: int


class _StencilModel:
    """`bounded` marks the coordinates that a transform exponentiates. Steps there stay short."""

    def __init__(self, log_density: LogDensity, bounded: NDArray, axes: NDArray) -> None:
        self._log_density, self._bounded, self._axes = log_density, bounded, axes
        self._stencil = quadratic.star(bounded.shape[1], True)

    def log_density(self, points: NDArray) -> NDArray:
        return finite_or_lowest(self._log_density(np.ascontiguousarray(points)))

    def expand(self, centre: NDArray) -> Expansion:
        values = self.log_density(self._stencil.place(centre, self._axes))
        is_usable = np.abs(values).max(axis=1) < 1e100
        usable_values = np.where(is_usable[:, None], values, 0.0)
        gradient, precision = quadratic.unpack(self._stencil.fit(usable_values), centre.shape[1])
        curvatures, directions = np.linalg.eigh(precision)
        # A curvature within the rounding of the values says only that the frame is too narrow.
        rounding = 1e-14 * np.abs(usable_values).max(axis=1, keepdims=True)
        least = np.maximum(rounding, 1e-8)
        widths = np.maximum(np.abs(curvatures), least) ** -0.5
        widths[~is_usable] = 1.0
        axes = self._axes @ directions

        along_axes = np.einsum("gij,gi->gj", directions, gradient) * widths**2
        step = np.einsum("gij,gj->gi", axes, along_axes)
        step /= np.maximum(1, np.abs(step * self._bounded).max(axis=1, keepdims=True))

        # While the values are huge, a frame as narrow as the posterior would see only rounding.
        wanted = widths * np.maximum(1, np.sqrt(1e6 * rounding))
        wanted[np.abs(curvatures) < least] = np.inf
        change = np.where(is_usable[:, None], np.clip(wanted, 0.05, 10.0), 0.2)
        axes *= change[:, None, :]
        spread = np.linalg.norm(axes, axis=2, keepdims=True)
        self._axes = axes / np.maximum(1, spread / np.where(self._bounded[..., None], 2, 1e30))

        log_volume = np.linalg.slogdet(self._axes)[1]
        log_volume += np.log(np.minimum(widths / change, 1)).sum(axis=1)
        log_volume[~is_usable] = -np.inf
        is_matched = np.abs(np.log(widths)).max(axis=1) < 0.3
        return Expansion(values[:, 0], step, self._axes, log_volume, np.where(is_matched, 0.1, -1))


def find_mode(
    log_density: LogDensity,
    start: NDArray,
    bounded: NDArray,
    root: NDArray | None = None,
    most_rounds: int = MOST_ROUNDS,
) -> Mode:
    """Climb from `start`, in a frame that begins as that of `root`."""
    n_groups, size = start.shape
    if root is None:
        axes = np.tile(FIRST_SCALE * np.eye(size), (n_groups, 1, 1))
    else:
        axes = quadratic.axes_of(root)
    found = maximise(_StencilModel(log_density, bounded, axes), start, most_rounds)
    root = quadratic.root_of(found.frame)
    return Mode(found.centre, root, found.rise, found.log_mass, found.n_rounds)


def first_guess(
    log_density: LogDensity,
    start: NDArray,
    limit: NDArray,
    costly: bool,
    root: NDArray | None = None,
    plain: NDArray | None = None,
    origin: NDArray | None = None,
) -> Mode:
    """Find the groups' modes if that is affordable, and otherwise leave them as they are.

    `plain` marks the coordinates that have no transform, and `origin` is the model's initial point.
    Given both, a long search is repeated from other starts.
    """
    n_groups, size = start.shape
    if size > (_LARGEST_BLACK_BOX if costly else LARGEST_FITTED_GROUP):
        root = np.tile(np.eye(size), (n_groups, 1, 1)) if root is None else root
        return Mode(start.copy(), root, np.zeros(n_groups), np.zeros(n_groups), 0)
    bounded = np.isfinite(limit)
    scales = bounded.any(axis=0)
    found = find_mode(log_density, start, bounded, root)
    has_settled = found.n_rounds <= PATIENCE  # a longer search may have given up
    if has_settled or plain is None or origin is None or scales.all() or not scales.any():
        return found
    # Moving with the locations, the scales may have ended on a degenerate ridge.
    turns = [plain & ~scales, ~scales, scales]
    # So may the chain itself. The origin must win clearly, or it would gather all the chains in
    # one mode, and hide the others from R-hat.
    for begin, margin in ((start, 0.0), (origin, far_rise(size))):
        point = _by_turns(log_density, begin, bounded, turns)
        ends = finite_or_lowest(log_density(np.stack([start, point], axis=2)))
        rise = ends[:, 1] - ends[:, 0]
        other = find_mode(log_density, point, bounded)
        other = other._replace(rise=other.rise + rise, log_mass=other.log_mass + rise)
        better = other.log_mass > found.log_mass + margin
        for held, rival in zip(found[:4], other[:4], strict=True):
            held[better] = rival[better]
    return found


def _by_turns(
    log_density: LogDensity, start: NDArray, bounded: NDArray, turns: list[NDArray]
) -> NDArray:
    """Maximise over each set of coordinates in turn."""
    point = start.copy()
    for free in [x for x in turns if x.any()] * _TURNS:

        def with_the_rest_held(points: NDArray, free: NDArray = free) -> NDArray:
            full = np.repeat(point[..., None], points.shape[2], axis=2)
            full[:, free] = points
            return log_density(full)

        point[:, free] = find_mode(with_the_rest_held, point[:, free], bounded[:, free]).centre
    return point
