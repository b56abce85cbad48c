"""Apply a method to quantities, a slice of their elements at a time."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from pymc_miis.estimators import guard
from pymc_miis.estimators.chain_rule import carried_controls
from pymc_miis.estimators.conditional import BlockMean, varies
from pymc_miis.estimators.convergence import ConvergenceWarnings
from pymc_miis.estimators.errors import chain_statistics, rounding_error
from pymc_miis.estimators.gradients import GradientControls
from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.regression import time_last
from pymc_miis.estimators.shared import SharedControls
from pymc_miis.estimators.unseen import unseen_shift
from pymc_miis.record.reader import Record

METHODS, COEFFICIENTS = ("mc", "rb", "cv"), ("regression", "obm")
MANY_ELEMENTS = 64
_SLICE_VALUES = 130_000  # so that a slice's series stay in the cache
_WIDEST_UNAUDITED_GAP = 3.0  # in errors of the estimate without the gradient


_thread_pools = functools.cache(ThreadpoolController)


@dataclass
class Estimate:
    """Flat arrays, with an entry for each element of a quantity."""

    mean: NDArray
    variance_of_mean: NDArray
    shared: NDArray
    own: NDArray
    is_disputed: NDArray  # whether a corrected mean was turned down for being far from the others
    plain_variance_of_mean: NDArray
    r_hat: NDArray
    variance: NDArray
    plain_ess: NDArray
    cautious_ess: NDArray  # the same, less what skewness takes

    @property
    def ess(self) -> NDArray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.variance / self.variance_of_mean


class _Method:
    """One of the three methods, with some gradient controls or with none."""

    def __init__(
        self,
        record: Record,
        name: str,
        validated: bool,
        extra: Sequence[Quantity],
        gradients: Sequence[GradientControls],
    ) -> None:
        self._name, self._validated, self._gradients = name, validated, gradients
        self._record = record
        self.shared = SharedControls(record, extra, gradients) if name == "cv" else None
        headers = [block.header for block in record.blocks]
        self._enumerated = np.array([header.traits.enumerated for header in headers])
        self._n_particles = np.where(self._enumerated, np.inf, [x.n_particles for x in headers])

    def __call__(self, quantity: Quantity) -> Estimate:
        flat = quantity.flat
        size, width = flat.shape[2], max(8, _SLICE_VALUES // flat[..., :1].size if flat.size else 1)
        parts, carried = [], self._carried(quantity)
        for start in range(0, max(size, 1), width):
            # The matrices are small, so more threads would only wait for each other.
            with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
                parts.append(self._slice(quantity, slice(start, start + width), carried))
        return Estimate(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))

    def n_points(self, quantity: Quantity) -> float:
        """Return at how many draws, or particles of them, the run has seen a quantity."""
        counts = [self._n_particles[mean.block] for mean in quantity.means]
        return np.prod(quantity.flat.shape[:2]) * min(counts, default=1)

    def _carried(self, quantity: Quantity) -> list[NDArray]:
        if self.shared is None or not self._validated or quantity.at_values is None:
            return []
        return carried_controls(self._record, self._gradients, quantity.inputs, quantity.at_values)

    def _slice(self, quantity: Quantity, columns: slice, carried: list[NDArray]) -> Estimate:
        draws = time_last(quantity.flat, columns)
        plain, within, r_hat, variance, widening = chain_statistics(draws)
        own, weighted = _own_controls(quantity, draws, columns)
        # Draws that never left one value understate the variance that their particles show.
        if own.size and (rare := guard.is_rare(draws)).any():
            spread = np.abs(own).max(axis=1)
            shown = (spread if quantity.flat.dtype.kind in "biu" else spread**2).mean(axis=(1, 2))
            variance[rare] = np.maximum(variance, shown)[rare]
        cautious_ess = variance / within
        beyond = {block: np.abs(x[0, columns]) for block, x in quantity.beyond.items()}
        plain = plain + np.max([np.zeros(len(draws)), *beyond.values()], axis=0) ** 2
        blocks = [mean.block for mean in quantity.means]
        by_block = np.reshape([beyond.get(x, 0 * plain) for x in blocks], own.shape[1::-1]).T
        evidence = guard.Evidence(
            draws, plain, own, by_block, self._n_particles[blocks], quantity.is_gaussian
        )
        if self._name == "rb" and len(draws):
            shifts = self._shifts(quantity, columns, ["pull"])
            choice = guard.rao_blackwell(evidence, weighted, shifts)
        elif self._name == "cv" and len(draws):
            choice = self._control_variates(quantity, evidence, columns, carried)
        else:
            choice = guard.Choice.of_series(draws, plain)
        if quantity.flat.dtype.kind == "b":
            choice.mean = np.clip(choice.mean, 0, 1)
        chosen = (choice.mean, choice.variance, choice.shared, choice.own, choice.is_disputed)
        return Estimate(*chosen, plain, r_hat, variance, cautious_ess * widening, cautious_ess)

    def _shifts(self, quantity: Quantity, columns: slice, stats: Sequence[str]) -> list[NDArray]:
        """Return series of mean zero, one for each element, that may or may not help."""
        found = [time_last(x.mean, columns) - time_last(x.picked, columns) for x in quantity.hints]
        for gradient in self._gradients:
            parts = gradient.of_variable(quantity.variable) if quantity.variable else ()
            fitting = [x for stat, x in parts if stat in stats and x.shape == quantity.flat.shape]
            found += [time_last(series, columns) for series in fitting]
        return found

    def _control_variates(
        self, quantity: Quantity, evidence: guard.Evidence, columns: slice, carried: list[NDArray]
    ) -> guard.Choice:
        shared, draws = self.shared, evidence.draws
        assert shared is not None
        evidence.own[~np.isfinite(evidence.own.sum(axis=(2, 3)))] = 0.0
        broken = ~np.isfinite(draws.sum(axis=(1, 2)))
        if broken.any():
            evidence.draws = np.where(broken[:, None, None], 0.0, draws)
        fits, further = shared.batch_means if not self._validated else [], []
        if self._validated:
            fits = shared.linear if quantity.flat.shape[2] > MANY_ELEMENTS else shared.regressions
            further = self._shifts(quantity, columns, ["slope", "drift", "pull"])
            further += [time_last(x, columns) for x in carried]
            for stein in shared.steins if quantity.variable is None else ():
                further += stein.tailored(evidence.draws, quantity.flat.dtype.kind == "b")
        whole = self._enumerated[[mean.block for mean in quantity.means]]
        if not quantity.is_free:
            whole = whole | shared.lopsided(evidence.own)
        choice = guard.control_variates(
            evidence, fits, len(shared.labels), self._validated, further, whole
        )
        choice.mean[broken], choice.variance[broken] = draws[broken].mean(axis=(1, 2)), np.nan
        return choice


def _own_controls(quantity: Quantity, draws: NDArray, columns: slice) -> tuple[NDArray, NDArray]:
    """Return each block's picked particle less its weighted mean, and the Rao-Blackwell series."""
    own = np.empty((len(draws), len(quantity.means), *draws.shape[1:]))
    total, count = np.zeros_like(draws), np.zeros((len(draws), 1, 1))
    for index, mean in enumerate(quantity.means):
        weighted = time_last(mean.mean, columns)
        picked = draws if mean.picked is quantity.flat else time_last(mean.picked, columns)
        matters = varies(weighted, picked, (1, 2))[:, None, None]
        own[:, index] = np.where(matters, picked - weighted, 0.0)
        np.add(total, weighted if mean.direct else draws - own[:, index], out=total, where=matters)
        count += matters
    return own, np.where(count > 0, total / count, draws)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {METHODS}.")


