"""Evaluate rows of nodes for a batch of particles: opaque parts first, then the fused loops."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.errors import ParticleError, raise_at
from pymc_miis.density.fused.program import Program, Request
from pymc_miis.density.fused.schedule import Scheduler
from pymc_miis.density.opaque import BatchFunction
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node, Opaque


class Evaluator:
    """Maps the state, and particles for the unknowns in `elements`, to (row, particle)."""

    def __init__(
        self,
        graph: ModelGraph,
        elements: NDArray,
        requests: Sequence[Request],
        n_results: int,
        as_log_density: bool = False,
        workers: Workers | None = None,
    ) -> None:
        names = graph.names_of(elements)
        scheduler = Scheduler(elements, graph.size, names)
        self.program = program = Program(scheduler, requests, n_results, as_log_density)
        self._shared, self._own = (
            _OpaqueInputs(graph, inputs, elements, names, workers) if inputs else None
            for inputs in (program.shared_inputs, program.particle_inputs)
        )
        self.is_thread_safe = self._own is None and self._shared is None
        self.is_black_box = self._own is not None and self._own.function.is_black_box

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        if self._own is not None:
            points = np.concatenate([points, self._own(state, points)])
        if self._shared is not None:
            state = np.concatenate([state, self._shared.remembered(state)])
        return self.program(state, points)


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


class _OpaqueInputs:
    """Feeds a `BatchFunction` from the flat state."""

    def __init__(
        self,
        graph: ModelGraph,
        outputs: list[Opaque],
        elements: NDArray,
        batched: frozenset[str],
        workers: Workers | None,
    ) -> None:
        self._graph, self._elements = graph, elements
        self._names = [x for x in graph.unknowns if any(x in node.variables for node in outputs)]
        flags = tuple(name in batched for name in self._names)
        key = (*outputs, flags)
        if key not in graph.functions:
            graph.functions[key] = BatchFunction(
                [graph.inputs[name] for name in self._names],
                flags,
                [node.variable for node in outputs],
                sum(node.size for node in outputs),
                graph.compile_kwargs,
            )
        self.function: BatchFunction = graph.functions[key]
        self._workers = workers if any(flags) else None
        self._read = graph.elements(self._names)
        self._last: tuple[NDArray, NDArray] | None = None

    def remembered(self, state: NDArray) -> NDArray:
        """Evaluate at the state itself, unless no input has changed since the last time."""
        inputs = state[self._read]
        if self._last is None or not np.array_equal(self._last[0], inputs):
            self._last = (inputs, self(state, state[self._elements, None])[:, 0])
        return self._last[1]

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        states = np.tile(state, (points.shape[1], 1))
        states[:, self._elements] = points.T
        arguments = []
        for name, batched in zip(self._names, self.function.batched, strict=True):
            unknown, dtype = self._graph.unknowns[name], self._graph.inputs[name].type.dtype
            stack = states[:, unknown.start : unknown.start + unknown.size]
            stack = stack.reshape(len(states), *unknown.shape)
            arguments.append((stack if batched else stack[0, ...]).astype(dtype))
        try:
            if self._workers is None:
                values = self.function(arguments)
            else:
                values = self._workers.evaluate(self.function, arguments)
        except ParticleError as failure:
            self._explain(failure.error, states[failure.particle])
        if len(values) != self.function.n_rows:
            raise ValueError(
                "A custom Op changed the shape of its output. Return the same shape for all values."
            )
        return values

    def _explain(self, error: BaseException, state: NDArray) -> NoReturn:
        where = "The model raised this at " + describe_values(self._graph, self._names, state)
        raise_at(error, where)
