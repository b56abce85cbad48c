"""The metric, or inverse mass matrix: a diagonal, corrected along a few directions or along all.

This is nutpie's adaptation, by Adrian Seyboldt and contributors. For a Gaussian the gradients'
covariance is the inverse of the draws', so the geometric mean of the one and the other's inverse is
exact as soon as the draws span the space, wherever the chain is. In general that mean minimises the
Fisher divergence from the transformed posterior to a standard normal.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import leapfrog_cost
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.structs import Floats, Floats2, Struct
from pymc_miis.samplers.base.gradient import Preconditioner

FEWEST_FOR_CORRELATIONS = 24  # draws; before that the chain may still be on its way
MOST_RESCALING = 1e3  # in one window, lest a few far draws decide
_LEAST_SPREAD = 0.1  # of a gradient, as a share of its mean
_UNNOTICED = 3000.0  # nanoseconds that the corrections may always add to a step


def draws_kept(size: int) -> int:
    return int(np.clip(4_000_000 // size, 32, 384))


def draws_used(n_seen: int) -> int:
    """Use the later two thirds, or half while the chain may still be on its way."""
    return max(n_seen // 2, min(n_seen, 2)) if n_seen <= 48 else 2 * n_seen // 3


def least_correction(n_draws: int, size: int) -> float:
    """Return a ratio of variances below which one is mostly noise, and costs little to ignore."""
    return min(1.3 + size / (2 * n_draws), 2.5)


def affordable_rank(n_draws: int, size: int, gradient_cost: float) -> int:
    """Correct the diagonal once there are draws to do it with, at less than a gradient's cost."""
    if n_draws < FEWEST_FOR_CORRELATIONS:
        return 0
    each = leapfrog_cost(size, 1) - leapfrog_cost(size, 0)
    return int(min(size, max(0.6 * gradient_cost, _UNNOTICED) / each))


class Metric(Struct):
    """The covariance ``D (I + basis.T diag(variances - 1) basis) D``, where D is diag(scales)."""

    scales: Floats
    basis: Floats2
    variances: Floats
    _work: Floats

    def __init__(self, size: int) -> None:
        self.scales, self._work = np.ones((2, size))
        self.reset(self.scales)

    def reset(self, scales: NDArray) -> None:
        self.scales[...] = scales
        self.basis = np.zeros((0, len(scales)))
        self.variances = np.zeros(0)

    def cost(self) -> float:
        return leapfrog_cost(len(self.scales), len(self.basis))

    def learn(self, draws: NDArray, gradients: NDArray, rank: int) -> None:
        """Fit to rows of draws and of their gradients."""
        draws, slopes = draws - draws.mean(axis=0), gradients.mean(axis=0)
        # In an exponential tail the gradient is constant. Centred fully, it would show no scale.
        is_flat = gradients.std(axis=0) < _LEAST_SPREAD * np.abs(slopes)
        gradients = gradients - slopes * (1 - _LEAST_SPREAD * is_flat)
        scales = ((draws * draws).sum(axis=0) / (gradients * gradients).sum(axis=0)) ** 0.25
        known = np.isfinite(scales) & (scales > 0)
        change = np.clip(scales / self.scales, 1 / MOST_RESCALING, MOST_RESCALING)
        self.reset(self.scales * np.where(known, change, 1))
        if rank and known.all():
            scaled = draws / self.scales, gradients * self.scales
            self.variances, self.basis = _corrections(*scaled, rank)


