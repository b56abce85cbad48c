"""Write a template's loops. A score is evaluated many times for one past, so that is done first."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pymc_miis.native import functions
from pymc_miis.native.lanes import Lanes, compile_loops
from pymc_miis.native.vectors import Vector
from pymc_miis.samplers.series import layout
from pymc_miis.samplers.series.analysis.templates import NEVER, STATE, TABLE, Template, degrees

_ROUNDING = 1e-9
Interval = tuple[Vector, Vector]


class Code(NamedTuple):
    """Three addresses for each template, the rows of work space, and what keeps the code alive."""

    addresses: list[int]
    n_rows: int
    engine: Any


@functools.lru_cache(maxsize=64)
def compile_templates(templates: tuple[Template, ...]) -> Code:
    written = [_Loops(template) for template in templates]
    addresses, engine = compile_loops([y for x in written for y in (x.prepare, x.score, x.advance)])
    return Code(addresses, layout.INCOMING + max(len(x.rows) for x in written), engine)


def cost(template: Template) -> tuple[float, float]:
    """Estimate a particle's nanoseconds: once in a stage, and for each value of the element."""
    totals = [0.0, 0.0]
    for (function, _), degree in zip(template.operations, degrees(template), strict=True):
        is_plain = function.endswith("gammaln") and template.is_integer
        units = (
            8
            if is_plain
            else functions.cost(function)
            if functions.is_supported(function, 1)
            else 1
        )
        totals[degree > 0] += 0.12 * units
    return totals[0], totals[1]


class _Loops:
    """`rows` gives the row of work space for the state, and for what `prepare` leaves."""

    def __init__(self, template: Template) -> None:
        self._template, self._degrees = template, degrees(template)
        operations = template.operations
        self._state = [n for n, (function, _) in enumerate(operations) if function == STATE]
        read = [
            y for (_, x), degree in zip(operations, self._degrees, strict=True) if degree for y in x
        ]
        read += [*template.outputs, *(x for x, _ in template.addends + template.conditions)]
        self._prepared = sorted(
            {
                x
                for x in read
                if not self._degrees[x] and operations[x][0] not in (STATE, TABLE, NEVER)
            }
        )
        self.rows = {x: layout.INCOMING + n for n, x in enumerate(self._state + self._prepared)}

    def _evaluator(
        self, lanes: Lanes, element: Vector, free: Callable[[int], Vector] | None = None
    ) -> Callable[[int], Vector]:
        """Values that are free of the element come from `free`, if it is given."""

        @functools.cache
        def value(place: int) -> Vector:
            function, arguments = self._template.operations[place]
            if place == 0:
                return element
            if free and not self._degrees[place]:
                return free(place)
            if function == STATE:
                return lanes.work[self.rows[place]]
            if function in (TABLE, NEVER):
                return lanes.table(*arguments) if arguments else lanes.literal(-math.inf)
            return lanes.call(function, *map(value, arguments))

        return value

    def _after_preparing(self, lanes: Lanes) -> Callable[[int], Vector]:
        element = lanes.source[0]
        plain = self._evaluator(lanes, element)
        return self._evaluator(
            lanes, element, lambda x: lanes.work[self.rows[x]] if x in self.rows else plain(x)
        )

    def prepare(self, lanes: Lanes) -> None:
        template, work = self._template, lanes.work
        at_zero = self._evaluator(lanes, lanes.literal(0.0))
        at_one = self._evaluator(lanes, lanes.literal(1.0), at_zero)
        for place in self._prepared:
            work[self.rows[place]] = at_zero(place)
        support = _Support(template, lanes, at_zero, at_one)
        work[layout.LOW], work[layout.HIGH] = support.whole()
        anchor = template.outputs[template.anchor] if template.anchor >= 0 else 0
        work[layout.OFFSET], work[layout.SLOPE] = at_zero(anchor), at_one(anchor) - at_zero(anchor)

    def score(self, lanes: Lanes) -> None:
        """Write the score, and its part without the observations. NaN becomes minus infinity."""
        value = self._after_preparing(lanes)
        hidden = observed = lanes.literal(0.0)
        for place, is_observed in self._template.addends:
            if is_observed:
                observed = observed + value(place)
            else:
                hidden = hidden + value(place)
        for place, truth in self._template.conditions:
            holds = value(place).compare("une" if truth else "oeq", 0.0)
            hidden = holds.choose(hidden, -math.inf)
        for number, total in enumerate((hidden + observed, hidden)):
            lanes.target[number] = total.compare("olt", math.inf).choose(total, -math.inf)

    def advance(self, lanes: Lanes) -> None:
        value = self._after_preparing(lanes)
        for number, place in enumerate(self._template.outputs):
            lanes.target[number] = value(place)


