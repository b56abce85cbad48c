"""The log density and its gradient at one point, for the inner loop of a trajectory."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_miis import _compat
from pymc_miis.density import verification
from pymc_miis.density.evaluator import Evaluator, OpaqueInputs, can_fail
from pymc_miis.density.fused.program import Program
from pymc_miis.density.fused.schedule import worth_storing
from pymc_miis.density.reference import Reference
from pymc_miis.graph import algebra, nodes, rounding
from pymc_miis.graph.model import WIDEST_ANGLE, ModelGraph
from pymc_miis.graph.nodes import Node, Opaque, Recurrence, Reduce
from pymc_miis.graph.shortcuts import Shortcut

_LARGEST_FUSED_PRODUCT = 50_000  # multiplications in a dense matrix product, beyond which BLAS wins
_PYTHON_COST = 60_000  # of a call that no other particle shares
# For each number that a scan writes. With one particle, each step waits for the last.
_WAITING_COST, _UNFUSED_LOOP_COST = 80, 4000


def gradient_for(graph: ModelGraph, names: Collection[str]) -> "Gradient | None":
    """Return the gradient in some variables, in the model's order. Building it takes a while."""
    if Shortcut.GRADIENT in graph.without:
        return None
    return gradient_of(graph, [name for name in graph.unknowns if name in names])


def gradient_of(graph: ModelGraph, names: Sequence[str]) -> "Gradient | None":
    """Return the gradient of the model's log density in the variables `names`, if it has one."""
    key = ("gradient", *names)
    if key not in graph.functions:
        graphs = None if any(map(graph.is_discrete, names)) else _differentiate(graph, names)
        graph.functions[key] = graphs and Gradient(graph, names, *graphs)
    return graph.functions[key]


def _differentiate(
    graph: ModelGraph, names: Sequence[str]
) -> tuple[list[Variable], list[Variable]] | None:
    """Return the densities that read `names`, and the gradient of their sum."""
    readers, inputs = graph.readers(names), [graph.inputs[name] for name in names]
    densities = [density for name, density in graph.densities if name in readers]
    # The stabilised graph has the better gradient, but a late rewrite may bring an Op without one.
    for late in (True,) if graph.summed else (True, False):
        source = [graph.stand_ins.get(name, x) for name, x in graph.densities if name in readers]
        if not late:
            raw = graph.freeze([graph.logps[name] for name in readers], stabilize=False)
            source = _compat.simplify_for_gradient(raw)
        total = sum((x.sum() for x in source), start=pt.constant(np.float64(0)))
        try:
            return densities, pt.grad(total, inputs, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError, AttributeError):
            continue
    return None


