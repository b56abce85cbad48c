"""Find the modes of the conditional density of one integer per group, and its quantiles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.optimiser import MOST_ROUNDS

MOST_MODES, LOWEST_MODE = 8, 25.0  # a mode lower by this much in the log density holds no mass


_DISTANCES = np.concatenate([[0], 3.0 ** np.arange(24), -(3.0 ** np.arange(24))])
_FRACTIONS = np.array([0.1, 0.3, 0.5, 0.8])
_LARGEST = 2.0**50


def _at(array: NDArray, places: NDArray) -> NDArray:
    return np.take_along_axis(array, np.clip(places, 0, array.shape[1] - 1), axis=1)


@dataclass
class Scan:
    """Sorted points by group. Repeats stand at the end of each row, with no density."""

    points: NDArray
    log_densities: NDArray

    @classmethod
    def of(cls, points: NDArray, log_densities: NDArray) -> "Scan":
        order = np.argsort(points, axis=1)
        points, log_densities = _at(points, order), _at(log_densities, order)
        repeated = np.diff(points, axis=1, prepend=-np.inf) == 0
        order = np.argsort(repeated, axis=1, kind="stable")[:, : (~repeated).sum(axis=1).max()]
        log_densities = np.where(repeated | ~np.isfinite(log_densities), -np.inf, log_densities)
        return cls(np.maximum.accumulate(_at(points, order), axis=1), _at(log_densities, order))

    @property
    def highest(self) -> NDArray:
        return self.log_densities.max(axis=1)

    @property
    def best_point(self) -> NDArray:
        return _at(self.points, self.log_densities.argmax(axis=1)[:, None])[:, 0]

    def peaks(self, lowest: float = np.inf) -> NDArray:
        """Return the places of the highest local maxima. The best stands in for missing ones."""
        padded = np.pad(self.log_densities, ((0, 0), (1, 1)), constant_values=-np.inf)
        is_peak = (self.log_densities > padded[:, :-2]) & (self.log_densities >= padded[:, 2:])
        is_peak &= self.log_densities > self.highest[:, None] - lowest
        places = np.argsort(np.where(is_peak, -self.log_densities, np.inf), axis=1)
        places = places[:, : min(MOST_MODES, max(is_peak.sum(axis=1).max(), 1))]
        return np.where(_at(is_peak, places), places, places[:, :1])

    def quantiles(self, power: float, count: int) -> NDArray:
        """Return evenly spaced quantiles of a power of the density, which is smooth in the gaps."""
        log_densities = power * (self.log_densities - self.highest[:, None])
        log_densities = np.where(np.isnan(log_densities), -np.inf, log_densities)
        edges = (self.points[..., None] + [-0.5, 0.5]).reshape(len(log_densities), -1)
        left, right = log_densities[:, :-1], log_densities[:, 1:]
        # In a gap the log density is taken as linear, so its mass lies beside the higher end.
        lengths = np.maximum(np.diff(self.points, axis=1) - 1, 0)
        reach = lengths / np.fmax(np.abs(left - right), 1)
        masses = np.zeros(edges.shape)
        masses[:, 1::2] = np.exp(log_densities)
        masses[:, 2::2] = reach * np.exp(
            np.maximum(left, right) - np.fmin(np.abs(left - right), 1) / 2
        )
        totals = np.cumsum(masses, axis=1) + 1e-300 * np.arange(edges.shape[1])
        levels = totals[:, -1:] * np.clip(np.linspace(0, 1, count), 0.1 / count, 1 - 0.1 / count)
        above = np.column_stack([(totals < x[:, None]).sum(axis=1) for x in levels.T])
        low, high = _at(totals, above - 1), _at(totals, above)
        start, end = _at(edges, above - 1), _at(edges, above)
        in_gap, gap = above % 2 == 0, above // 2 - 1
        falls = _at(left >= right, gap)
        start, end = (
            np.where(in_gap & ~falls, end - _at(reach, gap), start),
            np.where(in_gap & falls, start + _at(reach, gap), end),
        )
        return start + (end - start) * np.clip((levels - low) / (high - low + 1e-300), 0.01, 0.99)

    def modes(self) -> tuple[NDArray, NDArray]:
        """Return the modes that hold mass, and how far the density around each stays high."""
        peaks, places = self.peaks(LOWEST_MODE), np.arange(self.points.shape[1])
        is_low = self.log_densities[:, None] < _at(self.log_densities, peaks)[..., None] - 2
        left = np.where(is_low & (places < peaks[..., None]), places, -1).max(axis=2) + 1
        right = np.where(is_low & (places > peaks[..., None]), places, places.size).min(axis=2) - 1
        centres = _at(self.points, peaks)
        return centres, np.maximum(
            centres - _at(self.points, left), _at(self.points, right) - centres
        )


def scan(
    log_density: Callable[[NDArray], NDArray],
    current: NDArray,
    guesses: NDArray,
    low: NDArray,
    high: NDArray,
) -> Scan:
    """Evaluate the `guesses`, the ends, zero, and points at growing distances from `current`.

    Then look closer around each peak until its shape is clear. Arrays are (group, point).
    """

    def valid(points: NDArray) -> NDArray:
        points = np.where(np.abs(points) < _LARGEST, np.rint(points), current)
        return np.ascontiguousarray(np.clip(points, low, high))

    nearly_zero = np.broadcast_to([-1.0, 0, 1], (len(current), 3))
    points = valid(np.hstack([current + _DISTANCES, nearly_zero, low, high, guesses]))
    points = Scan.of(points, points).points
    found = Scan.of(points, log_density(np.ascontiguousarray(points)))
    for _ in range(MOST_ROUNDS):
        peaks = found.peaks()
        top, log_density_at_top = _at(found.points, peaks), _at(found.log_densities, peaks)
        fresh, unclear = [], False
        for side in (-1, 1):
            gap = _at(found.points, peaks + side) - top
            is_steep = log_density_at_top - _at(found.log_densities, peaks + side) > 0.5
            unclear |= bool(np.any((np.abs(gap) > 1) & is_steep))
            fresh.append((top[..., None] + gap[..., None] * _FRACTIONS).reshape(len(top), -1))
        if not unclear:
            break
        points = valid(np.hstack(fresh))
        log_densities = np.hstack([found.log_densities, log_density(points)])
        found = Scan.of(np.hstack([found.points, points]), log_densities)
    return found
