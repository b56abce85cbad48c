"""Take out of PyMC's parameter checks the conditions that would couple elements for nothing.

A check reduces its conditions to one truth. `split_terms` undoes that at the top of a density,
but not inside a mixture or a censored law, where ``exp(x) > 0`` would tie all of x together.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_miis import _compat
from pymc_miis.graph import bounds
from pymc_miis.graph.nodes import Node


def loosen_checks(density: Variable, lower: Callable[[Variable], Node]) -> list[Variable]:
    """Return addends of `density`: itself with fewer conditions, and then some of those alone.

    A condition that only underflow can break becomes an addend of its own. One that only a NaN
    parameter can break is dropped, since the density is then NaN, which has no weight either.
    """
    new: dict[Variable, Variable] = {}
    vetoes = []
    for apply in toposort([density]):
        inputs = [new.get(source, source) for source in apply.inputs]
        if _compat.is_parameter_check(apply.op):
            conditions, kept = list(_conjuncts(inputs[1:])), []
            for condition in conditions:
                node = lower(condition)
                if bounds.proved(node).low > 0:
                    continue
                if node.size > 1 and bounds.ideal(node).low > 0:
                    vetoes.append(pt.switch(condition, np.float64(0), -np.inf))
                else:
                    kept.append(pt.all(condition))
            if len(kept) < len(conditions):
                new[apply.outputs[0]] = apply.op(inputs[0], *kept) if kept else inputs[0]
                continue
        if inputs != apply.inputs:
            outputs = apply.clone_with_new_inputs(inputs, strict=False).outputs
            new.update(zip(apply.outputs, outputs, strict=True))
    return [new.get(density, density), *vetoes]


def _conjuncts(conditions: Sequence[Variable]) -> Iterator[Variable]:
    for condition in conditions:
        name = _compat.op_name(condition.owner.op) if condition.owner else ""
        joins = name in ("All", "AND", "MakeVector", "ScalarFromTensor", "DimShuffle")
        if joins and condition.type.dtype == "bool":
            yield from _conjuncts(condition.owner.inputs)
        else:
            yield pt.as_tensor(condition)