class _Support:
    """Proves an interval of the element outside which the score is minus infinity.

    None stands for the whole line.
    """

    def __init__(
        self,
        template: Template,
        lanes: Lanes,
        at_zero: Callable[[int], Vector],
        at_one: Callable[[int], Vector],
    ) -> None:
        self._template, self._degrees = template, degrees(template)
        self._at_zero, self._at_one = at_zero, at_one
        self._line = lanes.literal(-math.inf), lanes.literal(math.inf)
        self._of = functools.cache(self._of_value)

    def whole(self) -> Interval:
        found = [self._of(place) for place, _ in self._template.addends]
        found += [self._where(place, truth) for place, truth in self._template.conditions]
        return functools.reduce(_meet, found, None) or self._line

    def _of_value(self, place: int) -> Interval | None:
        function, arguments = self._template.operations[place]
        if function == NEVER:
            return self._line[::-1]
        if function == "add":
            return _meet(*map(self._of, arguments))
        if function != "switch" or not any(map(self._of, arguments[1:])):
            return None
        condition, yes, no = arguments
        return _hull(
            _meet(self._where(condition, True), self._of(yes)),
            _meet(self._where(condition, False), self._of(no)),
        )

    def _where(self, place: int, truth: bool) -> Interval | None:
        """Bound the elements at which a condition has some truth."""
        function, arguments = self._template.operations[place]
        if not self._degrees[place]:
            holds = self._at_zero(place).compare("une" if truth else "oeq", 0.0)
            return holds.choose(*self._line), holds.choose(*self._line[::-1])
        if function == "not":
            return self._where(arguments[0], not truth)
        if function in ("and", "mul", "or"):
            join = _meet if truth == (function != "or") else _hull
            return join(*(self._where(x, truth) for x in arguments))
        if max((self._degrees[x] for x in arguments), default=2) > 1:
            return None
        if function in ("lt", "le"):
            ordered = arguments if truth else arguments[::-1]
            return self._below(ordered, is_strict=truth == (function == "lt"))
        if function == ("eq" if truth else "ne"):
            return _meet(*(self._below(x, is_strict=False) for x in (arguments, arguments[::-1])))
        return None

    def _below(self, sides: tuple[int, ...], is_strict: bool) -> Interval:
        """Bound the elements at which one affine value is below another."""
        left, right = sides
        offset = self._at_zero(left) - self._at_zero(right)
        slope = self._at_one(left) - self._at_one(right) - offset
        low = high = -offset / slope
        if self._template.is_integer:
            margin = -_ROUNDING if is_strict else _ROUNDING
            low, high = (low - margin).intrinsic("ceil"), (high + margin).intrinsic("floor")
        # A slope of zero or NaN bounds nothing.
        return (
            slope.compare("olt", 0.0).choose(low, -math.inf),
            slope.compare("ogt", 0.0).choose(high, math.inf),
        )


def _meet(first: Interval | None, second: Interval | None) -> Interval | None:
    if not (first and second):
        return first or second
    return first[0].at_least(second[0]), first[1].at_most(second[1])


def _hull(first: Interval | None, second: Interval | None) -> Interval | None:
    if not (first and second):
        return None
    return first[0].at_most(second[0]), first[1].at_least(second[1])
