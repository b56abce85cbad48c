"""Whether a continuous variable has a point mass, judged from how it is drawn."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_miis import _compat
from pymc_miis.graph.model import ModelGraph

_STEPS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign", "IntDiv"}
_SHIFTS = (0.0, -5.0, 5.0)  # of the continuous unknowns, when a bound's reach depends on them


def has_atom(graph: ModelGraph, name: str) -> bool:
    """Say whether the variable, given its parents, equals some one value with positive chance."""
    return bool(np.any(_Search(graph).of_draw(graph.model[name])))


class _Search:
    """Each method says which elements have an atom, or gives one truth for them all."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph, self._parents = graph, set(graph.model.basic_RVs)

    def _is_random(self, variable: Variable) -> bool:
        behind = ancestors([variable], blockers=self._parents)
        return any(_compat.is_draw(x) and x not in self._parents for x in behind)

    def of_draw(self, variable: Variable) -> NDArray | bool:
        if part := _compat.imputed_part(variable):
            return self.of(part[0]) & self._values(part[1])[0]
        if (definition := _compat.defining_graph(variable)) is not None:
            return self.of(definition)
        # The components of a mixture, or the steps of a walk.
        parts = [x for x in variable.owner.inputs if _compat.is_draw(x) and x not in self._parents]
        is_point = isinstance(variable.owner.op, pm.DiracDelta.rv_type)
        return is_point or any(np.any(self.of(x)) for x in parts)

    def of(self, variable: Variable) -> NDArray | bool:
        if not getattr(variable.type, "dtype", "").startswith("float") or not self._is_random(
            variable
        ):
            return True
        if _compat.is_draw(variable):
            return self.of_draw(variable)
        name, inputs = (
            _compat.op_name(variable.owner.op).removeprefix("Scalar"),
            variable.owner.inputs,
        )
        if name in _STEPS:
            return True
        if name == "Clip":
            return self._clipped(*inputs)
        if name in ("Maximum", "Minimum"):
            value, bound = sorted(inputs, key=lambda x: not self._is_random(x))
            return self._clipped(value, *(bound, value)[:: 1 if name == "Maximum" else -1])
        if name in ("Switch", "IfElse", "Join", "MakeVector"):
            choices = (
                [x for x in inputs if x.dtype.startswith("float")] if name == "Join" else inputs
            )
            return any(np.any(self.of(x)) for x in choices[name in ("Switch", "IfElse") :])
        if name == "Mul" and any(map(self._is_indicator, inputs)):
            return True
        # One continuous input is enough to smear the others.
        return name != "Scan" and all(np.any(self.of(x)) for x in inputs)

    def _is_indicator(self, variable: Variable) -> bool:
        if not self._is_random(variable):
            return False
        if _compat.op_name(variable.owner.op) in ("DimShuffle", "Cast"):
            return self._is_indicator(variable.owner.inputs[0])
        return variable.dtype == "bool" or isinstance(variable.owner.op, pm.Bernoulli)

    def _clipped(self, value: Variable, lower: Variable, upper: Variable) -> NDArray | bool:
        found = [self.of(value)]
        for bound, unreached in ((lower, -np.inf), (upper, 0.0)):
            if self._is_random(bound):
                found.append(self.of(bound))
                continue
            try:
                below = pm.logcdf(value, bound, warn_rvs=False)
            except (NotImplementedError, RuntimeError, ValueError):
                below = np.nan
            reached = ~pt.isinf(bound) & pt.neq(below, unreached)
            found += self._values(reached)
        return functools.reduce(np.logical_or, found)

    def _values(self, variable: Variable) -> list[NDArray]:
        graph = self._graph
        frozen = graph.freeze(graph.model.replace_rvs_by_values([variable]))
        starts = [
            {
                x: np.asarray(start + shift * (start.dtype.kind == "f"), start.dtype)
                for x, start in graph.start_values.items()
            }
            for shift in _SHIFTS
        ]
        with np.errstate(all="ignore"):
            return [_compat.evaluate(frozen, start)[0] for start in starts]
