"""Read the arrays of a Zarr store, however far PyMC got with moving the warm-up out of them.

When a run ends, PyMC takes each array in turn. It copies the warm-up to another group, reads the
rest into memory, deletes the array, and writes that rest as a shorter one. So a kill leaves some
arrays long and some short, and may tear one. Zarr stores no chunk that holds only the fill value,
so a chunk that is absent is lost only if it is of that one array.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

GROUPS = ("posterior", "sample_stats", "unconstrained_posterior")  # in the order of their split
_METADATA = "zarr.json"
# What reading raises if a file is absent or cut short. The codecs raise the last.
UNREADABLE = (OSError, ValueError, KeyError, RuntimeError)


def open_array(folder: Path) -> Any:
    """Return the array in a folder, or None if its metadata is not there in full."""
    import zarr

    try:
        return zarr.open_array(folder, mode="r", zarr_format=3)
    except UNREADABLE:
        return None


def _written(path: Path) -> int:
    return path.stat().st_mtime_ns


@dataclass
class Stored:
    """An array with the dims (chain, draw, ...)."""

    folder: Path
    array: Any  # None if it was deleted
    warm_up: Any  # None until its split began
    first: int = 0  # the place of its first draw after warm-up
    may_be_torn: bool = False

    @property
    def warm_up_folder(self) -> Path:
        group = self.folder.parent
        return group.with_name(f"warmup_{group.name}") / self.folder.name

    def _has_chunk(self, chain: int, number: int) -> bool:
        key = self.array.metadata.encode_chunk_key((chain, number, *[0] * (self.array.ndim - 2)))
        try:
            self.array.blocks[chain, number]
        except UNREADABLE:
            return False
        return (self.folder / key).is_file()

    def n_whole(self, chain: int) -> int:
        """Return how many of a chain's draws after warm-up come before its first absent chunk."""
        if self.array is None:
            return 0
        size = self.array.chunks[1]
        number = self.first // size
        while number * size < self.array.shape[1] and self._has_chunk(chain, number):
            number += 1
        return max(min(number * size, self.array.shape[1]) - self.first, 0)

    def draws(self, chains: NDArray, lengths: NDArray) -> NDArray:
        """Return the first draws after warm-up. A chunk beyond `lengths` may be torn."""
        shape = (len(chains), lengths.max(), *self.array.shape[2:])
        values = np.full(shape, self.array.fill_value, self.array.dtype)
        for row, (chain, length) in enumerate(zip(chains.tolist(), lengths.tolist(), strict=True)):
            values[row, :length] = self.array[chain, self.first : self.first + length]
        return values


def _by_draw(array: Any) -> bool:
    return array is not None and (array.metadata.dimension_names or ())[:2] == ("chain", "draw")


def _stored_in(store: Path, group: str) -> list[Stored]:
    folders = store / group, store / f"warmup_{group}"
    names = sorted({x.name for folder in folders for x in folder.glob("*/")})
    found = [Stored(folders[0] / x, *(open_array(y / x) for y in folders)) for x in names]
    return [x for x in found if _by_draw(x.array) or _by_draw(x.warm_up)]


def _times_are_true(store: Path, finished: list[Stored]) -> bool:
    """Say whether the files' times alternate between folders, as a run's do and a copy's don't."""
    start = _written(store / "posterior" / _METADATA)
    middle = _written(store / "_sampling_state" / _METADATA)
    if not start < middle < max(map(_written, (store / "posterior").rglob("*"))):
        return False
    spans = [[_written(y / _METADATA) for y in (x.warm_up_folder, x.folder)] for x in finished]
    times = [middle, *itertools.chain(*sorted(spans))]
    return times == sorted(times)


def _suspects(store: Path, begun: list[Stored]) -> list[Stored]:
    """Return the arrays that PyMC may have been deleting or writing when it was killed."""
    short = [x for x in begun if x.array is not None and x.first == 0]
    unfinished = [x for x in begun if x.array is None or x.first > 0]
    has_times = _times_are_true(store, short)
    if unfinished:
        return [x for x in unfinished if not (has_times and _is_untouched(x))]
    last = max((_written(x.folder / _METADATA) for x in short), default=0)
    return [x for x in short if not has_times or _written(x.folder / _METADATA) == last]


def _is_untouched(stored: Stored) -> bool:
    """Say whether no file of a long array was deleted, which would have dated its folder."""
    if stored.array is None:
        return False
    latest = max(map(_written, [stored.folder, *stored.folder.rglob("*")]))
    return latest < _written(stored.warm_up_folder / _METADATA)


def arrays_by_draw(store: Path, tune: int, has_ended: bool) -> dict[str, list[Stored]]:
    """Return each group's arrays. `has_ended` says that PyMC got past the split."""
    groups = {name: _stored_in(store, name) for name in GROUPS if (store / name).is_dir()}
    if has_ended or tune == 0:
        return groups
    readable = [x for x in itertools.chain(*groups.values()) if x.array is not None]
    sizes = {x.array.shape[1] for x in readable}
    started = [name for name in groups if (store / f"warmup_{name}").is_dir()]
    # Once the stats' turn has come, the posterior is short. Until then, the stats are long.
    are_all_short = len(sizes) == 1 and "sample_stats" in started
    for stored in readable:
        is_long = not are_all_short and stored.array.shape[1] == max(sizes)
        stored.first = tune if is_long else 0
    if started:
        begun = [x for x in groups[started[-1]] if x.warm_up is not None]
        for stored in _suspects(store, begun):
            stored.may_be_torn = True
    return groups
