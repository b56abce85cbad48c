"""Changes to a log density that stay within rounding: one for safety, and one for speed."""

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pymc_miis.graph import algebra, bounds, nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Lookup, Map, Node, Take

_KEPT_SHARE = 1 - 8 * float(np.finfo(float).eps)
_LARGEST_HARMLESS_ADDEND = 1e6
_LAST_UNDERFLOW = -745.1332191019412  # the largest double whose exponential is zero


def pessimistic(density: Node) -> Node:
    """Lower a log density by a bound on what cancellation can add to it.

    Addends that cancel leave an error of a few epsilons of their size, and half of that size is in
    the positive ones. So each addend that can be large and positive loses 8 epsilons of itself.
    Where the sum means something this is rounding, and where it is noise it falls far. Each addend
    is treated alone, so all blocks see one joint density, and plus infinity stays as it is.
    """
    order = nodes.walk([density])
    readers = Counter(source for node in order for source in node.inputs)
    # Differences of log gammas are the usual noise, so they are sought inside mixtures too.
    gammas: set[Node] = set()
    for node in order:
        is_gamma = node.variables and node.function.endswith(("gammaln", "betaln"))
        if is_gamma or not gammas.isdisjoint(node.inputs):
            gammas.add(node)

    @functools.cache
    def lowered(node: Node, sign: int, in_logs: bool) -> Node:
        low, high, _ = bounds.ideal(node)
        least, most = (low, high) if sign > 0 else (-high, -low)
        harmless = not in_logs or most <= _LARGEST_HARMLESS_ADDEND
        if not node.variables or (harmless and node not in gammas):
            return node
        # Going into a sum that is also read elsewhere, such as a predictor, computes it twice.
        if signs := _slopes(node, node in gammas) if readers[node] < 2 or node in gammas else ():
            inner = {"log": False, "exp": True}.get(node.function, in_logs)
            pairs = zip(node.inputs, signs, strict=True)
            return node.reading([lowered(x, sign * s, inner) if s else x for x, s in pairs])
        if harmless:
            return node
        smaller = apply("mul", node, _KEPT_SHARE)
        if least >= -_LARGEST_HARMLESS_ADDEND:
            return smaller
        return apply("switch", apply("lt", *(0, node)[::sign]), smaller, node)

    with nodes.deep_recursion():
        return lowered(density, 1, True)


def _slopes(node: Node, thorough: bool) -> tuple[int, ...]:
    """Give the sign of a sum's slope in each input that holds addends, and 0 for the others."""
    if isinstance(node, Take) or node.function == "add":
        return (1,) * len(node.inputs)
    if isinstance(node, Lookup):
        return (1, 0)
    if isinstance(node, Map) and node.function in ("mul", "div"):
        for place in (1, 0) if node.function == "mul" else (1,):
            factor = node.inputs[place]
            low, high, _ = bounds.ideal(factor)
            plain = low == high or (thorough and node.inputs[1 - place].function in _SUMS)
            if plain and (low >= 0 or high <= 0):
                return (1 if low >= 0 else -1, 0)[:: 1 if place else -1]
    if thorough and node.function in ("log", "exp"):
        return (1,)
    return {"sub": (1, -1), "neg": (-1,), "switch": (0, 1, 1)}.get(node.function, ())


_SUMS = ("add", "sub", "neg", "switch", "exp", "")

# What the readers of a node can bear: an error in the last place of its addends, or of itself, or
# none at all, as before a comparison or in 1 - k / n under a logarithm.
_ABSOLUTE, _RELATIVE, _NONE = range(3)


def quickened(outputs: Sequence[Node]) -> list[Node]:
    """Multiply by the reciprocal of a shared divisor, where no reader minds the last place."""
    order = nodes.walk(outputs)
    bears = dict.fromkeys(order, _ABSOLUTE)
    for node in reversed(order):
        for place, source in enumerate(node.inputs):
            bears[source] = max(bears[source], _asks(node, place, bears[node]))
    new: dict[Node, Node] = {}
    for node in order:
        new[node] = now = node.reading([new[source] for source in node.inputs])
        if node.function == "div" and bears[node] != _NONE:
            new[node] = algebra.divide_roughly(*now.inputs)
        elif [x.function for x in (now, *now.inputs)] == ["lt", "", "exp"]:
            zero, power = now.inputs
            if nodes.single_value(zero) == 0:  # a check of a scale then needs no exponential
                new[node] = apply("lt", _LAST_UNDERFLOW, power.inputs[0])
    return [new[node] for node in outputs]


def _asks(node: Node, place: int, bears: int) -> int:
    """Say what error an input may have, given what the node itself may have."""
    function = node.function
    if bears == _NONE or (function, place) == ("switch", 0):
        # Whether a number is infinite does not hang on its last place.
        return _ABSOLUTE if function == "isinf" else _NONE
    if function in ("exp", "softplus", "sigmoid"):
        return _ABSOLUTE
    if function in ("log", "sqrt", "reciprocal") or (function, place) == ("div", 1):
        return _RELATIVE
    if function in ("add", "sub", "log1p"):
        cancels = function == "sub" or any(bounds.ideal(x).low < 0 for x in node.inputs)
        asked = _RELATIVE if function == "log1p" else bears
        return _NONE if cancels and asked == _RELATIVE else asked
    passes = function in ("mul", "div", "neg", "sqr", "abs", "maximum", "minimum", "switch")
    return bears if passes or isinstance(node, Take) else _NONE
