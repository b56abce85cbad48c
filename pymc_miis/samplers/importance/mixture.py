"""A mixture proposal: one fit, laid over several separated modes.

Each particle has a mode k, and is mapped from the first mode's frame to that one's. The chain's
target is extended by k, with the chance r_k(x) that a heavy-tailed mixture of the modes gives it::

    weight = density(x) * r_k(x) * volume_k / (share_k * fit(y))

The r_k add up to one, so x keeps its law whatever the modes and shares are.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_miis.adaptation import quadratic
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import categorical, uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3, Floats4, Ints2
from pymc_miis.samplers.base.transform import Transform
from pymc_miis.samplers.importance.mode_search import MOST_SEPARATE_MODES, FoundModes

EVEN_SHARE = 0.3  # of the particles go evenly to all modes, as Laplace's masses are rough

_FREEDOM = 4.0  # of the Student t laws that share out the space between the modes


class ModeMixture(Transform):
    """Arrays start with the axes (group, mode). A group with fewer modes has shares of zero."""

    count: int
    _cloud: Cloud
    _own: Floats2  # the retained particle, as (coordinate, group)
    _placed: Floats3  # the particles in the first mode's frame
    _centres: Floats3
    _roots: Floats4
    _maps: Floats4  # from offsets in the first mode to those in each
    _inverses: Floats4
    _log_volumes: Floats2
    _shares: Floats2
    _seen: Floats2  # the weights of each mode's particles
    _chosen: Ints2  # by group and particle
    _point: Floats
    _chances: Floats

    def __init__(self, cloud: Cloud, own: NDArray, placed: NDArray) -> None:
        self._cloud, self._own, self._placed = cloud, own, placed
        n_groups, size, n_particles = placed.shape
        self._chosen, self._point = np.zeros((n_groups, n_particles)), np.zeros(size)
        self._chances = np.zeros(MOST_SEPARATE_MODES)
        self.forget()

    def forget(self) -> None:
        self.count = 1
        self._centres, self._roots = np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0))
        self._maps = self._inverses = self._roots
        self._log_volumes = self._shares = self._seen = np.zeros((0, 0))

    def adopt(self, found: FoundModes) -> None:
        self.count, roots = found.centres.shape[1], found.roots
        self._centres, self._roots = found.centres, roots
        axes = quadratic.axes_of(roots.reshape(-1, *roots.shape[2:])).reshape(roots.shape)
        self._maps = axes @ roots[:, :1].swapaxes(2, 3)
        self._inverses = axes[:, :1] @ roots.swapaxes(2, 3)
        self._log_volumes = -np.log(np.diagonal(roots, axis1=2, axis2=3)).sum(axis=2)
        self._seen = softmax(found.log_masses, axis=1)
        self._shares = 1.0 * (self._seen > 0)
        self.refit()

    def refit(self) -> None:
        if self.count == 1:
            return
        exists = self._shares > 0
        seen = self._seen / self._seen.sum(axis=1, keepdims=True)
        even = exists / exists.sum(axis=1, keepdims=True)
        self._shares[...] = (1 - EVEN_SHARE) * seen + EVEN_SHARE * even

    def forward_calls(self) -> list[Call]:
        return [self._forward] if self.count > 1 else []

    def backward_calls(self) -> list[Call]:
        return [self._backward] if self.count > 1 else []

    @routine
    def _forward(self) -> int:
        """Give each particle a mode, and map the retained one to the first."""
        own, cloud = self._own, self._cloud
        point = self._point
        n_groups, count = self._chosen.shape
        for group in range(n_groups):
            chosen, shares = self._chosen[group], self._shares[group]
            for i in range(len(point)):
                point[i] = own[i, group]
            _share_out(self, group)
            mode = chosen[0] = categorical(self._chances[: self.count], uniform(cloud.random))
            # The particles lie evenly around a circle of the shares, in random order.
            place = shares[mode] * uniform(cloud.random)
            for k in range(mode):
                place += shares[k]
            for n in range(1, count):
                other = 1 + int(uniform(cloud.random) * n)
                chosen[n] = chosen[other]
                chosen[other] = categorical(shares, (place + n / count) % 1)
            for i in range(len(point)):
                own[i, group] = self._centres[group, 0, i]
                for j in range(len(point)):
                    offset = point[j] - self._centres[group, mode, j]
                    own[i, group] += self._inverses[group, mode, i, j] * offset
        return 0

    @routine
    def _backward(self) -> int:
        """Fill the cloud's points, and complete its correction."""
        placed, cloud = self._placed, self._cloud
        point = self._point
        n_groups, count = self._chosen.shape
        for group in range(n_groups):
            for n in range(count):
                mode = self._chosen[group, n]
                for i in range(len(point)):
                    point[i] = self._centres[group, mode, i]
                    for j in range(len(point)):
                        offset = placed[group, j, n] - self._centres[group, 0, j]
                        point[i] += self._maps[group, mode, i, j] * offset
                    cloud.points[group, i, n] = point[i]
                _share_out(self, group)
                odds = self._chances[mode] / self._shares[group, mode]
                added = math.log(odds) + self._log_volumes[group, mode] if odds > 0 else -np.inf
                cloud.log_correction[group, n] += added
        return 0


@inner
def _share_out(modes: ModeMixture, group: int) -> None:
    """Set `_chances` to the r_k at `_point`."""
    point, chances, top, total = modes._point, modes._chances, -np.inf, 0.0
    for k in range(modes.count):
        root, centre, square = modes._roots[group, k], modes._centres[group, k], 0.0
        for j in range(len(point)):
            whitened = 0.0
            for i in range(j, len(point)):
                whitened += root[i, j] * (point[i] - centre[i])
            square += whitened * whitened
        fall = (_FREEDOM + len(point)) / 2 * math.log1p(square / _FREEDOM)
        chances[k] = -fall - modes._log_volumes[group, k] if modes._shares[group, k] else -np.inf
        top = max(top, chances[k])
    for k in range(modes.count):
        chances[k] = math.exp(chances[k] - top)
        total += chances[k]
    for k in range(modes.count):
        chances[k] /= total


@inner
def observe(modes: ModeMixture) -> None:
    cloud = modes._cloud
    for group in range(len(modes._seen)):
        for n in range(modes._chosen.shape[1]):
            modes._seen[group, modes._chosen[group, n]] += cloud.weights[group, n]
