"""A compiled function from the state and a batch of particles to rows of results."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused import codegen, machine
from pymc_miis.density.fused.codegen import Place
from pymc_miis.density.fused.schedule import Buffer, Scheduler, Stage, without_shared_addends
from pymc_miis.graph.nodes import Node, Opaque, deep_recursion

Request = tuple[Node, NDArray, NDArray]  # a node, rows of it, and the result's row for each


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
        width, sizes = _width(n_particles), self._sizes
        if width not in self._ready:
            address, engine = machine.compile_loops(self._loops, width)
            work = np.empty(sizes["scalars"]), np.empty(sizes["vectors"] * width)
            addresses = [array.ctypes.data for array in (self._integers, self._doubles, *work)]
            handle = [address, *addresses, width, sizes["state"], sizes["points"], self.n_results]
            self._ready[width] = np.array(handle), engine, work
        return self._ready[width]

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        """Map the flat state and points (element, particle) to results (row, particle)."""
        points = np.ascontiguousarray(points, dtype=np.float64)
        return machine.run(self.prepare(points.shape[1])[0], state, points)