class Estimator:
    """A method that uses the gradient where that holds up, and falls back on the rest."""

    def __init__(
        self,
        record: Record,
        method: str,
        coefficients: str = "regression",
        extra: Sequence[Quantity] = (),
    ) -> None:
        check_method(method)
        if coefficients not in COEFFICIENTS:
            raise ValueError(f"Unknown coefficients {coefficients!r}. Choose from {COEFFICIENTS}.")
        self.name, self.convergence = method, ConvergenceWarnings(record)
        self.gradients = [GradientControls(step) for step in record.steps if method != "mc"]
        self._unseen_shift = max(map(unseen_shift, record.steps))
        self._make = functools.partial(_Method, record, method, coefficients == "regression", extra)
        self._method = self._make(self.gradients)
        self.shared = self._method.shared

    @functools.cached_property
    def _without_gradient(self) -> _Method:
        return self._make([])

    def __call__(self, quantity: Quantity) -> Estimate:
        found = self._estimate(quantity)
        frozen = not (found.variance_of_mean.any() or found.variance.any())
        self.convergence.note(quantity, found.mean, found.cautious_ess, found.r_hat, frozen)
        floor = rounding_error(found.mean, found.variance, quantity.flat.dtype) ** 2
        if quantity.flat.dtype.kind in "biu":
            # An event that was never seen may still have a chance of three in the number of points.
            unseen = (1.5 / self._method.n_points(quantity)) ** 2
            floor = np.maximum(floor, unseen - found.variance_of_mean)
        hidden = found.variance * self._unseen_shift**2 if self._unseen_shift else 0.0
        return replace(
            found,
            variance_of_mean=found.variance_of_mean + floor + hidden,
            plain_variance_of_mean=found.plain_variance_of_mean + hidden,
        )

    def _estimate(self, quantity: Quantity) -> Estimate:
        found, used = self._method(quantity), [x for x in self.gradients if x.usable]
        is_audited = all(x.is_audited for x in used)
        if not used or (is_audited and not found.is_disputed.any()):
            return found
        other = self._without_gradient(quantity)
        if not is_audited:
            # Nothing but its agreement with the other estimate vouches for such a gradient.
            gap = (found.mean - other.mean) ** 2
            found.is_disputed |= gap > _WIDEST_UNAUDITED_GAP**2 * other.variance_of_mean
            found.variance_of_mean = np.maximum(other.variance_of_mean, gap)
        rows = found.is_disputed
        found.mean[rows], found.own[rows] = other.mean[rows], other.own[rows]
        found.variance_of_mean[rows] = other.variance_of_mean[rows]
        if self.shared and (fewer := self._without_gradient.shared) and rows.any():
            found.shared[rows] = 0.0
            found.shared[np.ix_(rows, np.isin(self.shared.labels, fewer.labels))] = other.shared[
                rows
            ]
        return found

    def standard_deviation(self, quantity: Quantity, estimate: Estimate) -> NDArray:
        """Estimate the mean of squared deviations by the same method."""
        flat, centre = quantity.flat, estimate.mean
        if self.name == "mc":
            return flat.std(axis=(0, 1), ddof=min(1, flat[..., :1].size - 1))
        if flat.dtype.kind == "b":
            return np.sqrt(centre * (1 - centre))
        direct = [mean for mean in quantity.means if mean.direct and mean.variance is not None]
        if flat.shape[2] > MANY_ELEMENTS:
            # For a large variable, the Rao-Blackwell step is most of the gain at a tenth the cost.
            source = direct[0].mean if direct else flat
            deviations = source - centre
            spread = np.einsum("cde,cde->e", deviations, deviations) / flat[..., 0].size
            return np.sqrt(spread + (np.mean(direct[0].variance, axis=(0, 1)) if direct else 0))  # type: ignore[arg-type]
        # Particles that are not the draws' own need not lie around the same centre.
        means = [
            BlockMean(x.block, (x.mean - centre) ** 2 + x.variance, (x.picked - centre) ** 2, True)
            for x in direct
        ]
        beyond = {block: shares[1:] for block, shares in quantity.beyond.items() if len(shares) > 1}
        squares = Quantity(quantity.name, xr.DataArray((flat - centre) ** 2), means, beyond=beyond)
        found = self._estimate(squares).mean
        return np.sqrt(np.where(found >= 0, found, estimate.variance))
