"""Intervals that hold every element of a node.

`proved` holds for the doubles that are computed, underflow and overflow included, so only it may
change a value. `ideal` holds in exact arithmetic, where exp is positive and finite. `usual` holds
while the unknowns are of ordinary size.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import (
    Constant,
    Dense,
    Lookup,
    Map,
    Node,
    Opaque,
    Placeholder,
    Recurrence,
    Reduce,
    Running,
    Take,
    Unknown,
)

_LARGEST = float(np.finfo(float).max)
_SMALLEST = float(np.finfo(float).smallest_subnormal)


class Interval(NamedTuple):
    """The ends hold unless a NaN arose on the way, which `sure` rules out."""

    low: float
    high: float
    sure: bool = True

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @property
    def is_finite(self) -> bool:
        return self.sure and self.size < np.inf

    @property
    def has_zero(self) -> bool:
        return self.low <= 0 <= self.high


ANYTHING = Interval(-np.inf, np.inf, False)
_TRUTH = Interval(0, 1)


def proved(node: Node) -> Interval:
    return _bounds(node, "proved")


def ideal(node: Node) -> Interval:
    return _bounds(node, "ideal")


def usual(node: Node) -> Interval:
    return _bounds(node, "usual")


def of_dtype(dtype: str) -> Interval:
    kind = np.dtype(dtype).kind
    if kind in "iu":
        return Interval(float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))
    return _TRUTH if kind == "b" else ANYTHING


def _bounds(node: Node, sense: str) -> Interval:
    if sense not in node.bounds:
        with np.errstate(all="ignore"):
            for part in nodes.walk([node], done=lambda x: sense in x.bounds):
                part.bounds[sense] = _derive(part, [x.bounds[sense] for x in part.inputs], sense)
    return Interval(*node.bounds[sense])


def _derive(node: Node, given: list, sense: str) -> Interval:
    match node:
        case Constant(values=values):
            low, high = (
                np.fmin.reduce(values, initial=np.inf),
                np.fmax.reduce(values, initial=-np.inf),
            )
            return Interval(low, high, not np.isnan(values).any()) if low <= high else ANYTHING
        case Unknown():
            size = node.usual_size if sense == "usual" else _LARGEST
            whole = of_dtype(node.dtype)
            return Interval(max(whole.low, -size), min(whole.high, size))
        case Map():
            return _apply(node.function, given, sense)
        case Take():
            return _hull(*given)
        case Lookup():
            # A model keeps its indices in range, but a particle need not.
            return given[0]._replace(sure=given[0].sure and sense == "ideal")
        case Reduce():
            return _reduce(node, given[0], sense)
        case Dense(function="product"):
            length = float(node.inputs[0].shape[-1])
            item = _apply("mul", given, sense)
            is_sure = _apply("add", [item, item], sense).sure
            return _apply("mul", [item, Interval(length, length)], sense)._replace(sure=is_sure)
        case Placeholder(source=Node() as source):
            return _bounds(source, sense)
        case Placeholder() if sense == "usual" and node.usual_size < np.inf:
            return Interval(-node.usual_size, node.usual_size)
        case Running(function="add") if sense == "usual":
            return _apply("mul", [given[0], Interval(0, node.length)], sense)
        case Recurrence() if sense == "usual":
            return _hull(*(usual(x) for body, _, first in node.results for x in (body, first) if x))
        case Opaque():
            return of_dtype(getattr(node.variable.type, "dtype", "float64"))
    return ANYTHING


def _reduce(node: Reduce, item: Interval, sense: str) -> Interval:
    lengths = np.diff(node.edges)
    counts = Interval(float(max(lengths.min(), 1)), float(lengths.max()))
    result = _apply(node.function, [item, item], sense)
    if node.function == "add":
        result = _apply("mul", [item, counts], sense)._replace(sure=result.sure)
    elif node.function == "mul":
        power = _apply("pow", [item if item.low >= 0 else _absolute(item), counts], sense)
        low = power.low if item.low >= 0 else -power.high
        result = Interval(low, power.high, result.sure and power.is_finite)
    empty = nodes.IDENTITY[node.function]
    return result if lengths.all() else _hull(result, Interval(empty, empty))


def _apply(function: str, given: list[Interval], sense: str) -> Interval:
    result = _RULES[function](*given) if function in _RULES else ANYTHING
    if sense != "ideal" or function not in _RULES or any(x.size == np.inf for x in given):
        return result
    low, high, sure = result
    if sure and not (
        function in _POLES and given[_POLES[function]].low <= _POLE_AT.get(function, 0)
    ):
        low, high = max(low, -_LARGEST), min(high, _LARGEST)
    positive = function in _KEEP_POSITIVE and all(x.low > 0 for x in given)
    if (
        positive
        or function in ("exp", "softplus", "sigmoid")
        or (function == "pow" and given[0].low > 0)
    ):
        low, high = max(low, _SMALLEST), min(high, _LARGEST)
    return Interval(low, high, sure)


def _hull(*given: Interval) -> Interval:
    lows, highs, sure = zip(*given, strict=True)
    return Interval(min(lows), max(highs), all(sure))


def _rising(function: Callable, start: float = -np.inf) -> Callable[[Interval], Interval]:
    """Make the rule of a function that is NaN below `start`, and never falls above it."""

    def rule(x: Interval) -> Interval:
        low, high = function(max(x.low, start)), function(max(x.high, start))
        return Interval(float(low), float(high), x.sure and x.low >= start)

    return rule


def _negate(x: Interval) -> Interval:
    return Interval(-x.high, -x.low, x.sure)


def _absolute(x: Interval) -> Interval:
    return Interval(max(x.low, -x.high, 0.0), x.size, x.sure)


def _add(x: Interval, y: Interval) -> Interval:
    clash = (x.high == np.inf and y.low == -np.inf) or (x.low == -np.inf and y.high == np.inf)
    low, high = np.fmax(x.low + y.low, -np.inf), np.fmin(x.high + y.high, np.inf)
    return Interval(low, high, x.sure and y.sure and not clash)


def _multiply(x: Interval, y: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in x[:2] for b in y[:2]]
    clash = (x.has_zero and y.size == np.inf) or (y.has_zero and x.size == np.inf)
    return Interval(min(corners), max(corners), x.sure and y.sure and not clash)


def _divide(x: Interval, y: Interval) -> Interval:
    if y.has_zero:  # whose sign is lost
        return Interval(-np.inf, np.inf, x.is_finite and y.sure and not x.has_zero)
    corners = [a / b if abs(b) < np.inf else 0.0 for a in x[:2] for b in y[:2]]
    return Interval(min(corners), max(corners), x.sure and y.sure and min(x.size, y.size) < np.inf)


def _power(x: Interval, y: Interval) -> Interval:
    if x.low < 0:
        whole = y.sure and y.low == y.high and y.low >= 0 and y.low % 1 == 0
        size = float(np.power(float(x.size), y.low))
        return Interval(-size, size, x.sure) if whole else ANYTHING
    corners = [float(np.power(abs(float(a)), b)) for a in x[:2] for b in y[:2]]
    return Interval(min(corners), max(corners), x.sure and y.sure)


def _outcome(always: bool, never: bool, *given: Interval) -> Interval:
    if not (always or never):
        return _TRUTH
    return Interval(float(always), float(always), all(x.sure for x in given))


def _equal(x: Interval, y: Interval) -> Interval:
    return _outcome(x.low == x.high == y.low == y.high, x.high < y.low or y.high < x.low, x, y)


def _not(x: Interval) -> Interval:
    return _outcome(x.size == 0, not x.has_zero, x)


def _extreme(choose: Callable[[float, float], float], x: Interval, y: Interval) -> Interval:
    return Interval(choose(x.low, y.low), choose(x.high, y.high), x.sure and y.sure)


def _wave(x: Interval) -> Interval:
    return Interval(-1, 1, x.is_finite)


_RULES: dict[str, Callable[..., Interval]] = {
    "add": _add,
    "sub": lambda x, y: _add(x, _negate(y)),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "neg": _negate,
    "abs": _absolute,
    "sqr": lambda x: _rising(np.square)(_absolute(x)),
    "reciprocal": lambda x: _divide(Interval(1, 1), x),
    "maximum": functools.partial(_extreme, max),
    "minimum": functools.partial(_extreme, min),
    "switch": lambda _, yes, no: _hull(yes, no),
    "lt": lambda x, y: _outcome(x.high < y.low, y.high <= x.low, x, y),
    "le": lambda x, y: _outcome(x.high <= y.low, y.high < x.low, x, y),
    "eq": _equal,
    "ne": lambda x, y: _not(_equal(x, y)),
    "not": _not,
    "and": lambda x, y: _outcome(not (x.has_zero or y.has_zero), 0 in (x.size, y.size), x, y),
    "or": lambda x, y: _outcome(not (x.has_zero and y.has_zero), x.size == y.size == 0, x, y),
    "isnan": lambda x: _outcome(False, x.sure),
    "isinf": lambda x: _outcome(False, x.is_finite),
    "log": _rising(np.log, 0),
    "log1p": _rising(np.log1p, -1),
    "sqrt": _rising(np.sqrt, 0),
    "softplus": _rising(lambda x: np.logaddexp(0, x)),
    "sigmoid": _rising(lambda x: 1 / (1 + np.exp(-x))),
    "round": lambda x: Interval(np.floor(x.low), np.ceil(x.high), x.sure),
    "sin": _wave,
    "cos": _wave,
    "arctan2": lambda x, y: Interval(-np.pi, np.pi, x.sure and y.sure),
    "scipy.special.erf": lambda x: Interval(-1, 1, x.sure),
    "scipy.special.erfc": lambda x: Interval(0, 2, x.sure),
    "scipy.special.gammaln": lambda x: Interval(-1, np.inf, x.sure) if x.low >= 0 else ANYTHING,
    **{
        name: _rising(getattr(np, name))
        for name in ("exp", "expm1", "tanh", "arctan", "floor", "ceil", "trunc", "rint", "sign")
    },
}
_KEEP_POSITIVE = ("mul", "div", "sqr", "sqrt", "reciprocal")
# The argument at which a function can be infinite in exact arithmetic too, and where if not at 0.
_POLES = {"div": 1, "reciprocal": 0, "pow": 0, "log": 0, "log1p": 0, "scipy.special.gammaln": 0}
_POLE_AT = {"log1p": -1}
