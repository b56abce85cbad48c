"""Gaussians for the bulk of the unknowns, given the leaders. Points are rows."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_miis.comparison.evidence.clusters import covariance_root, spreads
from pymc_miis.native.simd import WIDTH

_LARGEST_DENSE = 1500
_NUMBERS_AT_ONCE = 250_000


class Body(Protocol):
    """`given` sets the leaders of up to `capacity` points, for the calls that follow.

    Attributes
    ----------
    columns
        The body's places in a point.
    cost
        The nanoseconds of a point.
    """

    columns: NDArray
    capacity: int
    cost: float

    def given(self, points: NDArray) -> NDArray:
        """Return the log Jacobians of `coloured`."""

    def whitened(self, values: NDArray) -> NDArray: ...

    def coloured(self, white: NDArray) -> NDArray: ...

    def pulled_back(self, gradients: NDArray) -> NDArray: ...


class Regression:
    """A linear regression on the leaders, with a constant covariance. It may be empty."""

    def __init__(self, points: NDArray, columns: NDArray) -> None:
        self.columns, size = columns, len(columns)
        self._leaders = np.setdiff1d(np.arange(points.shape[1]), columns)
        self._centre = points[:, self._leaders].mean(axis=0)
        design = self._design(points)
        self._slopes = np.linalg.lstsq(design, points[:, columns])[0]
        residuals = points[:, columns] - design @ self._slopes
        self._is_dense = 0 < size <= _LARGEST_DENSE
        self._root = covariance_root(residuals) if self._is_dense else spreads(residuals)
        self.capacity = max(_NUMBERS_AT_ONCE // points.shape[1], WIDTH)
        self.cost = 10 * size + 0.2 * self._root.size

    def _design(self, points: NDArray) -> NDArray:
        return np.column_stack([np.ones(len(points)), points[:, self._leaders] - self._centre])

    def given(self, points: NDArray) -> NDArray:
        self._means = self._design(points) @ self._slopes
        scales = np.diag(self._root) if self._is_dense else self._root
        return np.full(len(points), np.log(scales).sum())

    def whitened(self, values: NDArray) -> NDArray:
        if not self._is_dense:
            return (values - self._means) / self._root
        gaps = (values - self._means).T
        return linalg.solve_triangular(self._root, gaps, lower=True, check_finite=False).T

    def coloured(self, white: NDArray) -> NDArray:
        return self._means + (white @ self._root.T if self._is_dense else white * self._root)

    def pulled_back(self, gradients: NDArray) -> NDArray:
        return gradients @ self._root if self._is_dense else gradients * self._root
