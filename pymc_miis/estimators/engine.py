"""Apply a method to quantities, a slice of their elements at a time."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators import guard
from pymc_miis.estimators.conditional import BlockMean, varies
from pymc_miis.estimators.errors import chain_statistics, variance_of_mean
from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.regression import BatchMeans, Corrected, PerChain, Regression
from pymc_miis.record import Record

METHODS, COEFFICIENTS = ("mc", "rb", "cv"), ("regression", "obm")
MANY_ELEMENTS = 64
_SLICE_VALUES = 130_000  # so that a slice's series stay in the cache
_DRAWS_PER_COLUMN, _FEWEST_DRAWS, _LEAST_ESS, _WORST_R_HAT = 6, 40, 40, 1.1


@dataclass
class Estimate:
    """Flat arrays, with an entry for each element of a quantity."""

    mean: NDArray
    variance_of_mean: NDArray
    plain_variance_of_mean: NDArray
    r_hat: NDArray
    variance: NDArray
    shared: NDArray
    own: NDArray
    series: NDArray = field(default_factory=lambda: np.empty(0))

    @property
    def ess(self) -> NDArray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.variance / self.variance_of_mean


def _time_last(array: NDArray, columns: slice = slice(None)) -> NDArray:
    return np.array(np.moveaxis(array[..., columns], 2, 0), dtype=np.float64, order="C")


class _Subset:
    """A fit that uses only some of the controls."""

    def __init__(self, fit: guard.Fit, used: NDArray) -> None:
        self._fit, self._used = fit, used

    def correct(self, draws: NDArray, own: NDArray) -> Corrected:
        found = self._fit.correct(draws, own)
        shared = np.zeros((len(draws), len(self._used)))
        shared[:, self._used] = found.shared
        return replace(found, shared=shared)


class SharedControls:
    """The features and controls of every step, and of the user's functions g."""

    def __init__(self, record: Record, extra: Sequence[Quantity]) -> None:
        sizes = record.posterior.sizes
        self.n_chains, self.n_draws = sizes["chain"], sizes["draw"]
        nothing = np.empty((0, self.n_chains, self.n_draws))
        features, controls = [nothing], [nothing]
        self.labels: list[str] = []
        kinds, control_kinds = [], []
        for step in record.steps:
            count, labels = step.header.n_values, step.header.control_labels()
            if not labels:
                continue
            values, stored = _time_last(step["feature"]), _time_last(step["control"])
            # Squares about the mean are not collinear with the values.
            middle = values[:count].mean(axis=(1, 2), keepdims=True)
            values[count : 2 * count] = (values[:count] - middle) ** 2
            stored[count : 2 * count] -= 2 * middle * stored[:count]
            features.append(values)
            controls.append(stored)
            kinds += [kind for kind, _ in labels[: len(values)]]
            control_kinds += [kind for kind, _ in labels[: len(stored)]]
            self.labels += [f"{kind} of {name}" for kind, name in labels[: len(stored)]]
        for quantity in extra:
            features.append(_time_last(quantity.flat))
            kinds += ["g"] * len(features[-1])
            for mean in quantity.means:
                picked, weighted = _time_last(mean.picked), _time_last(mean.mean)
                controls.append(
                    (picked - weighted) * varies(weighted, picked, (1, 2))[:, None, None]
                )
                control_kinds += ["g"] * len(picked)
                suffixes = [f"[{n}]" for n in range(len(picked))] if len(picked) > 1 else [""]
                self.labels += [f"{quantity.name}{x} in block {mean.block}" for x in suffixes]
        self._features, self._controls = np.concatenate(features), np.concatenate(controls)
        self._kinds, self._control_kinds = np.array(kinds, str), np.array(control_kinds, str)

    def _fit(self, kind: type, without: Sequence[str] | None, draws: int) -> list[guard.Fit]:
        """Fit on all but some kinds of column, or on none, if `draws` can support that."""
        features, used = (
            ~np.isin(kinds, kinds if without is None else without)
            for kinds in (self._kinds, self._control_kinds)
        )
        used &= self._controls.any(axis=(1, 2))
        if draws < max(_DRAWS_PER_COLUMN * int(features.sum() + used.sum()), _FEWEST_DRAWS):
            return []
        return [_Subset(kind(self._features[features], self._controls[used]), used)]

    @cached_property
    def linear(self) -> list[guard.Fit]:
        if self.n_draws < 12:
            return []
        draws = self.n_chains * self.n_draws
        return self._fit(Regression, ["square"], draws) or self._fit(Regression, None, draws)

    @cached_property
    def regressions(self) -> list[guard.Fit]:
        """Candidates, from the simplest to the richest."""
        if self.n_draws < 12:
            return []
        draws = self.n_chains * self.n_draws
        fits = self._fit(Regression, None, draws) + self.linear + self._fit(Regression, [], draws)
        if self.n_chains > 1:
            fits += self._fit(PerChain, ["square"], self.n_draws // 2)
            fits += self._fit(PerChain, [], self.n_draws // 2)
        return fits

    @cached_property
    def batch_means(self) -> list[guard.Fit]:
        used = self._control_kinds != "offset"
        return [_Subset(BatchMeans(self._controls[used]), used)] if self.n_draws >= 4 else []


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
        self._doubts: dict[str, list[str]] = {}

    def __call__(self, quantity: Quantity, keep_series: bool = False) -> Estimate:
        estimate = self._estimate(quantity.flat, quantity.means, keep_series)
        self._note_doubts(quantity, estimate)
        return estimate

    def _estimate(self, flat: NDArray, means: list[BlockMean], keep_series: bool) -> Estimate:
        size, width = flat.shape[2], max(8, _SLICE_VALUES // flat[..., :1].size if flat.size else 1)
        parts = []
        for start in range(0, max(size, 1), width):
            with np.errstate(all="ignore"):
                part = self._slice(flat, means, slice(start, start + width), size > MANY_ELEMENTS)
            parts.append(part if keep_series else replace(part, series=np.empty(0)))
        return Estimate(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))

    def _slice(self, flat: NDArray, means: list[BlockMean], columns: slice, many: bool) -> Estimate:
        draws = _time_last(flat, columns)
        plain, r_hat, variance, _ = chain_statistics(draws)
        own = np.empty((len(draws), len(means), *draws.shape[1:]))
        total, count = np.zeros_like(draws) if self._method == "rb" else 0.0, np.zeros(len(draws))
        for index, mean in enumerate(means):
            weighted = _time_last(mean.mean, columns)
            picked = draws if mean.picked is flat else _time_last(mean.picked, columns)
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
        elif self.shared is not None and len(draws):
            fits = self.shared.linear if many else self.shared.regressions
            fits = fits if self._validated else self.shared.batch_means
            own[~np.isfinite(own.sum(axis=(2, 3)))] = 0.0
            broken = ~np.isfinite(draws.sum(axis=(1, 2)))
            finite = np.where(broken[:, None, None], 0.0, draws) if broken.any() else draws
            choice = guard.choose(
                finite, own, plain, fits, len(self.shared.labels), self._validated
            )
            choice.series[broken], choice.variance[broken] = draws[broken], np.nan
        mean_of_series = choice.series.mean(axis=(1, 2))
        if flat.dtype.kind == "b":
            mean_of_series = np.clip(mean_of_series, 0, 1)
        parts = (choice.variance, plain, r_hat, variance, choice.shared, choice.own, choice.series)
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
            squares = np.einsum("cde,cde->e", deviations, deviations) / flat[..., 0].size
            return np.sqrt(squares + (np.mean(direct[0].variance, axis=(0, 1)) if direct else 0))  # type: ignore[arg-type]
        means = [
            BlockMean(
                x.block, (x.mean - centre) ** 2 + x.variance, (x.picked - centre) ** 2, x.direct
            )
            for x in quantity.means
        ]
        found = self._estimate((flat - centre) ** 2, means, False).mean
        return np.sqrt(np.where(found >= 0, found, estimate.variance))

    def _note_doubts(self, quantity: Quantity, estimate: Estimate) -> None:
        with np.errstate(all="ignore"):
            plain_ess = estimate.variance / estimate.plain_variance_of_mean
        frozen = (estimate.variance_of_mean == 0) & (estimate.variance == 0)
        doubts = {
            "are not all finite": ~np.isfinite(estimate.mean),
            "are too few to judge an error from. Take more": quantity.draws.sizes["draw"]
            < _FEWEST_DRAWS,
            f"differ between chains, or drift (R-hat above {_WORST_R_HAT}). Take more, and see "
            "pymc_miis.diagnose": estimate.r_hat > _WORST_R_HAT,
            f"mix too slowly to judge an error from (plain ESS below {_LEAST_ESS}). Take more, and "
            "see pymc_miis.diagnose": plain_ess < _LEAST_ESS,
            "never changed, so an error of zero says nothing. The event may be too rare for this "
            "run, or the chain stuck": frozen.all() and quantity.may_be_stuck,
        }
        for reason, flags in doubts.items():
            if np.any(flags):
                self._doubts.setdefault(reason, []).append(quantity.name)
                break

    def warn(self) -> None:
        """Give one warning about all the quantities whose errors cannot be trusted."""
        lines = [f"The draws of {', '.join(x)} {reason}." for reason, x in self._doubts.items()]
        if lines:
            warnings.warn(" ".join([*lines, "Do not trust these error bars."]), stacklevel=3)
