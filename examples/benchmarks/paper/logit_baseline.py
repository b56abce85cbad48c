"""Metropolis-within-Gibbs for the mixed logit, with the paper's proposals, compiled by numba."""

import numba
import numpy as np
from numpy.typing import NDArray

INNER_STEPS = 50


@numba.njit(cache=True, fastmath=True)
def _person(x: NDArray, design: NDArray, answer: NDArray, offset: NDArray) -> NDArray:
    """Return the log likelihood at each row of x."""
    utility, total = x @ design.T, np.zeros(len(x))
    for n in range(len(x)):
        product = 1.0
        for t in range(len(answer)):
            value = utility[n, t] + offset[t]
            total[n] += answer[t] * value - max(value, 0.0)
            product *= 1 + np.exp(-abs(value))
        total[n] -= np.log(product)
    return total


@numba.njit(cache=True)
def _pair(x: NDArray, taste: NDArray) -> NDArray:
    """Return the log density of rows (beta, log sigma), given the people's coefficients."""
    squares = len(taste) * (taste.var() + (x[:, 0] - taste.mean()) ** 2)
    prior = -(x[:, 0] ** 2) / 200 - np.log1p(np.exp(2 * x[:, 1])) + x[:, 1]
    return prior - len(taste) * x[:, 1] - squares * np.exp(-2 * x[:, 1]) / 2


@numba.njit(cache=True)
def _refit(values: NDArray, solver: NDArray, centre: NDArray, axes: NDArray) -> tuple:
    """Make one EIS regression of `values`, taken at ``centre + normals @ axes.T``."""
    size, fit = len(centre), solver @ values
    precision = -fit[1 + size :].copy().reshape(size, size)
    curvature, directions = np.linalg.eigh(precision + precision.T)
    root = directions / np.sqrt(np.maximum(curvature, 0.05))
    return centre + axes @ (root @ (root.T @ fit[1 : 1 + size])), axes @ root


@numba.njit(cache=True)
def _log_normal(x: NDArray, centre: NDArray, axes: NDArray) -> NDArray:
    inverse = np.linalg.inv(axes)
    return np.linalg.slogdet(inverse)[1] - (((x - centre) @ inverse.T) ** 2).sum(axis=1) / 2


@numba.njit(cache=True)
def _walk_through(log_weights: NDArray) -> int:
    """Run independence Metropolis from candidate 0 through the others."""
    held = 0
    for candidate in range(1, len(log_weights)):
        if np.log(np.random.rand()) < log_weights[candidate] - log_weights[held]:
            held = candidate
    return held


@numba.njit(cache=True)
def _run(
    design: NDArray,
    answer: NDArray,
    offset: NDArray,
    designs: tuple,
    start: tuple,
    draws: int,
    seed: int,
) -> NDArray:
    np.random.seed(seed)
    (normals, solver), (pair_normals, pair_solver) = designs
    n_people, _, size = design.shape
    taste, theta = start
    path = np.empty((draws, 2 * size))
    for sweep in range(draws):
        beta, sigma = theta[:, 0].copy(), np.exp(theta[:, 1])
        for i in range(n_people):
            centre, axes = beta, np.diag(sigma)
            for _ in range(2):
                x = centre + normals @ axes.T
                values = _person(x, design[i], answer[i], offset[i])
                values -= (((x - beta) / sigma) ** 2).sum(axis=1) / 2
                centre, axes = _refit(values, solver, centre, axes)
            noise = np.random.randn(INNER_STEPS + 1, size)
            x = centre + noise @ axes.T
            from_prior = np.random.rand(len(x)) < 0.5
            x[from_prior] = beta + sigma * noise[from_prior]
            x[0] = taste[i]
            prior = -(((x - beta) / sigma) ** 2).sum(axis=1) / 2 - theta[:, 1].sum()
            weights = _person(x, design[i], answer[i], offset[i]) + prior
            taste[i] = x[_walk_through(weights - np.logaddexp(prior, _log_normal(x, centre, axes)))]
        for k in range(size):
            column = taste[:, k].copy()
            centre = np.array([column.mean(), np.log(column.std())])
            axes = np.diag(np.array([column.std(), np.sqrt(0.5)]) / np.sqrt(n_people))
            values = _pair(centre + pair_normals @ axes.T, column)
            centre, axes = _refit(values, pair_solver, centre, axes)
            x = centre + np.random.randn(INNER_STEPS + 1, 2) @ axes.T
            x[0] = theta[k]
            theta[k] = x[_walk_through(_pair(x, column) - _log_normal(x, centre, axes))]
        path[sweep, :size], path[sweep, size:] = theta[:, 0], np.exp(theta[:, 1])
    return path


def _design(size: int, count: int) -> tuple[NDArray, NDArray]:
    half = np.random.default_rng(0).normal(size=(count // 2, size))
    normals = np.vstack([half, -half])
    products = (normals[:, :, None] * normals[:, None, :]).reshape(count, -1)
    return normals, np.linalg.pinv(np.column_stack([np.ones(count), normals, products])).copy()


def metropolis_within_gibbs(
    person: NDArray,
    design: NDArray,
    answer: NDArray,
    offset: NDArray,
    start: dict[str, NDArray],
    draws: int,
    seed: int,
) -> NDArray:
    """Return draws of (beta, sigma). Everyone must have the same number of answers."""
    order, count = np.argsort(person, kind="stable"), person.max() + 1
    arrays = [x[order].reshape(count, -1, *x.shape[1:]) * 1.0 for x in (design, answer, offset)]
    first = (start["taste"].copy(), np.column_stack([start["beta"], np.log(start["sigma"])]))
    return _run(*arrays, (_design(design.shape[1], 64), _design(2, 16)), first, draws, seed)
