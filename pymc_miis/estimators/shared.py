"""The controls that all quantities share, and the candidate fits on them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators import guard, stein
from pymc_miis.estimators.conditional import varies
from pymc_miis.estimators.gradients import GradientControls
from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.regression import (
    BatchMeans,
    Corrected,
    PerChain,
    Regression,
    standardised,
    time_last,
)
from pymc_miis.record.reader import Record

_DRAWS_PER_COLUMN, FEWEST_DRAWS = 6, 40
_LINEAR = ["value", "score", "extra move", "offset", "g"]
_LOPSIDED = 4.0  # standard errors
_LEAST_NOVELTY = 1e-11  # of a feature's variance


def _novel(features: NDArray) -> NDArray:
    """Flag the features that vary within chains, and not only as the earlier ones do."""
    rows = standardised(features, centre=True)[0].reshape(len(features), features[:1].size)
    rest, novel = rows @ rows.T / max(rows.shape[1], 1), np.zeros(len(rows), bool)
    for index in range(len(rows)):
        if rest[index, index] > _LEAST_NOVELTY:
            novel[index] = True
            rest -= np.outer(rest[index], rest[index] / rest[index, index])
    return novel


class _Subset:
    """A fit that uses only some of the controls."""

    def __init__(self, fit: guard.Corrector, used: NDArray) -> None:
        self._fit, self._used = fit, used

    def correct(self, draws: NDArray, own: NDArray) -> Corrected:
        found = self._fit.correct(draws, own)
        shared = np.zeros((len(draws), len(self._used)))
        shared[:, self._used] = found.shared
        return replace(found, shared=shared)


class SharedControls:
    """The features and controls of every step, and of the user's functions g."""

    def __init__(
        self, record: Record, extra: Sequence[Quantity], gradients: Sequence[GradientControls]
    ) -> None:
        sizes = record.posterior.sizes
        self.n_chains, self.n_draws = sizes["chain"], sizes["draw"]
        nothing = np.empty((0, self.n_chains, self.n_draws))
        features, controls = [nothing], [nothing]
        self.labels: list[str] = []
        kinds: list[str] = []
        control_kinds, owners = [], []  # a control's owner is the feature that it follows, or -1
        for step in record.steps:
            count, labels = step.header.n_values, step.header.control_labels()
            if not labels:
                continue
            values, stored = time_last(step["feature"]), time_last(step["control"])
            # Squares about the mean are not collinear with the values.
            middle = values[:count].mean(axis=(1, 2), keepdims=True)
            values[count : 2 * count] = (values[:count] - middle) ** 2
            stored[count : 2 * count] -= 2 * middle * stored[:count]
            features.append(values)
            controls.append(stored)
            places = {label: len(kinds) + n for n, label in enumerate(labels[: len(values)])}
            places |= {("extra move", x): n for (kind, x), n in places.items() if kind != "square"}
            owners += [places.get(label, -1) for label in labels[: len(stored)]]
            kinds += [kind for kind, _ in labels[: len(values)]]
            control_kinds += [kind for kind, _ in labels[: len(stored)]]
            self.labels += [f"{kind} of {name}" for kind, name in labels[: len(stored)]]
        sloped = [x for x in gradients if "slope" in x.usable]
        self.steins = [stein.Stein(record, x.step, x.usable["slope"]) for x in sloped]
        for gradient in self.steins:
            for kind, name, series in gradient.shared():
                controls.append(series[None])
                control_kinds.append(kind)
                owners.append(-1)
                self.labels.append(f"{kind} of {name}")
        for quantity in extra:
            features.append(time_last(quantity.flat))
            kinds += ["g"] * len(features[-1])
            for mean in quantity.means + quantity.hints:
                picked, weighted = time_last(mean.picked), time_last(mean.mean)
                controls.append(
                    (picked - weighted) * varies(weighted, picked, (1, 2))[:, None, None]
                )
                control_kinds += ["g"] * len(picked)
                owners += range(len(kinds) - len(picked), len(kinds))
                suffixes = [f"[{n}]" for n in range(len(picked))] if len(picked) > 1 else [""]
                self.labels += [f"{quantity.name}{x} in block {mean.block}" for x in suffixes]
        self._features, self._controls = np.concatenate(features), np.concatenate(controls)
        self._kinds, self._control_kinds = np.array(kinds, str), np.array(control_kinds, str)
        self._owners = np.array(owners, int)
        self._fits: dict[tuple[type, bytes, bytes], guard.Corrector] = {}

    def _proven(self, features: NDArray, chains: Sequence[int] | slice = slice(None)) -> NDArray:
        """Flag the controls that have shown the jumps which make their mean zero.

        If a label never left one state, its control is just minus its chance of leaving. A fit
        would use that to cancel real signal, and the error bar would not show the bias. The same
        holds for any mix of the features that never changed. Fits skip the first draw's controls.
        """
        novel = _novel(self._features[features][:, chains, 1:])
        return np.isin(self._owners, [-1, *np.flatnonzero(features)[novel]])

    @cached_property
    def _innovations(self) -> tuple[NDArray, NDArray]:
        """Return the controls that are unrelated in time, and their centred pseudo-inverse."""
        used = (self._owners >= 0) & self._proven(np.ones(len(self._kinds), bool))
        rows = standardised(self._controls[used], centre=False)[0][..., 1:]
        rows = rows.reshape(len(rows), self.n_chains * (self.n_draws - 1))
        rows = rows[: rows.shape[1] // _DRAWS_PER_COLUMN]
        centred = rows - rows.mean(axis=1, keepdims=True)
        return rows, centred.T @ np.linalg.pinv(centred @ centred.T, 1e-12, hermitian=True)

    def lopsided(self, own: NDArray) -> NDArray:
        """Flag the own controls, as (quantity, control), whose mean is far from zero in this run.

        That happens where the particles meet a jump in the quantity and the draws never do. It
        shows once the shared controls have taken away the ordinary noise.
        """
        if own[:1, :1].size < FEWEST_DRAWS or self.n_draws < 2:
            return np.zeros(own.shape[:2], bool)
        rows, inverse = self._innovations
        flat = own[..., 1:].reshape(own.shape[0] * own.shape[1], rows.shape[1])
        rest = flat - flat @ inverse @ rows
        error = rest.std(axis=1) / np.sqrt(rows.shape[1]) + 1e-6 * flat.std(axis=1)
        return (np.abs(rest.mean(axis=1)) > _LOPSIDED * error).reshape(own.shape[:2])

    def _fit(self, kind: type, kinds: Sequence[str], draws: int) -> list[guard.Corrector]:
        """Fit on some kinds of column, if there are such and `draws` can support that."""
        features, used = np.isin(self._kinds, kinds), np.isin(self._control_kinds, kinds)
        used &= self._controls.any(axis=(1, 2))
        key, size = (kind, features.tobytes(), used.tobytes()), int(features.sum() + used.sum())
        if self.n_draws < 12 or draws < max(_DRAWS_PER_COLUMN * size, FEWEST_DRAWS):
            return []
        if key not in self._fits:
            apart = [[x] for x in range(self.n_chains)] if kind is PerChain else [slice(None)]
            used &= np.all([self._proven(features, chains) for chains in apart], axis=0)
            self._fits[key] = _Subset(kind(self._features[features], self._controls[used]), used)
        return [self._fits[key]]

    @cached_property
    def linear(self) -> list[guard.Corrector]:
        """The richest linear fit that the draws can support."""
        choices = ([*_LINEAR, "slope"], ["slope"] if "slope" in self._control_kinds else _LINEAR)
        draws = self.n_chains * self.n_draws
        fits = (self._fit(Regression, kinds, draws) for kinds in (*choices, _LINEAR, []))
        return next(filter(None, fits), [])

    @cached_property
    def regressions(self) -> list[guard.Corrector]:
        """Candidates, from the simplest to the richest."""
        draws, everything = self.n_chains * self.n_draws, [*_LINEAR, "square"]
        fits = (
            self._fit(Regression, [], draws)
            + self._fit(Regression, stein.KINDS, draws)
            + self.linear
        )
        fits += self._fit(Regression, everything + stein.KINDS, draws)
        if self.n_chains > 1 and "slope" not in self._control_kinds:
            fits += self._fit(PerChain, _LINEAR, self.n_draws // 2)
            fits += self._fit(PerChain, everything, self.n_draws // 2)
        return list(dict.fromkeys(fits))

    @cached_property
    def batch_means(self) -> list[guard.Corrector]:
        used = (self._control_kinds != "offset") & self._proven(np.ones(len(self._kinds), bool))
        return [_Subset(BatchMeans(self._controls[used]), used)] if self.n_draws >= 4 else []
