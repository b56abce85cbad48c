"""Find PyTensor's own expression for a flat node.

Most nodes are the translation of a variable, and that variable is then the answer, whatever the
translation did. Only the sums, selections and conditions into which a density was split are
written anew.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_miis import _compat
from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import Constant, Dense, Lookup, Map, Node, Reduce, Running, Take

_FUNCTIONS = {
    "div": pt.true_div,
    "ne": pt.neq,
    "and": lambda x, y: pt.neq(x, 0) & pt.neq(y, 0),
    "or": lambda x, y: pt.neq(x, 0) | pt.neq(y, 0),
    "not": lambda x: pt.eq(x, 0),
    "rint": lambda x: pt.round(x, mode="half_to_even"),
    "round": lambda x: pt.round(x, mode="half_away_from_zero"),
}
_REDUCTIONS = {
    "add": pt.sum, "mul": pt.prod, "maximum": pt.max, "minimum": pt.min, "and": pt.all, "or": pt.any
}  # fmt: skip
_DENSE = {
    "product": pt.matmul,
    "cholesky": pt.linalg.cholesky,
    "solve_lower": lambda a, b: pt.linalg.solve_triangular(a, b, lower=True, b_ndim=2),
    "solve_upper": lambda a, b: pt.linalg.solve_triangular(a, b, lower=False, b_ndim=2),
    "solve": lambda a, b: pt.linalg.solve(a, b, b_ndim=2),
    "log_determinant": lambda a: pt.stack(_compat.sign_and_log_determinant(a), axis=-1),
}


class Lifting:
    """Maps nodes to flat PyTensor vectors of doubles, given what a lowering has met."""

    def __init__(self, origins: Mapping[Node, Variable], ops: Mapping[str, Op]) -> None:
        self._origins, self._ops = origins, ops
        self._lifted: dict[Node, TensorVariable] = {}

    def lift(self, node: Node) -> TensorVariable:
        if node not in self._lifted:
            origin = self._origins.get(node)
            flat = self._write(node) if origin is None else pt.as_tensor(origin).ravel()
            self._lifted[node] = flat.astype("float64")
        return self._lifted[node]

    def _operand(self, node: Node) -> TensorVariable:
        """Leave the repeating of one number to broadcasting."""
        if (value := nodes.single_value(node)) is not None:
            return pt.constant(np.float64(value))
        if isinstance(node, Take) and sum(source.size for source in node.inputs) == 1:
            return self.lift(node.inputs[0])[0]
        return self.lift(node)

    def _write(self, node: Node) -> TensorVariable:
        match node:
            case Constant():
                return pt.constant(np.array(node.values))
            case Map(function=name):
                function = _FUNCTIONS.get(name) or self._ops.get(name) or getattr(pt, name)
                result = function(*map(self._operand, node.inputs))
                return result if result.ndim else pt.full((node.size,), result)
            case Take():
                joined = pt.concatenate([self.lift(source) for source in node.inputs])
                in_order = np.array_equal(node.index, np.arange(node.size))
                return joined[: node.size] if in_order else joined[node.index]
            case Running(function=name):
                lines = self.lift(node.inputs[0]).reshape((-1, node.length))
                totals = (pt.cumsum if name == "add" else pt.cumprod)(lines, axis=1)
                return pt.concatenate([pt.zeros(1, "float64"), totals.ravel()])
            case Dense(function=name):
                return _DENSE[name](*(self.lift(x).reshape(x.shape) for x in node.inputs)).ravel()
            case Lookup():
                table, offset = map(self.lift, node.inputs)
                whole = pt.switch(pt.isnan(offset), 0, offset).astype("int64")
                return table[node.base + whole] + pt.switch(pt.isnan(offset), np.nan, 0)
        assert isinstance(node, Reduce)
        items, lengths = self.lift(node.inputs[0]), np.diff(node.edges)
        if np.ptp(lengths) == 0:
            return _REDUCTIONS[node.function](items.reshape((node.size, lengths[0])), axis=1)
        assert node.function == "add"  # only sums have runs of unequal lengths
        return pt.zeros(node.size, "float64")[np.repeat(np.arange(node.size), lengths)].inc(items)
