"""Control-variate coefficients by least squares, fitted on other parts of the run.

With features phi, shared controls U and a quantity's own controls u, it fits::

    phi_t = c + A phi_{t-1} + B U_t
    f_t   = k + rho f_{t-1} + a phi_{t-1} + b U_t + e u_t

With ``gamma = a (I - A)^-1`` and ``beta = b + gamma B``, the corrected series is::

    y_t = f_t + (rho (f_t - f_{t-1}) + gamma (phi_t - phi_{t-1}) - beta U_t - e u_t) / (1 - rho)

Every added term has mean zero whatever the coefficients, and if the fit is exact y is constant.
Each fold's coefficients come from the other folds, so an overfit shows up as noise in y.

Series have the axes (quantity or column, chain, draw).
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_FOLDS, _RIDGE = 5, 1e-12


@dataclass
class Corrected:
    """A series with the mean of f, and its coefficients as (quantity, control)."""

    series: NDArray
    shared: NDArray
    own: NDArray
    inflation: float = 1.0  # of the series' own variance, for the fit's errors that folds share


def time_last(array: NDArray, columns: slice = slice(None)) -> NDArray:
    return np.array(np.moveaxis(array[..., columns], 2, 0), dtype=np.float64, order="C")


def standardised(columns: NDArray, centre: bool) -> tuple[NDArray, NDArray]:
    """Return columns of unit size, and their scales. Constant or broken ones become zero."""
    with np.errstate(all="ignore"):
        size = np.abs(columns).max(axis=(1, 2), initial=0.0)
        columns = columns - columns.mean(axis=2, keepdims=True) if centre else columns
        scale = np.sqrt((columns**2).mean(axis=(1, 2))) if columns.size else size
        usable = np.isfinite(scale) & (scale > 1e-13 * size)
        scale = np.where(usable, scale, np.inf)
        return np.where(usable[:, None, None], columns / scale[:, None, None], 0.0), scale


def _by_draw(series: NDArray) -> NDArray:
    """Flatten so that a run of columns is a stretch of time in all chains."""
    *leading, n_chains, n_draws = series.shape
    return np.ascontiguousarray(series.swapaxes(-1, -2)).reshape(*leading, n_chains * n_draws)


class Regression:
    """The part of the fit that all quantities share."""

    def __init__(self, features: NDArray, controls: NDArray) -> None:
        _, self._n_chains, self._n_draws = controls.shape
        features = standardised(features, centre=True)[0]
        controls, scales = standardised(controls, centre=False)
        self._used = np.flatnonzero(np.isfinite(scales))
        self._scales, self._n_controls = scales[self._used], len(scales)
        features, controls = features[features.any(axis=(1, 2))], controls[self._used, :, 1:]
        # Centring is no substitute for each chain's intercept: it would bias all folds alike, by
        # an amount that the error bar cannot see.
        intercepts = np.repeat(np.eye(self._n_chains)[..., None], self._n_draws - 1, axis=2)
        self._regressors = _by_draw(np.concatenate([features[..., :-1], controls, intercepts]))
        self._additions = _by_draw(np.concatenate([np.diff(features), -controls]))
        self.size, count = len(self._additions), len(features)
        later = _by_draw(features[..., 1:])
        edges = np.linspace(0, self._n_draws - 1, _FOLDS + 1).astype(int) * self._n_chains
        self._folds = [slice(*pair) for pair in itertools.pairwise(edges)]
        grams = np.array([self._regressors[:, x] @ self._regressors[:, x].T for x in self._folds])
        moves = np.array([self._regressors[:, x] @ later[:, x].T for x in self._folds])
        self._inverse_roots, self._totals, self._radii = [], [], []
        for gram, move in zip(grams.sum(0) - grams, moves.sum(0) - moves, strict=True):
            values, vectors = np.linalg.eigh(gram)
            kept = values > _RIDGE * values.max(initial=0.0)
            root = vectors[:, kept].T / np.sqrt(values[kept])[:, None]
            fit = root.T @ (root @ move)
            transition, response = fit[:count].T, fit[count:].T
            # A chain that looks as if it would never return must not blow the estimate up.
            radius = np.abs(np.linalg.eigvals(transition)).max(initial=0.0)
            transition = transition * min(1.0, self._slowest / max(radius, 1e-300))
            gamma = np.linalg.inv(np.eye(count) - transition)
            total = np.eye(len(gram), self.size)
            total[:count] = np.hstack([gamma, gamma @ response[:, : len(controls)]])
            self._inverse_roots.append(root)
            self._radii.append(radius)
            self._totals.append(root @ total)
        self._n_features = count

    @property
    def _slowest(self) -> float:
        return 1 - 1 / self._n_draws

    def correct(self, draws: NDArray, own: NDArray) -> Corrected:
        """Correct `draws`, whose own controls have the axes (quantity, control, chain, draw)."""
        centred = draws - draws.mean(axis=2, keepdims=True)
        # Per quantity: its lag, its own controls, and last the response.
        stack = _by_draw(
            np.concatenate(
                [centred[:, None, :, :-1], own[..., 1:], centred[:, None, :, 1:]], axis=1
            )
        )
        n_quantities, width, n_rows = stack.shape
        flat = stack.reshape(-1, n_rows)
        crosses = np.array([flat[:, x] @ self._regressors[:, x].T for x in self._folds])
        grams = np.array([stack[..., x] @ stack[..., x].swapaxes(1, 2) for x in self._folds])
        series, shared = (
            np.empty((n_quantities, n_rows)),
            np.zeros((n_quantities, self._n_controls)),
        )
        mine = np.zeros((n_quantities, width - 2))
        for fold, rows in enumerate(self._folds):
            root, gram = self._inverse_roots[fold], grams.sum(0) - grams[fold]
            projected = (crosses.sum(0) - crosses[fold]) @ root.T
            projected = projected.reshape(n_quantities, width, len(root))
            residual = gram - projected @ projected.swapaxes(1, 2)
            slopes = self._own_slopes(gram, residual, self._radii[fold])
            explained = projected[:, -1] - np.einsum("qk,qkp->qp", slopes, projected[:, :-1])
            rho = slopes[:, :1]
            totals = explained @ self._totals[fold] / (1 - rho)
            weights = np.hstack([-slopes, np.ones_like(rho)]) / (1 - rho)
            series[:, rows] = (weights[:, None] @ stack[..., rows])[:, 0]
            series[:, rows] += totals @ self._additions[:, rows]
            shared[:, self._used] += totals[:, self._n_features :] / self._scales / _FOLDS
            mine -= weights[:, 1:-1] / _FOLDS
        by_chain = series.reshape(n_quantities, -1, self._n_chains).swapaxes(1, 2)
        by_chain = by_chain + draws.mean(axis=2, keepdims=True)
        return Corrected(by_chain, shared, mine, 1 + 1.5 * (self.size + width) / n_rows)

    def _own_slopes(self, gram: NDArray, residual: NDArray, radius: float) -> NDArray:
        """Solve for rho and e, after the shared regressors have been projected out."""
        scale = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[:, :-1]
        scale = np.where(scale > 0, scale, 1.0)
        matrix = residual[:, :-1, :-1] / scale[:, :, None] / scale[:, None, :]
        matrix = matrix + 1e-10 * np.eye(matrix.shape[1])
        right = residual[:, :-1, -1] / scale
        # What the shared regressors already span is left to them.
        novel = np.diagonal(matrix, axis1=1, axis2=2) > 1e-7
        matrix = np.where(novel[:, :, None] & novel[:, None, :], matrix, np.eye(matrix.shape[1]))
        right = (right * novel)[..., None]
        rho = np.linalg.solve(matrix, right)[:, 0, 0] / scale[:, 0]
        # The fit may leave little to judge rho by, or put it at one: with two particles of equal
        # weight, f's change is twice its own control. Then 1 / (1 - rho) would magnify noise, so
        # the memory is at most twice the longest that the chain has shown, and e is fitted to that.
        seen = np.maximum(radius, gram[:, 0, -1] / scale[:, 0] ** 2)
        rho = np.clip(rho, -0.9, np.minimum((1 + seen) / 2, self._slowest))
        rest = right[:, 1:] - matrix[:, 1:, :1] * (rho * scale[:, 0])[:, None, None]
        return np.column_stack(
            [rho, np.linalg.solve(matrix[:, 1:, 1:], rest)[..., 0] / scale[:, 1:]]
        )


class PerChain:
    """A separate regression for each chain, for chains that tuned themselves differently."""

    def __init__(self, features: NDArray, controls: NDArray) -> None:
        chains = range(controls.shape[1])
        self._fits = [Regression(features[:, [c]], controls[:, [c]]) for c in chains]

    def correct(self, draws: NDArray, own: NDArray) -> Corrected:
        parts = [fit.correct(draws[:, [c]], own[:, :, [c]]) for c, fit in enumerate(self._fits)]
        return Corrected(
            np.concatenate([part.series for part in parts], axis=1),
            np.mean([part.shared for part in parts], axis=0),
            np.mean([part.own for part in parts], axis=0),
            max(part.inflation for part in parts),
        )


class BatchMeans:
    """The paper's coefficients, from overlapping batches of length sqrt(draws)."""

    def __init__(self, controls: NDArray) -> None:
        self._controls, self._scales = standardised(controls, centre=False)
        self._length = max(1, int(np.sqrt(controls.shape[2])))
        self._batches = self._batch(self._controls)
        self._inverse = np.linalg.pinv(self._batches @ self._batches.T, 1e-10, hermitian=True)

    def _batch(self, series: NDArray) -> NDArray:
        sums = np.cumsum(series - series.mean(axis=-1, keepdims=True), axis=-1)
        batches = sums[..., self._length - 1 :].copy()
        batches[..., 1:] -= sums[..., : -self._length]
        return batches.reshape(*series.shape[:-2], batches.shape[-2] * batches.shape[-1])

    def correct(self, draws: NDArray, own: NDArray) -> Corrected:
        stack = self._batch(np.concatenate([own, draws[:, None]], axis=1))
        fitted = stack @ self._batches.T @ self._inverse
        rest = stack - fitted @ self._batches
        gram = rest @ rest.swapaxes(1, 2)
        novel = np.diagonal(gram, axis1=1, axis2=2)[:, :-1] > 1e-9 * (stack[:, :-1] ** 2).sum(
            axis=2
        )
        matrix = gram[:, :-1, :-1] * novel[:, :, None] * novel[:, None, :]
        mine = (np.linalg.pinv(matrix, 1e-10, hermitian=True) @ gram[:, :-1, -1:])[..., 0]
        shared = fitted[:, -1] - np.einsum("qk,qkp->qp", mine, fitted[:, :-1])
        series = draws - np.einsum("qk,qkct->qct", mine, own)
        series -= np.tensordot(shared, self._controls, 1)
        # The fit has used up some of the batches' degrees of freedom.
        used = np.linalg.matrix_rank(self._inverse, hermitian=True) if shared.size else 0
        free = 1 - (used + own.shape[1]) * self._length / (1.5 * draws[0].size)
        return Corrected(series, shared / self._scales, mine, 1 / max(free, 0.1) ** 2)
