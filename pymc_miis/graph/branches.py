"""Find where a log density can jump: the outcomes of its comparisons and roundings."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_miis import _compat
from pymc_miis.graph import bounds
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Constant, deep_recursion

_ORDERINGS = {"LT", "LE", "GT", "GE"}
STEPS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign", "IntDiv"}
# Only after one of these can a continuous value equal a given one on more than a null set.
_FLATTENING = {
    "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Max", "Min", "Abs", "Clip", "Switch",
    "IfElse", "SortOp",
}  # fmt: skip
# These change the gradient, or choose signs and pivots where no comparison shows it.
_UNTRUSTED = {
    "ZeroGrad", "DisconnectedGrad", "GradClip", "GradScale", "UndefinedGrad", "Eig", "Eigh", "SVD",
    "QR", "QRFull", "LU", "LUFactor", "Schur", "MatrixPinv", "Lstsq", "Angle", "MinimizeOp",
    "MinimizeScalarOp", "RootOp", "RootScalarOp",
}  # fmt: skip
_LARGEST_WEIGHT = 2**20
_LARGEST_SEAM = 1e-6  # PyMC writes some constants, such as the root of 2, in single precision

Readers = dict[
    Variable, list[tuple[Apply, int]]
]  # each Op that reads a variable, and as which input


class Branches:
    """The places at which the log density of a model can jump as the variables `names` move.

    They are sought in PyMC's graph before its rewrites, whose own branches are continuous.

    Attributes
    ----------
    signature
        A fixed weighted sum of all the outcomes. The weights are whole, so it is free of rounding.
    is_smooth
        Whether the density is continuous, with a true gradient, while the signature stays the same.
    """

    def __init__(self, graph: ModelGraph, names: Sequence[str]) -> None:
        readers = graph.readers(names)
        self.is_smooth = not set(readers) & set(graph.black_box_names)
        known = [graph.logps[name] for name in readers if name not in graph.black_box_names]
        self._lowering, self._unknowns = graph.new_lowering(), set(graph.inputs.values())
        self._moving = {graph.inputs[name] for name in names}
        self._flat: set[Variable] = set()
        rng, addends = np.random.default_rng(0), [pt.constant(np.float64(0))]
        with deep_recursion():
            for outcome in self._search(graph.freeze(known, stabilize=False)):
                node = self._lowering.lower(outcome)
                low, high, sure = bounds.ideal(node)
                if node.variables & set(names) and not (sure and low == high):
                    weights = rng.integers(1, _LARGEST_WEIGHT, node.shape).astype(float)
                    addends.append((outcome.astype("float64") * weights).sum())
        self.signature = sum(addends[1:], start=addends[0])

    def _search(self, outputs: Sequence[Variable], looping: bool = False) -> list[Variable]:
        """List the outcomes behind `outputs`. In the body of a scan, nothing can be ruled out."""
        order = list(toposort(outputs, blockers=self._moving))
        if not looping:
            # What an impossible condition overrules, as in x log(y) at y = 0, changes nothing.
            overruled = [apply.outputs[0] for apply in order if self._is_overruled(apply)]
            order = list(toposort(outputs, blockers=[*self._moving, *overruled]))
        readers: Readers = defaultdict(list)
        for apply in order:
            for place, source in enumerate(apply.inputs):
                readers[source].append((apply, place))
        found = []
        for apply in order:
            if self._moving.isdisjoint(apply.inputs):
                continue
            name, result = _compat.op_name(apply.op), apply.outputs[0]
            if name in _FLATTENING or not self._flat.isdisjoint(apply.inputs):
                self._flat.update(apply.outputs)
            if _compat.inner_graph(apply.op) is not None:
                found += self._search_inside(apply, looping)
            elif (
                name not in _ORDERINGS
                or looping
                or result in outputs
                or not self._joins(apply, readers[result])
            ):
                found += self._outcomes(name, apply, looping)
            if name not in STEPS:
                self._moving.update(x for x in apply.outputs if _is_real(x))
        return found

    def _search_inside(self, apply: Apply, looping: bool) -> list[Variable]:
        self._flat.update(apply.outputs)
        self.is_smooth &= not _compat.has_own_gradient(apply.op)
        if (inlined := _compat.inline(apply, rewrite=False)) is not None:
            return self._search(inlined, looping)
        inputs, outputs = _compat.inner_graph(apply.op) or ([], [])
        self._moving.update(_compat.inner_inputs_moved_by(apply, inputs, self._moving))
        self.is_smooth &= not self._search(outputs, looping=True)
        return []

    def _outcomes(self, name: str, apply: Apply, looping: bool) -> list[Variable]:
        result, first, last = apply.outputs[0], apply.inputs[0], apply.inputs[-1]
        flat = not self._flat.isdisjoint(apply.inputs)
        if name in ("EQ", "NEQ", "IsInf") or (name == "Cast" and result.dtype == "bool"):
            return [result] * flat
        if (
            name in _ORDERINGS | STEPS
            or name == "IsNan"
            or (name == "Cast" and not _is_real(result))
        ):
            return [pt.as_tensor(result)]
        if name in ("Switch", "IfElse"):
            return [pt.neq(first, 0)] * (first in self._moving and first in self._flat)
        if name == "Mod":
            return [pt.floor(first / last)]
        if name == "Clip":  # which jumps only if its bounds cross
            return [pt.lt(first, apply.inputs[1]) & pt.lt(last, apply.inputs[1])]
        if name == "ArcTan2":
            return [pt.lt(first, 0) & pt.lt(last, 0)]
        # A bounded function of a pole, such as arctan(1 / x), jumps. A scan is spared these.
        if name in ("TrueDiv", "Reciprocal"):
            if last not in self._moving or looping:
                return []
            kinked = last.owner and _compat.op_name(last.owner.op) == "Abs"
            return [pt.lt(last.owner.inputs[0] if kinked else last, 0)]
        if name == "Tan":
            return [pt.lt(pt.cos(first), 0)]
        whole = not all(map(_is_real, apply.outputs)) and name not in ("Shape", "Shape_i")
        self.is_smooth &= not whole and name not in _UNTRUSTED
        return []

    def _is_overruled(self, apply: Apply) -> bool:
        truths = apply.inputs if _compat.op_name(apply.op) == "AND" else []
        return any(bounds.ideal(self._lowering.lower(x)) == (0, 0, True) for x in truths)

    def _joins(self, comparison: Apply, readers: list[tuple[Apply, int]]) -> bool:
        """Say whether a comparison only chooses between functions of its operand that meet."""
        if any((_compat.op_name(x.op), place) != ("Switch", 0) for x, place in readers):
            return False
        operand, edge = sorted(comparison.inputs, key=lambda x: x not in self._moving)
        sides = [side for switch, _ in readers for side in switch.inputs[1:]]
        others = set(ancestors([edge, *sides], blockers=[operand])) - {operand}
        if edge is operand or not self._unknowns.isdisjoint(others):
            return False
        value, shape = self._lowering.lower(edge), self._lowering.lower(operand).shape
        if not isinstance(value, Constant) or np.broadcast_shapes(value.shape, shape) != shape:
            return False
        meeting = np.broadcast_to(value.values.reshape(value.shape), shape).astype(operand.dtype)
        gaps = [yes - no for yes, no in zip(sides[::2], sides[1::2], strict=True)]
        gaps = graph_replace(gaps, {operand: pt.constant(meeting)}, strict=False)
        return all(
            (gap := bounds.proved(self._lowering.lower(x))).sure and gap.size < _LARGEST_SEAM
            for x in gaps
        )


def _is_real(variable: Variable) -> bool:
    return np.dtype(getattr(variable.type, "dtype", bool)).kind in "fc"
