"""The Monte Carlo variance of a mean. Series have the axes (quantity, chain, draw)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from pymc_miis.native.calls import compiled

_LONGEST_SERIES, _COARSE_BATCHES = 4096, 96
# These were fitted to runs of the calibration study's targets, on other seeds than it reports.
_UNSEEN, _MOST_WIDENING = 4.0, 1.6
_CHANCE_OF_DISAGREEMENT = 0.1  # that healthy chains widen an error


@compiled
def _geyer(series: NDArray, batch: int) -> NDArray:
    """Return as rows the mean's variance, R-hat, the variance and the mean's skewness, by batches.

    This is Geyer's initial monotone sequence on split chains. Autocorrelations are taken around
    the overall mean, so chains or halves that disagree lengthen the sum. The skewness has no sign,
    and is 0 for a normal series and 1 if one event decides.
    """
    n_quantities, n_chains, n_draws = series.shape
    length, parts = n_draws // batch // 2, 2 * n_chains
    result = np.full((4, n_quantities), np.nan)
    result[3] = 0.0
    centred, means = np.empty((parts, length)), np.empty(parts)
    for quantity in range(n_quantities if length >= 2 else 0):
        origin, within, cubes = series[quantity, 0, 0], 0.0, 0.0
        for part in range(parts):
            start = n_draws - (2 - part % 2) * length * batch
            line, values, mean = centred[part], series[quantity, part // 2, start:], 0.0
            if batch == 1:
                for t in range(length):
                    line[t] = values[t] - origin
            for t in range(length if batch > 1 else 0):
                total = 0.0
                for inner in range(batch):
                    total += values[t * batch + inner] - origin
                line[t] = total / batch
            for t in range(length):
                mean += line[t] / length
            for t in range(length):
                line[t] -= mean
                within += line[t] * line[t]
                cubes += line[t] * line[t] * line[t]
            means[part] = mean
        if 1e-200 < within < 1e200:
            result[3, quantity] = abs(cubes / within) / np.sqrt(within)
        between = means.var() * parts / (parts - 1)
        variance = within / (parts * length) + between
        within /= parts * (length - 1)
        if not variance > 0:
            result[0, quantity] = result[2, quantity] = variance
            continue
        time, bound = -1.0, np.inf
        for lag in range(0, length - 1, 2):
            products = 0.0
            for part in range(parts):
                line, later = centred[part], centred[part, lag:]
                for t in range(length - lag - 1):
                    products += line[t] * (later[t] + later[t + 1])
                products += line[length - lag - 1] * line[length - 1]
            pair = 2 - (2 * within - products / (parts * length)) / variance
            if pair <= 0:
                break
            bound = min(bound, pair)
            time += 2 * bound
        time = max(time, 1 / np.log10(max(parts * length, 10)))
        result[0, quantity] = variance * time / (parts * length)
        result[1, quantity], result[2, quantity] = np.sqrt(variance / within), variance
    return result


class ChainStatistics(NamedTuple):
    variance_of_mean: NDArray
    from_autocorrelation: NDArray  # the same, without the chains' disagreement
    r_hat: NDArray  # of split chains
    variance: NDArray
    widening: NDArray  # the factor in `variance_of_mean` that allows for skewness


def _widening(series: NDArray, of_draws: NDArray, of_batches: NDArray, count: int) -> NDArray:
    """Return the factor on a standard error, from its mean's skewness as judged in two ways.

    A skewed series that runs low also looks steadier than it is, which the first term corrects as
    Edgeworth's expansion does. The second is for the larger excursions that the run has not seen.
    It is capped, since the runs that look most skewed are the ones that did see them.
    """
    excess = of_batches - 2 * np.sqrt(6) / count  # twice the noise in `count` normal batches
    # The draws of an event cannot be larger than those seen. Only their runs can be longer.
    rows = np.flatnonzero(excess > 0)
    low, high = (f(series[rows], axis=(1, 2), keepdims=True) for f in (np.min, np.max))
    events = rows[((series[rows] == low) | (series[rows] == high)).all(axis=(1, 2))]
    excess[events] -= of_draws[events]
    return np.minimum(1 + 2 * of_batches**2 + _UNSEEN * np.maximum(excess, 0), _MOST_WIDENING)


def chain_statistics(series: NDArray) -> ChainStatistics:
    series = np.ascontiguousarray(series)
    _, n_chains, n_draws = series.shape
    batch = -(-n_draws // _LONGEST_SERIES)
    error, r_hat, variance, skewness = _geyer(series, batch)
    if batch > 1:
        variance = series.var(axis=(1, 2))
        halves = series[..., : n_draws // 2 * 2].reshape(len(series), 2 * n_chains, -1)
        with np.errstate(invalid="ignore", divide="ignore"):
            r_hat = np.sqrt(variance / halves.var(axis=2).mean(axis=1))
    # Variance reduction can leave a slow drift under much noise, where a sum of autocorrelations
    # stops too soon. Long batches bring it out, but are noisy, so they must be clearly larger.
    coarse = max(batch, min(n_chains * n_draws // _COARSE_BATCHES, n_draws // 8))
    batched, _, _, of_batches = _geyer(series, coarse)
    error = np.fmax(error, batched - 0.7 * error)
    factor = _widening(series, skewness, of_batches, n_chains * max(n_draws // coarse, 1))
    within = error * factor**2
    return ChainStatistics(_with_disagreement(series, within), within, r_hat, variance, factor**2)


def _with_disagreement(series: NDArray, error: NDArray) -> NDArray:
    """Add what the chains' means differ by beyond chance, as when only some have found a tail."""
    freedom = series.shape[1] - 1
    if not freedom:
        return error
    between = series.mean(axis=2).var(axis=1, ddof=1) / series.shape[1]
    by_chance = chdtri(freedom, _CHANCE_OF_DISAGREEMENT) / freedom * error
    return error + np.fmax(between - by_chance, 0.0)


def variance_of_mean(series: NDArray) -> NDArray:
    return chain_statistics(series).variance_of_mean


def plain_ess(series: NDArray) -> NDArray:
    """Return the ESS by Geyer's rule alone, as ArviZ does. A constant series has all its draws."""
    error, _, variance, _ = _geyer(np.ascontiguousarray(series), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(variance == 0, np.prod(series.shape[1:]), variance / error)


def rounding_error(mean: NDArray, variance: NDArray, dtype: np.dtype) -> NDArray:
    """Return the error that remains when nothing is random: that of the draws and the weights.

    A weight is the exponential of a difference of log densities, which may each be near 1e5.
    """
    precision = np.finfo(dtype if dtype.kind == "f" else np.float64).eps
    return 8 * precision * np.abs(mean) + max(precision, 1e-11) * np.sqrt(np.fmax(variance, 0))
