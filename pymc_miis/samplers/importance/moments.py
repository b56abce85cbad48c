"""A proposal's centre and precision root, matched to the moments of its particles in warm-up."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.quadratic import groups_first, groups_last
from pymc_miis.adaptation.schedule import FADING
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.structs import Floats, Floats2, Floats3, Struct

FIRST_MOMENTS = 12  # updates before moments beat the located curvature


class GaussianFit(Struct):
    """A Gaussian for each group, with the groups as the last axis.

    It never reads its own block's current value: only the other blocks, and what warm-up froze.
    """

    centre: Floats2
    root: Floats3
    points: Floats3  # the particles that it learns from, with their weights
    weights: Floats2
    information: Floats  # how many independent draws all the particles so far are worth

    stands_still = False  # whether it ignores the other blocks, so that modes can be laid over it

    @property
    def lightest_tail(self) -> float:
        """Moments from a short warm-up miss the far tails."""
        return 0.2

    def reset(self, centre: NDArray, root: NDArray, state: NDArray) -> None:
        """Start afresh from a centre and a root that have the groups first."""
        raise NotImplementedError

    def typical_root(self) -> NDArray:
        return groups_first(self.root)

    def calls(self) -> list[Call]:
        """Return what brings `centre` and `root` up to date."""
        return []

    def learning_calls(self) -> list[Call]:
        raise NotImplementedError

    def refit(self, iteration: int) -> None:
        raise NotImplementedError

    def cost(self) -> float:
        return 0.0


class MomentFit(GaussianFit):
    """The weighted mean and covariance of the particles, with old windows fading.

    The fit moves towards them only as far as they differ from it by more than their noise, so a
    good first guess survives a short warm-up.
    """

    stands_still = True
    _first: Floats2
    _second: Floats3
    _total: float
    _whitened: Floats2
    _shares: Floats

    def __init__(self, points: NDArray, weights: NDArray) -> None:
        self.points, self.weights = points, weights
        n_groups, size, _ = points.shape
        self.centre, self._first, self._whitened = np.zeros((3, size, n_groups))
        self.root, self._second = np.zeros((2, size, size, n_groups))
        self.information, self._shares = np.zeros((2, n_groups))

    def reset(self, centre: NDArray, root: NDArray, state: NDArray) -> None:
        self.centre[...], self.root[...] = centre.T, groups_last(root)
        self._first[...] = self._second[...] = self.information[...] = self._total = 0.0

    def learning_calls(self) -> list[Call]:
        return [self._observe]

    @routine
    def _observe(self) -> int:
        whitened, shares, points, weights = self._whitened, self._shares, self.points, self.weights
        size, n_groups = whitened.shape
        # Far particles count as if nearer, so that a target without a variance still gets a fit.
        limit = 6.0 * size + 30
        for n in range(weights.shape[1]):
            for i in range(size):
                for group in range(n_groups):
                    offset = points[group, i, n] - self.centre[i, group]
                    whitened[i, group] = offset if weights[group, n] else 0.0
            batched.whiten(whitened, self.root)
            batched.squared_lengths(shares, whitened)
            for group in range(n_groups):
                root = np.sqrt(weights[group, n])
                factor = root * np.sqrt(limit / max(shares[group], limit))
                shares[group] = root
                for i in range(size):
                    whitened[i, group] *= factor
            for i in range(size):
                batched.add_product(self._first[i], shares, whitened[i])
                for j in range(i + 1):
                    batched.add_product(self._second[i, j], whitened[i], whitened[j])
        self._total += 1
        return 0

    def refit(self, iteration: int) -> None:
        if not self._total or iteration < FIRST_MOMENTS:
            return
        size, count = len(self.centre), self.information + 1e-9
        mean, unit = self._first.T / self._total, np.eye(size)
        second = groups_first(self._second) / self._total
        second = np.where(np.tri(size, dtype=bool), second, second.swapaxes(1, 2))
        signal = ((second - unit) ** 2).sum(axis=(1, 2)) + 2 * (mean**2).sum(axis=1)
        noise = 1.5 * size * (size + 3) / count
        share = np.clip(1 - noise / signal, 0, count / (count + size + 2))
        shift = share[:, None] * mean
        blend = unit + share[:, None, None] * (second - unit) - _outer(shift, shift)
        axes = quadratic.axes_of(self.typical_root())
        root = quadratic.root_of(axes @ np.linalg.cholesky(blend))
        self.centre[...] += np.einsum("gij,gj->ig", axes, shift)
        self.root[...] = groups_last(root)
        # Express what has been seen in the new frame.
        into = root.swapaxes(1, 2) @ axes
        covariance = into @ (second - _outer(mean, mean)) @ into.swapaxes(1, 2)
        mean = np.einsum("gij,gj->gi", into, mean - shift)
        self._total *= FADING
        self.information[...] *= FADING
        self._first[...] = self._total * mean.T
        self._second[...] = self._total * groups_last(covariance + _outer(mean, mean))


def _outer(left: NDArray, right: NDArray) -> NDArray:
    return left[:, :, None] * right[:, None, :]
