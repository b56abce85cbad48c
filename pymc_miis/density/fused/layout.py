"""Deal a table's rows to vector lanes, and pack its columns in the order that a loop reads them.

A loop takes turns, each of which stores one vector. In a fold, a turn passes over several vectors
of rows first. A column is kept as rarely as it changes (by stage, turn or row), and as one number
per vector where its lanes are equal or evenly spaced. Sizes and positions stay out of the code, so
that stages of the same form share one compiled function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused.tables import LOG_DENSITY, Step, Table
from pymc_miis.native import functions
from pymc_miis.native.calls import Call

_FEWEST_ROWS = {8: 256, 4: 8}  # for which so many lanes repay the time to compile them
_MANY_NUMBERS = 2048  # in a column, from which narrow types save more than they cost
_NARROWER = {"int32": ("uint16",), "float64": ("int8", "float32")}
_LONG_TURN = 12  # vectors, from which it pays to split a fold into several chains
_BUSY_LANES = 16  # in independent chains, enough to hide the latency of an addition


class Level(IntEnum):
    """How often a value changes."""

    STAGE = 0
    TURN = 1
    ROW = 2


class Field(NamedTuple):
    """`size` numbers, `offset` bytes into each record of a level.

    One position stands for all lanes, `spacing` apart. At the level of the stage it is zero.
    """

    level: Level
    dtype: str
    size: int
    spacing: int
    offset: int


@dataclass(frozen=True)
class Loop:
    """The code of a stage, free of its data.

    Attributes
    ----------
    fields
        One for each column. A fold has two more: the number of vectors in the turn, and which
        lanes of the last one count.
    record_sizes
        In bytes, for each level.
    n_lanes
        How many rows a vector holds.
    joins_lanes
        Whether the lanes of a fold belong to one result, and not each to its own.
    n_chains
        How many partial results of a fold take the vectors in rotation.
    """

    steps: tuple[Step, ...]
    fold: str | None
    fields: tuple[Field, ...]
    record_sizes: tuple[int, ...]
    n_lanes: int
    joins_lanes: bool
    n_chains: int

    @cached_property
    def levels(self) -> list[Level]:
        """How often each step must run."""
        levels: list[Level] = []
        for step in self.steps:
            own = self.fields[step.column].level if step.column >= 0 else Level.STAGE
            least = Level.TURN if step.function == "reload" else Level.STAGE
            levels.append(max(own, least, *(levels[index] for index in step.arguments)))
        return levels


class _Deal(NamedTuple):
    rows: NDArray  # (vector, lane)
    lengths: NDArray  # the number of vectors in each turn
    stored: NDArray  # (turn, lane or 1): a row for each result
    counted: NDArray  # (turn, lane or 1): the lanes that count in the turn's last vector


class _Layout(NamedTuple):
    loop: Loop
    contents: list[NDArray]  # of each field, as (record, number)
    n_records: tuple[int, int, int]  # at each level


def _ranks(counts: NDArray) -> NDArray:
    """Number the members of groups that lie end to end, each group from zero."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _cut(sizes: NDArray, n_lanes: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Cut groups into vectors. Return how many each takes, and each vector's first and bounds."""
    counts = -(-sizes // n_lanes)
    end = np.repeat(np.cumsum(sizes), counts)[:, None]
    begin = end - np.repeat(sizes, counts)[:, None]
    return counts, begin + n_lanes * _ranks(counts)[:, None], begin, end


def _across(runs: NDArray, n_lanes: int, may_repeat: bool) -> _Deal:
    """Give each lane a run of rows. Runs of one length go together, so that none needs a mask."""
    order = np.argsort(runs, kind="stable")
    _, first, begin, end = _cut(np.unique(runs, return_counts=True)[1], n_lanes)
    # A last vector that overlaps the one before it stays evenly spaced, unlike a padded one.
    if may_repeat:
        first = np.minimum(first, end - n_lanes)
    chosen = order[np.clip(first + np.arange(n_lanes), begin, end - 1)]
    stored, lengths = (np.cumsum(runs) - runs)[chosen], runs[chosen[:, 0]]
    rows = np.repeat(stored, lengths, axis=0) + _ranks(lengths)[:, None]
    return _Deal(rows, lengths, stored, np.ones((len(lengths), 1), dtype=bool))


def _along(runs: NDArray, n_lanes: int) -> _Deal:
    """Spread each run over the lanes. Its last vector is filled up with neighbouring rows."""
    lengths, first, begin, end = _cut(runs, n_lanes)
    rows = np.maximum(np.minimum(first, end - n_lanes), 0) + np.arange(n_lanes)
    last = np.cumsum(lengths) - 1
    return _Deal(rows, lengths, begin[last], ((rows >= first) & (rows < end))[last])


def _condense(values: NDArray, lengths: NDArray | None) -> tuple[Level, int, NDArray]:
    """Drop what repeats in (vector, lane), or in (turn, lane) if there are no `lengths`."""
    is_position, spacing = values.dtype.kind == "i", 0
    bits = values.view(f"i{values.itemsize}")  # NaN must equal itself, and -0.0 differ from 0.0
    if values.shape[1] > 1:
        gap = int(bits[0, 1] - bits[0, 0]) if is_position else 0
        if np.all(bits[:, 1:] == bits[:, :-1] + gap):
            values, bits, spacing = values[:, :1], bits[:, :1], gap
    if is_position and not values.any():
        return Level.STAGE, spacing, values[:1]
    if lengths is None:
        return Level.TURN, spacing, values
    first = np.cumsum(lengths) - lengths
    if np.array_equal(np.repeat(bits[first], lengths, axis=0), bits):
        return Level.TURN, spacing, values[first]
    return Level.ROW, spacing, values


def _narrow(values: NDArray) -> NDArray:
    """Use the smallest type that loses nothing, where memory would limit the speed."""
    if values.shape[1] > 1 and values.size >= _MANY_NUMBERS:
        for dtype in _NARROWER.get(values.dtype.name, ()):
            with np.errstate(all="ignore"):
                narrow = values.astype(dtype)
            if narrow.astype(values.dtype).tobytes() == values.tobytes():
                return narrow
    return values


def _lay_out(table: Table, deal: _Deal, n_particles: int) -> _Layout:
    n_lanes, n_turns = deal.rows.shape[1], len(deal.lengths)
    if table.fold:
        parts = [_condense(column[deal.rows], deal.lengths) for column in table.columns[:-1]]
        parts.append(_condense(table.columns[-1][deal.stored], None))
        parts.append((Level.TURN, 0, deal.lengths[:, None].astype(np.int32)))
        parts.append((Level.STAGE if deal.counted.all() else Level.TURN, 0, deal.counted))
    else:
        parts = [_condense(column[deal.rows], None) for column in table.columns]
    fields, contents, sizes = [], [], [0] * len(Level)
    for level, spacing, values in parts:
        contents.append(values := _narrow(values))
        fields.append(Field(level, values.dtype.name, values.shape[1], spacing, sizes[level]))
        sizes[level] += values[0].nbytes if level > Level.STAGE else 0
    is_long = len(deal.rows) >= _LONG_TURN * n_turns
    n_chains = min(4, max(1, _BUSY_LANES // (n_lanes * n_particles))) if is_long else 1
    joins_lanes = deal.stored.shape[1] < n_lanes
    loop = Loop(
        table.steps, table.fold, tuple(fields), tuple(sizes), n_lanes, joins_lanes, n_chains
    )
    return _Layout(loop, contents, (1, n_turns, len(deal.rows)))


def _effort(layout: _Layout) -> float:
    """Estimate the instructions that a fold takes, for registers of four doubles."""
    loop, n_records = layout.loop, layout.n_records
    n_registers = loop.n_lanes / 4
    total = n_records[Level.TURN] * (24 if loop.joins_lanes else 8) + n_records[Level.ROW] * 4.0
    is_wide: list[bool] = []
    for step, level in zip(loop.steps, loop.levels, strict=True):
        wide, weight = any(is_wide[index] for index in step.arguments), 1
        if step.column >= 0:
            field = loop.fields[step.column]
            wide |= field.size > 1 or field.spacing != 0
            if step.pointer and (field.size > 1 or field.spacing not in (0, 1)):
                weight = 10 if field.size > 1 else 6
            level = field.level if step.function == "store" else level
        elif step.function not in functions.CHEAP:
            weight = 30
        is_wide.append(wide)
        total += n_records[level] * weight * (n_registers if wide else 1)
    return total


def _choose(table: Table, width: int) -> _Layout:
    """Take the particles as lanes if there are several, and otherwise the rows if possible."""
    n_particles = 1 if table.steps[-1].pointer == "scalars" else width
    n_lanes = max((n for n, fewest in _FEWEST_ROWS.items() if table.n_rows >= fewest), default=1)
    if n_lanes > 1 and (n_particles > 1 or not table.rows_are_independent):
        n_lanes = 1
    runs = np.ones(table.n_rows, dtype=np.int64)
    if table.fold:
        runs = np.unique(table.columns[-1], return_counts=True)[1]
    deals = []
    if table.fold and n_lanes > 1:
        deals.append(_along(runs, n_lanes))
    if not deals or len(runs) > 2:
        # A log density adds to what is there, so no two turns may store the same result.
        deals.append(_across(runs, n_lanes, may_repeat=table.fold != LOG_DENSITY))
    layouts = [_lay_out(table, deal, n_particles) for deal in deals]
    return min(layouts, key=_effort) if len(layouts) > 1 else layouts[0]


def pack(
    tables: Sequence[Table | tuple[Call, str]], width: int
) -> tuple[tuple[Loop | str, ...], list[int], NDArray]:
    """Return the loops for `width` particles, their headers end to end, and their records.

    A header holds the number of turns, the bytes at which the records of the turns and of the rows
    begin, and the table's `starts`. A call comes with the pointer that it writes to, which stands
    for it among the loops. Its header is its function and its argument.
    """
    loops: list[Loop | str] = []
    headers, blocks, size = [], [np.empty(0, np.uint8)], 0
    for table in tables:
        if not isinstance(table, Table):
            call, pointer = table
            loops.append(pointer)
            headers += [call.function, call.argument]
            continue
        loop, contents, n_records = _choose(table, width)
        loops.append(loop)
        headers.append(n_records[Level.TURN])
        for level in (Level.TURN, Level.ROW):
            headers.append(size)
            mine = [
                np.ascontiguousarray(values).view(np.uint8)
                for field, values in zip(loop.fields, contents, strict=True)
                if field.level == level
            ]
            if mine:
                blocks.append(np.concatenate(mine, axis=1).reshape(-1))
                size += blocks[-1].size
        headers += table.starts
    return tuple(loops), headers, np.concatenate(blocks)
