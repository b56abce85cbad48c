"""Climb to a mode by the density's values alone.

This is BFGS on differences along its own axes, each of which is rescaled by the curvature that the
differences show (Coope, 1987). The differences span about an sd of the posterior. So neither the
units of the parameters nor a solver's noise matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.asking import Search

_MOST_STEPS = 60
_MOST_PROBES = 5
_LARGEST_RESCALING = 10.0  # of an axis by one probe, which is then repeated
_FINE_SPAN = 0.1  # sds; follows a curved ridge that wider differences step across
_LEAST_RISE = 0.05
_FAR_HEAVIER = 3.0  # in the log of a mass
_N_WEIGHED = 64
_SHARES = 0.5 ** np.arange(8)  # of a line search's longest step


class Peak(NamedTuple):
    """A point, its log density, and rows that each span an sd and are about uncorrelated.

    `noise` is the sd of the error in the log density there. `heaviest` is the place on the way up
    that seemed to have the most mass around it.
    """

    point: NDArray
    height: float
    axes: NDArray
    noise: float = 0.0
    heaviest: "Peak | None" = None

    @property
    def least_span(self) -> float:
        """The sds that differences must span, for noise not to spoil a Hessian."""
        return 3 * np.sqrt(self.noise * np.sqrt(len(self.point)))

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.height + np.linalg.slogdet(self.axes)[1]

    def squared_distances(self, points: NDArray) -> NDArray:
        return (np.linalg.solve(self.axes.T, (points - self.point).T) ** 2).sum(axis=0)


def climb(start: Peak, is_known: Callable[[Peak], bool]) -> Search[Peak | None]:
    """Return the peak above `start`, unless it comes to one that is known already."""
    here = yield from _ascend(start, 1.0, is_known)
    if here is not None and here.least_span < 1:
        here = yield from _ascend(here, _FINE_SPAN, is_known)
    return here


def _ascend(here: Peak, aim: float, is_known: Callable[[Peak], bool]) -> Search[Peak | None]:
    """Climb until differences that span `aim` sds, or as few as the noise allows, gain no more."""
    size = len(here.point)
    # Far from the bulk, a solver's noise is as much larger as the log density is.
    rise = abs(here.height) / 10 * (aim == 1)
    step, gradient, has_failed = np.zeros(size), np.zeros(size), False
    for number in range(1, _MOST_STEPS):
        span = max(0.1 * np.sqrt(rise), here.least_span, aim)
        # The whole Hessian costs as much as size / 4 gradients, and shows what BFGS has missed.
        if is_whole := has_failed or number % (size // 3 + 3) == 0:
            here, slopes = yield from _newton_frame(here, span)
        else:
            here, slopes, _ = yield from _probe(here, span)
        before, gradient = gradient, np.linalg.solve(here.axes, slopes)
        if not is_whole:
            here = here._replace(axes=_bfgs_update(here.axes, step, before - gradient))
        if here.heaviest is None or here.log_mass > here.heaviest.log_mass:
            here = here._replace(heaviest=here._replace(heaviest=None))
        reach = max(1.0, 2 * np.abs(step).max())
        found = yield from _line_search(here, (here.axes @ gradient) @ here.axes, reach)
        step, rise, here = found.point - here.point, found.height - here.height, found
        if is_known(here):
            return None
        if has_failed := rise < _LEAST_RISE * aim + here.noise:
            here = here._replace(noise=(yield from _noise(here)))
            is_right_span = 0.5 < span / max(here.least_span, aim) < 2
            if is_right_span and (is_whole or aim < 1):
                break
    return here


def _noise(here: Peak) -> Search[float]:
    """Measure it by third differences along a short line (Moré and Wild, 2011)."""
    direction = here.axes.sum(axis=0) / np.sqrt(len(here.axes))
    values = yield here.point + 0.01 * np.arange(1, 13)[:, None] * direction
    differences = np.abs(np.diff(values, 3))
    # The median overlooks a kink or a wall. Its ratio to the sd of the noise is about 3.
    return float(np.median(np.where(np.isfinite(differences), differences, 0.0))) / 3


def laplace(peak: Peak) -> Search[Peak]:
    """Give a peak the axes of the Gaussian that matches the density about an sd from it."""
    span = max(peak.least_span, 1.0)
    peak, _ = yield from _newton_frame(peak, span)
    peak, _, _ = yield from _probe(peak, span)
    return peak


def bulk_of(peak: Peak, rng: np.random.Generator) -> Search[Peak]:
    """Return the peak, or a place on the way to it that proves to have more mass.

    A funnel's peak is in its neck, far from its mass. Pathfinder (Zhang et al., 2022) also chooses
    among the Gaussians along an optimiser's path.
    """
    if peak.heaviest is None or peak.heaviest.log_mass < peak.log_mass + _FAR_HEAVIER:
        return peak
    other = yield from laplace(peak.heaviest)
    normals = rng.standard_normal((_N_WEIGHED, len(peak.point)))
    values = yield other.point + normals @ other.axes
    # The height of the Gaussian that has the mass which importance sampling finds.
    height = np.logaddexp.reduce(values + (normals**2).sum(axis=1) / 2) - np.log(_N_WEIGHED)
    return max(peak, other._replace(height=height), key=lambda x: x.log_mass)


def _probe(here: Peak, span: float) -> Search[tuple[Peak, NDArray, NDArray]]:
    """Rescale each axis to unit curvature.

    Return the slopes along the new axes too, and the last offsets with the rises at their ends.
    """
    size, axes = len(here.point), here.axes.copy()
    slopes, star, unsettled = np.zeros(size), np.zeros((size, size + 2)), np.arange(size)
    for _ in range(_MOST_PROBES):
        offsets = span * axes[unsettled]
        values = yield here.point + np.vstack([offsets, -offsets])
        rises = values.reshape(2, -1) - here.height
        # Beyond a wall, the density is taken to fall as fast as it changes on the open side.
        ahead, behind = np.where(rises > -np.inf, rises, -np.abs(rises[::-1]))
        scales = span / np.sqrt(np.abs(ahead + behind))
        taken = np.clip(scales, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
        slopes[unsettled] = np.nan_to_num((ahead - behind) / (2 * span) * taken, posinf=0, neginf=0)
        star[unsettled] = np.column_stack([offsets, ahead, behind])
        axes[unsettled] *= taken[:, None]
        if not (unsettled := unsettled[taken != scales]).size:
            break
    return here._replace(axes=axes), slopes, star


def _newton_frame(here: Peak, span: float) -> Search[tuple[Peak, NDArray]]:
    """Return the point with the axes of its Hessian, and the slopes along them."""
    here, slopes, star = yield from _probe(here, span)
    offsets, (ahead, behind) = star[:, :-2], star[:, -2:].T
    first, second = np.triu_indices(len(star), 1)
    if not first.size:
        return here, slopes
    values = yield here.point + offsets[first] + offsets[second]
    lengths = np.linalg.norm(offsets, axis=1) / np.linalg.norm(here.axes, axis=1)
    mixed = (ahead[first] + ahead[second] + here.height - values) / lengths[first] / lengths[second]
    hessian = np.diag(np.where(ahead + behind > 0, -1.0, 1.0))
    hessian[second, first] = np.clip(np.where(np.isfinite(mixed), mixed, 0.0), -2, 2)
    curvatures, turn = np.linalg.eigh(hessian)
    change = turn.T / np.sqrt(np.maximum(np.abs(curvatures), _LARGEST_RESCALING**-4))[:, None]
    return here._replace(axes=change @ here.axes), change @ slopes


def _bfgs_update(axes: NDArray, step: NDArray, fall: NDArray) -> NDArray:
    """The product form (Brodlie et al., 1973), given the `fall` of the gradient over a step."""
    curvature, own_step = step @ fall, np.linalg.solve(axes.T, step)
    length = own_step @ own_step
    if not 1e-6 * length < curvature < 1e6 * length:
        return axes
    return axes + np.outer(own_step / np.sqrt(curvature * length) - axes @ fall / curvature, step)


def _line_search(here: Peak, direction: NDArray, reach: float) -> Search[Peak]:
    """Go beyond `reach` only while the density rises, since a solver may hang at absurd values."""
    if not 0 < (length := np.abs(direction).max()) < np.inf:
        return here
    best, shares = here, min(4.0, reach / length) * _SHARES
    longest = shares[0]
    for attempt in range(_MOST_PROBES * 2):
        points = here.point + shares[:, None] * direction
        values = yield points
        if is_better := values.max() > best.height:
            best = here._replace(point=points[values.argmax()], height=values.max())
        if is_better and shares[values.argmax()] == longest:
            shares = longest * np.array([4.0, 2.0])
            longest = shares[0]
        elif best is here and not attempt:
            shares = shares * _SHARES[-1] / 2
        else:
            break
    return best
