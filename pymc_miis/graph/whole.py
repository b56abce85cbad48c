"""The plainest translation of a graph: one opaque node, of which nothing is proved."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_miis import _compat
from pymc_miis.graph import nodes
from pymc_miis.graph.nodes import Node, Opaque
from pymc_miis.graph.terms import Term


class WholeTerm(Term):
    """A term that is evaluated as PyMC wrote it, with no margin for rounding."""

    @property
    def pessimistic(self) -> Node:
        return self.node

    @property
    def quickened(self) -> Node:
        return self.node


class WholeLowering:
    """Does the work of a `Lowering` without any of its rules."""

    def __init__(self, inputs: dict[Variable, Node], start: dict[Variable, NDArray]) -> None:
        self._inputs, self._nodes, self._start = inputs, dict(inputs), start
        self.origins = {node: variable for variable, node in inputs.items()}
        self.ops: dict[str, Op] = {}
        self.is_analysed = False

    def lower(self, variable: Variable) -> Node:
        if variable not in self._nodes:
            self._nodes[variable] = self._translate(variable)
        return self._nodes[variable]

    def _translate(self, variable: Variable) -> Node:
        # An integer that is computed from shapes alone, such as a number of categories, is known.
        is_whole = np.dtype(variable.type.dtype).kind in "iu"
        shapes = [x for x in ancestors([variable]) if is_whole and _is_shape(x)]
        read = [self._inputs[x] for x in ancestors([variable], shapes) if x in self._inputs]
        if not read:
            return nodes.constant(self._at_start(variable))
        shape = variable.type.shape
        if None in shape:
            shape = tuple(self._at_start(pt.shape(variable)).tolist())
        node = Opaque(shape, tuple(read), variable=variable)
        self.origins[node] = variable
        return node

    def _at_start(self, variable: Variable) -> NDArray:
        with np.errstate(all="ignore"):
            return np.asarray(_compat.evaluate([variable], self._start)[0])


def _is_shape(variable: Variable) -> bool:
    return bool(variable.owner) and _compat.op_name(variable.owner.op) in ("Shape", "Shape_i")
