"""Compile a module of LLVM's text, for this processor and into this process."""

import re
import threading
from typing import Any

import llvmlite.binding as llvm
from numba.core.registry import cpu_target

from pymc_miis.activity import doing
from pymc_miis.native import functions

_COMPILING = threading.Lock()


def processor() -> tuple[str, str]:
    """Return the name and features of the processor to compile for.

    They are numba's, which follow NUMBA_CPU_NAME, NUMBA_CPU_FEATURES and NUMBA_ENABLE_AVX.
    """
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return name, features


@doing("compiling the model's density")
def compile_module(text: str, names: list[str]) -> tuple[list[int], Any]:
    """Return some functions' addresses, and the engine that must live as long as they are used."""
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
        return [engine.get_function_address(name) for name in names], engine
