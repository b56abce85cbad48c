"""Fit a flow to values of the density, with a lasso that keeps idle bends at the identity."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from pymc_miis.samplers.black_box.flow import Flow, identity_layers
from pymc_miis.samplers.black_box.loss import Batch, Sample

_HELD_OUT = 6  # one batch in so many judges the fit
_PATIENCE, _LEAST_GAIN = 30, 2e-3  # iterations, and what they must gain
_LASSO, _ROUNDING = 3.0, 0.02  # its weight in all the points' loss, and the radius of its corner


class Fit(NamedTuple):
    flow: Flow
    loss: float  # on the batches that were held out
    gain: float  # by how much that has fallen


class Fitter:
    """Fits flows to some batches, and judges them by the others."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        is_held = np.arange(len(batches)) % _HELD_OUT == 1
        self._training = Sample(list(itertools.compress(batches, ~is_held)))
        self._held = Sample(list(itertools.compress(batches, is_held)))

    def improved(self, flow: Flow, most_iterations: int) -> Fit:
        """Run L-BFGS from `flow`, until the batches that were held out gain no more."""
        size = len(flow.centre)
        parts = [np.zeros((size, size + 1)), *flow.layers]
        edges, best = np.cumsum([x.size for x in parts]), np.concatenate(parts, axis=None)
        training_loss, held_loss = (x.loss_function(flow) for x in (self._training, self._held))
        penalty = _LASSO / self._training.count * (np.arange(edges[-1]) >= edges[0])

        def unpacked(vector: NDArray) -> list[NDArray]:
            return [
                x.reshape(y.shape) for x, y in zip(np.split(vector, edges), parts, strict=False)
            ]

        def objective(vector: NDArray) -> tuple[float, NDArray]:
            loss, slopes = training_loss(unpacked(vector), True)
            sizes = np.hypot(vector, _ROUNDING)
            loss += penalty @ (sizes - _ROUNDING)
            # The logarithm tames a step that throws some points far away.
            return np.log(loss), (slopes + penalty * vector / sizes) / loss

        def watch(vector: NDArray) -> None:
            nonlocal best
            losses.append(held_loss(unpacked(vector), False)[0])
            if losses[-1] < min(losses[:-1]):
                best = vector.copy()
            if min(losses[:-_PATIENCE], default=np.inf) < min(losses) + _LEAST_GAIN:
                raise StopIteration

        losses = [np.nan_to_num(held_loss(parts, False)[0], nan=np.inf)]
        limits = {"maxiter": most_iterations, "maxfun": 2 * most_iterations, "ftol": 0, "gtol": 0}
        limits["maxcor"] = _PATIENCE
        optimize.minimize(objective, best, (), "L-BFGS-B", True, callback=watch, options=limits)
        first, *layers = unpacked(best)
        axes = np.linalg.solve(first[:, :-1].T + np.eye(size), flow.axes)
        found = Flow(flow.centre - first[:, -1] @ axes, axes, tuple(layers))
        return Fit(found, min(losses), losses[0] - min(losses))

    def fresh_flows(self, plain: Flow) -> list[Flow]:
        """Return flows that all equal `plain`, and differ in the directions that they can bend.

        One has the model's own coordinates. The others have those of most and least kurtosis
        first (Cardoso, 1989), which find a skewed or curved direction however it is turned.
        """
        weights = np.concatenate([x.weights for x in self._training.stretches])
        points = np.vstack([x.points for x in self._training.stretches])
        centred = np.clip(plain.whitened(points).T, -1e3, 1e3)
        centred -= weights @ centred / len(weights)
        variances, turn = np.linalg.eigh(centred.T * weights @ centred / len(weights))
        round_ = centred @ (turn / np.sqrt(np.maximum(variances, 1e-6)) @ turn.T)
        _, turn = np.linalg.eigh(round_.T * (weights * (round_**2).sum(axis=1)) @ round_)
        turned = turn.T @ plain.axes
        choices = [np.linalg.qr(plain.axes)[1], turned[::-1], turned]
        return [Flow(plain.centre, axes, identity_layers(len(axes))) for axes in choices]
