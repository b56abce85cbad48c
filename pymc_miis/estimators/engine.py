"""Apply a method to quantities, a slice of their elements at a time."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from pymc_miis.estimators import guard
from pymc_miis.estimators.conditional import BlockMean, varies
from pymc_miis.estimators.doubts import Doubts
from pymc_miis.estimators.errors import chain_statistics, rounding_error, variance_of_mean
from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.regression import time_last
from pymc_miis.estimators.shared import SharedControls
from pymc_miis.record.format import ENUMERATED
from pymc_miis.record.reader import Record

METHODS, COEFFICIENTS = ("mc", "rb", "cv"), ("regression", "obm")
MANY_ELEMENTS = 64
_SLICE_VALUES = 130_000  # so that a slice's series stay in the cache


_thread_pools = functools.cache(ThreadpoolController)


@dataclass
class Estimate:
    """Flat arrays, with an entry for each element of a quantity."""

    mean: NDArray
    variance_of_mean: NDArray
    plain_variance_of_mean: NDArray
    r_hat: NDArray
    variance: NDArray
    plain_widening: NDArray
    shared: NDArray
    own: NDArray

    @property
    def ess(self) -> NDArray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.variance / self.variance_of_mean


class Estimator:
    def __init__(
        self,
        record: Record,
        method: str,
        coefficients: str = "regression",
        extra: Sequence[Quantity] = (),
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"Unknown method {method!r}. Choose one of {METHODS}.")
        if coefficients not in COEFFICIENTS:
            raise ValueError(f"Unknown coefficients {coefficients!r}. Choose from {COEFFICIENTS}.")
        self._method, self._validated = method, coefficients == "regression"
        self.shared = SharedControls(record, extra) if method == "cv" else None
        self.doubts = Doubts(record)
        self._enumerated = np.array([x.header.proposal in ENUMERATED for x in record.blocks])

    def __call__(self, quantity: Quantity) -> Estimate:
        found = self._estimate(quantity)
        with np.errstate(all="ignore"):
            plain_ess = found.variance / found.plain_variance_of_mean
        frozen = not (found.variance_of_mean.any() or found.variance.any())
        self.doubts.note(quantity, found.mean, plain_ess, found.r_hat, frozen)
        floor = rounding_error(found.mean, found.variance, quantity.flat.dtype) ** 2
        if quantity.flat.dtype.kind in "biu" and not quantity.means:
            # An event that was never seen may still have a chance of three in the number of draws.
            unseen = (1.5 / np.prod(quantity.flat.shape[:2])) ** 2
            floor = np.maximum(floor, unseen - found.variance_of_mean)
        return replace(found, variance_of_mean=found.variance_of_mean + floor)

    def _estimate(self, quantity: Quantity) -> Estimate:
        flat = quantity.flat
        size, width = flat.shape[2], max(8, _SLICE_VALUES // flat[..., :1].size if flat.size else 1)
        parts = []
        for start in range(0, max(size, 1), width):
            # The matrices are small, so more threads would only wait for each other.
            with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
                parts.append(self._slice(quantity, slice(start, start + width)))
        return Estimate(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))

    def _slice(self, quantity: Quantity, columns: slice) -> Estimate:
        flat, means, slopes = quantity.flat, quantity.means, quantity.slopes
        draws = time_last(flat, columns)
        plain, r_hat, variance, widening = chain_statistics(draws)
        own = np.empty((len(draws), len(means), *draws.shape[1:]))
        total, count = np.zeros_like(draws) if self._method == "rb" else 0.0, np.zeros(len(draws))
        for index, mean in enumerate(means):
            weighted = time_last(mean.mean, columns)
            picked = draws if mean.picked is flat else time_last(mean.picked, columns)
            matters = varies(weighted, picked, (1, 2))
            np.subtract(picked, weighted, out=own[:, index])
            own[~matters, index] = 0.0
            if self._method == "rb":
                series = weighted if mean.direct else draws - own[:, index]
                total, count = total + matters[:, None, None] * series, count + matters
        # Draws that never left one value understate the variance that their particles show.
        if own.size and (rare := guard.is_rare(draws)).any():
            spread = np.abs(own).max(axis=1)
            whole = flat.dtype.kind in "biu"
            variance[rare] = np.maximum(variance, (spread if whole else spread**2).mean((1, 2)))[
                rare
            ]
        choice = guard.Choice(draws, plain, np.empty((len(draws), 0)), np.empty((len(draws), 0)))
        if self._method == "rb":
            counts = count[:, None, None]
            choice.series = np.where(counts > 0, total / counts, draws)
            choice.variance = variance_of_mean(choice.series)
            if "pull" in slopes:
                # For a Gaussian field this is the conditional mean, and for any other unbiased.
                pulled = draws + time_last(slopes["pull"], columns)
                better = (found := variance_of_mean(pulled)) < choice.variance
                choice.series[better], choice.variance[better] = pulled[better], found[better]
        elif self.shared is not None and len(draws):
            fits = self.shared.linear if flat.shape[2] > MANY_ELEMENTS else self.shared.regressions
            fits = fits if self._validated else self.shared.batch_means
            own[~np.isfinite(own.sum(axis=(2, 3)))] = 0.0
            broken = ~np.isfinite(draws.sum(axis=(1, 2)))
            finite = np.where(broken[:, None, None], 0.0, draws) if broken.any() else draws
            further = [time_last(x, columns) for x in slopes.values() if self._validated]
            for gradient in (
                self.shared.gradients if quantity.is_function and self._validated else ()
            ):
                further += gradient.tailored(finite, flat.dtype.kind == "b")
            fixed = self._enumerated[[mean.block for mean in means]]
            if not quantity.is_free:
                fixed = fixed | self.shared.lopsided(own)
            choice = guard.choose(
                finite, own, plain, fits, len(self.shared.labels), self._validated, further, fixed
            )
            choice.series[broken], choice.variance[broken] = draws[broken], np.nan
        mean_of_series = choice.series.mean(axis=(1, 2))
        if flat.dtype.kind == "b":
            mean_of_series = np.clip(mean_of_series, 0, 1)
        parts = (choice.variance, plain, r_hat, variance, widening, choice.shared, choice.own)
        return Estimate(mean_of_series, *parts)

    def standard_deviation(self, quantity: Quantity, estimate: Estimate) -> NDArray:
        """Estimate the mean of squared deviations by the same method."""
        flat, centre = quantity.flat, estimate.mean
        if self._method == "mc":
            return flat.std(axis=(0, 1), ddof=min(1, flat[..., :1].size - 1))
        direct = [mean for mean in quantity.means if mean.direct and mean.variance is not None]
        if flat.shape[2] > MANY_ELEMENTS:
            # For a large variable, the Rao-Blackwell step is most of the gain at a tenth the cost.
            source = direct[0].mean if direct else flat
            deviations = source - centre
            spread = np.einsum("cde,cde->e", deviations, deviations) / flat[..., 0].size
            return np.sqrt(spread + (np.mean(direct[0].variance, axis=(0, 1)) if direct else 0))  # type: ignore[arg-type]
        means = [
            BlockMean(
                x.block, (x.mean - centre) ** 2 + x.variance, (x.picked - centre) ** 2, x.direct
            )
            for x in quantity.means
        ]
        squares = Quantity(
            quantity.name, xr.DataArray((flat - centre) ** 2), means, is_function=True
        )
        found = self._estimate(squares).mean
        return np.sqrt(np.where(found >= 0, found, estimate.variance))
