"""The metric, or inverse mass matrix: a diagonal, corrected along a few directions or along all.

This is nutpie's adaptation, by Adrian Seyboldt and contributors. For a Gaussian the gradients'
covariance is the inverse of the draws', so the geometric mean of the one and the other's inverse is
exact as soon as the draws span the space, wherever the chain is. In general that mean minimises the
Fisher divergence from the transformed posterior to a standard normal.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import leapfrog_cost
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.structs import Floats, Floats2, Struct
from pymc_miis.samplers.base.gradient import Preconditioner

FEWEST_FOR_CORRELATIONS = 24  # draws; before that the chain may still be on its way
MOST_RESCALING = 1e3  # in one window, lest a few far draws decide
LEAST_CORRECTION = 2.5  # a smaller ratio of variances is mostly noise, and costs little to ignore


def draws_kept(size: int) -> int:
    return int(np.clip(4_000_000 // size, 32, 384))


def draws_used(n_seen: int) -> int:
    """Use the later two thirds, or half while the chain may still be on its way."""
    return max(n_seen // 2, min(n_seen, 2)) if n_seen <= 48 else 2 * n_seen // 3


def affordable_rank(n_draws: int, size: int, gradient_cost: float) -> int:
    """Correct the diagonal once there are draws to do it with, at about a gradient's cost."""
    if n_draws < FEWEST_FOR_CORRELATIONS:
        return 0
    return int(min(size, 8 * max(gradient_cost, 1500) / leapfrog_cost(size, 1)))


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
        draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
        scales = ((draws * draws).sum(axis=0) / (gradients * gradients).sum(axis=0)) ** 0.25
        known = np.isfinite(scales) & (scales > 0)
        change = np.clip(scales / self.scales, 1 / MOST_RESCALING, MOST_RESCALING)
        self.reset(self.scales * np.where(known, change, 1))
        if rank and known.all():
            variances, basis = _directions(draws / self.scales, gradients * self.scales)
            sizes = np.abs(np.log(variances))
            kept = np.argsort(-sizes)[:rank]
            kept = kept[sizes[kept] > np.log(LEAST_CORRECTION)]
            self.basis, self.variances = basis[kept], variances[kept]


def _directions(draws: NDArray, gradients: NDArray) -> tuple[NDArray, NDArray]:
    count, size = draws.shape
    span = np.eye(size) if size <= 2 * count else np.linalg.qr(np.vstack([draws, gradients]).T)[0]
    # The diagonal counts for some draws, so that it fills the axes that few draws miss.
    n_prior_draws = 1e-6 if count > 1.5 * size else 1e-4 * size
    spread = (draws * draws).mean() ** 0.5 * (gradients * gradients).mean() ** 0.5
    prior = n_prior_draws * spread * np.eye(span.shape[1])
    draws, gradients = draws @ span, gradients @ span
    values, vectors = np.linalg.eigh(gradients.T @ gradients + prior)
    root = vectors * np.sqrt(np.maximum(values, prior[0, 0]))
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(root.T @ (draws.T @ draws + prior) @ root)
    half = inverse.T @ vectors * np.maximum(values, prior[0, 0] ** 2) ** 0.25
    variances, directions = np.linalg.eigh(half @ half.T)
    return np.maximum(variances, 1e-14), (span @ directions).T


@inner
def stretch(metric: Metric, values: Floats, power: float) -> None:
    """Multiply, in place, by a power of the part of the covariance between the two D."""
    shares = metric._work
    for k in range(len(metric.basis)):
        factor = metric.variances[k] if power == 1 else metric.variances[k] ** power
        shares[k] = (factor - 1) * batched.dot(metric.basis[k], values)
    for k in range(len(metric.basis)):
        batched.add_multiple(values, shares[k], metric.basis[k])


@inner
def times_covariance(metric: Metric, values: Floats, out: Floats) -> None:
    scales = metric.scales
    for i in range(len(out)):
        out[i] = scales[i] * values[i]
    stretch(metric, out, np.float64(1))
    for i in range(len(out)):
        out[i] *= scales[i]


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
