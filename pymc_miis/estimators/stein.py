"""Stein's controls: series with mean zero that are made from the stored gradient.

Integration by parts gives ``g(x) s_j + dg/dx_j`` a mean of zero, where s is the gradient of the log
density and g is any continuous function that does not grow too fast. Series have the axes (value
or quantity, chain, draw).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, ndtr

from pymc_miis.estimators.regression import standardised, time_last
from pymc_miis.record.format import element_names
from pymc_miis.record.reader import Record, StepRecord

KINDS = ["slope", "slope times value"]
_DRAWS_PER_GRADIENT, _BLURRED_DRAWS = 3, 8


def _above(z: NDArray) -> NDArray:
    """Return the normal's upper tail over its density."""
    return np.sqrt(np.pi / 2) * erfcx(z / np.sqrt(2))


def _step_solution(z: NDArray, edge: NDArray) -> NDArray:
    """Return the bounded g for which ``g' - z g`` is the event z < edge less its normal chance."""
    return np.where(z < edge, ndtr(-edge) * _above(-z), ndtr(edge) * _above(z))


class Stein:
    """One step's gradient, and the values that it belongs to."""

    def __init__(self, record: Record, step: StepRecord, gradients: NDArray) -> None:
        header = step.header
        self._gradients, self._names = time_last(gradients), element_names(header.sloped)
        # A chain that takes no gradient stores zeros, and its controls must be zero too.
        self._taken = self._gradients.any(axis=2, keepdims=True)
        self._globals = {
            place: step["feature"][..., column].astype(float)
            for column, place in enumerate(header.slope_of_value)
            if place >= 0
        }
        self._record, self._header = record, header

    def shared(self) -> Iterator[tuple[str, str, NDArray]]:
        """Yield the controls of the first and the second degree: (kind, name, series)."""
        for name, series in zip(self._names, self._gradients, strict=True):
            yield KINDS[0], name, series
        for place, values in self._globals.items():
            product = (values - values.mean()) * self._gradients[place]
            yield KINDS[1], self._names[place], product + self._taken[place]

    @cached_property
    def _known(self) -> tuple[NDArray, NDArray]:
        """Return the places in the gradient whose values are at hand, and those values."""
        known, start = dict(self._globals), 0
        for name, size in self._header.sloped.items():
            if name in self._header.untransformed and self._record.is_verified(name):
                draws = self._record.draws(name).values.reshape(*self._gradients.shape[1:], size)
                known |= dict(enumerate(time_last(draws), start))
            start += size
        return np.array(list(known)), np.array(list(known.values()))

    @cached_property
    def _marginals(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return z-scores, mixes of the gradient with an own weight of one, and where they exist.

        The mix is the one that best predicts -z, so it does for z what the gradient of z's marginal
        density would. Each half of the run takes it from the other, which keeps the means at zero.
        """
        places, values = self._known
        gradients, scales = standardised(self._gradients, centre=False)
        z, mix, exists = np.zeros((3, *values.shape))
        halves = np.array_split(np.arange(z.shape[2]), 2)
        taken = gradients.any(axis=(0, 2))
        if taken.sum() * len(halves[1]) < _DRAWS_PER_GRADIENT * (len(gradients) + 1):
            return z, mix, exists
        for here, other in (halves, halves[::-1]):
            x, y = (a[:, taken][..., other].reshape(len(a), -1) for a in (gradients, values))
            x, middle = np.vstack([np.ones_like(x[0]), x]), y.mean(axis=1, keepdims=True)
            fit = (y - middle) @ x.T @ np.linalg.pinv(x @ x.T, 1e-12, hermitian=True)
            variance = -fit[np.arange(len(y)), 1 + places] / scales[places]
            # Without a positive weight on its own gradient, a value gets no controls.
            inverse = np.where(variance > 0, variance, np.inf)[:, None, None] ** -0.5
            z[..., here] = inverse * (values[..., here] - (middle + fit[:, :1])[..., None])
            mix[..., here] = -inverse * np.tensordot(fit[:, 1:], gradients[..., here], 1)
            exists[..., here] = (inverse > 0) & self._taken[places]
        return z, mix, exists

    @cached_property
    def _shapes(self) -> NDArray:
        """The values and then their squares about the mean, as standardised rows."""
        values = standardised(self._known[1], centre=True)[0]
        rows = np.concatenate([values, standardised(values**2, centre=True)[0]])
        return rows.reshape(len(rows), -1)

    def tailored(self, draws: NDArray, is_event: bool) -> list[NDArray]:
        """Return a control for each quantity, from the one value that it follows most closely.

        If that value is Gaussian, the control cancels its square, or an event that bounds it.
        """
        count, rows = len(self._known[0]), np.arange(len(draws))
        if not count:
            return []
        flat = draws.reshape(len(draws), -1)
        likeness = (flat - flat.mean(axis=1, keepdims=True)) @ self._shapes.T
        closest = np.abs(likeness[:, : count if is_event else None]).argmax(axis=1)
        z, mix, exists = (x[closest % count] for x in self._marginals)
        if not is_event:
            return [(z * mix + 1) * exists]
        share = np.where(likeness[rows, closest] < 0, flat.mean(axis=1), 1 - flat.mean(axis=1))
        # The draws locate the event's edge only to within a gap between them. An edge on either
        # side of it leaves some draws unexplained, so that this error shows in the error bar.
        levels = np.clip(share[:, None] + np.array([-1, 1]) * _BLURRED_DRAWS / flat.shape[1], 0, 1)
        edges = np.array([np.quantile(*x, method="hazen") for x in zip(z, levels, strict=True)])
        edges = edges.T[..., None, None]
        both = (z < edges) - ndtr(edges) + _step_solution(z, edges) * (z + mix)
        return [both.mean(axis=0) * exists]
