"""The format of the sample stats: its names, its header, and its reader.

``docs/format.md`` describes it. A change that an older reader could misread needs a new
`FORMAT_VERSION`, a migration in `_parse`, and a saved result under ``tests/data``.
"""

import json
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

FORMAT_VERSION = 2
Shapes = dict[str, list[int]]


class Result(Protocol):
    """What `pm.sample` returns, as an `InferenceData` or a `DataTree`: groups by name."""

    def __getitem__(self, name: str, /) -> Any: ...


@dataclass
class BlockHeader:
    variables: list[str]
    proposal: str
    n_particles: int
    n_groups: int
    n_colours: int
    store: str  # "particles" or "moments"
    outputs: Shapes  # what the block moves and stores, in the order of its rows
    context: Shapes  # what it stores of the rest, as that stood at the update
    unstored: list[str]  # what it moves and does not store
    # The group of each row and the colour of each group, `packed`. Format 1 has them as stats.
    groups: list[int] | None = None
    colours: list[int] | None = None


@dataclass
class Header:
    step: str
    blocks: list[BlockHeader]
    checked: Shapes  # the outputs that have a checksum
    exposed: list[str]  # those of them that another step can move too
    values: dict[str, int]  # the unconstrained variables among the features, and their sizes
    scores: list[int]  # the number of scores of each block
    sloped: dict[str, int] = field(default_factory=dict)  # the sizes of the parts of "slope"
    drifting: dict[str, int] = field(default_factory=dict)  # and of "drift"
    slope_of_value: list[int] = field(default_factory=list)  # its place in "slope", or -1
    format: int = FORMAT_VERSION

    @property
    def n_values(self) -> int:
        return sum(self.values.values())

    def control_labels(self) -> list[tuple[str, str]]:
        """Return the (kind, name) of each control there can be. The features are the first."""
        values = element_names(self.values)
        scores = [f"block {k} #{n}" for k, count in enumerate(self.scores) for n in range(count)]
        offsets = [f"{x}, {which}" for x in values for which in ("retained", "fresh")]
        columns = [("value", values), ("square", values), ("score", scores)]
        columns += [("extra move", values + scores), ("offset", offsets)]
        return [(kind, name) for kind, names in columns for name in names]

    def encoded(self) -> tuple[NDArray, str]:
        """Return the header as bytes, and the start of every stat's name, which depends on it."""
        fields = vars(self) | {"blocks": [vars(block) for block in self.blocks]}
        text = json.dumps(fields, separators=(",", ":")).encode()
        return np.frombuffer(zlib.compress(text), np.uint8), f"miis_{zlib.crc32(text):08x}_"


def packed(numbers: NDArray) -> list[int]:
    """Return differences, which compress well."""
    return np.diff(numbers, prepend=0).tolist()


def block_stat(number: int, name: str) -> str:
    return f"block{number}_{name}"


def checksum_weights(size: int) -> NDArray:
    """Return weights under which a shift, a scaling or a reordering changes the sum."""
    return 1 + np.modf(np.arange(size) * 0.6180339887498949)[0]


def _parse(stored: NDArray) -> Header:
    """Read one draw's header: compressed bytes, or in format 1 a string."""
    is_text = stored.dtype.kind in "USOT"
    fields = json.loads(stored.item() if is_text else zlib.decompress(stored.astype(np.uint8)))
    if fields["format"] > FORMAT_VERSION:
        raise ValueError(
            f"These MIIS stats have format {fields['format']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_miis."
        )
    return Header(**fields | {"blocks": [BlockHeader(**block) for block in fields["blocks"]]})


def element_names(sizes: dict[str, int]) -> list[str]:
    return [f"{x}[{n}]" if size > 1 else x for x, size in sizes.items() for n in range(size)]


def _rows(shapes: Shapes, name: str) -> slice:
    sizes = {key: prod(shape) for key, shape in shapes.items()}
    start = sum(list(sizes.values())[: list(sizes).index(name)])
    return slice(start, start + sizes[name])


class StepRecord:
    """One step's stats. Arrays start with the axes (chain, draw)."""

    def __init__(self, stats: xr.Dataset, prefix: str, twin: int | None) -> None:
        self._stats, self._prefix, self._twin = stats, prefix, twin
        self.header = _parse(self["header"][0, 0, ...])
        self.blocks = [BlockRecord(self, number) for number in range(len(self.header.blocks))]

    def __getitem__(self, name: str) -> NDArray:
        if name not in self:
            raise ValueError(
                f"The sample stat {self._prefix + name!r} is missing. Keep all of sample_stats."
            )
        values = self._stats[self._prefix + name].transpose("chain", "draw", ...).values
        # PyMC stacks the stats of identical steps along a last axis.
        return values if self._twin is None else values[..., self._twin]

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._stats

    def slopes(self, stat: str) -> NDArray | None:
        """Return "slope" or "drift", if it has mean zero: if no trajectory has met an edge."""
        if stat not in self or self["edges"].any():
            return None
        return values if (values := self[stat]).any() and np.isfinite(values).all() else None

    def slope_of(self, name: str) -> NDArray | None:
        """Return the gradient that goes with each unconstrained element of a variable."""
        for stat, sizes in (("drift", self.header.drifting), ("slope", self.header.sloped)):
            if name in sizes and (values := self.slopes(stat)) is not None:
                return values[:, :, _rows({x: [size] for x, size in sizes.items()}, name)]
        return None

    def checksum(self, name: str) -> NDArray:
        return self["checksum"][..., list(self.header.checked).index(name)]


