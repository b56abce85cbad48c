"""Tell from the numbers what new labels would hide: copies, masks, and draws out of place."""

import itertools
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pymc_miis.record import order
from pymc_miis.record.format import Header, block_stat, checksum_weights

Headers = Mapping[str, Header]  # by the prefix of each step's stats

_SPARED_SHARE = 0.01  # of copies, which narrow an error bar by about as much
# One rare event makes 13 patterns of 12 draws, and two chains may share that by chance.
_PATTERN, _FEWEST_PATTERNS = 12, 26
_FEWEST_STRAYS = 20
_OF_ANY_RUN = re.compile("in_warmup|warning|diverging")  # stats that tell of no other step
_ROUNDING = 1e-12  # of a checksum, relative to its terms


def _flat(group: xr.Dataset, name: str) -> NDArray:
    """Return a variable as (chain, draw, element)."""
    values = group.variables[name].transpose("chain", "draw", ...).values
    return values.reshape(*values.shape[:2], -1)


def _is_drawn(posterior: xr.Dataset, name: str) -> bool:
    return name in posterior and {"chain", "draw"} <= set(posterior.variables[name].dims)


def _is_continuous(posterior: xr.Dataset, name: str) -> bool:
    if not _is_drawn(posterior, name) or posterior.variables[name].dtype.kind != "f":
        return False
    # Padding turns whole numbers into floats.
    return bool((_flat(posterior, name)[..., :1] % 1 > 0).any())


def check_unmasked(posterior: xr.Dataset, headers: Headers) -> None:
    """Raise if a variable that a step moves has NaN, which no step leaves."""
    blocks = [block for header in headers.values() for block in header.blocks]
    for name in (name for block in blocks for name in block.variables if name in posterior):
        values = posterior.variables[name].values
        if values.dtype.kind == "f" and np.isnan(values).any():
            raise ValueError(
                f"The posterior's {name!r} has NaN where the sample stats have draws, as after a "
                "mask. For a mean given an event, estimate the event and its product with the "
                "quantity from all the draws."
            )


