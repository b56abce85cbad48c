"""Decide which discrete unknowns the continuous ones move without."""

import contextlib
from dataclasses import replace

import numpy as np

from pymc_miis.adaptation.initialisation import JITTER
from pymc_miis.density.store import Densities
from pymc_miis.graph.substitution import Unsubstitutable
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.discrete.marginal_model import summed_out
from pymc_miis.structure.labels import Reading, Tables
from pymc_miis.structure.support import state_ranges

FEW_STATES = 8  # summing so few out costs a small multiple of what the joint density does
LARGEST_TABLE = 60_000  # rows times states; beyond, a particle takes over 100 microseconds
MOST_CHAIN_STATES = 12  # the forward algorithm is written out for the square of this


def window_width(n_rows: int) -> int:
    """Sum over as many states as are cheap. Fewer than 16 are hardly freer than one."""
    width = min(LARGEST_TABLE // (3 * n_rows), 1024)
    return width if width >= 16 else 0


def sum_out(densities: Densities, block: BlockPlan, moving: list[str]) -> BlockPlan:
    """Take a block out of the densities of the `moving` variables, if that is possible and pays.

    The plan that is returned then draws it afresh after they have moved.
    """
    graph = densities.marginal.graph
    if block.backend != "fused" or not np.isin(graph.elements(moving), block.neighbours).any():
        return block
    # A label beside one that is summed out already would need the two tables' product.
    if not graph.names_of(block.neighbours).isdisjoint(graph.summed):
        return block
    reading = Reading(graph, block.names)
    if not (
        reading.is_sparse and reading.has_children and _is_translated_rightly(densities, block)
    ):
        return block
    ways = [_chain] * _may_be_chain(block)
    ways += [] if block.colours.any() else [_groups if block.kind == "enumeration" else _windows]
    with contextlib.suppress(Unsubstitutable):
        for tabulate in ways:
            if (found := tabulate(densities, reading, block)) is not None:
                densities.sum_out(summed_out(graph, reading, found[0]))
                return replace(found[1], is_summed=True)
    return block


def _may_be_chain(block: BlockPlan) -> bool:
    """Short sequences can be enumerated too, but beyond a few states that costs more."""
    are_many = block.sizes.max() > 2 and block.n_particles > FEW_STATES
    return block.kind == "enumeration" and bool(block.colours.any() or are_many)


def _is_translated_rightly(densities: Densities, block: BlockPlan) -> bool:
    """Compare the terms with PyMC's own before a sum is built on them, as it has no fallback."""
    graph, target = densities.graph, densities.target(block.updates[0].elements)
    state = graph.start + JITTER * np.cos(np.arange(graph.size))
    whole = graph.elements([name for name in graph.unknowns if graph.is_discrete(name)])
    state[whole] = graph.start[whole]
    low, high = (x[target.elements, None] for x in state_ranges(graph, block.names))
    points = np.clip(state[target.elements, None] + np.array([0, 1, -1, 2]), low, high)
    return not target.wrong_terms(state, points)


def _is_affordable(reading: Reading, n_states: int) -> bool:
    return n_states <= FEW_STATES or reading.n_rows * n_states <= LARGEST_TABLE


def _groups(
    densities: Densities, reading: Reading, block: BlockPlan
) -> tuple[Tables, BlockPlan] | None:
    if not _is_affordable(reading, block.n_particles):
        return None
    low, high = state_ranges(densities.graph, block.names)
    own = []
    for size in np.unique(block.sizes):
        groups = np.vstack([x for _, x in block.groups if x.shape[1] == size])
        own.append(reading.of_groups(groups, low[groups], high[groups], block.n_particles))
    return Tables(block.names, own), block


def _windows(
    densities: Densities, reading: Reading, block: BlockPlan
) -> tuple[Tables, BlockPlan] | None:
    """An integer with too many states is summed over a window, which warm-up lays around it."""
    if not (width := window_width(reading.n_rows)):
        return None
    window = MovePlan("window", block.elements[:, None], width)
    return Tables(block.names, [reading.of_windows(width)]), replace(block, window=window)


def _chain(
    densities: Densities, reading: Reading, block: BlockPlan
) -> tuple[Tables, BlockPlan] | None:
    low, high = state_ranges(densities.graph, block.names)
    count = int((high - low)[block.elements].max()) + 1
    if count > MOST_CHAIN_STATES or (order := reading.path()) is None:
        return None
    tables = reading.of_chain(order, low, high)
    path = reading.elements[order, None]
    settings = {"low": low[path], "high": high[path]}
    draw = MovePlan("enumeration", path, count, settings=settings, tables=tables)
    return tables, replace(
        block, kind="chain", n_particles=count, groups=[(0, path)], updates=[draw]
    )
