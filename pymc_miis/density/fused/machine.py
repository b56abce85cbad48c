"""Turn loops into machine code, and call it."""

import ctypes
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused import codegen
from pymc_miis.density.fused.layout import Loop
from pymc_miis.native import jit

_RUN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, ctypes.c_int64)


@functools.lru_cache(maxsize=512)
def compile_loops(loops: tuple[Loop | str, ...], width: int) -> tuple[int, Any]:
    """Return the function's address, and the engine that must live as long as it is used."""
    (address,), engine = jit.compile_module(codegen.write_module(loops, width), ["run"])
    return address, engine


def run(handle: NDArray, state: NDArray, points: NDArray) -> NDArray:
    """Pad the particles to whole vectors, and run compiled loops on them.

    `handle` holds the addresses of the function and of its four arrays, then the vector width and
    the sizes of the state, the points and the result.
    """
    function, integers, doubles, scalars, vectors, width, *sizes, n_results = handle.tolist()
    if [len(state), len(points)] != sizes:
        raise ValueError("Points must have the axes (group, coordinate, point).")
    count = points.shape[1]
    if padding := -count % width:
        points = points.take(np.arange(count + padding), axis=1, mode="clip")
    state, points = (np.ascontiguousarray(x, dtype=np.float64) for x in (state, points))
    out = np.zeros((n_results, count + padding))
    state_at, points_at, out_at = (x.ctypes.data for x in (state, points, out))
    _RUN(function)(
        integers, doubles, state_at, scalars, vectors, points_at, out_at, count + padding
    )
    return np.ascontiguousarray(out[:, :count])
