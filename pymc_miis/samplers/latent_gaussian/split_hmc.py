"""A trajectory of a field given its scales, which is exact for the Gaussian fit.

In the fit's own coordinates u, the Gaussian part of the motion is a rotation of (u, momentum). Only
the remainder of the density kicks the path (Shahbaba, Lan, Johnson and Neal, 2014). If there is
none, a quarter turn in one step is an independent draw, in any dimension.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.step_size import ACCEPTANCE, STEP_SPREAD
from pymc_miis.density.gradient import Gradient
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.structs import Floats, Places
from pymc_miis.samplers.base.gradient import Preconditioner
from pymc_miis.samplers.base.hamiltonian import Hamiltonian
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.latent_gaussian import cholesky as factors
from pymc_miis.samplers.latent_gaussian.approximation import Approximation
from pymc_miis.samplers.latent_gaussian.joint_update import rows_of

FIRST_TURN, LONGEST_TURN = 0.5, 2.5  # in radians; the longest makes any orbit one step
LOST_TURN = 0.1  # with a step this short, the fit may be far from the bulk
MOST_TURNS = 32.0  # steps of an orbit; a fit that needs more is no use


def solving_cost(n_numbers: int) -> float:
    return 3.0 * n_numbers


class SplitHMC(Hamiltonian):
    """The two particles are the ends of the path. The cloud's other elements stay as they are.

    Rotations and kicks are reversible and keep volume, so each end would have led to the other,
    and its correction is minus its kinetic energy.
    """

    field: Approximation
    step: float
    rows: Places  # the field's, among the cloud's elements
    _place: Floats
    _momentum: Floats
    _work: Floats
    _n_steps: float  # a running mean
    _acceptance: float
    _spread_of_steps: float
    _since_refit: int

    def __init__(self, cloud: Cloud, function: Gradient, field: Approximation) -> None:
        super().__init__(cloud, function)
        self.field, self.rows = field, rows_of(field.elements, cloud.elements[0])
        self._place, self._momentum, self._work = np.zeros((3, len(self.rows) + 1))
        self.step = FIRST_TURN if field.precision.sites else LONGEST_TURN
        self._spread_of_steps = STEP_SPREAD * bool(field.precision.sites)
        self._has_arrived, self._acceptance = False, 1.0

    def start(self, state: NDArray, learns: bool) -> None:
        if not learns:
            self.field.fit_without_warm_up(state)

    def may_be_far(self) -> bool:
        return bool(self.step < LOST_TURN)

    def initialise(self, carry: Carry) -> bool:
        far = self.field.initialise(self.cloud.random.generator, not self._has_arrived)
        if far and self.field.precision.sites:
            self.step, self._since_refit = FIRST_TURN, 0
        self._has_arrived = True
        return far

    def calls(self) -> list[Call]:
        return [self.field.settle, self.gradient.at_state, self._propose]

    def learning_calls(self) -> list[Call]:
        return [self.field.observe, self._observe]

    def refit(self, is_last: bool) -> None:
        if is_last:
            return  # no updates are left to tune the other moves to a new fit
        self.field.refit(self.iteration)
        self._since_refit //= 2

    def cost(self) -> float:
        solving = solving_cost(len(self.field.here))
        return (self._n_steps + 1) * (self.gradient.cost() + solving)

    @routine
    def _propose(self) -> int:
        cloud, field, slope, rows = self.cloud, self.field, self.gradient, self.rows
        place, momentum, work, size = self._place, self._momentum, self._work, len(self.rows)
        points, position, means = cloud.points[0], slope.position, field.here[size:]
        for i in range(len(position)):
            position[i] = points[i, 0] = points[i, 1] = cloud.state[cloud.elements[0, i]]
        for i in range(size):
            place[i] = position[rows[i]]
        factors.to_coordinates(field.factor, place)
        factors.whiten(field.factor, field.here, place)
        fill_normal(cloud.random, momentum[:size], work[:size])
        # Some steps are much shorter than the tuned one, for the corners where it fails.
        longest = self.step * math.exp(-self._spread_of_steps * uniform(cloud.random) ** 4)
        angle = math.pi / 2 * (0.85 + 0.3 * uniform(cloud.random))
        n_steps = int(min(np.floor(angle / longest + uniform(cloud.random)), MOST_TURNS))
        n_steps = max(n_steps, 1)
        step = min(angle / n_steps, 2 * longest)
        self._n_steps += (n_steps - self._n_steps) / min(self.iteration + 1, 16)
        cloud.log_density[0, 0], cloud.log_density[0, 1] = slope.here[0], 0.0
        cloud.log_correction[0, 0] = -batched.dot(momentum, momentum) / 2
        cloud.log_correction[0, 1], self._acceptance = -np.inf, 0.0
        first_weight = cloud.log_density[0, 0] + cloud.log_correction[0, 0]
        cosine, sine = math.cos(step), math.sin(step)
        _kick(self, slope.at_draw, step / 2)
        for done in range(1, n_steps + 1):
            for i in range(size):
                turned = cosine * place[i] + sine * momentum[i]
                momentum[i] = cosine * momentum[i] - sine * place[i]
                place[i], work[i] = turned, turned + means[i]
            factors.spread(field.factor, field.here, work)
            for i in range(size):
                position[rows[i]] = work[i]
            if not batched.dot(work, work) < np.inf:
                return 0
            if run(slope.evaluate):
                return 1
            height = slope.result[0]
            if not abs(height) < np.inf:
                break
            _kick(self, slope.values, step if done < n_steps else step / 2)
        # At plus infinity, the kernel decides whether the density is really unbounded.
        correction = -batched.dot(momentum, momentum) / 2
        if height > -np.inf and correction > -np.inf:
            for i in range(size):
                points[rows[i], 1] = position[rows[i]]
            cloud.log_density[0, 1], cloud.log_correction[0, 1] = height, correction
            self._acceptance = math.exp(min(height + correction - first_weight, 0.0))
        return 0

    @routine
    def _observe(self) -> int:
        self.iteration += 1
        self._since_refit += 1
        change = (self._acceptance - ACCEPTANCE) * 2 / (self._since_refit + 2) ** 0.6
        self.step = min(max(self.step * math.exp(change), 1e-6), LONGEST_TURN)
        return 0


@inner
def _kick(orbit: SplitHMC, gradient: Floats, length: float) -> None:
    work, rows, momentum, place = orbit._work, orbit.rows, orbit._momentum, orbit._place
    for i in range(len(rows)):
        work[i] = gradient[rows[i]]
    factors.gather(orbit.field.factor, orbit.field.here, work)
    for i in range(len(rows)):
        momentum[i] += length * (work[i] + place[i])


class FieldCovariance(Preconditioner):
    """The covariance of the field's approximation, given the hyperparameters as they stand."""

    _field: Approximation

    def __init__(self, field: Approximation) -> None:
        self._field, self.elements = field, field.elements
        self.vector = np.zeros(len(field.elements) + 1)

    def calls(self) -> list[Call]:
        return [self._field.settle, self._multiply]

    @routine
    def _multiply(self) -> int:
        field = self._field
        factors.gather(field.factor, field.here, self.vector)
        factors.spread(field.factor, field.here, self.vector)
        return 0
