"""Take the skewness out of each coordinate, so that a symmetric proposal fits."""

import numpy as np
from numpy.typing import NDArray

_LEAST_SKEWNESS, _MOST_BEND = 0.25, 0.35


class Warp:
    """The map ``y = origin + expm1(bend * (x - origin)) / bend`` on (group, coordinate, point).

    On the logarithm of a gamma variable this is close to the cube root. It folds an exponential
    tail, in which a chain would stick, into a finite range.
    """

    def __init__(self, origin: NDArray, bend: NDArray) -> None:
        self._origin, self._bend = origin, np.where(bend == 0, 1e-100, bend)

    def forward(self, x: NDArray) -> NDArray:
        return self._origin + np.expm1(self._bend * (x - self._origin)) / self._bend

    def backward(self, y: NDArray) -> NDArray:
        """Invert the map. Beyond its range, where no x exists, the result is not finite."""
        return self._origin + np.log1p(self._bend * (y - self._origin)) / self._bend

    def log_slope(self, x: NDArray) -> NDArray:
        return (self._bend * (x - self._origin)).sum(axis=1)


def fit_warp(points: NDArray, weights: NDArray) -> Warp | None:
    """Return a warp for weighted particles, or None if none of their coordinates needs one."""
    weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]

    def mean(values: NDArray) -> NDArray:
        return (weights * values).sum(axis=2, keepdims=True)

    offsets = points - (origin := mean(points))
    spread = np.sqrt(mean(offsets**2))
    standard = np.clip(offsets / spread, -5, 5)
    skewness = mean(standard**3)
    # Heavy tails on both sides look skewed by chance, and a warp would thin one of them.
    is_even = mean(standard**4) > 4 + 2.5 * skewness**2
    wanted = (np.abs(skewness) > _LEAST_SKEWNESS) & ~is_even
    bend = np.where(wanted, np.clip(-skewness / 3.5, -_MOST_BEND, _MOST_BEND) / spread, 0.0)
    return Warp(origin, bend) if wanted.any() else None
