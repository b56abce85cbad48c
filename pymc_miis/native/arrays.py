"""The vector functions of `functions`, for use on whole arrays inside numba code.

numba calls the C library one number at a time, which is several times slower.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_miis.native import functions
from pymc_miis.native.vectors import Vector, Writer

_WIDTH = 8


def _module_text(name: str, symbol: str) -> str:
    """Write a loop over whole vectors, and then one over the remaining numbers."""
    writer = Writer()
    writer.lines += ["entry:", f"br label %test{_WIDTH}"]
    for width, origin, start, following in (
        (_WIDTH, "entry", "0", "test1"),
        (1, f"test{_WIDTH}", f"%at{_WIDTH}", "exit"),
    ):
        writer.lines += [
            f"test{width}:",
            f"%at{width} = phi i64 [{start}, %{origin}], [%end{width}, %body{width}]",
            f"%end{width} = add i64 %at{width}, {width}",
            f"%fits{width} = icmp sle i64 %end{width}, %count",
            f"br i1 %fits{width}, label %body{width}, label %{following}",
            f"body{width}:",
        ]
        address = writer.assign(f"getelementptr double, ptr %data, i64 %at{width}")
        loaded = writer.assign(f"load <{width} x double>, ptr {address}, align 8")
        result = functions.call(name, [Vector(writer, loaded, width)])
        writer.lines += [f"store {result}, ptr {address}, align 8", f"br label %test{width}"]
    head = f"define weak_odr void @{symbol}(ptr %data, i64 %count) noinline nounwind {{"
    return "\n".join([*sorted(writer.declarations), head, *writer.lines, "exit:", "ret void", "}"])


def _in_place(name: str) -> Callable[[Any], None]:
    @intrinsic
    def apply(typing_context: Any, array: Any) -> Any:
        if array.layout != "C" or array.dtype != types.float64:
            return None

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            symbol = f"pymc_miis_{name}"
            module = llvm.parse_assembly(_module_text(name, symbol))
            module.triple, module.data_layout = builder.module.triple, builder.module.data_layout
            library = context.codegen().create_library(symbol)
            library.add_llvm_module(module)
            context.active_code_library.add_linking_library(library)
            view = context.make_array(array)(context, builder, arguments[0])
            kind = ir.FunctionType(ir.VoidType(), [view.data.type, view.nitems.type])
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            builder.call(function, [view.data, view.nitems])
            return context.get_dummy_value()

        return types.none(array), generate

    return apply  # type: ignore[return-value]


exp_in_place = _in_place("exp")
log_in_place = _in_place("log")
normal_distance_in_place = _in_place("normal_distance")
