"""Evaluate rows of nodes for a batch of particles, by fused loops or by PyTensor."""

from collections.abc import Sequence, Set
from math import prod
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from pymc_miis import _compat
from pymc_miis.density.errors import ParticleError, describe, raise_at
from pymc_miis.density.fused.program import Program, Request
from pymc_miis.density.fused.schedule import Scheduler
from pymc_miis.density.memo import Output, memo_of
from pymc_miis.density.opaque import BatchFunction
from pymc_miis.density.workers import Workers
from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Constant, Lookup, Node, Opaque

_MOST_INTERPRETED_OPS = 8  # so few are not worth the seconds that compiling takes
# In units of 0.3 ns a particle: a sixteenth of a call of PyTensor, and a guess at a user's code.
_CALL_COST, _BLACK_BOX_COST = 10_000, 300_000


class ShapeError(ValueError):
    """An Op's output has another shape than it declared, or than it had at the start."""


class Evaluator:
    """Maps the state, and particles for the unknowns in `elements`, to (row, particle).

    Under the back end "auto", PyTensor computes the opaque nodes and fused loops do the rest. Under
    "pytensor", it computes the requested nodes whole. The default is the graph's back end.

    Attributes
    ----------
    native
        The fused program, if calling it alone gives the result.
    cost
        An estimate of the time that a particle takes, in units of about 0.3 ns.
    """

    def __init__(
        self,
        graph: ModelGraph,
        elements: NDArray,
        requests: Sequence[Request],
        n_results: int,
        as_log_density: bool = False,
        workers: Workers | None = None,
        backend: str | None = None,
        stored: Set[Node] = frozenset(),
    ) -> None:
        names = graph.names_of(elements)
        self._lifts = (backend or graph.backend) == "pytensor"
        self.program: Program | _Assembly
        if self._lifts:
            self.program = _Assembly(graph, names, requests, n_results, as_log_density)
        else:
            scheduler = Scheduler(elements, graph.size, names, stored)
            self.program = Program(scheduler, requests, n_results, as_log_density)
        self._shared, self._own = (
            OpaqueInputs(graph, inputs, elements, names, workers, self._lifts) if inputs else None
            for inputs in (self.program.shared_inputs, self.program.particle_inputs)
        )
        alone = self._own is None and self._shared is None
        self.native = self.program if alone and isinstance(self.program, Program) else None
        self.is_thread_safe, self._rejects = alone, as_log_density and graph.rejections.is_on
        self._rejections = graph.rejections
        self.is_black_box = self._own is not None and self._own.function.is_black_box
        self.cost: int = self.program.cost + (self._own.cost if self._own else 0)

    def prepare(self, n_particles: int) -> None:
        if isinstance(self.program, Program):
            self.program.prepare(n_particles)

    def __call__(self, state: NDArray, points: NDArray, failed: list[int] | None = None) -> NDArray:
        """Given a list, add the particles that fail to it, and raise no error for them."""
        overlooks = self._rejections.overlooked is not None
        failed = [] if failed is None and (self._rejects or overlooks) else failed
        if self._own is not None:
            points = np.concatenate([points, self._own(state, points, failed)])
        if self._shared is not None:
            state = np.concatenate([state, self._shared.remembered(state)])
        values = self.program(state, points)
        if failed:
            # Of several groups only one may be at fault, and a NaN has them tried one by one.
            values[:, failed] = -np.inf if len(values) == 1 and not overlooks else np.nan
        return values


def can_fail(node: Node, backend: str, names: Set[str] | None = None) -> bool:
    """Say whether a bad value of `names` could raise an error, or reach a user's code."""
    return nodes.contains(node, Opaque | Lookup if backend == "pytensor" else Opaque, names)


