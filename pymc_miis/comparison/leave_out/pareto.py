"""Pareto smoothed importance sampling (Vehtari et al., 2024), on ratios that arrive in pieces.

ArviZ needs all draws of all rows at once, and loops over the rows. Only the tail is kept here.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_UNITS_AT_ONCE = 256
_FLAT = 0.8  # the mean ratio over the highest


def good_k(n_draws: int) -> float:
    return min(1 - 1 / np.log10(n_draws), 0.7)


class Ratios:
    """Of `n_units`, each at `n_draws` draws whose effective share is `efficiency`."""

    def __init__(self, n_units: int, n_draws: int, efficiency: float) -> None:
        self._n_draws = n_draws
        self._n_kept = 1 + int(min(n_draws / 5, 3 * np.sqrt(n_draws / efficiency)))
        self._held, self._n_held = np.empty((n_units, self._n_kept * 3 // 2)), 0
        self._log_rest = np.full(n_units, -np.inf)

    def add(self, log_ratios: NDArray) -> None:
        """Take an array (unit, draw)."""
        while log_ratios.size:
            new, log_ratios = np.hsplit(log_ratios, [self._held.shape[1] - self._n_held])
            self._held[:, self._n_held : self._n_held + new.shape[1]] = new
            self._n_held += new.shape[1]
            if self._n_held == self._held.shape[1]:
                self._keep_the_tail()

    def _keep_the_tail(self) -> None:
        if (n_dropped := self._n_held - self._n_kept) <= 0:
            return
        for first in range(0, len(self._held), _UNITS_AT_ONCE):
            own = slice(first, first + _UNITS_AT_ONCE)
            ordered = np.sort(self._held[own, : self._n_held], axis=1)
            highest = ordered[:, n_dropped, None]
            total = np.log(np.exp(ordered[:, :n_dropped] - highest).sum(axis=1)) + highest[:, 0]
            self._log_rest[own] = np.logaddexp(self._log_rest[own], total)
            self._held[own, : self._n_kept] = ordered[:, n_dropped:]
        self._n_held = self._n_kept

    def estimates(self) -> NDArray:
        """Return as rows the log predictive densities, the tails' k, and the likely biases."""
        self._keep_the_tail()
        parts = np.array_split(np.arange(len(self._held)), len(self._held) // _UNITS_AT_ONCE + 1)
        return np.hstack([self._smoothed(x) for x in parts])

    def _smoothed(self, units: NDArray) -> NDArray:
        logs = self._held[units, : self._n_kept]
        highest, count = logs[:, -1], self._n_kept - 1
        cutoff, tail = np.hsplit(np.exp(logs - highest[:, None]), [1])
        shape, scale = _generalised_pareto(tail - cutoff)
        levels = np.log1p(-(np.arange(count) + 0.5) / count)
        smooth = np.minimum(cutoff - scale * levels * special.exprel(-shape * levels), 1.0)
        smooth = np.where(np.isfinite(shape), smooth, tail)
        log_total = np.log(
            np.exp(self._log_rest[units] - highest) + cutoff[:, 0] + smooth.sum(axis=1)
        )
        # Each weight times its likelihood is one, but for those that were smoothed.
        changes = special.logsumexp(np.log(smooth) - logs[:, 1:] + highest[:, None], axis=1)
        log_products = np.logaddexp(np.log(self._n_draws - count), changes)
        # A tail that cannot be fitted is flat, or else it is a few huge ratios.
        unfitted = np.where(cutoff[:, 0] > 0.01, 0.0, np.inf)
        k = np.where(np.isfinite(shape[:, 0]), shape[:, 0], unfitted)
        # The shape ignores the scale, so it can be high where all ratios are nearly equal.
        k[(k > 0.5) & (np.exp(log_total) > _FLAT * self._n_draws)] = 0.0
        # The fitted tail's mean excess over the highest weight is what the draws tend to miss.
        beyond = (scale + shape * (smooth[:, -1:] - cutoff)) / (1 - np.minimum(shape, 0.9))
        bias = np.log1p(np.fmax(beyond[:, 0], 0) / np.exp(log_total) / 2)
        return np.array([log_products - log_total - highest, k, bias])


def _generalised_pareto(excesses: NDArray) -> tuple[NDArray, NDArray]:
    """Return columns of shapes and scales for sorted rows, by Zhang and Stephens's (2009) rule."""
    count = excesses.shape[1]
    quartile, n_points = excesses[:, int(count / 4 + 0.5) - 1, None], 30 + int(np.sqrt(count))
    grid = 1 / excesses[:, -1:] + (1 - np.sqrt(n_points / (np.arange(n_points) + 0.5))) / (
        3 * quartile
    )
    shapes = np.log1p(-grid[..., None] * excesses[:, None]).mean(axis=2)
    weights = special.softmax(count * (np.log(-grid / shapes) - shapes - 1), axis=1)
    best = (grid * weights).sum(axis=1, keepdims=True)
    shape = np.log1p(-best * excesses).mean(axis=1, keepdims=True)
    # The prior on the shape is worth ten points at a half.
    return (count * shape + 5) / (count + 10), -shape / best
