"""Choose which unknowns form a path. These are guesses: only `make_stages` proves anything."""

import contextlib
from dataclasses import dataclass
from math import prod

import numpy as np

from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.samplers.series.analysis.order import families, is_leaf, shape_of, time_order
from pymc_miis.samplers.series.analysis.rows import read_rows
from pymc_miis.samplers.series.analysis.stages import Stages, make_stages
from pymc_miis.samplers.series.analysis.tape import Unprovable
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.structure.groups import Coupling
from pymc_miis.structure.support import has_fixed_total, has_many_states

_SHORTEST_SERIES = 4  # elements
_SHORTEST_REAL_SERIES = 20  # in all
_FEW_READERS = 3  # stages, for each element
_FEW_ROWS = 3  # at a series' last stage
Family = list[str]


@dataclass(frozen=True, eq=False)
class Path:
    names: list[str]
    stages: Stages

    @property
    def is_sequential(self) -> bool:
        """Whether the state is renewed as time goes on, and the data do not all come at the end.

        If not, it is a series only in name, and a filter would be blind.
        """
        stages = self.stages
        n_rows = np.array([len(x.addends) for x in stages.templates])[stages.kinds]
        at_ends = np.maximum(n_rows[stages.widths == 0] - _FEW_ROWS, 0).sum()
        is_spread = 2 * at_ends <= np.maximum(n_rows - 1, 0).sum()
        return bool(is_spread) and 2 * stages.longest_life < len(stages.elements)


def _size(graph: ModelGraph, family: Family) -> int:
    return prod(shape_of(graph, family))


def _flat(found: list[Family]) -> list[str]:
    return [name for family in found for name in family]


def counted_series(graph: ModelGraph, names: list[str], is_forced: bool) -> list[Family]:
    """Return the integers that depend on each other, and have too many states to be listed."""
    found = [
        family
        for family in families(graph, filter(graph.is_discrete, names))
        if _size(graph, family) >= MANY_GROUPS or is_leaf(graph, family)
        if is_forced or has_many_states(graph, family[-1])
        if not has_fixed_total(graph, family[0])
    ]
    if not found:
        return []
    grouping = Coupling(graph, _flat(found)).groups()
    coupled = graph.names_of(grouping.elements[grouping.sizes[grouping.group] >= _SHORTEST_SERIES])
    return [family for family in found if not coupled.isdisjoint(family)]


def real_series(graph: ModelGraph, names: list[str], is_forced: bool = False) -> list[Family]:
    """Return the largest variables, if they may be a series."""
    found = families(graph, names)
    largest = max((_size(graph, family) for family in found), default=0)
    found = [family for family in found if 2 * _size(graph, family) > largest]
    if is_forced or largest < _SHORTEST_REAL_SERIES:
        return found if is_forced and largest >= _SHORTEST_SERIES else []
    own = set(_flat(found))
    is_looped = len(own) > len(found)
    scans = (x for x in nodes.walk(y.node for y in graph.terms) if isinstance(x, nodes.Recurrence))
    # A running product breaks a stick.
    if is_looped or any(x.variables & own and x.function != "mul" for x in scans):
        return found
    coupling = Coupling(graph, _flat(found))
    length = coupling.groups().sizes.max()
    colours = coupling.colours() if length >= _SHORTEST_SERIES else None
    return found if colours and 2 * (colours.colour.max() + 1) <= length else []


def find_path(graph: ModelGraph, core: list[Family], others: list[str]) -> Path:
    """Return the path of the `core`, with those of `others` that change in step with it.

    Raises
    ------
    Unprovable
    """
    path, length = _proved(graph, core), max(max(shape_of(graph, x)) for x in core)
    waiting = families(graph, (name for name in others if name not in path.names))
    while family := next((x for x in waiting if _may_join(graph, x, path, length)), None):
        waiting.remove(family)
        with contextlib.suppress(Unprovable):
            wider = _proved(graph, [*core, family])
            if wider.is_sequential and _is_no_worse(wider.stages, path.stages):
                path, core = wider, [*core, family]
    return path


def _may_join(graph: ModelGraph, family: Family, path: Path, length: int) -> bool:
    """Say whether a variable looks like another series, or like the path's initial state."""
    stages, size = path.stages, _size(graph, family)
    is_own = [not node.variables.isdisjoint(family) for node, _ in stages.given]
    entries = np.flatnonzero(np.append(np.zeros(len(stages.numbers)), is_own)[stages.table])
    n_readers = np.unique(np.searchsorted(stages.table_starts, entries, side="right")).size
    is_long = 2 * size >= max(length, 2 * MANY_GROUPS)
    return n_readers > 0 and (is_long or n_readers <= _FEW_READERS * size)


def _is_no_worse(wider: Stages, own: Stages) -> bool:
    """An effect that all times or all series share is a parameter, however large it is."""
    is_passing = wider.longest_life <= own.longest_life + wider.horizon
    return is_passing and wider.n_series >= own.n_series


def _proved(graph: ModelGraph, found: list[Family]) -> Path:
    found = sorted(found, key=lambda family: graph.unknowns[family[0]].start)
    with nodes.deep_recursion():
        rows = read_rows(graph, _flat(found))
        stages = make_stages(rows, time_order(graph, rows, found))
    return Path([name for name in graph.unknowns if name in _flat(found)], stages)