def _fingerprints(stats: xr.Dataset, headers: Headers) -> NDArray:
    """Return a hash of some stats of each draw."""
    names = [prefix + name for prefix in headers for name in ("weight_ess", "checksum")]
    columns = np.concatenate([_flat(stats, x) for x in names if x in stats], axis=2, dtype=float)
    hashes = np.zeros(columns.shape[:2], np.uint64)
    for bits in np.moveaxis(columns.view(np.uint64), 2, 0):
        hashes = (hashes ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return hashes


def _fresh(posterior: xr.Dataset, stats: xr.Dataset, headers: Headers) -> NDArray:
    """Flag the draws at which a continuous variable moved, and so took a value never seen."""
    fresh = np.zeros((stats.sizes["chain"], stats.sizes["draw"]), bool)
    for prefix, header in headers.items():
        if prefix + "move_rate" not in stats or prefix + "checksum" not in stats:
            continue
        rates = _flat(stats, prefix + "move_rate").reshape(*fresh.shape, len(header.blocks), -1)
        for number, block in enumerate(header.blocks):
            if all(x in header.checked and _is_continuous(posterior, x) for x in block.variables):
                fresh |= (rates[:, :, number] > 0).any(axis=2)
    return fresh


def _has_twin_rows(rows: NDArray) -> bool:
    """Say whether two rows are equal that are too eventful to be so by chance."""
    if rows.shape[1] < _PATTERN:
        return False
    seen = set()
    for row in rows:
        if row.tobytes() in seen:
            patterns = np.unique(sliding_window_view(row, _PATTERN), axis=0)
            if len(patterns) >= _FEWEST_PATTERNS:
                return True
        seen.add(row.tobytes())
    return False


def _has_twin_runs(hashes: NDArray, labels: NDArray) -> bool:
    """Discrete draws recur, so only whole chains or runs can show that they are copies."""
    runs = order.runs(labels)
    if any(_has_twin_rows(hashes[:, run]) for run in runs):
        return True
    for first, second in itertools.combinations(runs, 2):
        _, in_first, in_second = np.intersect1d(labels[first], labels[second], return_indices=True)
        if _has_twin_rows(np.vstack([hashes[:, first[in_first]], hashes[:, second[in_second]]])):
            return True
    return False


def check_no_copies(posterior: xr.Dataset, stats: xr.Dataset, headers: Headers) -> None:
    """Raise if draws are there twice, since they would count as independent."""
    hashes = _fingerprints(stats, headers)
    fresh = hashes[_fresh(posterior, stats, headers)]
    n_copies = fresh.size - np.unique(fresh).size
    if n_copies > _SPARED_SHARE * fresh.size or _has_twin_runs(hashes, order.draw_numbers(stats)):
        raise ValueError(
            "Some of these chains or draws are copies of others, which would make the error bars "
            "too narrow. Select each once, and give runs that you join different seeds."
        )


def _is_shuffled(stats: xr.Dataset, names: list[str], group: int) -> bool:
    """Say whether a block's updates start from the picks of other draws than those before."""
    values, slots, picks = (
        stats.variables[x].transpose("chain", "draw", ...).values for x in names
    )
    starts, ends = (
        np.take_along_axis(values[:, :, 0], x[:, :, group, None].astype(int), axis=2)[..., 0]
        for x in (slots, picks)
    )
    has_moved = starts != ends
    # Values that recur by chance, as they do near the limit of precision, prove nothing.
    if np.unique(ends[has_moved]).size < (1 - _SPARED_SHARE) * has_moved.sum():
        return False
    # Thinning, and any move between two updates, leave starts that are nobody's pick.
    is_known = np.isin(starts[:, 1:], ends) & has_moved[:, 1:]
    is_stray = is_known & (starts[:, 1:] != ends[:, :-1])
    return bool(is_stray.sum() > max(0.8 * is_known.sum(), 0.2 * is_known.size, _FEWEST_STRAYS))


def check_order(posterior: xr.Dataset, stats: xr.Dataset, headers: Headers) -> None:
    """Raise if the particles show that draws were reordered and then labelled afresh."""
    for prefix, header in headers.items():
        for number, block in enumerate(header.blocks):
            names = [prefix + block_stat(number, x) for x in ("value", "slot", "pick")]
            if not all(x in stats for x in names) or stats.variables[names[0]].ndim != 4:
                continue
            first = next(iter(block.outputs))
            if not (block.groups and first in block.variables and _is_continuous(posterior, first)):
                continue
            if _is_shuffled(stats, names, block.groups[0]):
                raise ValueError(
                    "These draws are not in the order of their run, and their labels no longer "
                    "tell it, so their error cannot be judged. Keep the labels of the draws."
                )


def _is_displaced(draws: NDArray, own: NDArray, checksums: NDArray) -> bool:
    """Say whether the draws that do not match their `own` checksums match others."""
    weights = checksum_weights(draws.shape[1])
    sums = draws @ weights
    tolerance = _ROUNDING * (np.abs(draws[0]) @ weights + np.abs(checksums).max())
    strays = sums[np.abs(sums - own) > tolerance]
    # Where the checksums lie this close together, any number would match one.
    if not strays.size or tolerance * checksums.size > 1e-3 * checksums.std():
        return False
    ordered = np.sort(checksums)
    nearest = ordered.take(np.searchsorted(ordered, strays - tolerance), mode="clip")
    return bool(np.sum(np.abs(nearest - strays) <= tolerance) > max(1, 0.05 * strays.size))


def check_pairing(
    posterior: xr.Dataset, stats: xr.Dataset, all_stats: xr.Dataset, headers: Headers
) -> None:
    """Raise if the posterior has the values that a step left, but at other draws of `all_stats`."""
    for prefix, header in headers.items():
        if prefix + "checksum" not in stats or stats[prefix + "checksum"].ndim != 3:
            continue
        # A later step may have moved the value, and this one left it there at the next draw.
        if not all(str(x).startswith(prefix) or _OF_ANY_RUN.search(str(x)) for x in stats):
            continue
        usable = [
            name
            for name, shape in header.checked.items()
            if name not in header.exposed
            and _is_continuous(posterior, name)
            and _flat(posterior, name).shape[2] == np.prod(shape)
        ]
        if not usable:
            continue
        name = min(usable, key=lambda x: posterior.variables[x].size)
        column = list(header.checked).index(name)
        own, every = (_flat(x, prefix + "checksum")[..., column] for x in (stats, all_stats))
        draws = _flat(posterior, name).reshape(own.size, -1)
        if _is_displaced(draws, own.ravel(), every[np.isfinite(every)]):
            raise ValueError(
                f"The posterior's {name!r} is labelled with other chains or draws than its sample "
                f"stats. {order.WHOLE_RESULTS}"
            )
