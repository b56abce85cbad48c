"""Choose, for each quantity, between corrected series and a safe one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.errors import variance_of_mean
from pymc_miis.estimators.regression import Corrected

# A candidate must beat the one in hand clearly, or noise in the variances would choose.
_MARGIN, _CAUTION = 0.8, 6.0
_FEWEST_EVENTS = 40


class Fit(Protocol):
    def correct(self, draws: NDArray, own: NDArray) -> Corrected: ...


@dataclass
class Choice:
    series: NDArray  # (quantity, chain, draw); a fit that needs a lag repeats its mean first
    variance: NDArray
    shared: NDArray
    own: NDArray


def is_rare(draws: NDArray) -> NDArray:
    """Flag series that sit at one value nearly always, and so cannot judge their own error."""
    flat = draws.reshape(len(draws), -1)
    usual = np.median(flat[:, :: max(1, flat.shape[1] // 16)], axis=1)
    return np.count_nonzero(flat != usual[:, None], axis=1) < min(_FEWEST_EVENTS, flat.shape[1] / 4)


def choose(
    draws: NDArray,
    own: NDArray,
    plain_variance: NDArray,
    fits: Sequence[Fit],
    n_shared: int,
    validated: bool = True,
    slopes: Sequence[NDArray] = (),
    whole: NDArray | bool = False,
) -> Choice:
    """Return the series with the least variance among those that stay in the quantity's range.

    The safe series is the Rao-Blackwell one: `draws` less the mean of the own controls that vary.
    Unless the fits are `validated` on other draws, their variances cannot be compared with it, and
    they are always taken. `slopes` are more own controls, for the fits alone. Own controls that
    are flagged as `whole` are subtracted, and not fitted.
    """
    varies = own.any(axis=(2, 3))
    shares = varies / np.maximum(varies.sum(axis=1, keepdims=True), 1)
    safe = draws - np.einsum("qk,qkct->qct", shares, own) if own.size else draws.copy()
    variance = variance_of_mean(safe) if own.size else plain_variance.copy()
    rare = is_rare(draws)
    plain = (plain_variance < _MARGIN * variance) & ~rare
    safe[plain], variance[plain], shares[plain] = draws[plain], plain_variance[plain], 0.0
    best = Choice(safe, variance, np.zeros((len(draws), n_shared)), shares)
    fixed = np.where(rare[:, None], shares, varies & whole)
    if fixed.any():
        # A fit would learn to cancel what the particles know of states that the draws seldom visit.
        draws = draws - np.einsum("qk,qkct->qct", fixed, own)
        own = own * (fixed == 0)[..., None, None]
    low = np.minimum(draws.min(axis=(1, 2)), safe.mean(axis=(1, 2)))
    high = np.maximum(draws.max(axis=(1, 2)), safe.mean(axis=(1, 2)))
    usable = ~is_rare(draws) if rare.any() else ~rare
    # The fewer independent draws there are, the more a fit can look good by chance.
    ess = np.minimum(draws.var(axis=(1, 2)) / plain_variance, draws[0].size)
    ceiling = best.variance * np.exp(-_CAUTION / np.sqrt(ess))
    own = np.concatenate([own, *(x[:, None] for x in slopes)], axis=1) if slopes else own
    for fit in fits:
        found = fit.correct(draws, own)
        found.own = found.own[:, : fixed.shape[1]]
        mean = found.series.mean(axis=(1, 2))
        variance = variance_of_mean(found.series) * found.inflation
        better = (mean >= low) & (mean <= high) & usable
        if validated:
            better &= variance < np.minimum(_MARGIN * best.variance, ceiling)
        lag = draws.shape[2] - found.series.shape[2]
        best.series[better, :, lag:] = found.series[better]
        best.series[better, :, :lag] = mean[better, None, None]
        best.variance[better], best.own[better] = variance[better], (found.own + fixed)[better]
        best.shared[better] = found.shared[better]
    return best
