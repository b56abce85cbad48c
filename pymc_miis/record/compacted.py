"""The format of a compact result: each variable's summary, in place of the stats behind it.

``docs/format.md`` describes it. A change that an older reader could misread needs a new
`COMPACT_VERSION`, a migration in `Compacted`, and a saved result under ``tests/data``.
"""

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.record.format import COMPACT_HEADER, checksum_weights
from pymc_miis.record.reader import Posterior, Record, Result, group_of, lost

COMPACT_VERSION = 1
_PREFIX, _ENTRY = "miis_summary_", "miis_entry"


class Table(NamedTuple):
    """A quantity's flat `columns`, and its intervals' `ends` as (probability, end, element)."""

    name: str
    draws: xr.DataArray
    columns: dict[str, NDArray]
    ends: NDArray


@dataclass
class Notes:
    """The header of a compact result."""

    probabilities: list[float]
    places: dict[str, dict[str, int]]  # by method and column, which entry holds it
    general: dict[str, list[str]]  # the doubts about any estimate, and the variables they name
    doubts: dict[str, dict[str, str]]  # by method and variable
    obstacles: dict[str, str]  # why a variable has no Rao-Blackwell estimate
    diagnoses: dict[str, dict[str, list[Any]]]  # the columns of each table of `diagnose`
    format: int = COMPACT_VERSION


def is_compact(idata: Result) -> bool:
    return COMPACT_HEADER in group_of(idata, "sample_stats")


def _checksums(draws: xr.DataArray) -> NDArray:
    """Return a weighted sum of each element's draws, and of their sizes. Gaps count as one."""
    count = draws.shape[0] * draws.shape[1]
    flat = np.nan_to_num(draws.values.reshape(count, -1).astype(float), nan=1, posinf=2, neginf=3)
    weights = checksum_weights(count)
    # The count tells a selection even of draws that are all zero.
    return np.array([weights @ flat + count, weights @ np.abs(flat) + count])


def _entries(method: str, table: Table) -> dict[tuple[str, str], NDArray]:
    ends = {f"end {n}": x for n, x in enumerate(table.ends.reshape(2 * len(table.ends), -1))}
    return {(method, column): values for column, values in (table.columns | ends).items()}


def packed(
    posterior: Posterior, tables: Mapping[str, Sequence[Table]], notes: Notes
) -> dict[str, xr.DataArray]:
    """Return the stats that hold each method's `tables`, and fill in `notes.places`."""
    rows: dict[tuple[str, str], list[NDArray]] = {}
    for method, found in tables.items():
        for table in found:
            for key, values in _entries(method, table).items():
                rows.setdefault(key, []).append(np.asarray(values, float))
    # The methods agree on many columns, which are then stored once. Entry 0 is the checksum.
    distinct: dict[bytes, tuple[int, list[NDArray]]] = {}
    for (method, column), row in rows.items():
        place, _ = distinct.setdefault(np.concatenate(row).tobytes(), (len(distinct) + 1, row))
        notes.places.setdefault(method, {})[column] = place
    stats = {}
    for number, table in enumerate(next(iter(tables.values()))):
        draws = posterior.draws(table.name)
        entries = [_checksums(draws)[0], *(row[number] for _, row in distinct.values())]
        template = draws.isel(chain=0, draw=0, drop=True)
        values = np.reshape(entries, (len(entries), *template.shape))
        stats[_PREFIX + table.name] = xr.DataArray(
            values, template.coords, (_ENTRY, *template.dims)
        )
    text = zlib.compress(json.dumps(vars(notes), separators=(",", ":")).encode())
    return stats | {COMPACT_HEADER: xr.DataArray(np.frombuffer(text, np.uint8), dims="miis_byte")}


def posterior_of(idata: Result) -> Posterior:
    """Return the draws that the estimates are of, whether or not the result is compact."""
    return Compacted(idata) if is_compact(idata) else Record(idata)


class Compacted(Posterior):
    """Reads a compact result, and answers only for the very draws that it was made from."""

    def __init__(self, idata: Result) -> None:
        super().__init__(group_of(idata, "posterior"))
        self._stats = group_of(idata, "sample_stats")
        header = self._stats[COMPACT_HEADER]
        if header.ndim != 1:
            raise lost("estimates from runs that were joined", "Join the full results first.")
        fields = json.loads(zlib.decompress(header.values.astype(np.uint8).tobytes()))
        if fields["format"] > COMPACT_VERSION:
            raise ValueError(
                f"This compact result has format {fields['format']}, and this release reads up to "
                f"{COMPACT_VERSION}. Upgrade pymc_miis."
            )
        self.notes = Notes(**fields)

    def entries(self, name: str) -> NDArray:
        """Return what was kept of a variable, as (entry, element)."""
        draws, stored = self.draws(name), self._stats.get(_PREFIX + name)
        dims = draws.dims[2:]
        if stored is not None and set(stored.dims) == {_ENTRY, *dims}:
            stored = _with_labels_of(draws, stored.transpose(_ENTRY, *dims))
            if stored.shape[1:] == draws.shape[2:]:
                entries, (sums, sizes) = stored.values.reshape(len(stored), -1), _checksums(draws)
                if np.all(np.abs(entries[0] - sums) <= 1e-12 * sizes):
                    return entries
        raise lost(
            f"a summary of {name!r}, whose draws have been added, selected or changed since",
            "Leave it out of var_names, or use ArviZ's own summary.",
        )

    def diagnosis(self, show: str) -> dict[str, list[Any]]:
        for name in (str(x) for x in self.posterior if _PREFIX + str(x) in self._stats):
            self.entries(name)
        return self.notes.diagnoses[show]

    def table(self, name: str, method: str, probabilities: Sequence[float]) -> Table:
        kept = self.notes.probabilities
        for probability in (x for x in probabilities if x not in kept):
            raise lost(f"an interval of {probability}", f"It has kept those of {kept}.")
        entries = self.entries(name)
        rows = {column: entries[place] for column, place in self.notes.places[method].items()}
        ends = np.array([rows.pop(f"end {n}") for n in range(2 * len(kept))])
        chosen = np.array([kept.index(x) for x in probabilities], int)
        return Table(name, self.draws(name), rows, ends.reshape(len(kept), 2, -1)[chosen])


def _with_labels_of(draws: xr.DataArray, stored: xr.DataArray) -> xr.DataArray:
    """Follow a selection of elements that was made in the posterior alone."""
    for dim in (x for x in draws.dims[2:] if x in draws.indexes and x in stored.indexes):
        wanted, had = draws.indexes[dim], stored.indexes[dim]
        if had.is_unique and not had.equals(wanted) and wanted.isin(had).all():
            stored = stored.sel({dim: wanted.values})
    return stored
