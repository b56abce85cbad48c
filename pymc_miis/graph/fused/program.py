"""A compiled function from the state and a batch of particles to rows of results."""

import ctypes
import functools
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from pymc_miis.graph.fused import codegen, functions
from pymc_miis.graph.fused.codegen import Loop, Place
from pymc_miis.graph.fused.schedule import Buffer, Scheduler, Stage, without_shared_addends
from pymc_miis.graph.nodes import Node, Opaque

Request = tuple[Node, NDArray, NDArray]  # a node, rows of it, and the result's row for each
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(codegen.POINTERS), ctypes.c_int64)
_COMPILING = threading.Lock()


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Allow for the long chains of nodes that a Python loop in a model leaves."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 200_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def processor() -> tuple[str, str]:
    """Return the name and features of the processor to compile for."""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.lru_cache(maxsize=512)
def _compile(loops: tuple[Loop, ...], width: int) -> Callable[..., None]:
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
        passes.add_instruction_combine_pass()
        passes.run(
            module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        )
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        function: Any = _SIGNATURE(engine.get_function_address("run"))
        function.engine = engine  # owns the machine code
    return function


@functools.cache
def _width(n_particles: int) -> int:
    """Choose the widest vector among those that waste the fewest lanes."""
    if n_particles == 1:
        return 1
    return min((16, 12, 8, 4), key=lambda width: -(-n_particles // width) * (width + 3))


class Program:
    """Evaluates rows of nodes for many particles in one call. Not safe to share among threads.

    Parameters
    ----------
    scheduler
        Says which unknowns have particles.
    requests
        What to evaluate.
    n_results
        The number of rows of the result.
    as_log_density
        Whether requests for one row are added, up to a constant that all particles share.

    Attributes
    ----------
    shared_inputs, particle_inputs
        The opaque nodes whose values must follow the state, and the particles, in a call.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        requests: Sequence[Request],
        n_results: int,
        as_log_density: bool,
    ) -> None:
        self.n_results = n_results
        self.shared_inputs: list[Opaque] = []
        self.particle_inputs: list[Opaque] = []
        self._sizes = {"state": scheduler.state.size, "points": scheduler.points.size}
        self._sizes |= {"scalars": 0, "vectors": 0}
        result = Buffer(n_results, per_particle=True)
        places = {scheduler.state: ("state", 0), scheduler.points: ("points", 0)}
        stages: list[tuple[Stage, Place]] = []
        with deep_recursion():
            for node, rows, targets in requests:
                value = scheduler.express(node, rows, {})
                if not as_log_density:
                    result.stages.append(Stage([(value, targets)]))
                elif varying := without_shared_addends(value):
                    result.stages.append(Stage([(varying, targets)], codegen.LOG_DENSITY))
            self._collect(result, ("out", 0), places, stages)
            laid = [codegen.lay_out(stage, target, places) for stage, target in stages]
        self._loops = tuple(loop for loop, *_ in laid)
        header: list[int] = []
        integers, doubles = [], [np.empty(0)]
        n_integers, n_doubles = codegen.HEADER_SIZE * len(laid), 0
        for loop, positions, numbers, runs in laid:
            turns = len(runs if loop.fold else positions)
            header += [turns, n_integers, n_doubles, n_integers + positions.size]
            integers += [positions.reshape(-1), runs.reshape(-1)]
            doubles.append(numbers.reshape(-1))
            n_integers += positions.size + runs.size
            n_doubles += numbers.size
        self._integers = np.concatenate([header, *integers]).astype(np.int32)
        self._doubles = np.concatenate(doubles)
        self.cost = sum(len(table) * len(loop.steps) for loop, table, *_ in laid)
        self._ready: dict[int, tuple[Any, ...]] = {}

    def _collect(
        self,
        buffer: Buffer,
        place: Place,
        places: dict[Buffer, Place],
        stages: list[tuple[Stage, Place]],
    ) -> None:
        """Place the buffers that `buffer` needs, and list the stages in an order that can run."""
        places[buffer] = place
        for stage in buffer.stages:
            for expression in codegen.ordered([root for root, _ in stage.writes]):
                source = expression.buffer
                if source is not None and source not in places:
                    self._collect(source, self._allocate(source), places, stages)
            stages.append((stage, place))

    def _allocate(self, buffer: Buffer) -> Place:
        if buffer.opaque is None:
            pointer = "vectors" if buffer.per_particle else "scalars"
        else:
            pointer = "points" if buffer.per_particle else "state"
            inputs = self.particle_inputs if buffer.per_particle else self.shared_inputs
            inputs.append(buffer.opaque)
        self._sizes[pointer] += buffer.size
        return pointer, self._sizes[pointer] - buffer.size

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_ready": {}}

    def prepare(self, n_particles: int) -> tuple[Any, ...]:
        """Compile for this many particles, and allocate the work space."""
        width = _width(n_particles)
        if width not in self._ready:
            work = np.empty(self._sizes["scalars"]), np.empty(self._sizes["vectors"] * width)
            addresses = [array.ctypes.data for array in (self._integers, self._doubles, *work)]
            self._ready[width] = (_compile(self._loops, width), width, *addresses, work)
        return self._ready[width]

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        """Map the flat state and points (element, particle) to results (row, particle)."""
        n_elements, n_particles = points.shape
        if state.shape != (self._sizes["state"],) or n_elements != self._sizes["points"]:
            raise ValueError(f"Expected {self._sizes['points']} coordinates, not {n_elements}.")
        function, width, integers, doubles, scalars, vectors, _ = self.prepare(n_particles)
        stride = -(-n_particles // width) * width
        if stride != n_particles:
            padded = np.empty((n_elements, stride))
            padded[:, :n_particles], padded[:, n_particles:] = points, points[:, :1]
            points = padded
        points = np.ascontiguousarray(points, dtype=np.float64)
        state = np.ascontiguousarray(state, dtype=np.float64)
        out = np.zeros((self.n_results, stride))
        function(
            integers, doubles, state.ctypes.data, scalars, vectors,
            points.ctypes.data, out.ctypes.data, stride,
        )  # fmt: skip
        return out if stride == n_particles else np.ascontiguousarray(out[:, :n_particles])
