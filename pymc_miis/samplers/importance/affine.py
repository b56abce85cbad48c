"""The transform of a Gaussian fit: ``x = centre + inverse(root.T) @ t``."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.structs import Floats3
from pymc_miis.samplers.base.designs import Design
from pymc_miis.samplers.base.transform import Transform
from pymc_miis.samplers.importance.moments import GaussianFit


class Affine(Transform):
    """From the design's values to `placed`, and to the cloud's points unless a later map follows.

    The transforms before it map only one of each mirrored pair, and it adds the other.
    """

    _cloud: Cloud
    _fit: GaussianFit
    _design: Design
    _normal: Floats3
    _placed: Floats3

    def __init__(self, cloud: Cloud, fit: GaussianFit, design: Design, placed: NDArray) -> None:
        self._cloud, self._fit, self._design, self._placed = cloud, fit, design, placed
        self._normal = design.values.reshape(placed.shape[::-1])

    def forward_calls(self) -> list[Call]:
        return [self._whiten]

    def backward_calls(self) -> list[Call]:
        return [self._place]

    @routine
    def _whiten(self) -> int:
        own = self._normal[0]
        for i in range(len(own)):
            batched.add_multiple(own[i], np.float64(-1), self._fit.centre[i])
        batched.whiten(own, self._fit.root)
        return 0

    @routine
    def _place(self) -> int:
        normal, placed, centre = self._normal, self._placed, self._fit.centre
        corrections, points = self._cloud.log_correction, self._cloud.points
        count, size, n_groups = normal.shape
        n_filled = self._design.n_filled
        for n in range(n_filled):
            batched.unwhiten(normal[n], self._fit.root)
        for group in range(n_groups):
            for n in range(count - n_filled):
                corrections[group, np.uint64(n_filled + n)] = corrections[group, n]
            for i in range(size):
                for n in range(n_filled):
                    placed[group, i, n] = centre[i, group] + normal[n, i, group]
                for n in range(count - n_filled):
                    mirrored = centre[i, group] - normal[n, i, group]
                    placed[group, i, np.uint64(n_filled + n)] = mirrored
        if points.ctypes.data != placed.ctypes.data:
            batched.copy(points.reshape(-1)[: placed.size], placed.reshape(-1))
        return 0