class _Assembly:
    """Stands in for a `Program` when PyTensor computes whole nodes: it only picks and adds rows."""

    def __init__(
        self,
        graph: ModelGraph,
        names: Set[str],
        requests: Sequence[Request],
        n_results: int,
        as_log_density: bool,
    ) -> None:
        distinct = dict.fromkeys(node for node, _, _ in requests)
        constants = [node for node in distinct if isinstance(node, Constant)]
        for node in distinct:
            if ("lifted", node) not in graph.functions:
                graph.functions["lifted", node] = Opaque(
                    (node.size,), (node,), variable=graph.lift(node)
                )
        moving = [node for node in distinct if node.variables & names]
        fixed = [node for node in distinct if node not in moving and node not in constants]
        self.particle_inputs = [graph.functions["lifted", node] for node in moving]
        self.shared_inputs = [graph.functions["lifted", node] for node in fixed]
        order = moving + fixed + constants
        starts = dict(zip(order, np.cumsum([0, *(node.size for node in order)]), strict=False))
        none = np.empty(0, dtype=int)
        rows = np.concatenate([none, *(starts[node] + rows for node, rows, _ in requests)])
        targets = np.concatenate([none, *(targets for _, _, targets in requests)])
        self._rows = rows[np.argsort(targets, kind="stable")]
        self._targets, self._firsts = np.unique(np.sort(targets), return_index=True)
        self._constants = np.concatenate([np.empty(0), *(node.values for node in constants)])
        self._n_moving, self._n_unknowns = sum(node.size for node in moving), graph.size
        self._n_results, self._adds, self.cost = n_results, as_log_density, 10 * rows.size

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        table, count = points[len(points) - self._n_moving :], points.shape[1]
        if (fixed := np.append(state[self._n_unknowns :], self._constants)).size:
            table = np.concatenate([table, np.repeat(fixed[:, None], count, axis=1)])
        values, result = table[self._rows], np.zeros((self._n_results, count))
        if self._adds and values.size:
            with np.errstate(all="ignore"):
                total = np.add.reduceat(values, self._firsts)
            if np.isnan(total).any():  # minus infinity overrules NaN and plus infinity
                total[np.fmin.reduceat(values, self._firsts) == -np.inf] = -np.inf
            values = total
        result[self._targets] = values
        return result


class Values:
    """Evaluates whole nodes, end to end, at the state itself or for particles of `elements`."""

    def __init__(
        self, graph: ModelGraph, outputs: Sequence[Node], elements: NDArray | None = None
    ) -> None:
        self.edges = np.cumsum([0, *(node.size for node in outputs)])
        requests = [
            (node, np.arange(node.size), start + np.arange(node.size))
            for node, start in zip(outputs, self.edges, strict=False)
            if node.size
        ]
        elements = np.empty(0, int) if elements is None else elements
        self.evaluator = Evaluator(graph, elements, requests, int(self.edges[-1]))
        self._no_points = np.empty((0, 1))

    def __call__(self, state: NDArray) -> NDArray:
        return self.evaluator(state, self._no_points)[:, 0]


def current_value(graph: ModelGraph, name: str, state: NDArray) -> NDArray:
    """Return a variable on its own scale."""
    key = ("value", name)
    if key not in graph.functions:
        graph.functions[key] = Values(graph, [graph.outputs[name]])
    return graph.functions[key](state).reshape(graph.outputs[name].shape)


def describe_values(graph: ModelGraph, names: Sequence[str], state: NDArray) -> str:
    return ", ".join(
        f"{name} = {np.array2string(current_value(graph, name, state), threshold=50)}"
        for name in names
    )


