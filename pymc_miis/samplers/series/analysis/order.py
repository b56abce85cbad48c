"""Put the elements of a path in the order of time, one independent series after another.

Any order gives a valid filter. A good one keeps the state small, and has each element complete a
row that says where it lies given the past. A *line* is a run of elements whose order is known: a
variable along its time axis, or the variables that one line of a Python loop has made.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from pymc_miis.graph.model import ModelGraph
from pymc_miis.samplers.series.analysis.rows import Rows, TermInTheWay
from pymc_miis.structure.blocks import MANY_GROUPS

WIDEST_STATE = 48
_PATIENCE = 2.5  # steps by which the other lines may run ahead of one that waits for them
Frontier = dict[int, int]  # of a value: the last position that it reads in each line


def families(graph: ModelGraph, names: Iterable[str]) -> list[list[str]]:
    """Join the variables that a Python loop has made, whose names differ only in their digits."""
    found = defaultdict(list)
    for name in names:
        unknown = graph.unknowns[name]
        found[re.sub(r"\d+", "", name), unknown.shape, graph.is_discrete(name)].append(name)
    loops = [x for x in found.values() if len(x) >= MANY_GROUPS]
    return loops + [[name] for x in found.values() if len(x) < MANY_GROUPS for name in x]


def shape_of(graph: ModelGraph, family: list[str]) -> tuple[int, ...]:
    return (len(family), *graph.unknowns[family[0]].shape)


def is_leaf(graph: ModelGraph, family: list[str]) -> bool:
    """Say whether nothing else depends on a variable, as for missing observations."""
    return graph.readers(family[:1]) == family


def time_order(graph: ModelGraph, rows: Rows, path: Sequence[list[str]]) -> list[list[int]]:
    """Return each independent series' elements, as values of the tape."""
    tape = rows.tape
    moving = sorted(tape.behind([*rows.owners, *tape.elements]))
    series_of = _series_of(rows, moving)
    value_of = {element: value for value, element in tape.elements.items()}
    lines: list[list[int]] = []
    leaves, members = set[int](), defaultdict(list)
    for family in path:
        values = np.array([value_of[x] for x in graph.elements(family).tolist()])
        series = np.array([series_of[x] for x in values.tolist()])
        is_eager = is_leaf(graph, family)
        for own in _runs(series):
            for line in _lines(own, shape_of(graph, family)):
                members[int(series[own[0]])].append(len(lines))
                leaves.update([len(lines)] * is_eager)
                lines.append(values[line].tolist())
    if len(widest := max(members.values(), key=len)) > WIDEST_STATE:
        owners = [x for x in rows.owners if series_of[x] == series_of[lines[widest[0]][0]]]
        name = rows.owners[max(owners, key=lambda x: len(tape.arguments[x]))]
        raise TermInTheWay(name, f"it ties more than {WIDEST_STATE} series together")
    laws = _laws_by_element(rows, moving, lines)
    return [_merged({n: lines[n] for n in own}, laws, leaves) for own in members.values()]


def _series_of(rows: Rows, moving: list[int]) -> dict[int, int]:
    tape = rows.tape
    sets, witness = DisjointSet(tape.elements), dict[int, int]()
    for value in moving:
        read = [witness[x] for x in tape.arguments[value] if tape.moves[x]] or [value]
        witness[value] = read[-1]
        for other in read[:-1]:
            if other != read[-1]:
                sets.merge(other, read[-1])
    roots = {element: sets[element] for element in tape.elements}
    return {value: roots[element] for value, element in witness.items()}


def _runs(labels: NDArray) -> list[NDArray]:
    """List the places of each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _lines(places: NDArray, shape: tuple[int, ...]) -> list[NDArray]:
    """Time is the axis along which one series' `places` in an array spread the most."""
    index = np.array(np.unravel_index(places, shape))
    index[np.ptp(index, axis=1).argmax()] = 0
    return [places[x] for x in _runs(np.ravel_multi_index(tuple(index), shape))]


def _laws_by_element(
    rows: Rows, moving: list[int], lines: list[list[int]]
) -> dict[int, list[Frontier]]:
    """List the rows that each element could complete, other than observations."""
    tape = rows.tape
    frontiers = {x: {n: at} for n, line in enumerate(lines) for at, x in enumerate(line)}
    for value in (x for x in moving if x not in tape.elements):
        first, *others = (frontiers[x] for x in tape.arguments[value] if tape.moves[x])
        for other in (x for x in others if x is not first):
            first = first | {n: at for n, at in other.items() if at > first.get(n, -1)}
        frontiers[value] = first
    laws = defaultdict(list)
    for frontier in (frontiers[value] for value, is_observed in rows.addends if not is_observed):
        for number, position in frontier.items():
            laws[lines[number][position]].append(frontier)
    return laws


def _merged(
    lines: dict[int, list[int]], laws: dict[int, list[Frontier]], leaves: set[int]
) -> list[int]:
    """Keep the lines in step. Each waits a little for what its next element's law reads."""
    done, waiting, order = dict.fromkeys(lines, 0), list(lines), []
    patience = _PATIENCE / max(map(len, lines.values()))

    def lateness(number: int) -> float:
        is_ready = any(
            all(n == number or at < done[n] for n, at in law.items())
            for law in laws[lines[number][done[number]]]
        )
        if number in leaves:  # whose positions say nothing of their times
            return -np.inf if is_ready else np.inf
        return done[number] / len(lines[number]) + patience * (not is_ready)

    while waiting:
        number = min(waiting, key=lateness)
        order.append(lines[number][done[number]])
        done[number] += 1
        if done[number] == len(lines[number]):
            waiting.remove(number)
    return order
