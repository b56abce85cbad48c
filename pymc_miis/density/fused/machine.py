"""Turn loops into machine code, and call it."""

import functools
import re
import threading
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_miis.density.fused import codegen
from pymc_miis.density.fused.layout import Loop
from pymc_miis.native import functions

_COMPILING = threading.Lock()


def processor() -> tuple[str, str]:
    """Return the name and features of the processor to compile for."""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.lru_cache(maxsize=512)
def compile_loops(loops: tuple[Loop, ...], width: int) -> tuple[int, Any]:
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


@intrinsic
def _call(typing_context: Any, address: Any, given: Any) -> Any:
    """Call the function at `address` with a tuple of integers and of arrays, passed as pointers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[1], index) for index in range(len(given))]
        for index, kind in enumerate(given):
            if isinstance(kind, numba.types.Array):
                values[index] = context.make_array(kind)(context, builder, values[index]).data
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return numba.types.none(address, given), generate


@numba.njit(cache=True, nogil=True)
def run(handle: NDArray, state: NDArray, points: NDArray) -> NDArray:
    """Pad the particles to whole vectors, and run compiled loops on them.

    `handle` holds the addresses of the function and of its four arrays, then the vector width and
    the sizes of the state, the points and the result.
    """
    function, integers, doubles, scalars, vectors, width, n_state, n_points, n_results = handle
    if len(state) != n_state or len(points) != n_points:
        raise ValueError("Points must have the axes (group, coordinate, point).")
    count = points.shape[1]
    stride = -(-count // width) * width
    padded, out = points, np.zeros((n_results, stride))
    if stride != count:
        padded = np.empty((n_points, stride))
        for row in range(n_points):
            for n in range(stride):
                padded[row, n] = points[row, min(n, count - 1)]
    _call(function, (integers, doubles, state, scalars, vectors, padded, out, stride))  # type: ignore[call-arg]
    if stride == count:
        return out
    result = np.empty((n_results, count))
    for row in range(n_results):
        for n in range(count):
            result[row, n] = out[row, n]
    return result
