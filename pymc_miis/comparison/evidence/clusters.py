"""Fit Gaussians to draws: one with a shrunk covariance, a mixture, and its separated groups."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from pymc_miis.samplers.black_box.flow import Flow
from pymc_miis.samplers.black_box.mixture import Mixture, Mode, log_sum_exp

_SHRINKAGES = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-9)
_MOST_COMPONENTS, _LARGEST_MIXTURE = 8, 40
_EM_STEPS = 15
_LEAST_OVERLAP = 0.003  # of the lighter of two components, below which chains may not cross


def spreads(points: NDArray) -> NDArray:
    """Return the sds. An element that never moved gets one that is just above rounding."""
    return np.maximum(points.std(axis=0), 1e-9 * (1e-9 + np.abs(points).max(axis=0)))


def _log_normal(points: NDArray, centre: NDArray, root: NDArray) -> NDArray:
    white = linalg.solve_triangular(root, (points - centre).T, lower=True, check_finite=False)
    return -np.einsum("in,in->n", white, white) / 2 - np.log(np.diag(root)).sum()


def covariance_root(points: NDArray) -> NDArray:
    """Shrink the correlations by as much as serves best from one half of the rows to the other."""
    scales = spreads(points)
    standard = (points - points.mean(axis=0)) / scales
    first, second = np.array_split(standard, 2)

    def root(products: NDArray, shrinkage: float) -> NDArray:
        return np.linalg.cholesky((1 - shrinkage) * products + shrinkage * np.eye(len(products)))

    early = first.T @ first / len(first)
    best = max(_SHRINKAGES, key=lambda x: _log_normal(second, 0 * scales, root(early, x)).sum())
    return scales[:, None] * root(standard.T @ standard / len(standard), best)


class _Fit:
    """One step of EM from `shares`, as (point, component), for points of unit spread."""

    def __init__(self, points: NDArray, shares: NDArray) -> None:
        self.counts, size = shares.sum(axis=0) + 1e-9, points.shape[1]
        self.centres = shares.T @ points / self.counts[:, None]
        gaps = [points - centre for centre in self.centres]
        sums = np.array([gap.T * own @ gap for gap, own in zip(gaps, shares.T, strict=True)])
        # A few points' worth of each component's own variances keeps it from collapsing.
        variances = np.diagonal(sums, axis1=1, axis2=2) / self.counts[:, None] + 1e-10
        sums += (
            np.eye(size)
            * variances[:, None]
            * np.minimum(1, (size / self.counts[:, None, None]) ** 2 * 10)
        )
        self.roots = np.linalg.cholesky(sums / self.counts[:, None, None])
        logs = self.log_parts(points)
        self.shares = np.exp(logs - log_sum_exp(logs)[:, None])

    def log_parts(self, points: NDArray) -> NDArray:
        parts = zip(self.centres, self.roots, strict=True)
        return np.column_stack([_log_normal(points, *x) for x in parts]) + np.log(self.counts)


def _splits(points: NDArray, fit: _Fit) -> list[NDArray]:
    """Halve each component, across its longest axis and across that of the least kurtosis."""
    found = []
    for number, (centre, root) in enumerate(zip(fit.centres, fit.roots, strict=True)):
        own, white = fit.shares[:, number], np.linalg.solve(root, (points - centre).T).T
        longest = (points - centre) @ np.linalg.svd(root)[0][:, 0]
        flattest = white @ np.linalg.eigh(white.T * (own * (white**2).sum(axis=1)) @ white)[1]
        for side in (longest > 0, flattest[:, 0] > 0, flattest[:, -1] > 0):
            found.append(
                np.column_stack([np.delete(fit.shares, number, 1), own * side, own * ~side])
            )
    return found


def _converged(points: NDArray, shares: NDArray, n_steps: int) -> _Fit:
    for _ in range(n_steps):
        shares = (fit := _Fit(points, shares)).shares
    return fit


def _mixture_fit(points: NDArray, chains: NDArray) -> _Fit:
    """Add components while that pays, by Schwarz's criterion. Chains may each have their mode."""
    count, size = points.shape
    price = np.log(count) * (size + 1) * (size + 2) / 2

    def score(fit: _Fit) -> float:
        is_sound = fit.counts.min() > size + 2
        total = log_sum_exp(fit.log_parts(points)).sum() - price * len(fit.counts)
        return total if is_sound else -np.inf

    best = _Fit(points, np.ones((count, 1)))
    starts = [
        np.column_stack([chains == x, chains != x]) for x in np.unique(chains)[:_MOST_COMPONENTS]
    ]
    while len(best.counts) < _MOST_COMPONENTS:
        tried = [_converged(points, x.astype(float), 3) for x in _splits(points, best) + starts]
        fit, starts = _converged(points, max(tried, key=score).shares, _EM_STEPS), []
        if not score(fit) > score(best):
            break
        best = fit
    return best


def separated_mixtures(points: NDArray, chains: NDArray) -> list[Mixture]:
    """Return a mixture for each group of the points that lies apart from the rest."""
    centre, scales = points.mean(axis=0), spreads(points)
    if points.shape[1] <= _LARGEST_MIXTURE:
        fit = _mixture_fit((points - centre) / scales, chains)
    if points.shape[1] > _LARGEST_MIXTURE or len(fit.counts) == 1:
        flow = Flow(centre, covariance_root(points).T)
        return [Mixture((Mode(flow, flow, 0.0),))]
    flows = [
        Flow(centre + x * scales, y.T * scales) for x, y in zip(fit.centres, fit.roots, strict=True)
    ]
    modes = [Mode(x, x, np.log(count)) for x, count in zip(flows, fit.counts, strict=True)]
    overlaps = fit.shares.T @ fit.shares / np.minimum.outer(fit.counts, fit.counts)
    n_groups, groups = connected_components(overlaps > _LEAST_OVERLAP, directed=False)
    members = ([modes[n] for n in np.flatnonzero(groups == x)] for x in range(n_groups))
    return [Mixture(tuple(own), power=1.0) for own in members]
