"""Give each operation on the tape to a stage. What a later stage reads is the state."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph.nodes import Node
from pymc_miis.samplers.series.analysis.order import WIDEST_STATE
from pymc_miis.samplers.series.analysis.rows import Rows, TermInTheWay
from pymc_miis.samplers.series.analysis.templates import (
    ELEMENT,
    NEVER,
    STATE,
    TABLE,
    Operation,
    Slope,
    Template,
    slopes_of,
)

_MOST_OPERATIONS = 20_000  # in all the templates, which take about a second to compile for 3,000


@dataclass(frozen=True, eq=False)
class Stages:
    """A path as a filter runs it.

    Attributes
    ----------
    elements, kinds, widths
        By stage: its place in the flat state, its template, and the size of its outgoing state.
    table, table_starts
        The stages' tables end to end, as places in `numbers` followed by `given`.
    given
        Nodes and rows, of the values that depend on other unknowns alone.
    horizon
        The stages within which two pasts should lead to one state, if they ever do.
    longest_life
        The most stages for which one value stays in the state.
    """

    elements: NDArray
    kinds: NDArray
    widths: NDArray
    templates: list[Template]
    table: NDArray
    table_starts: NDArray
    numbers: NDArray
    given: list[tuple[Node, int]]
    n_series: int
    horizon: int
    longest_life: int


def make_stages(rows: Rows, series: list[list[int]]) -> Stages:
    tape, order = rows.tape, [element for own in series for element in own]
    schedule = _Schedule(rows, order)
    templates: dict[Template, int] = {}
    kinds, tables, n_operations = [], [], 0
    for stage in range(len(order)):
        writer = _TemplateWriter(schedule, stage)
        if (template := writer.template()) not in templates:
            templates[template] = len(templates)
            if (n_operations := n_operations + len(template.operations)) > _MOST_OPERATIONS:
                raise TermInTheWay(writer.owner(), "its steps are too long, or differ too much")
        kinds.append(templates[template])
        tables.append(writer.table)
    used = sorted({x for table in tables for x in table}, key=lambda x: (x in tape.origins, x))
    place = {value: number for number, value in enumerate(used)}
    return Stages(
        np.array([tape.elements[x] for x in order]),
        np.array(kinds),
        np.array([len(state) for state in schedule.states[1:]]),
        list(templates),
        np.array([place[x] for table in tables for x in table], int),
        np.cumsum([0, *map(len, tables)]),
        np.array([tape.numbers[x] for x in used if x in tape.numbers]),
        [tape.origins[x] for x in used if x in tape.origins],
        len(series),
        schedule.horizon,
        max((end - schedule.stage[x] for x, end in schedule.last_use.items()), default=0),
    )


class _Schedule:
    """A value is computed as late as it can be, and so from the fewest others that are kept.

    A sum of values from different times is computed at once, as it stands for all of them.

    Attributes
    ----------
    states
        The values that enter each stage, and then none.
    """

    def __init__(self, rows: Rows, order: list[int]) -> None:
        self.rows, self.tape, self.order = rows, rows.tape, order
        self._earliest = {element: stage for stage, element in enumerate(order)}
        moving = self._in_order()
        self.stage = {element: stage for stage, element in enumerate(order)}
        self.addends = defaultdict[int, list[tuple[int, bool]]](list)
        self.conditions = defaultdict[int, list[tuple[int, bool]]](list)
        for value, is_observed in rows.addends:
            self.stage[value] = self._earliest[value]
            self.addends[self.stage[value]].append((value, is_observed))
        self._place_backwards(moving)
        self._place_conditions(moving)
        self.last_use = self._last_uses(moving)
        self.states = self._states()
        self.horizon = 2 * max(map(len, self.states)) + 2
        self.reach = self._reaches(moving)

    def _moving_arguments(self, value: int) -> list[int]:
        return [x for x in self.tape.arguments[value] if self.tape.moves[x]]

    def _in_order(self) -> list[int]:
        """List the values that move, after their arguments, and note their earliest stages."""
        tape, earliest, found = self.tape, self._earliest, []
        for value in sorted(tape.behind(self.rows.owners)):
            inner = tape.regroup(value, earliest)
            for own in [value] if inner is None else [inner, value]:
                found.append(own)
                if own not in earliest:
                    earliest[own] = max(earliest[x] for x in self._moving_arguments(own))
        needed = tape.behind(self.rows.owners)
        return [value for value in found if value in needed]

    def _place_backwards(self, moving: list[int]) -> None:
        stage, earliest = self.stage, self._earliest
        for value in (x for x in reversed(moving) if x in stage):
            arguments = self._moving_arguments(value)
            is_sum = self.tape.functions[value] in ("add", "sub")
            if is_sum and earliest[arguments[0]] != earliest[arguments[-1]]:
                stage[value] = earliest[value]
            for argument in arguments:
                stage[argument] = min(stage.get(argument, stage[value]), stage[value])

    def _place_conditions(self, moving: list[int]) -> None:
        """A check is made where what it checks is computed anyway."""
        for value in (x for x in moving if x not in self.stage):
            self.stage[value] = max(self.stage[x] for x in self._moving_arguments(value))
        for value, truth in self.rows.conditions:
            ready = (self.stage[x] for x in self._moving_arguments(value))
            self.stage[value] = max(ready, default=self.stage[value])
            self.conditions[self.stage[value]].append((value, truth))

    def _last_uses(self, moving: list[int]) -> dict[int, int]:
        stage, last_use = self.stage, dict[int, int]()
        for value in moving:
            for argument in self._moving_arguments(value):
                if stage[value] > last_use.get(argument, stage[argument]):
                    last_use[argument] = stage[value]
        return last_use

    def _states(self) -> list[list[int]]:
        born, states = defaultdict(list), [list[int]()]
        for value in sorted(self.last_use):
            born[self.stage[value]].append(value)
        for stage in range(len(self.order)):
            states.append([x for x in states[-1] if self.last_use[x] > stage] + born[stage])
            if len(states[-1]) > WIDEST_STATE:
                reason = f"it needs more than {WIDEST_STATE} numbers of the past at once"
                raise TermInTheWay(self._last_reader(states[-1]), reason)
        return states

    def _last_reader(self, state: list[int]) -> str:
        kept = max(state, key=self.last_use.__getitem__)
        rows = self.addends[self.last_use[kept]] + self.conditions[self.last_use[kept]]
        later = [*(value for value, _ in rows), *self.rows.owners]
        return self.rows.owners[next(x for x in later if kept in self.tape.behind([x]))]

    def _reaches(self, moving: list[int]) -> dict[int, int]:
        """Return the last stage that each value has any effect on."""
        reach = dict(self.stage)
        for value in reversed(moving):
            for argument in self._moving_arguments(value):
                reach[argument] = max(reach[argument], reach[value])
        return reach


class _TemplateWriter:
    """`table` lists the values of the tape that the template's table must hold at this stage."""

    def __init__(self, schedule: _Schedule, stage: int) -> None:
        self._schedule, self._tape, self._stage = schedule, schedule.tape, stage
        self._element, incoming = schedule.order[stage], schedule.states[stage]
        self._operations: list[Operation] = [(ELEMENT, ()), *[(STATE, ())] * len(incoming)]
        self._places = {value: place for place, value in enumerate([self._element, *incoming])}
        self.table: list[int] = []

    def owner(self) -> str:
        rows = self._schedule.addends[self._stage] + self._schedule.conditions[self._stage]
        return self._schedule.rows.owners[max(rows)[0]]

    def template(self) -> Template:
        schedule, stage = self._schedule, self._stage
        addends, conditions = (
            tuple((self._place(value), flag) for value, flag in self._sorted(rows[stage]))
            for rows in (schedule.addends, schedule.conditions)
        )
        outputs = tuple(map(self._place, schedule.states[stage + 1]))
        is_integer = self._tape.is_whole[self._element]
        return Template(
            tuple(self._operations), addends, conditions, outputs, self._anchor(), is_integer
        )

    def _sorted(self, rows: list[tuple[int, bool]]) -> list[tuple[int, bool]]:
        """Repeated observations differ in form, as zeros do. Their order must not add templates."""
        return (
            sorted(rows, key=lambda row: (row[1], self._outline(row[0], 3))) if rows[2:] else rows
        )

    def _outline(self, value: int, depth: int) -> str:
        tape = self._tape
        if not (depth and tape.moves[value] and self._schedule.stage[value] == self._stage):
            return ""
        inner = ",".join(self._outline(x, depth - 1) for x in tape.arguments[value])
        return f"{tape.functions[value]}({inner})"

    def _place(self, value: int) -> int:
        tape = self._tape
        if value in self._places:
            return self._places[value]
        # Two numbers that happen to be equal here need not be so at the next stage.
        if tape.numbers.get(value) == -math.inf:
            self._operations.append((NEVER, ()))
        elif value in tape.numbers or value in tape.origins:
            self._operations.append((TABLE, (len(self.table),)))
            self.table.append(value)
        else:
            arguments = tuple(map(self._place, tape.arguments[value]))
            self._places[value] = len(self._operations)
            self._operations.append((tape.functions[value], arguments))
        return len(self._operations) - 1

    def _anchor(self) -> int:
        """Find the part of the state through which the element acts for ever, if it is affine.

        A running sum is Markov, although its increments are not. So that is what a backward step
        holds fixed.
        """
        schedule, outgoing = self._schedule, self._schedule.states[self._stage + 1]
        lasting = [x for x in outgoing if schedule.reach[x] > self._stage + schedule.horizon]
        if not lasting:
            return -1
        slopes, is_whole = slopes_of(self._operations), self._tape.is_whole
        if is_whole[self._element]:
            usable = [x for x in lasting if slopes[self._places[x]] is Slope.UNIT and is_whole[x]]
        else:
            usable = [x for x in lasting if slopes[self._places[x]] in (Slope.UNIT, Slope.FIXED)]
        best = max(usable, key=lambda x: (schedule.last_use[x], x), default=self._element)
        return -1 if best == self._element else outgoing.index(best)
