"""Take the skewness out of each coordinate, so that a symmetric proposal fits."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import inner
from pymc_miis.native.structs import Floats2, Floats3, Struct

LEAST_SKEWNESS, MOST_BEND = 0.25, 0.35  # a greater bend would cut the fit off within three sds


def particles_kept_for_warp(n_groups: int, size: int, count: int) -> int:
    """Keep those of 64 updates, if the group is small enough for a warp to make the difference."""
    return 64 * count if size <= 12 and n_groups * size * count <= 10_000 else 0


class Manly(Struct):
    """The map ``y = origin + expm1(bend * (x - origin)) / bend``, by group and coordinate.

    On the logarithm of a gamma variable this is close to the cube root. It folds an exponential
    tail, in which a chain would stick, into a finite range.
    """

    is_on: int
    origin: Floats2
    bend: Floats2
    _seen_points: Floats3  # a ring of the last particles, which is empty if there is to be no warp
    _seen_weights: Floats2
    _n_seen: int

    def __init__(self, n_groups: int, size: int, n_kept: int) -> None:
        self.origin, self.bend = np.zeros((2, n_groups, size))
        self._seen_points = np.zeros((n_groups, size, n_kept))
        self._seen_weights = np.zeros((n_groups, n_kept))

    @property
    def is_ready(self) -> bool:
        return 0 < self._seen_weights.shape[1] <= self._n_seen

    def forget(self) -> None:
        self.is_on = self._n_seen = 0

    def fit(self) -> tuple[NDArray, NDArray] | None:
        """Turn the warp on if the particles are skewed, and return their warped centre and root."""
        points, weights = self._seen_points, self._seen_weights
        weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]

        def mean(values: NDArray) -> NDArray:
            return (weights * values).sum(axis=2, keepdims=True)

        offsets = points - (origin := mean(points))
        spread = np.sqrt(mean(offsets * offsets))
        standard = np.clip(offsets / spread, -5, 5)
        squares = standard * standard
        skewness = mean(squares * standard)
        # Heavy tails on both sides look skewed by chance, and a warp would thin one of them.
        is_even = mean(squares * squares) > 4 + 2.5 * skewness**2
        wanted = (np.abs(skewness) > LEAST_SKEWNESS) & ~is_even
        if not wanted.any():
            return None
        bend = np.clip(-skewness / 3.5, -MOST_BEND, MOST_BEND) / spread
        bend = np.where(wanted, bend, 1e-100)
        self.is_on, self.origin[...], self.bend[...] = True, origin[..., 0], bend[..., 0]
        warped = origin + np.expm1(bend * offsets) / bend
        offsets = (warped - (centre := mean(warped))) * np.sqrt(weights)
        axes = np.linalg.qr(offsets.swapaxes(1, 2), mode="r").swapaxes(1, 2)
        return centre[..., 0], quadratic.root_of(axes)


@inner
def remember(warp: Manly, cloud: Cloud) -> None:
    n_groups, size, n_kept = warp._seen_points.shape
    for n in range(cloud.weights.shape[1] if n_kept and not warp.is_on else 0):
        place = warp._n_seen % n_kept
        warp._n_seen += 1
        for group in range(n_groups):
            warp._seen_weights[group, place] = cloud.weights[group, n]
            for i in range(size):
                warp._seen_points[group, i, place] = cloud.points[group, i, n]


@inner
def forward(warp: Manly, group: int, i: int, x: float) -> float:
    origin, bend = warp.origin[group, i], warp.bend[group, i]
    return origin + math.expm1(bend * (x - origin)) / bend


@inner
def backward(warp: Manly, warped: Floats3, cloud: Cloud) -> None:
    """Fill the cloud's points, and allow for the map's slope in its correction."""
    for group in range(len(warped)):
        for i in range(warped.shape[1]):
            origin, bend = warp.origin[group, i], warp.bend[group, i]
            own = cloud.state[cloud.elements[group, i]]
            for n in range(warped.shape[2]):
                scaled = bend * (warped[group, i, n] - origin)
                log_slope = math.log1p(scaled) if n else bend * (own - origin)
                # The part of the fit beyond the warp's range is proposed too, but has no weight.
                exists = abs(log_slope) < np.inf
                cloud.points[group, i, n] = origin + log_slope / bend if exists else np.nan
                cloud.log_correction[group, n] -= log_slope if exists else np.inf
