"""Choose, for each quantity, between corrected series and a safe one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.errors import variance_of_mean
from pymc_miis.estimators.regression import Corrected
from pymc_miis.estimators.unseen import least_variance

# A candidate must beat the one in hand clearly, or noise in the variances would choose.
_MARGIN, _CAUTION = 0.8, 6.0
_FEWEST_EVENTS = 40
_WIDEST_GAP = 5.0  # in errors, between two estimates of one mean


class Corrector(Protocol):
    def correct(self, draws: NDArray, own: NDArray) -> Corrected: ...


@dataclass
class Evidence:
    """What the run holds on some quantities. Series have the axes (quantity, chain, draw).

    Attributes
    ----------
    plain_variance
        The variance of the mean of `draws`.
    own
        For each block, the picked particle less the weighted mean: (quantity, block, chain, draw).
    beyond
        For each block, what its particles outside the draws' range add to the mean.
    n_particles
        For each block, how many points an update sees. It is infinite for an enumeration.
    is_gaussian
        Whether the graph proves that nothing lies unseen.
    """

    draws: NDArray
    plain_variance: NDArray
    own: NDArray
    beyond: NDArray
    n_particles: NDArray
    is_gaussian: bool = False

    @property
    def varies(self) -> NDArray:
        return self.own.any(axis=(2, 3))

    @property
    def ess(self) -> NDArray:
        return np.fmin(self.draws.var(axis=(1, 2)) / self.plain_variance, self.draws[:1].size)

    def floor_of_particles(self) -> NDArray:
        """Return the least variance of a Rao-Blackwell estimate."""
        fewest = np.where(self.varies, self.n_particles, np.inf).min(axis=1, initial=np.inf)
        floor = least_variance(self.draws.var(axis=(1, 2)), self.draws[:1].size * fewest)
        return floor * (not self.is_gaussian)

    def floor_of_fit(self, fitted: NDArray, subtracted: NDArray | bool = False) -> NDArray:
        """Return the least variance of a fit to `fitted`: the draws less `subtracted` controls."""
        # A fit may cancel what the particles know of places where no draw has been.
        cancelled = np.where(subtracted, 0.0, self.beyond).max(axis=1, initial=0.0)
        floor = least_variance(fitted.var(axis=(1, 2)), self.ess) + cancelled**2
        return np.maximum(floor * (not self.is_gaussian), self.floor_of_particles())


@dataclass
class Choice:
    mean: NDArray
    variance: NDArray
    shared: NDArray
    own: NDArray
    is_disputed: NDArray  # whether a candidate was turned down for its gap to the safe mean

    @classmethod
    def of_series(cls, series: NDArray, variance: NDArray, n_shared: int = 0) -> "Choice":
        count = len(series)
        shared, own = np.zeros((count, n_shared)), np.zeros((count, 0))
        return cls(series.mean(axis=(1, 2)), variance.copy(), shared, own, np.zeros(count, bool))


def is_rare(draws: NDArray) -> NDArray:
    """Flag series that sit at one value nearly always, and so cannot judge their own error."""
    flat = draws.reshape(len(draws), -1)
    usual = np.median(flat[:, :: max(1, flat.shape[1] // 16)], axis=1)
    return np.count_nonzero(flat != usual[:, None], axis=1) < min(_FEWEST_EVENTS, flat.shape[1] / 4)


def _disputes(safe: Choice, mean: NDArray, variance: NDArray) -> NDArray:
    is_far = (mean - safe.mean) ** 2 > _WIDEST_GAP**2 * (safe.variance + variance)
    # Where most elements are far, the others agree only for want of precision.
    return is_far | (is_far.mean() > 0.5)


def rao_blackwell(evidence: Evidence, series: NDArray, shifts: Sequence[NDArray]) -> Choice:
    """Return the weighted means `series`, unless the draws plus one of `shifts` do better.

    A field's pull is such a shift: for a Gaussian field it gives the conditional mean.
    """
    variance = variance_of_mean(series) + evidence.floor_of_particles()
    safe, best = (Choice.of_series(series, variance) for _ in range(2))
    for shift in shifts:
        shifted = evidence.draws + shift
        mean = shifted.mean(axis=(1, 2))
        variance = variance_of_mean(shifted) + evidence.floor_of_fit(evidence.draws)
        disputed = _disputes(safe, mean, variance)
        best.is_disputed |= disputed & (variance < best.variance)
        better = (variance < best.variance) & ~disputed
        best.mean[better], best.variance[better] = mean[better], variance[better]
    return best


def _safe_choice(evidence: Evidence, rare: NDArray, n_shared: int) -> Choice:
    """Return the draws less the mean of the own controls that vary, or the draws if better."""
    draws, own, varies = evidence.draws, evidence.own, evidence.varies
    shares = varies / np.maximum(varies.sum(axis=1, keepdims=True), 1)
    safe = Choice.of_series(draws, evidence.plain_variance, n_shared)
    safe.own = shares
    if own.size:
        series = draws - np.einsum("qk,qkct->qct", shares, own)
        variance = variance_of_mean(series) + evidence.floor_of_particles()
        weighted = ~(evidence.plain_variance < _MARGIN * variance) | rare
        safe.mean[weighted] = series[weighted].mean(axis=(1, 2))
        safe.variance[weighted], safe.own[~weighted] = variance[weighted], 0.0
    return safe


def control_variates(
    evidence: Evidence,
    fits: Sequence[Corrector],
    n_shared: int,
    validated: bool = True,
    further: Sequence[NDArray] = (),
    whole: NDArray | bool = False,
) -> Choice:
    """Return the fit with the least variance among those that agree with the safe estimate.

    Unless the fits are `validated` on other draws, their variances cannot be compared with the safe
    one's, and they are always taken. `further` are more own controls, for the fits alone. Own
    controls that are flagged as `whole` are subtracted, and not fitted.
    """
    draws, own, rare = evidence.draws, evidence.own, is_rare(evidence.draws)
    safe = _safe_choice(evidence, rare, n_shared)
    best = Choice(*map(np.copy, vars(safe).values()))
    fixed = np.where(rare[:, None], safe.own, evidence.varies & whole)
    if fixed.any():
        # A fit would learn to cancel what the particles know of states that the draws seldom visit.
        draws = draws - np.einsum("qk,qkct->qct", fixed, own)
        own = own * (fixed == 0)[..., None, None]
    low = np.minimum(draws.min(axis=(1, 2)), safe.mean)
    high = np.maximum(draws.max(axis=(1, 2)), safe.mean)
    usable = ~is_rare(draws) if rare.any() else ~rare
    # The fewer independent draws there are, the more a fit can look good by chance.
    ess = np.minimum(draws.var(axis=(1, 2)) / evidence.plain_variance, draws[0].size)
    ceiling = safe.variance * np.exp(-_CAUTION / np.sqrt(ess))
    floor = evidence.floor_of_fit(draws, fixed > 0)
    own = np.concatenate([own, *(x[:, None] for x in further)], axis=1) if further else own
    seen = safe.variance.copy()  # of the best series, without the floor
    for fit in fits:
        found = fit.correct(draws, own)
        mean = found.series.mean(axis=(1, 2))
        variance = variance_of_mean(found.series) * found.inflation
        better = (mean >= low) & (mean <= high) & usable
        if validated:
            better &= (variance < _MARGIN * seen) & (variance + floor < ceiling)
            disputed = better & _disputes(safe, mean, variance + floor)
            best.is_disputed |= disputed
            better &= ~disputed
        best.mean[better], seen[better] = mean[better], variance[better]
        best.variance[better] = (variance + floor)[better]
        best.own[better] = (found.own[:, : fixed.shape[1]] + fixed)[better]
        best.shared[better] = found.shared[better]
    return best
