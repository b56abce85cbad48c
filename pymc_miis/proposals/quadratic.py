"""Fit a quadratic to a log density from its values at a few points, without derivatives.

A design lives in the coordinates u of a frame, ``x = centre + axes @ u``. Coefficients are the
gradient, then the lower triangle of the precision (minus the Hessian), row by row.
"""

import functools
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import qmc

# Differences over this span give the slope and curvature averaged over a normal, to fifth order.
_SPAN = np.sqrt(3)


@dataclass(frozen=True)
class Design:
    points: NDArray  # (coordinate, point)
    solver: NDArray  # (point, coefficient)

    def place(self, centre: NDArray, axes: NDArray) -> NDArray:
        return centre[..., None] + axes @ self.points

    def fit(self, values: NDArray) -> NDArray:
        return values @ self.solver


def monomials(points: NDArray) -> NDArray:
    """Return, for points (coordinate, point), the functions that the coefficients multiply."""
    row, column = np.tril_indices(len(points))
    products = points[row] * points[column] * np.where(row == column, -0.5, -1.0)[:, None]
    return np.vstack([points, products])


def _design(points: NDArray) -> Design:
    regressors = np.vstack([np.ones(points.shape[1]), monomials(points)])
    return Design(points, np.ascontiguousarray(np.linalg.pinv(regressors)[:, 1:]))


@functools.cache
def star(size: int, pairs: bool) -> Design:
    """Return the centre, two points on each axis and, for the cross terms, two for each pair."""
    unit = np.eye(size)
    row, column = np.tril_indices(size if pairs else 0, -1)
    arms = _SPAN * np.hstack([unit, (unit[:, row] + unit[:, column]) / np.sqrt(2)])
    return _design(np.hstack([np.zeros((size, 1)), arms, -arms]))


@functools.cache
def scatter(size: int, at_least: int = 0) -> Design:
    """Return mirrored, evenly spread normal points, for a least-squares fit."""
    half = 8 * -(-max(at_least, 3 * size * (size + 1) // 2 + 2 * size) // 16)
    spread = ndtri(0.5 + qmc.LatinHypercube(size, scramble=False, seed=0).random(half).T / 2)
    spread *= np.random.default_rng(0).choice([-1, 1], spread.shape)
    spread = np.linalg.solve(np.linalg.cholesky(spread @ spread.T / half), spread)
    return _design(np.hstack([spread, -spread]))


def unpack(coefficients: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Return the gradient and the full precision matrix."""
    row, column = np.tril_indices(size)
    precision = np.empty((len(coefficients), size, size))
    precision[:, row, column] = precision[:, column, row] = coefficients[:, size:]
    return coefficients[:, :size], precision


def axes_of(root: NDArray) -> NDArray:
    """Return the axes in which the precision ``root @ root.T`` is the identity."""
    return np.ascontiguousarray(np.linalg.inv(root).swapaxes(1, 2))


def root_of(axes: NDArray) -> NDArray:
    """Return the lower precision root for the covariance ``axes @ axes.T``, without forming it."""
    upper = np.linalg.qr(np.linalg.inv(axes), mode="r")
    signs = np.sign(np.diagonal(upper, axis1=1, axis2=2))
    return np.ascontiguousarray(upper.swapaxes(1, 2) * signs[:, None, :])


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def newton(
    coefficients: NDArray,
    centre: NDArray,
    frame: NDArray,
    diagonal: bool,
    typical: NDArray,
    reach: float,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the quadratic's peak, its precision root, and the squared whitened length of the step.

    `frame` is the lower root whose `axes_of` the coefficients refer to, and may be `diagonal`.
    Where the quadratic has no peak, each axis of the frame is taken on its own. No step is
    longer than `reach`, measured by the `typical` root. Each group may have several rows.
    """
    count, size = len(coefficients), centre.shape[1]
    peak, root, length = np.empty((count, size)), np.zeros((count, size, size)), np.zeros(count)
    repeats = count // len(frame)
    inner, step, moved = np.empty((size, size)), np.empty(size), np.empty(size)
    inverse = np.empty(size)
    for row in range(count):
        group, place, definite = row // repeats, size, True
        for i in range(size):
            for j in range(i + 1):
                total = coefficients[row, place]
                place += 1
                for k in range(j):
                    total -= inner[i, k] * inner[j, k]
                if j < i:
                    inner[i, j] = total * inverse[j]
                else:
                    definite &= 1e-12 < total < 1e200
                    inner[i, i] = np.sqrt(total)
                    inverse[i] = 1 / inner[i, i]
        for i in range(0 if definite else size):
            own = coefficients[row, size + i * (i + 3) // 2]
            inner[i, :i], inner[i, i] = 0.0, np.sqrt(own) if 1e-12 < own < 1e200 else 1.0
        for i in range(size):
            step[i] = 0.0
            for k in range(i if diagonal else 0, i + 1):
                step[i] += frame[group, i, k] * coefficients[row, k]
                for j in range(k + 1):
                    root[row, i, j] += frame[group, i, k] * inner[k, j]
            inverse[i] = 1 / root[row, i, i]
        square = 0.0
        for i in range(size):
            for j in range(i):
                step[i] -= root[row, i, j] * step[j]
            step[i] *= inverse[i]
            square += step[i] ** 2
        distance = 0.0
        for i in range(size - 1, -1, -1):
            total = step[i]
            for j in range(i + 1, size):
                total -= root[row, j, i] * moved[j]
            moved[i] = total * inverse[i]
            total = 0.0
            for j in range(i, size):
                total += typical[group, j, i] * moved[j]
            distance += total**2
        length[row] = square if distance < np.inf else 0.0
        share = reach / np.sqrt(distance) if distance > reach**2 else 1.0
        for i in range(size):
            peak[row, i] = centre[row, i] + (share * moved[i] if distance < np.inf else 0.0)
    return peak, root, length
