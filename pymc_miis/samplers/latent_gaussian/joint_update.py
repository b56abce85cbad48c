"""The joint update: a field follows each particle of its hyperparameters.

The field keeps its whitened value u. That is a change of variables, so the density of the
hyperparameters given u is the joint density times the Jacobian, whatever the approximation. With an
exact one it is their marginal density.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import PYTHON_CALL_COST, density_cost
from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, series
from pymc_miis.native.simd import WIDTH, get, put
from pymc_miis.native.structs import Floats, Floats2, Ints, Places
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.base.transform import Transform
from pymc_miis.samplers.latent_gaussian import cholesky
from pymc_miis.samplers.latent_gaussian.approximation import Approximation


def joint_update_cost(work: float, units: float, size: int, count: int) -> float:
    return density_cost(units, count) + count * (0.15 * work + 1.5 * size)


def rows_of(elements: NDArray, among: NDArray) -> NDArray:
    """Return where each of `elements` is in `among`, or -1."""
    rows = np.full(max(elements.max(initial=0), among.max()) + 1, -1)
    rows[among] = np.arange(len(among))
    return rows[elements]


class FieldTransport(Transform):
    """The map from u to the field, under each particle of the cloud's first `n_leaders` rows.

    The retained particle must be in slot 0.
    """

    field: Approximation
    points: Floats2  # the cloud's, in the order of `members`, which the moves of a field share
    _cloud: Cloud
    _n_leaders: int
    _input_rows: Ints  # where each of the field's inputs is among the leaders, or -1
    _field_rows: Places
    _member_rows: Places
    _own_factor: Floats
    _whitened: Floats
    _values: Floats2
    _coarseness: Floats

    def __init__(
        self, cloud: Cloud, field: Approximation, n_leaders: int, members: NDArray
    ) -> None:
        self._cloud, self.field, self._n_leaders = cloud, field, n_leaders
        elements, size = cloud.elements[0], len(field.elements)
        self._input_rows = rows_of(field.inputs, elements[:n_leaders])
        self._field_rows = rows_of(field.elements, members)
        self._member_rows = rows_of(elements, members)
        self.points = np.zeros(cloud.points.shape[1:])
        self._own_factor = np.zeros(len(field.here))
        self._whitened = np.zeros(size + 1)
        self._values = np.zeros((size + 1, WIDTH))
        self._coarseness = np.zeros_like(field.factor.faults)

    def forward_calls(self) -> list[Call]:
        return [self._set_inputs, self.field.factor.compute, self._whiten]

    def backward_calls(self) -> list[Call]:
        return [self._unwhiten]

    @routine
    def _set_inputs(self) -> int:
        field, points, rows = self.field, self._cloud.points[0], self._input_rows
        settings, count = field.factor.settings, points.shape[1]
        for i in range(len(rows)):
            held = field.state[field.inputs[i]]
            for n in range(settings.shape[1]):
                settings[i, n] = points[rows[i], n] if rows[i] >= 0 and n < count else held
        field._has_computed = 1
        return 0

    @routine
    def _whiten(self) -> int:
        field, whitened = self.field, self._whitened
        cholesky.copy_lane(field.factor, 0, self._own_factor)
        for i in range(len(field.elements)):
            whitened[i] = field.state[field.elements[i]]
        cholesky.to_coordinates(field.factor, whitened)
        cholesky.whiten(field.factor, self._own_factor, whitened)
        return 0

    @routine
    def _unwhiten(self) -> int:
        cloud, factor = self._cloud, self.field.factor
        whitened, values = self._whitened, self._values
        points, rows, given = self.points, self._member_rows, cloud.points[0]
        size, count = len(whitened) - 1, points.shape[1]
        for i in range(self._n_leaders):
            batched.copy(points[rows[i]], given[i])
        # Members that are neither leaders nor in the field stay, in every particle.
        n_held = count if len(rows) > size + self._n_leaders else 1
        for i in range(self._n_leaders, len(rows)):
            held, row = cloud.state[cloud.elements[0, i]], points[rows[i]]
            for n in range(n_held):
                row[n] = held
        for batch in range(len(factor.numbers)):
            numbers, first = factor.numbers[batch], batch * WIDTH
            for i in range(size):
                put(values, i, get(numbers, size + i) + whitened[i])
            cholesky.solve_batch(factor, batch, values, self._coarseness[first:])
            cholesky.batch_to_elements(factor, values)
            for i in range(size):
                row = points[self._field_rows[i]][first:]
                # The retained particle stays exactly as it is.
                for n in range(0 if batch else 1, min(WIDTH, count - first)):
                    row[n] = values[i, n]
        for i in range(self._n_leaders, len(rows)):
            batched.copy(given[i], points[rows[i]])
        _add_jacobians(cloud.log_correction[0], factor.log_volume, self._coarseness)
        return 0


@inner
def _add_jacobians(corrections: Floats, log_volume: Floats, coarseness: Floats) -> None:
    """Where doubles cannot hold the map, the move neither leads nor starts."""
    can_start = coarseness[0] < 1 and abs(log_volume[0]) < np.inf
    for n in range(1, len(corrections)):
        is_held = can_start and coarseness[n] < 1 and abs(log_volume[n]) < np.inf
        total = corrections[n] + log_volume[n] - log_volume[0]
        corrections[n] = total if is_held and total < np.inf else -np.inf


class JointUpdate(Carry):
    """The cloud's coordinates are `n_leaders` hyperparameters, and then the other members."""

    def __init__(self, cloud: Cloud, field: Approximation, n_leaders: int, joint: Target) -> None:
        self.cloud, self.field, self._density = cloud, field, joint.density
        self._transport = FieldTransport(cloud, field, n_leaders, joint.elements[0])
        self._order = rows_of(joint.elements[0], cloud.elements[0])
        self._points = self._transport.points[None]
        self._evaluation = Evaluation(joint.density, cloud.state, self._points, cloud.log_density)
        moves_all = n_leaders + len(field.elements) == cloud.elements.size
        self.keeps_modes = joint.stands_alone and moves_all

    def calls(self) -> list[Call]:
        transport = self._transport
        return [*transport.forward_calls(), *transport.backward_calls(), self._evaluation.evaluate]

    def log_density(self, points: NDArray) -> NDArray:
        return self._density(self.cloud.state, points[:, self._order])

    def carried_density(self, leaders: NDArray) -> NDArray:
        """Return the density of the leaders alone, as (1, point), with the field carried."""
        cloud, carry, found = self.cloud, series(self.calls()), []
        _, size, n_points = leaders.shape
        n_fresh = cloud.points.shape[2] - 1
        for first in range(0, n_points, n_fresh):
            cloud.points[0, :size, 0] = cloud.state[cloud.elements[0, :size]]
            cloud.points[0, :size, 1:] = leaders[0][:, (first + np.arange(n_fresh)) % n_points]
            cloud.log_correction[...] = 0.0
            self.field.meter.add(PYTHON_CALL_COST + self.cost())
            carry()
            found.append((cloud.log_density + cloud.log_correction)[:, 1:])
        return np.hstack(found)[:, :n_points]

    def jump(self, leaders: NDArray) -> None:
        """Jump, unless the field would land in a wall."""
        self.carried_density(leaders[..., None])
        cloud = self.cloud
        own, there = cloud.log_density[0, :2] + cloud.log_correction[0, :2]
        if there > own - far_rise(leaders.size):
            cloud.state[cloud.elements[0]] = cloud.points[0, :, 1]

    def verify(self) -> bool:
        agrees = self._density.verify(self.cloud.state, self._points)
        self._evaluation.unbind()
        return agrees

    def cost(self) -> float:
        work = self.field.precision.work
        return joint_update_cost(work, self._density.cost, *self._points.shape[1:])
