"""Look for mass far beyond the draws: a long, low tail, or a mode behind a valley.

A chain that never goes there sees a posterior without it, and has the narrower error bar for that.
The search has three steps::

    lead      follow a line outwards, until the density is well above its Gaussian continuation
    aim       the gradient's surplus there is the normal n of what was met, and the covariance times
              n is the cheapest way towards it
    profile   integrate the density along that way, through a draw

A profile is a conditional distribution of the true posterior, so a false lead finds no mass. The
leads are good where the posterior is nearly Gaussian, which is where controls claim the most.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from pymc_miis.audit.walls import Evaluate

MOST_LEADS, MOST_AIMING_ROUNDS = 3, 80  # a lead into a tail then costs a tenth of the audit
NEAR_TAIL = 2.0  # sds past the farthest draw
MOST_MISSED_DRAWS = 6.0  # that chance alone may leave out of a tail

PLACES = np.arange(-5.0, 40.0)  # of a profile, in sds from the draws' mean
_REACHES = 1.5 * 2 ** np.arange(0, 3.5, 0.5)  # along a line, in units of the way between two draws
_SURPLUS, _HOPELESS = 3.0, 300.0  # of the log density
_SHARPENINGS = 3
_DIFFERENCE = 1e-3  # in sds


def lead(evaluate: Evaluate, origin: NDArray, direction: NDArray) -> NDArray | None:
    """Return the gradient's surplus where the density first outlasts a Gaussian, if it does."""
    here = evaluate(origin)
    change = here[1:] - evaluate(origin - direction)[1:]
    derivative, curvature = here[1:] @ direction, change @ direction
    for reach in _REACHES:
        there = evaluate(origin + reach * direction)
        surplus = there[0] - here[0] - reach * derivative - reach**2 * curvature / 2
        if _SURPLUS < surplus < np.inf:
            return there[1:] - here[1:] - reach * change
        if not surplus > -_HOPELESS:
            break
    return None


def sharpened(evaluate: Evaluate, origin: NDArray, normal: NDArray, spread: NDArray) -> NDArray:
    """Follow a lead along its own normal. Of several tails that it met, one then takes over."""
    for _ in range(_SHARPENINGS):
        steps = spread * normal
        found = lead(evaluate, origin, spread * steps / np.linalg.norm(steps))
        if found is None:
            break
        normal = found
    return normal


def aim(evaluate: Evaluate, origin: NDArray, normal: NDArray, spread: NDArray) -> NDArray:
    """Return the inverse curvature times `normal`, by conjugate gradients on differences."""
    here = evaluate(origin)[1:]

    def curvature_times(steps: NDArray) -> NDArray:
        length = _DIFFERENCE / (np.linalg.norm(steps) + 1e-300)
        return spread * (here - evaluate(origin + length * spread * steps)[1:]) / length

    curvature = LinearOperator((len(origin),) * 2, curvature_times, dtype=float)
    rounds = min(2 * len(origin), MOST_AIMING_ROUNDS)
    return spread * cg(curvature, spread * normal, rtol=1e-3, maxiter=rounds)[0]


def profile(evaluate: Evaluate, centre: NDArray, way: NDArray) -> NDArray:
    """Return the share of a line's mass that lies at each of `PLACES`."""
    log_densities = np.full(len(PLACES), -np.inf)
    for index, place in enumerate(PLACES):
        log_density = evaluate(centre + place * way)[0]
        log_densities[index] = log_density if log_density < np.inf else -np.inf
        if place > 0 and not log_densities[index] > log_densities.max() - _HOPELESS:
            break
    masses = np.exp(log_densities - log_densities.max())
    return np.nan_to_num(masses / masses.sum())


def unseen_shift(masses: NDArray, farthest: float, n_draws: int) -> float:
    """Return by how many sds the mass that lies past the `farthest` draw moves a mean."""
    is_unseen = farthest < PLACES - 0.5
    if n_draws * masses[is_unseen].sum() < MOST_MISSED_DRAWS:
        # Some tail is always left. The floor of every error allows for the near part of it.
        is_unseen = farthest + NEAR_TAIL < PLACES
    return float(masses[is_unseen] @ PLACES[is_unseen])
