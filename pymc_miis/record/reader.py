"""Read the MIIS stats of a result."""

import re
from collections.abc import Iterator
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.record.alignment import aligned
from pymc_miis.record.format import (
    COMPACT_HEADER,
    DIVERGING,
    STAT_PREFIX,
    Shapes,
    block_stat,
    checksum_weights,
    label_digests,
    parse,
)

_FEWEST_MISHAPS, _LEAST_MISHAP_RATE = 5, 0.0025


class Result(Protocol):
    """What `pm.sample` returns, as an `InferenceData` or a `DataTree`: groups by name."""

    def __getitem__(self, name: str, /) -> Any: ...


def _rows(shapes: Shapes, name: str) -> slice:
    sizes = {key: prod(shape) for key, shape in shapes.items()}
    start = sum(list(sizes.values())[: list(sizes).index(name)])
    return slice(start, start + sizes[name])


class StepRecord:
    """One step's stats. Arrays start with the axes (chain, draw)."""

    def __init__(self, stats: xr.Dataset, prefix: str, twin: int | None) -> None:
        self._stats, self._prefix, self._twin = stats, prefix, twin
        self.header = parse(self["header"][0, 0, ...])
        self.blocks = [BlockRecord(self, number) for number in range(len(self.header.blocks))]

    def __getitem__(self, name: str) -> NDArray:
        if name not in self:
            raise ValueError(
                f"The sample stat {self._prefix + name!r} is missing. Keep all of sample_stats."
            )
        # A bare variable is far quicker to reach than a labelled array.
        values = self._stats.variables[self._prefix + name].transpose("chain", "draw", ...).values
        # PyMC stacks the stats of identical steps along a last axis.
        return values if self._twin is None else values[..., self._twin]

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._stats

    def columns(self, stat: str, name: str) -> slice:
        """Return the part of "slope", "drift" or "pull" that goes with a variable."""
        return _rows({x: [size] for x, size in self.header.sizes_of(stat).items()}, name)

    def checksum(self, name: str) -> NDArray:
        return self["checksum"][..., list(self.header.checked).index(name)]


class BlockRecord:
    """One block's stats, with each variable's elements flattened."""

    def __init__(self, step: StepRecord, number: int) -> None:
        self.step, self.number = step, number
        self.header = step.header.blocks[number]

    def __getitem__(self, name: str) -> NDArray:
        values = self.step[block_stat(self.number, name)]
        # Joining runs of unequal lengths turns every type to float.
        return (
            values.astype(np.int64)
            if name in ("pick", "slot") and values.dtype.kind == "f"
            else values
        )

    def output(self, stat: str, name: str) -> NDArray:
        """Return the rows of "value", "mean" or "variance" that belong to `name`."""
        if stat == "variance" and block_stat(self.number, stat) not in self.step:
            return np.square(self.output("sd", name), dtype=np.float64)
        return self[stat][:, :, _rows(self.header.outputs, name)]

    def context(self, name: str) -> NDArray:
        return self["context"][:, :, _rows(self.header.context, name)]

    def groups(self, name: str) -> NDArray:
        """Return the group whose weights go with each element."""
        return self._groups[_rows(self.header.outputs, name)]

    @cached_property
    def _groups(self) -> NDArray:
        stored = self.header.groups
        return self["group"][0, 0].astype(np.int64) if stored is None else np.cumsum(stored)

    @property
    def is_joint(self) -> NDArray:
        """Flag the draws in which one move served all the groups, and other blocks too."""
        if "joint" not in self.step:
            return np.zeros(self["moved"].shape[:2], bool)
        return self.step["joint"][..., self.number].astype(bool)

    @property
    def moved_by(self) -> str:
        """Name the kinds of move that the chains recorded."""
        codes = self.step["joint"][..., self.number] if "joint" in self.step else np.zeros(1)
        labels = [self.header.proposal, *self.step.header.joint_moves]
        return " or ".join(dict.fromkeys(labels[int(code)] for code in np.unique(codes)))

    @property
    def may_be_trapped(self) -> bool:
        """Say whether a value that never changed could be stuck, for all that the stats show."""
        return not self.header.traits.drawn_jointly and self.traps is None

    @property
    def traps(self) -> NDArray | None:
        """Return, for each chain, a discrete group that may be trapped and the mass it may miss.

        This is None if warm-up did not look.
        """
        if block_stat(self.number, "trap") not in self.step:
            return None
        return None if np.isnan(traps := self["trap"][:, 0]).any() else traps

    @property
    def colours(self) -> NDArray:
        if self.header.n_colours == 1:
            return np.zeros(self.header.n_groups, dtype=np.int64)
        stored = self.header.colours
        return self["colour"][0, 0].astype(np.int64) if stored is None else np.cumsum(stored)


def is_frequent(mishaps: NDArray) -> bool:
    """Say whether their count at each draw adds up to more than a healthy run has now and then."""
    return bool(mishaps.sum() >= max(_FEWEST_MISHAPS, _LEAST_MISHAP_RATE * mishaps.size))


def lost(what: str, remedy: str = "") -> ValueError:
    """Return the error for what a compact result cannot answer."""
    return ValueError(
        f"This result was made by pymc_miis.compact, and can no longer give {what}. That needs "
        f"the full result of pm.sample. {remedy}".strip()
    )


