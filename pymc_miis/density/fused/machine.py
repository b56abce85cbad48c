"""Turn loops into machine code, and call it."""

import ctypes
import functools
import re
import threading
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from pymc_miis.density.fused import codegen
from pymc_miis.density.fused.layout import Loop
from pymc_miis.native import functions

_COMPILING = threading.Lock()
_RUN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, ctypes.c_int64)


def processor() -> tuple[str, str]:
    """Return the name and features of the processor to compile for.

    They are numba's, which follow NUMBA_CPU_NAME, NUMBA_CPU_FEATURES and NUMBA_ENABLE_AVX.
    """
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return name, features


@functools.lru_cache(maxsize=512)
def compile_loops(loops: tuple[Loop | str, ...], width: int) -> tuple[int, Any]:
    """Return the function's address, and the engine that must live as long as it is used."""
    text = codegen.write_module(loops, width)
    with _COMPILING:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        for name, arguments in re.findall(r"declare double @(scipy[\w.]+)\((.*)\)", text):
            llvm.add_symbol(name, functions.scipy_address(name, arguments.count("double")))
        name, features = processor()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu=name, features=features, opt=2, jit=True)
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.run(
            module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        )
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine.get_function_address("run"), engine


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
