"""Give integers real values, so that the same fits serve them.

Each integer gets the interval of a standard normal whose mass is about its marginal probability m.
Over that interval the density is the integer's, times the normal's over m. That keeps the integral,
and a Gaussian fit to the real values is then a Gaussian copula.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

_FEW_VALUES = 24  # whose frequencies are trusted
_MARGIN = 8.0  # sds beyond the draws


class Integers:
    """For the `columns` of `points`, which lie between `low` and `high`."""

    def __init__(self, points: NDArray, columns: NDArray, low: NDArray, high: NDArray) -> None:
        self._tables = [(n, *_table(points[:, n], low[n], high[n])) for n in columns]

    def spread(self, points: NDArray, rng: np.random.Generator) -> NDArray:
        reals = points.copy()
        for column, first, edges in self._tables:
            cells = np.clip(points[:, column] - first, 0, len(edges) - 2).astype(int)
            reals[:, column] = special.ndtri(rng.uniform(edges[cells], edges[cells + 1]))
        return reals

    def rounded(self, reals: NDArray) -> tuple[NDArray, NDArray]:
        """Return the points, and the logs of the factors on their densities."""
        points, log_factors = reals.copy(), np.zeros(len(reals))
        for column, first, edges in self._tables:
            own = reals[:, column]
            cells = np.searchsorted(edges[1:-1], special.ndtr(own))
            points[:, column] = first + cells
            log_factors -= own**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.diff(edges)[cells])
        return points, log_factors


def _table(values: NDArray, low: float, high: float) -> tuple[float, NDArray]:
    """Return the first integer, and the cumulative probabilities from there."""
    sd = values.std() + 0.5
    first = max(low, np.floor(values.min() - _MARGIN * sd))
    states = np.arange(first, min(high, values.max() + _MARGIN * sd) + 1)
    smooth = stats.t.pdf(states, 8, values.mean(), sd)
    counts = np.bincount((values - first).astype(int), minlength=len(states))
    masses = smooth / smooth.sum() + (np.count_nonzero(counts) <= _FEW_VALUES) * counts / 4
    return first, np.append(0, np.cumsum(masses)) / masses.sum()