class BlockRecord:
    """One block's stats, with each variable's elements flattened."""

    def __init__(self, step: StepRecord, number: int) -> None:
        self.step, self.number = step, number
        self.header = step.header.blocks[number]

    def __getitem__(self, name: str) -> NDArray:
        return self.step[block_stat(self.number, name)]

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


def _group(idata: Result, name: str) -> xr.Dataset:
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError, ValueError):
        raise ValueError(
            f"This result has no {name} group, so no MIIS stats to use. Pass the whole result of "
            "pm.sample(step=pymc_miis.MIISGibbs())."
        ) from None
    dataset = group.to_dataset() if hasattr(group, "children") else group
    return dataset.expand_dims([dim for dim in ("chain", "draw") if dim not in dataset.dims])


class Record:
    """The posterior and the MIIS stats of a result, cut to the draws that both have."""

    def __init__(self, idata: Result) -> None:
        stats, posterior = _group(idata, "sample_stats"), _group(idata, "posterior")
        found = [re.fullmatch(r"(.*miis_[0-9a-f]{8}_)header", str(name)) for name in stats]
        prefixes = [match[1] for match in found if match]
        if not prefixes:
            raise ValueError(
                "This result has no MIIS sample stats. Sample with a step of pymc_miis, as in "
                "pm.sample(step=pymc_miis.MIISGibbs()), or use ArviZ's own summary."
            )
        if not all(stats[dim].equals(posterior[dim]) for dim in ("chain", "draw")):
            shared = {
                x: posterior[x][posterior[x].isin(stats[x])].values for x in ("chain", "draw")
            }
            stats, posterior = stats.sel(shared), posterior.sel(shared)
        # An interrupted Zarr trace keeps its full length, and fills it with NaN.
        written = stats[prefixes[0] + "weight_ess"].notnull()
        written = written.all([dim for dim in written.dims if dim not in ("chain", "draw")])
        if not written.all():
            chains = written.any("draw").values
            kept = {"chain": chains, "draw": written.isel(chain=chains).all("chain").values}
            stats, posterior = stats.isel(kept), posterior.isel(kept)
        if posterior.sizes["draw"] * posterior.sizes["chain"] == 0:
            raise ValueError("This result has no draws. Select some, or sample again.")
        self.posterior, self._stats, self._prefixes = posterior, stats, prefixes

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

    def head(self, n_draws: int, names: list[str]) -> dict[str, xr.Dataset]:
        """Return a result with only the first draws of some variables."""
        groups = {"posterior": self.posterior[names], "sample_stats": self._stats}
        return {key: group.isel(draw=slice(n_draws)) for key, group in groups.items()}

    def draws(self, name: str) -> xr.DataArray:
        if name not in self.posterior:
            raise KeyError(
                f"{name!r} is not in the posterior, which has {list(self.posterior.data_vars)}."
            )
        return self.posterior[name].transpose("chain", "draw", ...)

    def same_shape(self, name: str, shape: list[int]) -> bool:
        return name in self.posterior and self.draws(name).shape[2:] == tuple(shape)

    def is_verified(self, name: str) -> bool:
        """Say whether the posterior holds, under `name`, the very values that a step left.

        It does not once a later step has moved them, or a library such as Bambi has changed them.
        """
        if name not in self._verified:
            self._verified[name] = any(self._matches(step, name) for step in self.steps)
        return self._verified[name]

    @cached_property
    def _verified(self) -> dict[str, bool]:
        return {}

    def _matches(self, step: StepRecord, name: str) -> bool:
        if name not in step.header.checked or not self.same_shape(name, step.header.checked[name]):
            return False
        draws = self.draws(name).values
        flat = draws.reshape(*draws.shape[:2], -1)
        weights = checksum_weights(flat.shape[2])
        tolerance = 1e-4 if draws.dtype == np.float32 else 1e-9
        error = np.abs(flat @ weights - step.checksum(name))
        size = np.abs(flat[:, :: max(1, flat.shape[1] // 20)]).mean(axis=(0, 1)) @ weights
        return bool(np.all(error <= tolerance * (size + np.abs(step.checksum(name)))))
