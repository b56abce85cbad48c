"""The one optimiser of warm-up: a safeguarded ascent, for many independent groups at once.

Each round asks a *local model* of the log density for a step, and searches the line along it
(Nocedal and Wright, 2006, chapter 3). Of the points visited, the one with the largest Laplace mass
wins, and not the highest: the neck of a funnel is high but holds nothing. The local models are a
quadratic from values (`newton`), L-BFGS on gradients (`quasi_newton`), and a field's sparse fit.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

MOST_ROUNDS = 200  # a curved ridge takes many, and an ordinary block under ten
PATIENCE = 8  # rounds without more mass
# Down an exponential, a whole Newton step gains only one unit. On its flat side it is far too long.
_LENGTHS = 2.0 ** np.array([-9, -6, -4, -2, -1, 0, 1, 3])


class Expansion(NamedTuple):
    """What a local model says at one point of each group. Arrays start with the groups.

    Attributes
    ----------
    frame, log_volume
        The model's own idea of the spread there, and the log of its volume. The latter is minus
        infinity if the model could not be fitted.
    tolerance
        The rise below which the search is over. It is negative while the frame still changes.
    """

    log_density: NDArray
    step: NDArray
    frame: NDArray
    log_volume: NDArray
    tolerance: NDArray


class LocalModel(Protocol):
    def log_density(self, points: NDArray) -> NDArray:
        """Map (group, coordinate, point) to (group, point)."""

    def expand(self, centre: NDArray) -> Expansion: ...


class Optimum(NamedTuple):
    """By group. The rise and the log mass are relative to the log density at the start."""

    centre: NDArray
    frame: NDArray
    rise: NDArray
    log_mass: NDArray
    n_rounds: int


def finite_or_lowest(log_densities: NDArray) -> NDArray:
    return np.where(np.isfinite(log_densities), log_densities, -np.inf)


def maximise(model: LocalModel, start: NDArray, most_rounds: int = MOST_ROUNDS) -> Optimum:
    """Climb from `start`, of shape (group, coordinate)."""
    centre, local = start, model.expand(start)
    first = local.log_density
    best_centre, best_frame = start.copy(), local.frame.copy()
    best_mass, best_density = np.full((2, len(start)), -np.inf)
    idle = np.zeros(len(start))
    for n_rounds in range(1, most_rounds + 1):
        ahead, rise = _line_search(model, centre, local)
        # The frame was measured here, and says nothing of a point that is much higher.
        is_near = rise < 1
        log_density = local.log_density + np.where(is_near, rise, 0.0)
        mass = log_density + local.log_volume
        is_usable = mass > -np.inf
        idle = np.where(mass > best_mass + 0.1, 0, idle + np.where(is_usable, 1, 0.25))
        better = mass > best_mass
        best_centre[better] = np.where(is_near[:, None], ahead, centre)[better]
        best_frame[better] = local.frame[better]
        best_mass[better] = mass[better]
        best_density[better] = log_density[better]
        is_settled = is_usable & (rise < local.tolerance)
        if np.all(is_settled | (idle > PATIENCE)) or n_rounds == most_rounds:
            break
        centre, local = ahead, model.expand(ahead)
    rise = np.fmax(best_density - first, 0)
    return Optimum(best_centre, best_frame, rise, best_mass - first, n_rounds)


def _line_search(model: LocalModel, centre: NDArray, local: Expansion) -> tuple[NDArray, NDArray]:
    """Return the highest point along each group's step, and its rise. It never goes down."""
    step = local.step.copy()
    for _ in range(4):
        candidates = centre[..., None] + step[..., None] * _LENGTHS
        rises = finite_or_lowest(model.log_density(candidates)) - local.log_density[:, None]
        # Where even the shortest part of a step falls steeply, backtrack by much.
        overshoots = (rises.max(axis=1) < -1) & (local.log_volume > -np.inf)
        if not overshoots.any():
            break
        step[overshoots] *= 1e-4
    rise = np.fmax(rises.max(axis=1), 0)
    highest = candidates[np.arange(len(centre)), :, rises.argmax(axis=1)]
    return np.where((rise > 0)[:, None], highest, centre), rise
