"""The Monte Carlo variance of a mean. Series have the axes (quantity, chain, draw)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.calls import compiled

_LONGEST_SERIES, _COARSE_BATCHES = 4096, 96


@compiled
def _geyer(series: NDArray, batch: int) -> NDArray:
    """Return the fields of `ChainStatistics` as rows, from means of batches.

    This is Geyer's initial monotone sequence on split chains. Autocorrelations are taken around
    the overall mean, so chains or halves that disagree lengthen the sum.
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
            result[3, quantity] = (cubes / within) ** 2 / within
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
    r_hat: NDArray  # of split chains
    variance: NDArray
    skewness: NDArray  # the mean's, squared: 0 for a normal series, and 1 if one event decides


def chain_statistics(series: NDArray) -> ChainStatistics:
    series = np.ascontiguousarray(series)
    batch = -(-series.shape[2] // _LONGEST_SERIES)
    error, r_hat, variance, skewness = _geyer(series, batch)
    if batch > 1:
        variance = series.var(axis=(1, 2))
        halves = series[..., : series.shape[2] // 2 * 2].reshape(
            len(series), 2 * series.shape[1], -1
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            r_hat = np.sqrt(variance / halves.var(axis=2).mean(axis=1))
    # Variance reduction can leave a slow drift under much noise, where a sum of autocorrelations
    # stops too soon. Long batches bring it out.
    coarse = min(series.shape[1] * series.shape[2] // _COARSE_BATCHES, series.shape[2] // 8)
    if coarse > batch:
        batched = ChainStatistics(*_geyer(series, coarse))
        error, skewness = np.fmax(error, 0.9 * batched.variance_of_mean), batched.skewness
    # A skewed series that runs low also looks steadier than it is. This is about twice Edgeworth's
    # correction of a 95% interval, because a sample understates its skewness too.
    return ChainStatistics(error * (1 + 2 * skewness) ** 2, r_hat, variance, skewness)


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
