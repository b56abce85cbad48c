"""Equal-tailed intervals, and the statistics of the draws that they rest on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators import ranks
from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.regression import time_last
from pymc_miis.record.reader import BlockRecord, Record

_SLICE_VALUES = 500_000


class Intervals(NamedTuple):
    """Arrays whose last axis is a quantity's elements. `ends` starts with (probability, end)."""

    ends: NDArray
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


def intervals(
    record: Record, quantity: Quantity, probabilities: Sequence[float], weighted: bool
) -> Intervals:
    """If `weighted`, use any stored particles of a variable with which the posterior agrees."""
    flat, name = quantity.flat, quantity.variable or ""
    levels = 0.5 + np.outer(probabilities, [-0.5, 0.5]).ravel()
    count, parts = int(np.prod(flat.shape[:2])), [np.empty((0, len(levels) + 2))]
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
            ends = ranks.of_sorted(ordered, levels, flat.dtype.kind != "f")
        else:
            groups = block.groups(name)[columns]
            ends = ranks.of_particles(values[:, columns], weights, groups, ordered, levels)
        found = np.column_stack([ends, ranks.tail_ess(series, ordered), ranks.rank_r_hat(series)])
        parts.append(np.where(np.isnan(ordered[:, -1:]), np.nan, found))
    rows = np.concatenate(parts).T
    return Intervals(rows[:-2].reshape(len(probabilities), 2, flat.shape[2]), *rows[-2:])
