"""Run a PyTensor graph Op by Op in NumPy, to check the fused loops without compiling anything."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy import linalg

from pymc_miis import _compat
from pymc_miis.graph.model import ModelGraph

_EXACT_ON_WHOLE_NUMBERS = {
    "Add", "Sub", "Mul", "TrueDiv", "Sum", "Sqr", "Sqrt", "Pow", "Floor", "Ceil", "Trunc", "Log2",
    "Log10", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign", "Mod", "IntDiv", "Cast",
}  # fmt: skip
_NEVER_ROUND = {
    "Neg", "Abs", "Switch", "DimShuffle", "Reshape", "Join", "MakeVector", "Alloc", "Subtensor",
    "AdvancedSubtensor", "AdvancedSubtensor1", "CheckParameterValue", "SpecifyShape", "Clip", "Max",
}  # fmt: skip
_PAIRS_OF_SHAKES = 4

Shake = Iterator[int]  # by how many epsilons to move each result in turn


class Interpreter:
    """Maps values of `inputs` to those of `outputs`. A failed parameter check is minus infinity.

    Attributes
    ----------
    n_calls
        The number of calls of NumPy that one evaluation takes, roughly.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs, self._outputs, self.n_calls = inputs, outputs, 0
        self._fixed = {
            x: x.data if isinstance(x, Constant) else x.get_value()
            for x in ancestors(outputs)
            if x.owner is None and x not in inputs
        }
        self._steps = [(node, self._function(node)) for node in toposort(outputs)]

    def __reduce__(self) -> tuple[type, tuple]:
        return Interpreter, (self._inputs, self._outputs)

    def _function(self, node: Apply) -> Callable[..., Sequence[Any]]:
        self.n_calls += 1
        if _compat.is_parameter_check(node.op):
            return lambda value, *holds: [
                value if all(holds) else np.full(np.shape(value), -np.inf)
            ]
        if _compat.op_name(getattr(node.op, "core_op", None)) == "SolveTriangular":
            return _stacked_solution(node)
        if (scan := _compat.scan_parts(node)) is not None:
            return self._loop(node, scan)
        return _compat.performer(node)

    def _loop(self, node: Apply, scan: _compat.ScanParts) -> Callable[..., Sequence[Any]]:
        lagged = [inner for taps, _ in scan.states for inner in taps.values()]
        body = Interpreter([x for x, _ in scan.sequences + scan.invariants] + lagged, scan.outputs)
        self.n_calls += body.n_calls * int(getattr(scan.n_steps, "data", 100))

        def run(*values: Any) -> list[NDArray]:
            given = dict(zip(node.inputs, values, strict=True))
            stores = [(taps, -min(taps), given[x].copy()) for taps, x in scan.states]
            history = []
            for step in range(int(given[scan.n_steps])):
                arguments = [given[x][step, ...] for _, x in scan.sequences]
                arguments += [given[x] for _, x in scan.invariants]
                arguments += [x[step + at + tap, ...] for taps, at, x in stores for tap in taps]
                results = body(arguments, self._shake)
                for (_, depth, store), result in zip(stores, results, strict=False):
                    store[step + depth] = result
                history.append(results[len(stores) :])
            return [store for *_, store in stores] + list(map(np.array, zip(*history, strict=True)))

        return run

    def __call__(self, values: Sequence[Any], shake: Shake | None = None) -> list[Any]:
        """Evaluate. With `shake`, move the last places of each result, as other code might."""
        known = self._fixed | dict(zip(self._inputs, values, strict=True))
        self._shake = shake
        for node, function in self._steps:
            results = function(*[known[source] for source in node.inputs])
            if shake is not None:
                results = [_shaken(_compat.op_name(node.op), x, shake) for x in results]
            known.update(zip(node.outputs, results, strict=True))
        return [known[output] for output in self._outputs]


def _stacked_solution(node: Apply) -> Callable[..., Sequence[Any]]:
    """PyTensor would loop in Python over all the rows of data that share one covariance."""
    core, each = node.op.core_op, _compat.performer(node)

    def solve(matrix: NDArray, vectors: NDArray) -> Sequence[Any]:
        if core.b_ndim > 1 or prod(matrix.shape[:-2]) > 1 or core.unit_diagonal:
            return each(matrix, vectors)
        size = vectors.shape[-1]
        columns, triangle = vectors.reshape(-1, size).T, matrix.reshape(size, size)
        solved = linalg.solve_triangular(triangle, columns, lower=core.lower, check_finite=False)
        return [solved.T.reshape(vectors.shape)]

    return solve


def _shaken(name: str, value: Any, shake: Shake) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or name in _NEVER_ROUND:
        return value
    # Only towards zero, as no code returns a sigmoid above one.
    moved = value * (1 - np.finfo(value.dtype).eps * next(shake))
    if name in _EXACT_ON_WHOLE_NUMBERS:
        moved = np.where((value % 1 == 0) & (np.abs(value) < 2.0**40), value, moved)
    return np.asarray(moved, dtype=value.dtype)


class Reference:
    """Evaluates frozen graphs of a model at flat states, and says how noisy they are there."""

    def __init__(self, graph: ModelGraph, outputs: Sequence[Variable]) -> None:
        self._graph = graph
        self._names = sorted(set().union(*map(graph.names_behind, outputs)))
        self._interpreter = Interpreter([graph.inputs[name] for name in self._names], outputs)
        self.n_calls = self._interpreter.n_calls

    def __call__(self, state: NDArray, shake: Shake | None = None) -> NDArray | None:
        """Return the outputs end to end, or None where PyTensor raises an error."""
        graph = self._graph
        try:
            values = [graph.value(x, state).astype(graph.inputs[x].dtype) for x in self._names]
            return np.concatenate(self._interpreter(values, shake), axis=None, dtype=float)
        except Exception:  # an index out of range, a singular matrix, an Op with only C code
            return None

    def noise(self, state: NDArray) -> NDArray:
        """Return how far rounding can move each element. It is infinite if that can be anything."""
        exact = self(state)
        assert exact is not None
        spread = np.zeros(exact.size)
        sizes = np.random.default_rng(0).integers(1, 9, (_PAIRS_OF_SHAKES, 1009))
        # Each shake has its mirror image, so that a noisy difference is seen with both signs.
        for pattern in (*sizes, *(9 - sizes)):
            other = self(state, itertools.cycle(pattern.tolist()))
            other = np.full(exact.size, np.nan) if other is None else other
            both = np.where(np.isfinite(exact) | np.isfinite(other), np.abs(other - exact), 0)
            spread = np.maximum(spread, np.where(np.isnan(both), np.inf, both))
        return spread
