"""The carry under which a field follows its scales.

The field keeps its place u within its Gaussian fit, as in `follow`, but here the fit is sparse and
not block-diagonal. That is a change of variables, so the density of the scales given u is the
joint density times the Jacobian, whatever the fit. With an exact fit it is their marginal density.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.simd import WIDTH, get, put
from pymc_miis.native.structs import Floats, Floats2, Ints, Places
from pymc_miis.samplers.base.move import Carrying
from pymc_miis.samplers.latent_gaussian import cholesky as factors
from pymc_miis.samplers.latent_gaussian.approximation import Approximation


def bearing_cost(work: float, units: float, size: int, count: int) -> float:
    return density_cost(units, count) + count * (0.15 * work + 1.5 * size)


def rows_of(elements: NDArray, among: NDArray) -> NDArray:
    """Return where each of `elements` is in `among`, or -1."""
    rows = np.full(max(elements.max(initial=0), among.max()) + 1, -1)
    rows[among] = np.arange(len(among))
    return rows[elements]


class JointUpdate(Carrying):
    """The cloud's coordinates are `n_leaders` scales, and then the field's other members.

    The retained particle must be in slot 0.

    If the carry `turns`, each particle also has its own u, on a circle through the retained u and
    an auxiliary momentum. The angles are evenly spaced and in random order, so any particle would
    have led to the same set, and its correction is minus its kinetic energy. An exact fit loses
    nothing by this, and its particles then describe the field as well as the scales.
    """

    field: Approximation
    points: Floats2  # the cloud's, in the order of `joint`, which the moves of a field share
    _input_rows: Ints  # where each input is among the leaders, or -1
    _field_rows: Places
    _member_rows: Places
    _n_leaders: int
    _own: Floats
    _place: Floats
    _momentum: Floats
    _cosines: Floats
    _sines: Floats
    _values: Floats2
    _coarseness: Floats

    def __init__(
        self, cloud: Cloud, field: Approximation, n_leaders: int, joint: Target, turns: bool = False
    ) -> None:
        self.cloud, self.field, self._n_leaders = cloud, field, n_leaders
        elements, size = cloud.elements[0], len(field.elements)
        self._input_rows = rows_of(field.inputs, elements[:n_leaders])
        self._field_rows = rows_of(field.elements, joint.elements[0])
        self._member_rows = rows_of(elements, joint.elements[0])
        self.points = np.zeros(cloud.points.shape[1:])
        self._own, self._place = np.zeros(len(field.here)), np.zeros(size + 1)
        self._values, self._coarseness = np.zeros((size + 1, WIDTH)), 0 * field.factor.faults
        self._momentum, self._turns = np.zeros(size), turns
        self._cosines, self._sines = np.ones(len(self._coarseness)), np.zeros(len(self._coarseness))
        self._density = joint.density
        self.keeps_modes = joint.stands_alone and n_leaders + size == len(elements)
        self._evaluation = Evaluation(
            joint.density, cloud.state, self.points[None], cloud.log_density
        )

    def calls(self) -> list[Call]:
        factor, turn = self.field.factor, [self._turn] * self._turns
        return [self._set, factor.compute, *turn, self._carry, self._evaluation.evaluate]

    def log_density(self, points: NDArray) -> NDArray:
        return self._density(self.cloud.state, points[:, np.argsort(self._member_rows)])

    def verify(self) -> bool:
        agrees = self._density.verify(self.cloud.state, self.points[None])
        self._evaluation.unbind()
        return agrees

    def cost(self) -> float:
        return bearing_cost(self.field.precision.work, self._density.cost, *self.points.shape)

    @routine
    def _set(self) -> int:
        field, points, rows = self.field, self.cloud.points[0], self._input_rows
        settings, count = field.factor.settings, points.shape[1]
        for i in range(len(rows)):
            held = field.state[field.inputs[i]]
            for n in range(settings.shape[1]):
                settings[i, n] = points[rows[i], n] if rows[i] >= 0 and n < count else held
        field._has_computed = 1
        return 0

    @routine
    def _turn(self) -> int:
        angles, count, random = self._sines, self.points.shape[1], self.cloud.random
        fill_normal(random, self._momentum, self._place[:-1])
        for n in range(1, count):
            other = 1 + int(uniform(random) * n)
            angles[n] = angles[other]
            angles[other] = 2 * math.pi * n / count
        for n in range(1, count):
            self._cosines[n], self._sines[n] = math.cos(angles[n]), math.sin(angles[n])
        return 0

    @routine
    def _carry(self) -> int:
        field, cloud, place, values = self.field, self.cloud, self._place, self._values
        factor, size, points, rows = field.factor, len(place) - 1, self.points, self._member_rows
        count, given, momentum = points.shape[1], cloud.points[0], self._momentum
        factors.copy_lane(factor, 0, self._own)
        for i in range(size):
            place[i] = field.state[field.elements[i]]
        factors.to_coordinates(factor, place)
        factors.whiten(factor, self._own, place)
        for i in range(len(rows)):
            held, row = field.state[cloud.elements[0, i]], points[rows[i]]
            for n in range(
                count if i < self._n_leaders or len(rows) > size + self._n_leaders else 1
            ):
                row[n] = given[i, n] if i < self._n_leaders else held
        for batch in range(len(factor.numbers)):
            numbers, first = factor.numbers[batch], batch * WIDTH
            cosines, sines = get(self._cosines, batch), get(self._sines, batch)
            for i in range(size):
                put(values, i, get(numbers, size + i) + cosines * place[i] + sines * momentum[i])
            factors.solve_batch(factor, batch, values, self._coarseness[first:])
            factors.batch_to_elements(factor, values)
            for i in range(size):
                row = points[self._field_rows[i]][first:]
                # The retained particle stays exactly as it is.
                for n in range(0 if batch else 1, min(WIDTH, count - first)):
                    row[n] = values[i, n]
        for i in range(self._n_leaders, len(rows)):
            batched.copy(given[i], points[rows[i]])
        spare = batched.dot(momentum, momentum) - batched.dot(place, place)
        cross = batched.dot(momentum, place)
        for n in range(1, count):
            cosine, sine = self._cosines[n], self._sines[n]
            cloud.log_correction[0, n] += sine * (sine * spare / 2 + cosine * cross)
        _correct(cloud.log_correction[0], factor.log_volume, self._coarseness)
        return 0


@inner
def _correct(corrections: Floats, log_volume: Floats, coarseness: Floats) -> None:
    """Add the Jacobians. Where doubles cannot hold the map, the move neither leads nor starts."""
    can_start = coarseness[0] < 1 and abs(log_volume[0]) < np.inf
    for n in range(1, len(corrections)):
        is_held = can_start and coarseness[n] < 1 and abs(log_volume[n]) < np.inf
        total = corrections[n] + log_volume[n] - log_volume[0]
        corrections[n] = total if is_held and total < np.inf else -np.inf
