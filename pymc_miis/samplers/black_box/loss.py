"""How far a flow is from values of the density.

Take a batch of points from some proposal g. The density p gives them weights that are proportional
to (p / g) ** power, and the flow's density q gives them (q / g) ** power. The loss is the
cross-entropy of the two, as in ranking noise-contrastive estimation (Ma and Collins, 2018).

It vanishes where q is proportional to p, whatever the points are, so the fit learns from every
value and not only from the few points that have weight. For a small power it is least squares on
the log density. For a power of 1 it makes q cover p, as importance sampling needs.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.arrays import exp_in_place
from pymc_miis.native.calls import compiled
from pymc_miis.samplers.black_box.flow import LAYERS, Flow
from pymc_miis.samplers.black_box.layers import affine, triangular

_EVENNESS = 0.3  # the effective share of a batch that its power leaves
_STRETCH = 4096  # numbers
_ANCHOR = 0.15  # the weight of the penalty on a coordinate's spread


class Batch(NamedTuple):
    """Points under one conditional density, with the logs of that and of their proposal's."""

    points: NDArray
    log_densities: NDArray
    log_proposals: NDArray


class _Stretch:
    """Some batches end to end, with their tempered weights."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        columns = map(np.concatenate, zip(*batches, strict=True))
        self.points, log_densities, self._log_proposals = columns
        self._edges = np.cumsum([0, *(len(batch.points) for batch in batches)])
        self._powers, self.weights = _temper(log_densities - self._log_proposals, self._edges)

    def loss(self, log_densities: NDArray) -> tuple[float, NDArray]:
        """Return the sum of the cross-entropies, and its slopes in the flow's log densities."""
        log_weights = log_densities - self._log_proposals
        return _cross_entropy(log_weights, self._powers, self.weights, self._edges)


@compiled
def _weights(log_weights: NDArray, power: float) -> tuple[NDArray, float]:
    """Return the tempered weights with a mean of one, and the log of what they were divided by."""
    highest = log_weights.max()
    weights = power * (log_weights - highest)
    exp_in_place(weights)
    mean = weights.sum() / len(weights)
    return weights / mean, power * highest + np.log(mean)


@compiled
def _temper(log_weights: NDArray, edges: NDArray) -> tuple[NDArray, NDArray]:
    """Give each batch the highest power, up to 1, at which its weights are even enough."""
    powers, weights = np.ones(len(edges) - 1), np.empty_like(log_weights)
    for batch in range(len(powers)):
        own = log_weights[edges[batch] : edges[batch + 1]]
        least = _EVENNESS * (own > -np.inf).sum()
        tempered = _weights(own, 1.0)[0]
        while len(own) ** 2 < least * (tempered * tempered).sum():
            powers[batch] *= 0.85
            tempered = _weights(own, powers[batch])[0]
        for n in range(len(own)):
            weights[edges[batch] + n] = tempered[n]
    return powers, weights


@compiled
def _cross_entropy(
    log_weights: NDArray, powers: NDArray, aims: NDArray, edges: NDArray
) -> tuple[float, NDArray]:
    total, slopes = 0.0, np.empty_like(aims)
    for batch, power in enumerate(powers):
        first, own = edges[batch], log_weights[edges[batch] : edges[batch + 1]]
        weights, log_mean = _weights(own, power)
        # In one loop with the stores, the order of this sum would depend on the arrays' addresses.
        for n in range(len(own)):
            total += aims[first + n] * (log_mean + np.log(len(own)) - power * own[n])
        for n in range(len(own)):
            slopes[first + n] = power * (weights[n] - aims[first + n])
    return total, slopes


class Sample:
    """Batches, in stretches that fit into the cache."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        lengths = np.array([len(batch.points) for batch in batches])
        numbers = np.cumsum(lengths) * batches[0].points.shape[1] // _STRETCH
        runs = itertools.groupby(zip(numbers, batches, strict=True), lambda pair: pair[0])
        self.stretches = [_Stretch([batch for _, batch in run]) for _, run in runs]
        self.count = int(lengths.sum())

    def loss_function(self, flow: Flow) -> Callable[[list[NDArray], bool], tuple[float, NDArray]]:
        """Return the loss per point of an affine layer and the `LAYERS`, after the flow's axes."""
        whitened = [np.clip(flow.whitened(x.points), -1e6, 1e6) for x in self.stretches]

        def loss(parameters: list[NDArray], with_slopes: bool) -> tuple[float, NDArray]:
            total, slopes = 0.0, np.zeros(sum(x.size for x in parameters))
            for stretch, points in zip(self.stretches, whitened, strict=True):
                passes = []
                for layer, own in zip((affine, *LAYERS), parameters, strict=False):
                    passes.append(layer(own, points))
                    points = passes[-1].images
                squares = np.einsum("in,in->n", points, points)
                value, weights = stretch.loss(sum(x.log_jacobians for x in passes) - squares / 2)
                total += value
                if not with_slopes:
                    continue
                found, in_points = [], -weights * points
                for layer, done in reversed(list(zip((affine, *LAYERS), passes, strict=False))):
                    in_points, in_parameters = done.pull_back(in_points, weights)
                    found.append(in_parameters.reshape(-1))
                    if layer is triangular:
                        total += _anchor(passes[1].images, stretch.weights, in_points)
                slopes += np.concatenate(found[::-1])
            return total / self.count, slopes / self.count

        return loss


@compiled
def _anchor(points: NDArray, weights: NDArray, slopes: NDArray) -> float:
    """Return a penalty on coordinates whose spread is not a standard normal's, and add its slopes.

    The triangular layer could undo any spread, and the lasso would reward a wide one. But that
    layer follows a coordinate only within a fixed reach, so a wide one would lose its tails.
    """
    total = 0.0
    for i in range(len(points)):
        spread = 1e-9
        for n in range(len(weights)):
            spread += weights[n] * abs(points[i, n]) / len(weights)
        gap = np.log(spread * np.sqrt(np.pi / 2))
        total += _ANCHOR * len(weights) * gap**2
        for n in range(len(weights)):
            slopes[i, n] += np.copysign(weights[n], points[i, n]) * (2 * _ANCHOR * gap / spread)
    return total
