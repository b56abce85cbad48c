"""Fit a quadratic to each row of a site, over the spread of its predictors."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.graph.nodes import Node
from pymc_miis.graph.numeric import evaluate

_NARROW = 1e-3  # in sds: a spread over which any smooth row is quadratic
# A row's relative change over its stencil. With less its bend is rounding, with more no quadratic.
_LEAST_CHANGE, _MOST_CHANGE = 1e-6, 0.1
_MOST_CURVATURE = 4.0
_MOST_WIDTHS, _WIDENING = 8, 30.0


class Quadratics(NamedTuple):
    """``linear @ z - z @ curvature @ z / 2``, with the rows as the first axis."""

    linear: NDArray
    curvature: NDArray

    def towards(self, other: "Quadratics", share: float) -> "Quadratics":
        return Quadratics(*(x + share * (y - x) for x, y in zip(self, other, strict=True)))


def fit_site(
    body: Node,
    givens: Mapping[Node, NDArray],
    predictors: Mapping[Node, NDArray],
    signs: NDArray,
    averaged: bool,
    concave: bool,
) -> Quadratics:
    """Fit each row around its predictors' first column, given further columns of offsets from it.

    An `averaged` fit has the mean gradient and curvature over those offsets, as the Gaussian
    closest to the posterior does. A `concave` one has no upward bend once multiplied by `signs`.
    """
    values = np.stack(list(predictors.values()), axis=1)
    centre, offsets, size = values[..., 0], values[..., 1:], len(predictors)
    axes, inverse = _axes(centre, offsets)
    stencil = quadratic.star(size, True)

    def values_at(widths: NDArray) -> NDArray:
        points = np.moveaxis(stencil.place(centre, widths[:, None, None] * axes), 0, -1)
        return evaluate(body, {**givens, **dict(zip(predictors, points, strict=True))}).T

    found = np.full((len(centre), 1), np.nan)
    if averaged:
        found = _trusted(stencil.fit(values_at(np.ones(len(centre)))), signs, size)
    if not np.isfinite(found).all():
        site_values, widths = _narrowly(values_at, len(centre))
        narrow = stencil.fit(site_values) / widths[:, None]
        narrow[:, size:] /= widths[:, None]
        found = np.where(np.isfinite(found).all(axis=1)[:, None], found, narrow)
    gradient, curvature = quadratic.unpack(np.where(np.isfinite(found), found, 0.0), size)
    if size == 1:
        curvature = np.where(curvature * signs[:, None, None] > 0, curvature, 0.0)
    elif concave:
        bends, directions = np.linalg.eigh(curvature)
        bends = np.where(bends * signs[:, None] > 0, bends, 0.0)
        curvature = (directions * bends[:, None]) @ directions.swapaxes(1, 2)
    curvature = np.einsum("rki,rkj->rij", inverse, np.einsum("rkl,rlj->rkj", curvature, inverse))
    linear = np.einsum("rki,rk->ri", inverse, gradient) + np.einsum("rij,rj->ri", curvature, centre)
    return Quadratics(linear, curvature)


def _trusted(fits: NDArray, signs: NDArray, size: int) -> NDArray:
    """Shrink the rows whose fit would narrow their predictors by more than a trust region allows.

    In units of the predictors' spread, no settled site has a curvature above one. A steep wall at
    the stencil's edge gives a far larger one, which would hold the field still.
    """
    _, curvature = quadratic.unpack(fits, size)
    total = np.einsum("rii->r", curvature) * signs
    return fits / np.fmax(total / (_MOST_CURVATURE * size), 1.0)[:, None]


def _narrowly(values_at: Callable[[NDArray], NDArray], n_rows: int) -> tuple[NDArray, NDArray]:
    """Return the values over a stencil that suits each row, and its widths.

    Far from the bulk, the predictors' spread says nothing of the scale on which a row bends.
    """
    widths, has_shrunk = np.full(n_rows, _NARROW), np.zeros(n_rows, bool)
    site_values = values_at(widths)
    for _ in range(_MOST_WIDTHS):
        sizes = 1 + np.abs(site_values[:, 0])
        changes = np.abs(site_values - site_values[:, :1]).max(axis=1) / sizes
        too_wide = ~(changes < _MOST_CHANGE) & (sizes < np.inf)
        # Only in a huge row does rounding hide a bend that matters.
        too_narrow = (changes < _LEAST_CHANGE) & ~has_shrunk & (widths**2 < 1e-8 * sizes)
        if not (too_wide | too_narrow).any():
            break
        widths = widths * _WIDENING ** (1.0 * too_narrow - too_wide)
        has_shrunk |= too_wide
        site_values = values_at(widths)
    return site_values, widths


def _axes(centre: NDArray, offsets: NDArray) -> tuple[NDArray, NDArray]:
    """Return a root of each row's covariance, and its inverse. Predictors may be collinear."""
    size = centre.shape[1]
    covariance = np.einsum("ris,rjs->rij", offsets, offsets) / offsets.shape[2]
    covariance = np.where(np.abs(covariance) < 1e200, covariance, 0.0)
    floor = 1e-3 * np.diagonal(covariance, axis1=1, axis2=2) + 1e-20 * centre**2 + 1e-200
    axes, inverse = np.zeros((2, *covariance.shape))
    # Written out, as LAPACK takes a microsecond for each tiny matrix.
    for i in range(size):
        for j in range(i + 1):
            rest = covariance[:, i, j] - (axes[:, i, :j] * axes[:, j, :j]).sum(axis=1)
            axes[:, i, j] = np.sqrt(np.fmax(rest, floor[:, i])) if i == j else rest / axes[:, j, j]
        inverse[:, i] = np.eye(size)[i] - np.einsum("rk,rkj->rj", axes[:, i, :i], inverse[:, :i])
        inverse[:, i] /= axes[:, i, i, None]
    return axes, inverse
