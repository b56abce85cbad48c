"""A compiled function from the state and a batch of particles to rows of results."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused import layout, machine
from pymc_miis.density.fused.dense import DenseStep
from pymc_miis.density.fused.joins import fold_joins_in_pieces, sources
from pymc_miis.density.fused.schedule import Buffer, Scheduler, Stage, without_shared_addends
from pymc_miis.density.fused.tables import LOG_DENSITY, Place, Table, tabulate
from pymc_miis.graph.nodes import Node, Opaque, deep_recursion

Request = tuple[Node, NDArray, NDArray]  # a node, rows of it, and the result's row for each


class Prepared(NamedTuple):
    """What `machine.run` needs to call a program, and the owners of the addresses in it."""

    handle: NDArray
    owners: tuple[object, ...]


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
        self._tables: list[Table | DenseStep] = []
        self._constants: dict[Hashable, NDArray] = {}
        with deep_recursion():
            for node, rows, targets in requests:
                value = scheduler.express(node, rows, {})
                if not as_log_density:
                    result.stages.append(Stage([(value, targets)]))
                elif varying := without_shared_addends(value):
                    result.stages.append(Stage([(varying, targets)], LOG_DENSITY))
            fold_joins_in_pieces(result)
            places[result] = ("out", 0)
            self._collect(result, places, {})
        self._constants.clear()
        # LAPACK takes one particle at a time.
        self.is_serial = any(
            isinstance(x, DenseStep) and x.result[0] == "vectors" for x in self._tables
        )
        self.cost = sum(table.cost for table in self._tables)
        self._ready: dict[int, Prepared] = {}

    def _collect(
        self, buffer: Buffer, places: dict[Buffer, Place], known: dict[Hashable, Place]
    ) -> None:
        """Place `buffer` and those that it needs, and list the stages in an order that can run."""
        for source in sources(buffer):
            if source is not buffer and source not in places:
                self._collect(source, places, known)
        if buffer not in places:
            places[buffer] = self._allocate(buffer)
        tables: list[Table | DenseStep] = [tabulate(x, buffer, places) for x in buffer.stages]
        if buffer.dense:
            operands = [places[x] if isinstance(x, Buffer) else x for x in buffer.operands]
            tables.append(DenseStep.of(buffer.dense, operands, places[buffer], self._constants))
        pointer, start = places[buffer]
        # Different nodes often come to the same stages, which then need to run only once.
        key = (buffer.size, *(table.fingerprint(start) for table in tables))
        if tables and known.setdefault(key, places[buffer]) != places[buffer]:
            places[buffer] = known[key]
            self._sizes[pointer] -= buffer.size
        else:
            self._tables += tables

    def _allocate(self, buffer: Buffer) -> Place:
        if buffer.opaque is None:
            pointer = "vectors" if buffer.per_particle else "scalars"
        else:
            pointer = "points" if buffer.per_particle else "state"
            inputs = self.particle_inputs if buffer.per_particle else self.shared_inputs
            inputs.append(buffer.opaque)
        self._sizes[pointer] += buffer.size
        return pointer, self._sizes[pointer] - buffer.size

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_ready": {}}

    def prepare(self, n_particles: int) -> Prepared:
        """Compile for this many particles, and allocate the work space."""
        width, sizes = 1 if self.is_serial else _width(n_particles), self._sizes
        if width not in self._ready:
            rows = [sizes["vectors"], sizes["points"], self.n_results]
            memory = {
                "scalars": np.empty(sizes["scalars"]),
                "vectors": np.empty(sum(rows) if width == 1 else sizes["vectors"] * width),
            }
            steps = [
                x if isinstance(x, Table) else (x.bound(memory), x.result[0]) for x in self._tables
            ]
            loops, headers, records = layout.pack(steps, width)
            address, engine = machine.compile_loops(loops, width)
            arrays = (np.array(rows + headers, dtype=np.int64), records, *memory.values())
            addresses = [array.ctypes.data for array in arrays]
            handle = [address, *addresses, width, sizes["state"], sizes["points"], self.n_results]
            self._ready[width] = Prepared(
                np.array(handle, dtype=np.int64), (engine, steps, *arrays)
            )
        return self._ready[width]

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        """Map the flat state and points (element, particle) to results (row, particle)."""
        return machine.run(self.prepare(points.shape[1])[0], state, points)
