"""Choose which variables share a block."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.structure.groups import Coupling, Grouping
from pymc_miis.structure.labels import Reading
from pymc_miis.structure.support import state_range, state_ranges

MANY_GROUPS = 5
LARGEST_JOINT_GROUP = 24  # beyond this, a group that is only a chain or a grid is coloured
_LARGEST_MERGED_GROUP = 12
_MOST_COLOURS = 12
FEW_JOINT_STATES = 32
_MOST_GLOBALS = 32


def smallest(graph: ModelGraph, names: Iterable[str], most: int) -> NDArray:
    """Return the elements of the smallest of some variables, up to `most` in all."""
    names = sorted(names, key=lambda name: graph.unknowns[name].size)
    totals = np.cumsum([graph.unknowns[name].size for name in names])
    return np.sort(graph.elements(names[: np.searchsorted(totals, most, side="right")]))


def global_elements(graph: ModelGraph) -> NDArray:
    """Return the elements of the smallest variables, as many as a regression can afford."""
    return smallest(graph, graph.unknowns, _MOST_GLOBALS)


def is_chain_or_grid(coupling: Coupling) -> bool:
    if coupling.groups().sizes.max() <= LARGEST_JOINT_GROUP:
        return False
    colours = coupling.colours()
    return colours is not None and colours.colour.max() < _MOST_COLOURS


def gibbs_groups(coupling: Coupling) -> Grouping:
    """Return the independent groups or, for a large chain or grid, its elements by colour."""
    return (is_chain_or_grid(coupling) and coupling.colours()) or coupling.groups()


def _is_chain(graph: ModelGraph, names: list[str]) -> bool:
    return Shortcut.LABELS not in graph.without and Reading(graph, names).path() is not None


def _joined(graph: ModelGraph, names: list[str]) -> list[list[str]]:
    """Join discrete variables that rows tie into chains, or into groups with few joint states.

    Such are the states of each year in a capture model, written as one variable a year.
    """
    blocks = [[name] for name in names if not np.isfinite(state_range(graph, name)).all()]
    linked: list[tuple[list[str], set[str]]] = []
    for name in (name for name in names if [name] not in blocks):
        members, readers = [name], set(graph.readers([name]))
        for other in [x for x in linked if x[1] & readers]:
            linked.remove(other)
            members, readers = other[0] + members, other[1] | readers
        linked.append((members, readers))
    for members, _ in linked:
        if len(members) > 1:
            grouping, (low, high) = Coupling(graph, members).groups(), state_ranges(graph, members)
            states = np.bincount(grouping.group, np.log1p(high - low)[grouping.elements])
            are_few = states.max() < np.log(FEW_JOINT_STATES + 0.5)
            if grouping.sizes.max() > 1 and (are_few or _is_chain(graph, members)):
                blocks.append(sorted(members, key=names.index))
                continue
        blocks += [[name] for name in members]
    return sorted(blocks, key=lambda block: names.index(block[0]))


def choose_blocks(graph: ModelGraph, names: Sequence[str]) -> list[list[str]]:
    """Return blocks in the order of the sweep: the largest first.

    A variable with many independent groups keeps them, and is joined only by variables with the
    same groups, such as a person's intercept and slope. The remaining continuous variables form
    one block, so that their correlations cost nothing. So do the small discrete variables with a
    fixed range, whose joint states may be few enough to enumerate.
    """
    discrete, switches, chains, shared = [], [], [], []
    grouped: list[tuple[list[str], int]] = []
    for name in names:
        if graph.is_discrete(name):
            bounded = np.isfinite(state_range(graph, name)).all()
            if bounded and graph.unknowns[name].size < MANY_GROUPS:
                switches.append(name)
            else:
                discrete.append(name)
            continue
        if graph.unknowns[name].size < MANY_GROUPS:
            shared.append(name)
            continue
        coupling = Coupling(graph, [name])
        count = coupling.groups().sizes.size
        if is_chain_or_grid(coupling):
            chains.append([name])
        elif count < MANY_GROUPS:
            shared.append(name)
        else:
            for index, (block, known) in enumerate(grouped):
                sizes = Coupling(graph, [*block, name]).groups().sizes
                if sizes.size == min(count, known) and sizes.max() <= _LARGEST_MERGED_GROUP:
                    grouped[index] = ([*block, name], sizes.size)
                    break
            else:
                grouped.append(([name], count))
    latent = (
        _joined(graph, discrete)
        + [switches] * bool(switches)
        + chains
        + [block for block, _ in grouped]
    )
    latent.sort(key=lambda block: -graph.elements(block).size)
    return latent + [shared] * bool(shared)
