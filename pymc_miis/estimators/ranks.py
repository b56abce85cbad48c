"""What needs the draws in order: the rank-normalised R-hat, the tail ESS, and quantiles.

Series have the axes (quantity, chain, draw). The statistics are those of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), as in ArviZ, but compiled: a summary may have thousands of rows.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_miis.estimators.errors import plain_ess
from pymc_miis.native.calls import compiled


@compiled
def _r_hat_of_ranks(values: NDArray, chains: NDArray, scores: NDArray, n_chains: int) -> float:
    """`values` are in order. Ties share the score of their mean rank, which may be a half."""
    totals, squares, first = np.zeros(n_chains), 0.0, 0
    while first < len(values):
        last = first
        while last + 1 < len(values) and values[last + 1] == values[first]:
            last += 1
        for place in range(first, last + 1):
            totals[chains[place]] += scores[first + last]
        squares += (last + 1 - first) * scores[first + last] ** 2
        first = last + 1
    length = len(values) // n_chains
    within = (squares - (totals**2).sum() / length) / (n_chains * (length - 1))
    between = (totals / length).var() * n_chains / (n_chains - 1)
    if values[0] == values[-1] or values[-1] != values[-1]:
        return np.nan
    return np.sqrt((length - 1) / length + between / within) if within > 1e-12 else np.inf


@compiled
def _r_hats(flat: NDArray, orders: NDArray, scores: NDArray, n_chains: int) -> NDArray:
    found, size = np.empty(len(flat)), flat.shape[1]
    folded, folded_chains = np.empty(size), np.empty(size, np.int64)
    for row in range(len(flat)):
        values, chains = flat[row][orders[row]], orders[row] // (size // n_chains)
        below, above = size // 2 - 1, size // 2
        middle = (values[below] + values[above]) / 2
        # The distances from the median come in order from merging the two halves.
        for place in range(size):
            if above == size or (below >= 0 and middle - values[below] < values[above] - middle):
                source, below = below, below - 1
            else:
                source, above = above, above + 1
            folded[place], folded_chains[place] = abs(values[source] - middle), chains[source]
        bulk = _r_hat_of_ranks(values, chains, scores, n_chains)
        tail = _r_hat_of_ranks(folded, folded_chains, scores, n_chains)
        found[row] = tail if tail > bulk else bulk
    return found


def rank_r_hat(series: NDArray) -> NDArray:
    count, n_chains, half = *series.shape[:2], series.shape[2] // 2
    if half < 2:
        return np.full(count, np.nan)
    size = 2 * n_chains * half
    flat = np.concatenate([series[..., :half], series[..., -half:]], axis=1).reshape(count, size)
    scores = ndtri((1 + np.arange(2 * size - 1) / 2 - 3 / 8) / (size + 1 / 4))
    return _r_hats(flat, np.argsort(flat, axis=1), scores, 2 * n_chains)


def of_sorted(ordered: NDArray, levels: NDArray, whole: bool = False) -> NDArray:
    """Return quantiles (quantity, level) of sorted rows. `whole` keeps to the values they hold."""
    size = ordered.shape[1]
    places = np.clip(np.ceil(levels * size) - 1, 0, None) if whole else levels * (size - 1)
    low, high = (ordered[:, x(places).astype(int)] for x in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (high - low) * (places % 1))


def _tails() -> NDArray:
    """Return the levels of the quantiles behind ``ess_tail`` in the installed ArviZ's summary."""
    import arviz

    if arviz.__version__.startswith("0."):
        return np.array([0.05, 0.95])
    # It follows this setting, and not the `ci_prob` that its summary is given.
    probability = arviz.rcParams["stats.ci_prob"]
    return np.array([1 - probability, probability])


def tail_ess(series: NDArray, ordered: NDArray) -> NDArray:
    """Return the smaller ESS of two quantiles, one in each tail."""
    edges = of_sorted(ordered, _tails()).T
    return np.minimum(*(plain_ess(1.0 * (series <= edge[:, None, None])) for edge in edges))


@compiled
def _within(values: NDArray, weights: NDArray, low: float, high: float, level: float) -> float:
    """Return a weighted quantile of (draw, particle), or NaN if it lies outside (low, high]."""
    kept, shares = np.empty(values.size), np.empty(values.size)
    count, passed, total = 0, 0.0, 0.0
    for draw in range(len(values)):
        for n in range(values.shape[1]):
            value, weight = values[draw, n], weights[draw, n]
            kept[count], shares[count] = value, weight
            count += (value > low) & (value <= high) & (weight > 0)
            passed += weight if value <= low else 0.0
            total += weight
    if passed < level * total:
        for place in np.argsort(kept[:count]):
            passed += shares[place]
            if passed >= level * total * (1 - 1e-12):
                return kept[place]
    return np.nan


def of_particles(
    values: NDArray, weights: NDArray, groups: NDArray, ordered: NDArray, levels: NDArray
) -> NDArray:
    """Return quantiles of particles (draw, quantity, particle), with weights by group.

    Only the particles near a quantile of the sorted draws are sorted, which is far quicker.
    """
    margins = 4 * np.sqrt(levels * (1 - levels) / ordered.shape[1])
    lows, highs = (of_sorted(ordered, np.clip(levels + x, 0, 1)) for x in (-margins, margins))
    found = np.empty(lows.shape)
    for row, group in enumerate(groups):
        own = np.array(values[:, row], float), np.array(weights[:, group], float)
        for column, level in enumerate(levels):
            near = _within(*own, lows[row, column], highs[row, column], level)
            found[row, column] = _within(*own, -np.inf, np.inf, level) if np.isnan(near) else near
    return found