class OpaqueInputs:
    """Feeds a `BatchFunction` from the flat state.

    With `thrifty`, what is tiny, or is computed for no particles, is not compiled.
    """

    def __init__(
        self,
        graph: ModelGraph,
        outputs: list[Opaque],
        elements: NDArray,
        batched: frozenset[str],
        workers: Workers | None,
        thrifty: bool = False,
    ) -> None:
        self._graph, self._elements = graph, elements
        # Only what the fused loops could not do is worth sending away.
        sends = not thrifty or any(nodes.contains(x.inputs[0], Opaque) for x in outputs)
        variables = [node.variable for node in outputs]
        read = set().union(*map(graph.names_behind, variables))
        self._names = [name for name in graph.unknowns if name in read]
        flags = tuple(name in batched for name in self._names)
        key = (*outputs, flags)
        if key not in graph.functions:
            options = graph.compile_kwargs
            ops = _compat.operations(variables)
            # An inner graph gets its stabilising rewrites only from a compiling mode.
            thrifty &= not any(map(_compat.inner_graph, ops))
            tiny = len(ops) <= _MOST_INTERPRETED_OPS
            if _compat.depends_on_mode(variables):
                options = {"mode": None} | options  # the one that PyMC uses
            elif thrifty and (tiny or not any(flags)):
                options = {"mode": _compat.interpreted_mode(variables)} | options
            graph.functions[key] = BatchFunction(
                [graph.inputs[name] for name in self._names],
                flags,
                variables,
                sum(node.size for node in outputs),
                options,
            )
        self.function: BatchFunction = graph.functions[key]
        self.cost = _CALL_COST + _BLACK_BOX_COST * self.function.is_black_box + _work(outputs)
        self._workers = workers if sends and any(flags) else None
        self._read = graph.elements(self._names)
        self._last: tuple[NDArray, NDArray] | None = None
        self._memo, self._outputs = memo_of(graph), list[Output]()
        for node in outputs if self.function.is_black_box else ():
            first = self._outputs[-1].rows.stop if self._outputs else 0
            own = graph.elements(sorted(graph.names_behind(node.variable)))
            number = self._memo.number_of(node.variable)
            self._outputs.append(Output(number, own, slice(first, first + node.size)))

    def remembered(self, state: NDArray) -> NDArray:
        """Evaluate at the state itself, unless no input has changed since the last time."""
        inputs = state[self._read]
        if self._last is None or not np.array_equal(self._last[0], inputs):
            self._last = (inputs, self(state, state[self._elements, None])[:, 0])
        return self._last[1]

    def __call__(self, state: NDArray, points: NDArray, failed: list[int] | None = None) -> NDArray:
        """Given a list, add the particles that fail to it, and raise no error for them."""
        states = np.tile(state, (points.shape[1], 1))
        states[:, self._elements] = points.T
        if self._outputs:
            values, failures = self._memo.values(self._outputs, states, self._evaluate)
        else:
            values = self._evaluate(states, failures := [])
        if failures:
            self._report(failures, states, failed)
        return values

    def _report(
        self, failures: list[ParticleError], states: NDArray, failed: list[int] | None
    ) -> None:
        if failed is None:
            self._explain(failures[0].error, states[failures[0].particle])
        failed += [failure.particle for failure in failures]
        rejections = self._graph.rejections.overlooked or self._graph.rejections
        point = describe_values(self._graph, self._names, states[failures[-1].particle])
        rejections.count += len(failures)
        rejections.example = f"{describe(failures[-1].error)} at {point}"

    def _evaluate(self, states: NDArray, failures: list[ParticleError]) -> NDArray:
        arguments = []
        for name, batched in zip(self._names, self.function.batched, strict=True):
            unknown, dtype = self._graph.unknowns[name], self._graph.inputs[name].type.dtype
            stack = states[:, unknown.start : unknown.start + unknown.size]
            stack = stack.reshape(len(states), *unknown.shape)
            arguments.append((stack if batched else stack[0, ...]).astype(dtype))
        if self._workers is None:
            values = self.function(arguments, failures)
        else:
            values = self._workers.evaluate(self.function, arguments, failures)
        if len(values) != self.function.n_rows:
            raise ShapeError(
                "A custom Op changed the shape of its output. Return the same shape for all values."
            )
        return values

    def _explain(self, error: BaseException, state: NDArray) -> NoReturn:
        where = "The model raised this at " + describe_values(self._graph, self._names, state)
        if not self._graph.rejections.is_on:
            where += (
                '. If it may fail at some points, pass on_error="reject" to the step. To keep the '
                "draws of a run that fails, sample with trace=ZarrTrace(folder), and open them "
                "with pymc_miis.recover(folder), on PyMC 6.5 or later."
            )
        raise_at(error, where)


def _work(outputs: Sequence[Node]) -> int:
    """Estimate what PyTensor spends on a particle. It works one number and one Op at a time."""
    total = 0.0
    for node in nodes.walk(outputs, done=lambda node: not node.variables):
        total += (
            4 if node.function in nodes.CHEAP_FUNCTIONS or not node.function else 40
        ) * node.size
        if isinstance(node, Opaque):
            operands = node.variable.owner.inputs if node.variable.owner else []
            shapes = [getattr(operand.type, "shape", ()) for operand in operands]
            sizes = [prod(length or 1 for length in shape) for shape in shapes]
            largest = max([*sizes, *(source.size for source in node.inputs)])
            square = any(len(x.shape) > 1 and x.shape[-1] == x.shape[-2] for x in node.inputs)
            total += largest * (
                2 + (max(x.shape[-1] for x in node.inputs if x.shape) / 3 if square else 0)
            )
    return int(total)
