"""Equal-tailed intervals, and the statistics of the draws that they rest on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators import ranks
from pymc_miis.estimators.regression import time_last
from pymc_miis.record.reader import BlockRecord, Record

_SLICE_VALUES = 500_000


class Intervals(NamedTuple):
    """Flat arrays, with an entry for each element of a variable."""

    lower: NDArray
    upper: NDArray
    ess_tail: NDArray
    r_hat: NDArray


def checked_probability(ci_prob: float | None) -> float:
    if ci_prob is None:
        import arviz

        return float(arviz.rcParams["stats.ci_prob"])
    if not (isinstance(ci_prob, float | np.floating) and 0 < ci_prob < 1):
        raise ValueError(f"ci_prob is {ci_prob!r}. Pass a probability between 0 and 1, as in 0.95.")
    return float(ci_prob)


def source_of(record: Record, name: str) -> BlockRecord | None:
    """Return the block with the best particles for `name`: its own, or else the last."""
    moving = [block for block in record.blocks if name in block.header.outputs]
    moving = [block for block in moving if name in block.header.variables] or moving
    return next((x for x in reversed(moving) if x.header.store == "particles"), None)


def intervals(record: Record, name: str, probability: float, weighted: bool = True) -> Intervals:
    """If `weighted`, use any stored particles with which the posterior still agrees."""
    draws, levels = record.draws(name).values, 0.5 + np.array([-0.5, 0.5]) * probability
    count = int(np.prod(draws.shape[:2]))
    flat, parts = draws.reshape(*draws.shape[:2], draws.size // count), [np.empty((0, 4))]
    block = source_of(record, name) if weighted and record.is_verified(name) else None
    if block is not None:
        values, weights = (
            x.reshape(count, *x.shape[2:]) for x in (block.output("value", name), block["weight"])
        )
    for start in range(0, flat.shape[2], width := max(_SLICE_VALUES // count, 1)):
        columns = slice(start, start + width)
        series = time_last(flat, columns)
        ordered = np.sort(series.reshape(len(series), -1), axis=1)
        if block is None:
            ends = ranks.of_sorted(ordered, levels, draws.dtype.kind != "f")
        else:
            groups = block.groups(name)[columns]
            ends = ranks.of_particles(values[:, columns], weights, groups, ordered, levels)
        found = np.column_stack([ends, ranks.tail_ess(series, ordered), ranks.rank_r_hat(series)])
        parts.append(np.where(np.isnan(ordered[:, -1:]), np.nan, found))
    return Intervals(*np.concatenate(parts).T)
