"""A density, bound to arrays, that compiled code can call whatever its back end."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused.program import Program
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, call_pointer, callback, routine, run
from pymc_miis.native.structs import Floats, Floats2, Ints, Struct


class Source(Protocol):
    @property
    def native(self) -> Program | None: ...

    def __call__(self, state: NDArray, points: NDArray) -> NDArray: ...


class Evaluation(Struct):
    """`evaluate` does ``out[...] = source(state, points)``, in machine code where there is some.

    The last axis of `points` and `out` is that of the particles.
    """

    _handle: Ints
    _state: Floats
    _points: Floats2
    _out: Floats2
    _wide_points: Floats2
    _wide_out: Floats2
    _in_python: Call
    unsaved = (
        "_handle",
        "_wide_points",
        "_wide_out",
        "_state",
        "_points",
        "_out",
        "_given",
        "_keep",
    )

    def __init__(
        self,
        source: Source,
        state: NDArray,
        points: NDArray,
        out: NDArray,
    ) -> None:
        self._source, self._given = source, points
        self._state, self._out = state, out
        self._points = points.reshape(-1, out.shape[1])
        self._in_python = self._bind_or_call

    def unbind(self) -> None:
        """Look again, at the next call, for the source's machine code."""
        self._handle = np.empty(0)

    @callback
    def _bind_or_call(self) -> None:
        program, count = self._source.native, self._out.shape[1]
        if program is None:
            self._out[...] = self._source(self._state, self._given)
            return
        self._handle, *self._keep = program.prepare(count)
        stride = count + -count % self._handle[5]
        self._wide_points, self._wide_out = (
            x if stride == count else np.zeros((len(x), stride)) for x in (self._points, self._out)
        )

    @routine
    def evaluate(self) -> int:
        if len(self._handle) == 0:
            if run(self._in_python):
                return 1
            if len(self._handle) == 0:
                return 0
        handle, points, out = self._handle, self._wide_points, self._wide_out
        count, stride = self._out.shape[1], out.shape[1]
        if stride != count:
            for row in range(len(points)):
                for n in range(stride):
                    points[row, n] = self._points[row, min(n, count - 1)]
        batched.clear(out.reshape(-1))
        arguments = (handle[1], handle[2], self._state, handle[3], handle[4], points, out, stride)
        call_pointer(handle[0], arguments, None)
        if stride != count:
            for row in range(len(out)):
                batched.copy(self._out[row], out[row])
        return 0
