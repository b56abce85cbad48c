"""Look through the draws for what lies behind poor mixing: funnels, ridges, swaps, divergences."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from pymc_miis.estimators.selection import element_labels
from pymc_miis.record.reader import BlockRecord, Record

_FUNNEL_CORRELATION, _RIDGE_CORRELATION = 0.7, 0.95
_MOST_LABELS, _MOST_COMPONENT_VALUES = 32, 200
_MOST_DRAWS, _N_PLACES = 2000, 8
_SWAP_RATIO = 4.0  # of mean squared distances; elements that are unrelated give 1
_CLEAR_SHIFT = 4.0  # in errors of a mean rank


def _reals(record: Record) -> Iterator[tuple[str, NDArray]]:
    """Yield the continuous free variables' draws, as (draw of any chain, element)."""
    for name in (x for block in record.blocks for x in block.header.variables):
        if name in record.posterior and (draws := record.draws(name).values).dtype.kind == "f":
            yield name, draws.reshape(draws.shape[0] * draws.shape[1], -1)


def funnel_partner(record: Record, scale: str, series: NDArray) -> str | None:
    """Find a continuous vector whose spread rises and falls with a positive, continuous value."""
    if record.draws(scale).dtype.kind != "f" or not np.all(series > 0):
        return None
    for name, draws in _reals(record):
        if name != scale and draws.shape[1] >= 3:
            spread = np.log(draws.std(axis=1) + 1e-300)
            if abs(np.corrcoef(spread, np.log(series).ravel())[0, 1]) > _FUNNEL_CORRELATION:
                return name
    return None


def ridge_partner(record: Record, own: str, series: NDArray) -> str | None:
    """Find another variable that follows a series closely."""
    centred = (series.ravel() - series.mean()) / series.std() / series.size
    for name, draws in _reals(record):
        correlations = centred @ (draws - draws.mean(axis=0)) / draws.std(axis=0)
        if name != own and np.any(np.abs(correlations) > _RIDGE_CORRELATION):
            return name
    return None


def divergent_region(record: Record) -> tuple[str, str] | None:
    """Return the variable whose draws lie furthest to one side at divergences, and words for it."""
    flags, best, found = record.divergences.ravel(), _CLEAR_SHIFT, None
    for name, draws in _reals(record):
        shares = (rankdata(draws[:, :_MOST_COMPONENT_VALUES], axis=0)[flags] - 0.5) / len(flags)
        shifts = np.nan_to_num(shares.mean(axis=0) - 0.5) * np.sqrt(12 * flags.sum())
        if np.abs(shifts).max(initial=0.0) > best:
            best, element = np.abs(shifts).max(), int(np.abs(shifts).argmax())
            label = element_labels(name, record.draws(name))[element]
            found = name, f"{label} is {'low' if shifts[element] < 0 else 'high'}"
    return found


def _take_turns(values: NDArray) -> bool:
    """Say whether some place is always held by one of the (draw, element), but not by the same.

    Elements that are shuffled apart in time then often leave that place empty.
    """
    shuffled = np.random.default_rng(0).permuted(values, axis=0)
    places = values[:: -(-len(values) // _N_PLACES)].ravel()
    true, apart = (
        np.square(x[..., None] - places).min(axis=1).mean(axis=0) for x in (values, shuffled)
    )
    return bool(np.any(apart > _SWAP_RATIO * true))


def swapped(record: Record, block: BlockRecord) -> list[str]:
    """Name the variables whose elements swap places, as a mixture's components do."""
    if any(x.header.traits.switching for x in record.blocks):
        return []  # twin predictors take turns, as they should
    found = []
    for name, flat in _reals(record):
        if name not in block.header.variables or flat.shape[1] > _MOST_COMPONENT_VALUES:
            continue
        draws = flat[:: -(-len(flat) // _MOST_DRAWS)].reshape(-1, *record.draws(name).shape[2:])
        for axis in (x for x in range(1, draws.ndim) if 2 <= draws.shape[x] <= _MOST_LABELS):
            vectors = np.moveaxis(draws, axis, -1).reshape(len(draws), -1, draws.shape[axis])
            found += [name] * any(map(_take_turns, vectors.swapaxes(0, 1)))
    return list(dict.fromkeys(found))