def _corrections(draws: NDArray, gradients: NDArray, rank: int) -> tuple[NDArray, NDArray]:
    """Return the variances that are furthest from 1, and their directions as rows."""
    count, size = draws.shape
    # The diagonal counts for some draws, so that it fills the axes that few draws miss.
    n_prior_draws = 1e-6 if count > 1.5 * size else 1e-4 * size
    prior = n_prior_draws * (draws * draws).mean() ** 0.5 * (gradients * gradients).mean() ** 0.5
    rows = coordinates = np.vstack([draws, gradients])
    if is_wide := size > 2 * count:
        # Work in the span of the rows. An axis that holds far less than the prior changes nothing.
        squares, vectors = np.linalg.eigh(rows @ rows.T)
        is_seen = squares > max(1e-3 * prior, 1e-10 * squares[-1])
        squares, vectors = squares[is_seen], vectors[:, is_seen]
        coordinates = vectors * np.sqrt(squares)
    variances, directions = _geometric_mean(coordinates[:count], coordinates[count:], prior)
    sizes = np.abs(np.log(variances))
    kept = np.argsort(-sizes)[:rank]
    kept = kept[sizes[kept] > np.log(least_correction(count, size))]
    basis = directions[:, kept]
    if is_wide:
        basis = np.linalg.qr(rows.T @ (vectors / np.sqrt(squares) @ basis))[0]
    return variances[kept], basis.T.copy()


def _geometric_mean(draws: NDArray, gradients: NDArray, least: float) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues and eigenvectors of the metric, given `least` for each variance."""
    prior = least * np.eye(draws.shape[1])
    values, vectors = np.linalg.eigh(gradients.T @ gradients + prior)
    root = vectors * np.sqrt(np.maximum(values, least))
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(root.T @ (draws.T @ draws + prior) @ root)
    half = inverse.T @ vectors * np.maximum(values, least**2) ** 0.25
    variances, directions = np.linalg.eigh(half @ half.T)
    return np.maximum(variances, 1e-14), directions


@inner
def times_covariance(metric: Metric, values: Floats, out: Floats) -> None:
    scales, scaled = metric.scales, metric._work
    for i in range(len(out)):
        out[i] = scaled[i] = scales[i] * values[i]
    # A row is used twice while it is in the cache, and four rows share a pass over the vectors.
    n_quick = len(metric.basis) // 4 * 4
    for k in range(0, n_quick, 4):
        _add_four(out, scaled, metric.basis[k:], metric.variances[k:])
    for k in range(n_quick, len(metric.basis)):
        share = (metric.variances[k] - 1) * batched.dot(metric.basis[k], scaled)
        batched.add_multiple(out, share, metric.basis[k])
    for i in range(len(out)):
        out[i] *= scales[i]


@inner
def _add_four(out: Floats, values: Floats, rows: Floats2, variances: Floats) -> None:
    first, second, third, fourth = rows[0], rows[1], rows[2], rows[3]
    a = b = c = d = 0.0
    for i in range(len(out)):
        a += first[i] * values[i]
        b += second[i] * values[i]
        c += third[i] * values[i]
        d += fourth[i] * values[i]
    a, b = a * (variances[0] - 1), b * (variances[1] - 1)
    c, d = c * (variances[2] - 1), d * (variances[3] - 1)
    for i in range(len(out)):
        out[i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]


@inner
def momentum_and_velocity(metric: Metric, momentum: Floats, velocity: Floats) -> None:
    """Turn standard normals in `momentum` into a momentum, and multiply that by the covariance."""
    batched.copy(velocity, momentum)
    for k in range(len(metric.basis)):
        # The rows are orthogonal, so what the earlier ones added does not change this share.
        share, sd = batched.dot(metric.basis[k], momentum), math.sqrt(metric.variances[k])
        batched.add_multiple(momentum, share * (1 / sd - 1), metric.basis[k])
        batched.add_multiple(velocity, share * (sd - 1), metric.basis[k])
    batched.divide(momentum, metric.scales)
    for i in range(len(velocity)):
        velocity[i] *= metric.scales[i]


class MetricCovariance(Preconditioner):
    _metric: Metric

    def __init__(self, metric: Metric, elements: NDArray) -> None:
        self._metric, self.elements = metric, elements
        self.vector = np.zeros(len(elements))

    def calls(self) -> list[Call]:
        return [self._multiply]

    @routine
    def _multiply(self) -> int:
        times_covariance(self._metric, self.vector, self.vector)
        return 0
