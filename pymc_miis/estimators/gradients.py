"""Decide which of the stored gradient controls have earned their place.

A gradient has mean zero only over the whole posterior, and a wall or a jump that no draw meets
breaks that. The step's audit sets the elements that fail to zero before it records anything, so
what is left to check is that all chains and draws agree on those, and that the means are zero.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.errors import variance_of_mean
from pymc_miis.estimators.regression import time_last
from pymc_miis.record.format import FAULTS, GRADIENT_STATS
from pymc_miis.record.reader import StepRecord

_FEWEST_LINES = 8  # of an audit that counts; fewer miss a wall at 2.5 sds in one run of fifty
_FALSE_ALARMS = 1e-5  # the chance that any of a healthy run's means looks far from zero
_N_BATCHES, _N_SUSPECTS = 16, 8


class Dropped(NamedTuple):
    """Why a gradient is not used, and by each variable's name which part of it that concerns."""

    parts: dict[str, str]
    reason: str


def _largest_z(values: NDArray) -> float:
    """Return how many errors from zero the worst column's mean is. Columns are the last axis."""
    n_chains, n_draws, size = values.shape
    length = n_draws // _N_BATCHES
    if length < 2:
        return 0.0
    whole = values[:, : length * _N_BATCHES].reshape(n_chains * _N_BATCHES, length, size)
    batches = whole.mean(axis=1, dtype=float)
    # Batch means are quick, and only choose the columns that get a proper error.
    rough = np.nan_to_num(np.abs(batches.mean(axis=0)) / batches.std(axis=0))
    series = time_last(values[..., np.argsort(rough)[-_N_SUSPECTS:]])
    means = np.abs(series.mean(axis=(1, 2)))
    return float(np.nan_to_num(means / np.sqrt(variance_of_mean(series))).max())


class GradientControls:
    """One step's "slope", "drift" and "pull", as far as they pass.

    Attributes
    ----------
    usable
        The stats that pass, with zeros in the columns that do not.
    dropped
        What was left out, and why.
    is_audited
        Whether every chain that took a gradient has searched enough lines for walls.
    """

    @np.errstate(all="ignore")
    def __init__(self, step: StepRecord) -> None:
        self.step, self.dropped = step, list[Dropped]()
        stored = {stat: step[stat] for stat in GRADIENT_STATS if stat in step}
        self.usable = {stat: values for stat, values in stored.items() if values.any()}
        n_lines = step["audit"][..., 0].max(axis=1) if "audit" in step else 0
        takes = np.any([values.any(axis=(1, 2)) for values in self.usable.values()], axis=0)
        self.is_audited = not np.any(takes & (n_lines < _FEWEST_LINES))
        if "edges" in step and step["edges"].any():
            self._drop(GRADIENT_STATS, "a path met a jump or an edge of the density")
        if "audit" in step and step["audit"][..., 1].any():
            self._follow_audit(np.flatnonzero(n_lines))
        for stat, values in list(self.usable.items()):
            if not np.isfinite(values).all():
                self._drop([stat], "some of its values are not finite")
        for values in self.usable.values():
            # Whatever biases one column this much may bias the others by less than would show.
            if (z := _largest_z(values)) > np.sqrt(2 * np.log(values.shape[2] / _FALSE_ALARMS)):
                reason = f"its mean is {z:.0f} errors from zero, as at a wall that no draw meets"
                self._drop(GRADIENT_STATS, reason)
                break

    def _drop(self, stats: Sequence[str], reason: str) -> None:
        header = self.step.header
        sizes = [header.sizes_of(stat) for stat in stats if stat in self.usable]
        self.dropped.append(Dropped({name: name for part in sizes for name in part}, reason))
        self.usable = {stat: values for stat, values in self.usable.items() if stat not in stats}

    def _follow_audit(self, chains: NDArray) -> None:
        step, counts = self.step, self.step["untrusted"][chains]
        kinds = np.bitwise_or.reduce(step["audit"][..., 1].astype(int), axis=None)
        reason = ", and ".join(text for bit, text in enumerate(FAULTS) if kinds >> bit & 1)
        sizes, parts = step.header.audited, {}
        for name, count in zip(sizes, counts.max(axis=(0, 1)).astype(int), strict=True):
            if count:
                parts[name] = name if count == sizes[name] else f"{count} of the elements of {name}"
        self.dropped.append(Dropped(parts, reason))
        if (counts == counts[0, 0]).all():
            return
        # These mix the elements, so those that were found late or in one chain have spoilt them.
        self._drop(["drift", "pull"], "not every chain knew of that from its first draw")
        if "slope" in self.usable:
            slopes = self.usable["slope"]
            self.usable["slope"] = slopes * slopes[chains].all(axis=(0, 1))

    def of_variable(self, name: str) -> Iterator[tuple[str, NDArray]]:
        """Yield each stat's part that goes with the elements of a variable."""
        for stat, values in self.usable.items():
            if name in self.step.header.sizes_of(stat):
                yield stat, values[:, :, self.step.columns(stat, name)]
