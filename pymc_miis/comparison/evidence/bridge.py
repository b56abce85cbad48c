"""The optimal bridge between two samples of log ratios, and its error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from pymc_miis.estimators.errors import plain_ess, variance_of_mean

LEAST_OVERLAP = 25.0  # effective points, below which an error cannot be told from the sample


class Bridge(NamedTuple):
    """`gap` is how much higher the log ratios are at the draws than at the fit's points."""

    log_mass: float
    error: float
    overlap: float
    gap: float


def _relative_variance(logs: NDArray) -> float:
    """Of the mean of independent rows. Dividing by three fewer allows for a Student t's spread."""
    means = special.softmax(logs).sum(axis=1) * len(logs)
    return means.var() / (len(means) - 3)


def bridge(of_draws: NDArray, of_fit: NDArray) -> Bridge:
    """Estimate the log of the mass.

    `of_draws` is (chain, draw), with NaN for draws that are left out. The rows of `of_fit` are
    independent.
    """
    is_used = np.isfinite(of_draws)
    drawn = of_draws[is_used]
    if not np.isfinite(of_fit).any():
        return Bridge(float(np.median(drawn)) if drawn.size else -np.inf, np.inf, 0.0, np.inf)
    if not drawn.size:
        # A mode that the chains have left is weighed by plain importance sampling.
        log_mass = special.logsumexp(of_fit) - np.log(of_fit.size)
        n_effective = 1 / (special.softmax(of_fit) ** 2).sum()
        return Bridge(log_mass, np.sqrt(_relative_variance(of_fit)), n_effective, 0.0)
    ranks = np.where(is_used, np.clip(of_draws, *np.quantile(drawn, [0.05, 0.95])), drawn.mean())
    n_effective = min(np.nan_to_num(plain_ess(ranks[None])[0]) * is_used.mean() + 1, drawn.size)
    odds = np.log(n_effective / of_fit.size)

    def terms(log_mass: float) -> tuple[NDArray, NDArray]:
        """Return the log chance that each point is from the other sample."""
        middle = log_mass - odds
        return special.log_expit(middle - drawn), special.log_expit(of_fit - middle)

    def excess(log_mass: float) -> float:
        from_draws, from_fit = map(special.logsumexp, terms(log_mass))
        return from_fit - from_draws + np.log(drawn.size / n_effective)

    ends = np.quantile(drawn, 0.5), of_fit.max()
    reach = 10 + abs(odds)
    low, high = min(ends) - reach, max(drawn.max(), ends[1]) + reach
    while excess(low) < 0:
        low -= high - low
    log_mass = optimize.brentq(excess, low, high, xtol=1e-9)
    from_draws, from_fit = terms(log_mass)
    series = np.zeros(of_draws.shape)
    series[is_used] = (special.softmax(from_draws) * drawn.size - 1) / is_used.mean()
    # Frühwirth-Schnatter's (2004) error, with the chains' autocorrelation.
    error = np.sqrt(np.nan_to_num(variance_of_mean(series[None])[0]) + _relative_variance(from_fit))
    overlap = float(np.exp(special.logsumexp(from_fit)))
    gap = float(np.median(drawn) - np.median(of_fit[np.isfinite(of_fit)]))
    if overlap < LEAST_OVERLAP / 10:
        # The answer lies between the two samples (Grosse et al., 2015), and no more is known.
        error = max(error, abs(gap) / 4)
    return Bridge(log_mass, float(error), overlap, gap)