class Gradient:
    """Maps the state and one point (element, 1) of the variables `names` to 1 + n rows.

    Row 0 is the pessimistic log density of the terms that read them. The gradient follows.

    Attributes
    ----------
    native
        The fused program, if calling it alone gives the result.
    cost
        An estimate of the time that a call takes, in the units of a `Density`'s.
    elements
        The places of those variables in the state.
    """

    native: Program | None

    def __init__(
        self,
        graph: ModelGraph,
        names: Sequence[str],
        densities: list[Variable],
        partials: list[Variable],
    ) -> None:
        self._graph, self._names, self.elements = graph, frozenset(names), graph.elements(names)
        self._readers = graph.readers(names)
        self.is_black_box = not set(self._readers).isdisjoint(graph.black_box_names)
        # Rewritten together, they share whatever they have in common.
        together = _compat.simplify(clone_replace([*partials, *densities]))
        self._partials, self._densities = together[: len(partials)], together[len(partials) :]
        self._terms = [
            term
            for name, density in zip(self._readers, self._densities, strict=True)
            for term in graph.terms_of(name, density)
        ]
        self._edges = [term for term in graph.angle_terms if term.name in names]
        self._guard: Evaluator | None = None
        self._function: Evaluator | OpaqueInputs
        if graph.backend == "pytensor" or not self._fuse():
            self._leave_to_pytensor()

    def _fuse(self) -> bool:
        graph = self._graph
        if any(map(self._suits_blas, ancestors(self._densities))):
            return False
        value = _total([term.pessimistic for term in self._terms + self._edges])
        if can_fail(value, "auto", self._names):
            return False
        outputs = [value, *map(graph.lower, self._partials)]
        if any(can_fail(node, "auto", self._names) for node in outputs):
            return False
        outputs = rounding.quickened(outputs)
        edges = np.cumsum([0, *(node.size for node in outputs)])
        requests = [
            (node, np.arange(node.size), start + np.arange(node.size))
            for node, start in zip(outputs, edges, strict=False)
            if node.size
        ]
        stored = worth_storing(outputs)
        self._function = Evaluator(graph, self.elements, requests, int(edges[-1]), stored=stored)
        self.native = self._function.native
        self.cost = self._function.cost + _WAITING_COST * _looped_numbers(outputs)
        return True

    def _suits_blas(self, variable: Variable) -> bool:
        if variable.owner is None or _compat.op_name(variable.owner.op) != "Dot":
            return False
        node, left = self._graph.lower(variable), self._graph.lower(variable.owner.inputs[0])
        if not isinstance(node, Reduce) or node.variables.isdisjoint(self._names):
            return False
        return node.inputs[0].size > max(_LARGEST_FUSED_PRODUCT, node.size * left.shape[-1] / 8)

    def _leave_to_pytensor(self) -> None:
        graph, terms = self._graph, self._terms + self._edges
        # The value is PyMC's own, and only the margin for rounding comes from the terms.
        addends = [*self._densities, *(graph.lift(term.node) for term in self._edges)]
        for term in self._terms:
            if term.pessimistic is not term.node:
                margin = graph.lift(term.pessimistic) - graph.lift(term.node)
                addends.append(pt.switch(margin < 0, margin, 0))
        value = sum((x.sum() for x in addends), start=pt.constant(np.float64(0)))
        rows = [x.ravel().astype("float64") for x in (value, *self._partials)]
        inputs = tuple(term.node for term in terms)
        output = Opaque((1 + self.elements.size,), inputs, variable=pt.concatenate(rows))
        self._function = OpaqueInputs(graph, [output], self.elements, frozenset(), None)
        self.native, self.cost = None, _PYTHON_COST + self._function.cost
        self.cost += _UNFUSED_LOOP_COST * _looped_numbers(inputs)
        if self.is_black_box:
            safe = [x.node for x in terms if not can_fail(x.node, graph.backend)]
            requests = [(x, np.arange(x.size), np.zeros(x.size, int)) for x in safe]
            self._guard = Evaluator(graph, self.elements, requests, 1, True)

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        # A point that is ruled out already must not reach a user's function.
        if self._guard and not (np.isfinite(points).all() and self._guard(state, points) > -np.inf):
            return np.append([-np.inf], np.full(len(points), np.nan))[:, None]
        if not (self._graph.rejections.is_on and isinstance(self._function, OpaqueInputs)):
            return self._function(state, points)
        values = self._function(state, points, failed := list[int]())
        values[0, failed] = -np.inf
        return values

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self._graph, [*self._partials, *self._densities])

    def verify(self, state: NDArray, point: NDArray) -> bool:
        """Compare the value and the gradient with PyTensor's, as `Density.verify` does."""
        is_summed = not self._graph.summed.isdisjoint(self._readers)
        if self.is_black_box or is_summed or not isinstance(self._function, Evaluator):
            return True
        moved, n = state.copy(), self.elements.size
        moved[self.elements] = np.ravel(point)
        if not np.isfinite(moved).all() or np.any(np.abs(moved[self._graph.angles]) > WIDEST_ANGLE):
            return True
        with np.errstate(all="ignore"):
            if (rows := self._reference(moved)) is None or not np.isfinite(rows[n:].sum()):
                return True
            found = self(state, moved[self.elements, None])[:, 0]
            exact = np.append(rows[n:].sum(), rows[:n])
            sizes = np.append(np.abs(rows[n:]).sum(), 1000 * np.abs(rows[:n]))
            gaps = np.where(np.isfinite(found), np.abs(found - exact), 1.0)
            wrong = np.isfinite(exact) & (gaps > verification.tolerance(sizes))
            # Far out, our order of operations may overflow where PyTensor's does not.
            wrong &= np.isfinite(found) | (sizes.max() < 1e100)
            if wrong.any():
                noise = self._reference.noise(moved)
                wrong &= gaps > verification.NOISE_MARGIN * np.append(noise[n:].sum(), noise[:n])
                wrong &= noise[n:].sum() < 1  # the gradient of noise means nothing
        if wrong.any():
            verification.report(self._graph, self._suspects(wrong), "gradient")
            self._leave_to_pytensor()
        return not wrong.any()

    def _suspects(self, wrong: NDArray) -> list[str]:
        """Name the terms that read a variable whose gradient is wrong."""
        return self._graph.readers(self._graph.names_of(self.elements[wrong[1:]]) or self._names)


def _looped_numbers(outputs: Sequence[Node]) -> int:
    return sum(node.size for node in nodes.walk(outputs) if type(node) is Recurrence)


def _total(terms: Sequence[Node]) -> Node:
    """Add up all rows. A row that only vetoes overrules a NaN in the others."""
    sums: tuple[list[Node], list[Node]] = ([nodes.constant(0.0)], [nodes.constant(0.0)])
    for node in terms:
        vetoes = node.function == "switch" and not any(x.variables for x in node.inputs[1:])
        sums[vetoes].append(nodes.reduce("add", node, range(len(node.shape))))
    rest, veto = (algebra.fold("add", addends) for addends in sums)
    ruled_out = algebra.apply("eq", veto, -np.inf)
    return algebra.apply("switch", ruled_out, -np.inf, algebra.apply("add", rest, veto))
