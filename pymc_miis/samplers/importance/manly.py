"""Manly's (1976) exponential transformation, which takes the skewness out of each coordinate."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.structs import Floats2, Floats3
from pymc_miis.samplers.base.transform import Transform

LEAST_SKEWNESS = 0.25
MOST_BEND = 0.35  # a greater one would cut the fit off within three sds


class Manly(Transform):
    """The map ``y = origin + expm1(bend * (x - origin)) / bend``, by group and coordinate.

    On the logarithm of a gamma variable this is close to the cube root. It folds an exponential
    tail, in which a chain would stick, into a finite range. Until it `is_on`, it is the identity.
    """

    is_on: int
    origin: Floats2
    bend: Floats2
    _cloud: Cloud
    _own: Floats2  # the retained particle, as (coordinate, group)
    _placed: Floats3  # the particles' y
    _seen_points: Floats3  # a ring of the last particles, which is empty if it is not to learn
    _seen_weights: Floats2
    _n_seen: int

    def __init__(self, cloud: Cloud, own: NDArray, placed: NDArray, learns: bool) -> None:
        self._cloud, self._own, self._placed = cloud, own, placed
        n_groups, size, count = placed.shape
        # Only in a small group does this map make the difference.
        self._learns = learns and size <= 12 and placed.size <= 10_000
        n_kept = 64 * count if self._learns else 0
        self.origin, self.bend = np.zeros((2, n_groups, size))
        self._seen_points = np.zeros((n_groups, size, n_kept))
        self._seen_weights = np.zeros((n_groups, n_kept))

    @property
    def is_ready(self) -> bool:
        return not self.is_on and 0 < self._seen_weights.shape[1] <= self._n_seen

    def forget(self) -> None:
        self.is_on = self._n_seen = 0

    def fit(self) -> tuple[NDArray, NDArray] | None:
        """Turn the map on if the particles are skewed, and return their new centre and root."""
        points, weights = self._seen_points, self._seen_weights
        weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]

        def mean(values: NDArray) -> NDArray:
            return (weights * values).sum(axis=2, keepdims=True)

        offsets = points - (origin := mean(points))
        spread = np.sqrt(mean(offsets * offsets))
        standard = np.clip(offsets / spread, -5, 5)
        squares = standard * standard
        skewness = mean(squares * standard)
        # Heavy tails on both sides look skewed by chance, and the map would thin one of them.
        is_even = mean(squares * squares) > 4 + 2.5 * skewness**2
        wanted = (np.abs(skewness) > LEAST_SKEWNESS) & ~is_even
        if not wanted.any():
            return None
        bend = np.clip(-skewness / 3.5, -MOST_BEND, MOST_BEND) / spread
        bend = np.where(wanted, bend, 1e-100)
        self.is_on = True
        self.origin[...], self.bend[...] = origin[..., 0], bend[..., 0]
        mapped = origin + np.expm1(bend * offsets) / bend
        offsets = (mapped - (centre := mean(mapped))) * np.sqrt(weights)
        axes = np.linalg.qr(offsets.swapaxes(1, 2), mode="r").swapaxes(1, 2)
        return centre[..., 0], quadratic.root_of(axes)

    def forward_calls(self) -> list[Call]:
        return [self._forward] if self._learns else []

    def backward_calls(self) -> list[Call]:
        return [self._backward] if self._learns else []

    @routine
    def _forward(self) -> int:
        own = self._own
        for i in range(len(own) if self.is_on else 0):
            for group in range(own.shape[1]):
                origin, bend = self.origin[group, i], self.bend[group, i]
                own[i, group] = origin + math.expm1(bend * (own[i, group] - origin)) / bend
        return 0

    @routine
    def _backward(self) -> int:
        cloud, placed = self._cloud, self._placed
        n_groups, size, count = placed.shape
        for group in range(n_groups if self.is_on else 0):
            for i in range(size):
                origin, bend = self.origin[group, i], self.bend[group, i]
                own = cloud.state[cloud.elements[group, i]]
                for n in range(count):
                    scaled = bend * (placed[group, i, n] - origin)
                    log_derivative = math.log1p(scaled) if n else bend * (own - origin)
                    # The part of the fit beyond the map's range is proposed too, but has no weight.
                    exists = abs(log_derivative) < np.inf
                    cloud.points[group, i, n] = origin + log_derivative / bend if exists else np.nan
                    cloud.log_correction[group, n] -= log_derivative if exists else np.inf
        return 0


@inner
def observe(skew: Manly) -> None:
    cloud = skew._cloud
    n_groups, size, n_kept = skew._seen_points.shape
    for n in range(cloud.weights.shape[1] if n_kept and not skew.is_on else 0):
        place = skew._n_seen % n_kept
        skew._n_seen += 1
        for group in range(n_groups):
            skew._seen_weights[group, place] = cloud.weights[group, n]
            for i in range(size):
                skew._seen_points[group, i, place] = cloud.points[group, i, n]
