"""The format of the sample stats: its names, its header, and its reader.

``docs/format.md`` describes it. A change that an older reader could misread needs a new
`FORMAT_VERSION`, a migration in `_parse`, and a saved result under ``tests/data``.
"""

import json
import re
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

FORMAT_VERSION = 1
Shapes = dict[str, list[int]]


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


@dataclass
class Header:
    step: str
    blocks: list[BlockHeader]
    checked: Shapes  # the outputs that have a checksum
    exposed: list[str]  # those of them that another step can move too
    values: dict[str, int]  # the unconstrained variables among the features, and their sizes
    scores: list[int]  # the number of scores of each block
    format: int = FORMAT_VERSION

    @property
    def n_values(self) -> int:
        return sum(self.values.values())

    def control_labels(self) -> list[tuple[str, str]]:
        """Return the (kind, name) of each control there can be. The features are the first."""
        values = [
            f"{x}[{n}]" if size > 1 else x for x, size in self.values.items() for n in range(size)
        ]
        scores = [f"block {k} #{n}" for k, count in enumerate(self.scores) for n in range(count)]
        offsets = [f"{x}, {which}" for x in values for which in ("retained", "fresh")]
        columns = [("value", values), ("square", values), ("score", scores)]
        columns += [("extra move", values + scores), ("offset", offsets)]
        return [(kind, name) for kind, names in columns for name in names]

    def to_json(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))

    @property
    def prefix(self) -> str:
        """The start of every stat's name. Steps that differ have different prefixes."""
        return f"miis_{zlib.crc32(self.to_json().encode()):08x}_"


def block_stat(number: int, name: str) -> str:
    return f"block{number}_{name}"


def checksum_weights(size: int) -> NDArray:
    """Return weights under which a shift, a scaling or a reordering changes the sum."""
    return 1 + np.modf(np.arange(size) * 0.6180339887498949)[0]


def _parse(text: str | bytes) -> Header:
    fields = json.loads(text)
    if fields["format"] > FORMAT_VERSION:
        raise ValueError(
            f"These MIIS stats have format {fields['format']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_miis."
        )
    return Header(**fields | {"blocks": [BlockHeader(**block) for block in fields["blocks"]]})


def _rows(shapes: Shapes, name: str) -> slice:
    sizes = {key: prod(shape) for key, shape in shapes.items()}
    start = sum(list(sizes.values())[: list(sizes).index(name)])
    return slice(start, start + sizes[name])


class StepRecord:
    """One step's stats. Arrays start with the axes (chain, draw)."""

    def __init__(self, stats: xr.Dataset, prefix: str, twin: int | None) -> None:
        self._stats, self._prefix, self._twin = stats, prefix, twin
        texts = self["header"].reshape(-1)
        self.header = _parse(next(text for text in texts if len(text)))
        self.blocks = [BlockRecord(self, number) for number in range(len(self.header.blocks))]

    def __getitem__(self, name: str) -> NDArray:
        if self._prefix + name not in self._stats:
            raise ValueError(
                f"The sample stat {self._prefix + name!r} is missing. Keep all of sample_stats."
            )
        values = self._stats[self._prefix + name].transpose("chain", "draw", ...).values
        # PyMC stacks the stats of identical steps along a last axis.
        return values if self._twin is None else values[..., self._twin]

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
        return self[stat][:, :, _rows(self.header.outputs, name)]

    def context(self, name: str) -> NDArray:
        return self["context"][:, :, _rows(self.header.context, name)]

    def groups(self, name: str) -> NDArray:
        """Return the group whose weights go with each element."""
        return self["group"][0, 0, _rows(self.header.outputs, name)].astype(np.int64)

    @property
    def colours(self) -> NDArray:
        if self.header.n_colours == 1:
            return np.zeros(self.header.n_groups, dtype=np.int64)
        return self["colour"][0, 0].astype(np.int64)


def _group(idata: Any, name: str) -> xr.Dataset:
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

    def __init__(self, idata: Any) -> None:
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
            twins = [None] if header.ndim == 2 else range(header.shape[-1])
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