def group_of(idata: Result, name: str) -> xr.Dataset:
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError, ValueError):
        raise ValueError(
            f"This result has no {name} group, so no MIIS stats to use. Pass the whole result of "
            "pm.sample(step=pymc_miis.MIISGibbs())."
        ) from None
    return group.to_dataset() if hasattr(group, "children") else group


def _is_reordered(draws: xr.DataArray, stored: dict[str, list[int]]) -> bool:
    """Say whether some dim has the labels that it was sampled with, in another order.

    A checksum cannot tell that of elements whose draws are the same, such as certain labels.
    """
    for axis, dim in enumerate(draws.dims[2:]):
        is_numbered = dim == f"{draws.name}_dim_{axis}"
        before = stored.get(str(dim), label_digests(range(draws.sizes[dim] * is_numbered)))
        now = label_digests(draws[dim].values)
        if now[0] == before[0] and now[1] != before[1]:
            return True
    return False


class Posterior:
    """The draws of a result."""

    def __init__(self, posterior: xr.Dataset) -> None:
        self.posterior = posterior
        self._draws: dict[str, xr.DataArray] = {}

    def draws(self, name: str) -> xr.DataArray:
        if name not in self.posterior:
            raise KeyError(
                f"{name!r} is not in the posterior, which has {list(self.posterior.data_vars)}."
            )
        if name not in self._draws:
            self._draws[name] = self.posterior[name].transpose("chain", "draw", ...)
        return self._draws[name]


class Record(Posterior):
    """The posterior and the MIIS stats of a result, cut to the finished draws that both have."""

    def __init__(self, idata: Result) -> None:
        stats, posterior = group_of(idata, "sample_stats"), group_of(idata, "posterior")
        if COMPACT_HEADER in stats:
            raise lost("particles, or anything new that is computed from them")
        found = [re.fullmatch(f"({STAT_PREFIX})header", str(name)) for name in stats]
        prefixes = [match[1] for match in found if match]
        if not prefixes:
            raise ValueError(
                "This result has no MIIS sample stats. Sample with a step of pymc_miis, as in "
                "pm.sample(step=pymc_miis.MIISGibbs()), or use ArviZ's own summary."
            )
        posterior, self._stats = aligned(posterior, stats, prefixes)
        super().__init__(posterior)
        self._prefixes = prefixes
        self._verified: dict[str, bool] = {}

    @cached_property
    def steps(self) -> list[StepRecord]:
        steps = []
        for prefix in self._prefixes:
            header = self._stats[prefix + "header"]
            alone = header.ndim == (2 if header.dtype.kind in "USOT" else 3)
            twins = [None] if alone else range(header.shape[-1])
            steps += [StepRecord(self._stats, prefix, twin) for twin in twins]
        return steps

    @property
    def blocks(self) -> Iterator[BlockRecord]:
        return (block for step in self.steps for block in step.blocks)

    @cached_property
    def divergences(self) -> NDArray:
        """Flag the draws at which any step's NUTS diverged."""
        shape = self._stats.sizes["chain"], self._stats.sizes["draw"]
        if DIVERGING not in self._stats:
            return np.zeros(shape, bool)
        flags = self._stats[DIVERGING].transpose("chain", "draw", ...).values
        return (flags.reshape(*shape, -1) > 0).any(axis=2)

    @property
    def diverges(self) -> bool:
        return is_frequent(self.divergences)

    def head(self, n_draws: int, names: list[str]) -> dict[str, xr.Dataset]:
        """Return a result with only the first draws of some variables."""
        groups = {"posterior": self.posterior[names], "sample_stats": self._stats}
        return {key: group.isel(draw=slice(n_draws)) for key, group in groups.items()}

    def same_shape(self, name: str, shape: list[int]) -> bool:
        return name in self.posterior and self.draws(name).shape[2:] == tuple(shape)

    def is_verified(self, name: str) -> bool:
        """Say whether the posterior holds, under `name`, the very values that a step left.

        It does not once a later step has moved them, or a library such as Bambi has changed them.
        """
        if name not in self._verified:
            self._verified[name] = any(self._matches(step, name) for step in self.steps)
        return self._verified[name]

    def is_changed(self, name: str, step: StepRecord) -> bool:
        """Say whether `name` differs from what `step` left, though no other step could move it."""
        return not self.is_verified(name) and name not in step.header.exposed

    def _matches(self, step: StepRecord, name: str) -> bool:
        if name not in step.header.checked or not self.same_shape(name, step.header.checked[name]):
            return False
        if _is_reordered(self.draws(name), step.header.labels):
            return False
        draws = self.draws(name).values
        flat = draws.reshape(*draws.shape[:2], -1)
        weights = checksum_weights(flat.shape[2])
        checksum, precision = (
            step.checksum(name),
            np.finfo(flat.dtype if flat.dtype.kind == "f" else float).eps,
        )
        size = np.abs(flat[:, :: max(1, flat.shape[1] // 20)]).mean(axis=(0, 1)) @ weights
        size = size + np.abs(checksum)
        # Draws that lie far from zero must not hide a reordering within a share of their size.
        strictest = 1e-3 * checksum.std() + 4 * precision * size
        tolerance = np.minimum((1e-4 if draws.dtype == np.float32 else 1e-9) * size, strictest)
        return bool(np.all(np.abs(flat @ weights - checksum) <= tolerance))
