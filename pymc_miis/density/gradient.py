"""The log density and its gradient at one point, for the inner loop of a trajectory."""

import contextlib
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_miis import _compat
from pymc_miis.density import verification
from pymc_miis.density.evaluator import Evaluator, OpaqueInputs, ShapeError, can_fail
from pymc_miis.density.fused.program import Program
from pymc_miis.density.fused.schedule import worth_storing
from pymc_miis.density.reference import Reference
from pymc_miis.graph import adjoints, algebra, nodes, repeats, rounding
from pymc_miis.graph.model import WIDEST_ANGLE, ModelGraph
from pymc_miis.graph.nodes import Node, Opaque, Recurrence
from pymc_miis.graph.shortcuts import Shortcut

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
        try:
            found = None if any(map(graph.is_discrete, names)) else Gradient(graph, names)
        except _NoGradient:
            found = None
        graph.functions[key] = found
    return graph.functions[key]


class _NoGradient(Exception):
    """PyTensor cannot differentiate the density."""


def _differentiate(graph: ModelGraph, names: Sequence[str]) -> list[Variable]:
    """Return PyTensor's gradient of the sum of the densities that read `names`."""
    readers, inputs = graph.readers(names), [graph.inputs[name] for name in names]
    # The stabilised graph has the better gradient, but a late rewrite may bring an Op without one.
    for late in (True,) if graph.summed else (True, False):
        source = [graph.stand_ins.get(name, x) for name, x in graph.densities if name in readers]
        if not late:
            raw = graph.freeze([graph.logps[name] for name in readers], stabilize=False)
            source = _compat.simplify_for_gradient(raw)
        total = sum((x.sum() for x in source), start=pt.constant(np.float64(0)))
        with contextlib.suppress(NotImplementedError, TypeError, AttributeError):
            return pt.grad(total, inputs, disconnected_inputs="ignore")
    raise _NoGradient


class Gradient:
    """Maps the state and one point (element, 1) of the variables `names` to 1 + n rows.

    Row 0 is the pessimistic log density of the terms that read them. The gradient follows. It comes
    from `adjoints` where that has all the rules, and otherwise from PyTensor.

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

    def __init__(self, graph: ModelGraph, names: Sequence[str]) -> None:
        self._graph, self._names, self.elements = graph, list(names), graph.elements(names)
        self._readers = graph.readers(names)
        self.is_black_box = not set(self._readers).isdisjoint(graph.black_box_names)
        self._edges = [term for term in graph.angle_terms if term.name in names]
        self._guard: Evaluator | None = None
        self._function: Evaluator | OpaqueInputs
        self._partials: list[Variable] = []
        read = set(self._readers)
        self._densities = [density for name, density in graph.densities if name in read]
        if graph.backend == "pytensor":
            self._leave_to_pytensor()
        else:
            self._translate(clone_replace(self._densities))
            self._fuse(*self._differentiated())
        if self.is_black_box:
            safe = [
                x.node for x in self._terms + self._edges if not can_fail(x.node, graph.backend)
            ]
            requests = [(x, np.arange(x.size), np.zeros(x.size, int)) for x in safe]
            self._guard = Evaluator(graph, self.elements, requests, 1, True)

    def _differentiated(self) -> tuple[list[Node], list[Node]]:
        """Return the addends of the value, and the gradient in each variable."""
        terms, unknowns = self._terms, [self._graph.unknowns[x] for x in self._names]
        with contextlib.suppress(adjoints.NoRule), nodes.deep_recursion():
            both = repeats.merged([x.pessimistic for x in terms] + [x.node for x in terms])
            return both[: len(terms)], adjoints.gradient(both[len(terms) :], unknowns)
        self._ask_pytensor()
        partials = [self._graph.lower(x, False) for x in self._partials]
        return [term.pessimistic for term in self._terms], partials

    def _translate(self, densities: list[Variable]) -> None:
        """These are copies, since the model's own are translated for analysis and not for speed."""
        self._densities = densities
        self._terms = [
            term
            for name, density in zip(self._readers, densities, strict=True)
            for term in self._graph.terms_of(name, density, is_analysed=False)
        ]

    def _ask_pytensor(self) -> None:
        partials = _differentiate(self._graph, self._names)
        # Rewritten together, they share whatever they have in common.
        originals = [x for name, x in self._graph.densities if name in self._readers]
        together = _compat.simplify(clone_replace([*partials, *originals]))
        self._partials = together[: len(partials)]
        self._translate(together[len(partials) :])

    def _fuse(self, addends: list[Node], partials: list[Node]) -> None:
        outputs = [_total(addends + [term.pessimistic for term in self._edges]), *partials]
        graph, outputs = self._graph, rounding.quickened(outputs)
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
        self.cost += _PYTHON_COST * (self.native is None)

    def _leave_to_pytensor(self) -> None:
        if not self._partials:
            self._ask_pytensor()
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

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        # A point that is ruled out already must not reach a user's function.
        if self._guard and not (np.isfinite(points).all() and self._guard(state, points) > -np.inf):
            return np.append([-np.inf], np.full(len(points), np.nan))[:, None]
        try:
            return self._evaluate(state, points)
        except ShapeError:
            # PyTensor overlooks it if the Op of a gradient declares a wrong shape.
            if not isinstance(self._function, Evaluator):
                raise
        self._leave_to_pytensor()
        return self._evaluate(state, points)

    def _evaluate(self, state: NDArray, points: NDArray) -> NDArray:
        if not self._graph.rejections.is_on:
            return self._function(state, points)
        values = self._function(state, points, failed := list[int]())
        values[0, failed] = -np.inf
        return values

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self._graph, [*self._partials, *self._densities])

    def verify(self, state: NDArray, point: NDArray) -> bool:
        """Compare the value with PyTensor's as `Density.verify` does, and a gradient that is its.

        A wrong gradient cannot change the law of the draws, and the audit keeps it from the means.
        """
        is_summed = not self._graph.summed.isdisjoint(self._readers)
        if self.is_black_box or is_summed or not isinstance(self._function, Evaluator):
            return True
        moved, n = state.copy(), self.elements.size * bool(self._partials)
        moved[self.elements] = np.ravel(point)
        if not np.isfinite(moved).all() or np.any(np.abs(moved[self._graph.angles]) > WIDEST_ANGLE):
            return True
        with np.errstate(all="ignore"):
            if (rows := self._reference(moved)) is None or not np.isfinite(rows[n:].sum()):
                return True
            found = self(state, moved[self.elements, None])[: 1 + n, 0]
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
        elements = self.elements[np.flatnonzero(wrong[1:])]
        return self._graph.readers(self._graph.names_of(elements) or self._names)


def _looped_numbers(outputs: Sequence[Node]) -> int:
    return sum(node.size for node in nodes.walk(outputs) if type(node) is Recurrence)


def _total(terms: Sequence[Node]) -> Node:
    """Add up all rows. A row that only vetoes overrules a NaN in the others."""
    sums: tuple[list[Node], list[Node]] = ([nodes.constant(0.0)], [nodes.constant(0.0)])
    for node in terms:
        vetoes = node.function == "switch" and not any(x.variables for x in node.inputs[1:])
        sums[vetoes].append(nodes.reduce("add", node, range(len(node.shape))))
    rest, veto = map(algebra.total, sums)
    ruled_out = algebra.apply("eq", veto, -np.inf)
    return algebra.apply("switch", ruled_out, -np.inf, algebra.apply("add", rest, veto))
