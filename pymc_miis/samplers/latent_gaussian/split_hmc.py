"""Split HMC (Shahbaba, Lan, Johnson and Neal, 2014) of a field, given its hyperparameters.

In the approximation's whitened coordinates u, the Gaussian part of the motion is a rotation of
(u, momentum). Only the remainder of the density kicks the path. If there is none, a quarter turn in
one step is an independent draw, in any dimension.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import step_size
from pymc_miis.adaptation.step_size import ACCEPTANCE, StepSizes
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.structs import Floats, Places
from pymc_miis.samplers.base.gradient import GradientCache, Preconditioner
from pymc_miis.samplers.base.hamiltonian import Hamiltonian
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.latent_gaussian import cholesky
from pymc_miis.samplers.latent_gaussian.approximation import Approximation
from pymc_miis.samplers.latent_gaussian.joint_update import rows_of

_SUSPECT_STEP = 0.1  # in radians; with a step this short, the fit may be far from the bulk
_MOST_STEPS = 32.0  # a fit that needs more is no use


class SplitHMC(Hamiltonian):
    """The two particles are the ends of the path. The cloud's other elements stay as they are.

    Rotations and kicks are reversible and keep volume, so each end would have led to the other,
    and its correction is minus its kinetic energy.
    """

    field: Approximation
    step: StepSizes
    _is_exact: int
    _rows: Places  # the field's, among the cloud's elements
    _whitened: Floats
    _momentum: Floats
    _work: Floats
    _n_steps: float  # a running mean
    _acceptance: float

    def __init__(self, cloud: Cloud, gradient: GradientCache, field: Approximation) -> None:
        super().__init__(cloud, gradient)
        self.field = field
        self._rows = rows_of(field.elements, cloud.elements[0])
        self._whitened, self._momentum, self._work = np.zeros((3, len(self._rows) + 1))
        self._is_exact = not field.precision.sites
        # The longest step makes any path in one.
        self.step = StepSizes(2.5 if self._is_exact else 0.5, highest=2.5)
        self._is_initialised = False

    def start(self, state: NDArray, learns: bool) -> None:
        if not learns:
            self.field.fit_without_warm_up(state)

    def may_be_far(self) -> bool:
        return bool(self.step.values[0] < _SUSPECT_STEP)

    def initialise(self, carry: Carry) -> bool:
        far = self.field.initialise(self.cloud.random.generator, not self._is_initialised)
        if far:
            self.step.restart()
        self._is_initialised = True
        return far

    def calls(self) -> list[Call]:
        return [self.field.settle, self.gradient.at_state, self._propose]

    def learning_calls(self) -> list[Call]:
        return [self.field.observe, self._observe]

    def refit(self, is_last: bool) -> None:
        if is_last:
            return  # no updates are left to tune the other moves to a new fit
        self.field.refit(self.iteration)
        self.step.fade()

    def cost(self) -> float:
        solving = 3.0 * len(self.field.here)
        return (self._n_steps + 1) * (self.gradient.cost() + solving)

    @routine
    def _propose(self) -> int:
        cloud, field, gradient, rows = self.cloud, self.field, self.gradient, self._rows
        whitened, momentum, size = self._whitened, self._momentum, len(self._rows)
        points, position = cloud.points[0], gradient.position
        for i in range(len(position)):
            position[i] = points[i, 0] = points[i, 1] = cloud.state[cloud.elements[0, i]]
        for i in range(size):
            whitened[i] = position[rows[i]]
        cholesky.to_coordinates(field.factor, whitened)
        cholesky.whiten(field.factor, field.here, whitened)
        fill_normal(cloud.random, momentum[:size], self._work[:size])

        longest = step_size.jittered(self.step, 0, cloud.random)
        if self._is_exact:
            longest = self.step.values[0]
        angle = math.pi / 2 * (0.85 + 0.3 * uniform(cloud.random))
        wanted = np.floor(angle / longest + uniform(cloud.random))
        n_steps = max(int(min(wanted, _MOST_STEPS)), 1)
        step = min(angle / n_steps, 2 * longest)
        self._n_steps += (n_steps - self._n_steps) / min(self.iteration + 1, 16)

        first_kinetic = batched.dot(momentum, momentum) / 2
        cloud.log_density[0, 0] = gradient.here[0]
        cloud.log_correction[0, 0] = -first_kinetic
        cloud.log_density[0, 1] = 0.0
        cloud.log_correction[0, 1] = -np.inf
        self._acceptance = 0.0
        _kick(self, gradient.at_draw, step / 2)
        for done in range(1, n_steps + 1):
            if not _rotate(self, step):
                return 0
            if run(gradient.evaluate):
                return 1
            # At plus infinity, the kernel decides whether the density is really unbounded.
            if not abs(gradient.result[0]) < np.inf:
                break
            _kick(self, gradient.values, step if done < n_steps else step / 2)

        log_density = gradient.result[0]
        kinetic = batched.dot(momentum, momentum) / 2
        if log_density > -np.inf and kinetic < np.inf:
            for i in range(size):
                points[rows[i], 1] = position[rows[i]]
            cloud.log_density[0, 1] = log_density
            cloud.log_correction[0, 1] = -kinetic
            energy_error = kinetic - first_kinetic - (log_density - gradient.here[0])
            self._acceptance = math.exp(min(-energy_error, 0.0))
        return 0

    @routine
    def _observe(self) -> int:
        self.iteration += 1
        step_size.adapt(self.step, 0, self._acceptance - ACCEPTANCE)
        return 0


@inner
def _rotate(hmc: SplitHMC, angle: float) -> bool:
    """Follow the Gaussian part exactly, and say whether the position is still finite."""
    whitened, momentum, work, rows = hmc._whitened, hmc._momentum, hmc._work, hmc._rows
    cosine, sine = math.cos(angle), math.sin(angle)
    means, position = hmc.field.here[len(rows) :], hmc.gradient.position
    for i in range(len(rows)):
        rotated = cosine * whitened[i] + sine * momentum[i]
        momentum[i] = cosine * momentum[i] - sine * whitened[i]
        whitened[i] = rotated
        work[i] = rotated + means[i]
    cholesky.unwhiten(hmc.field.factor, hmc.field.here, work)
    for i in range(len(rows)):
        position[rows[i]] = work[i]
    return batched.dot(work, work) < np.inf


@inner
def _kick(hmc: SplitHMC, gradient: Floats, length: float) -> None:
    """Change the momentum by the gradient in u, less that of the Gaussian part, which is -u."""
    work, rows, momentum, whitened = hmc._work, hmc._rows, hmc._momentum, hmc._whitened
    for i in range(len(rows)):
        work[i] = gradient[rows[i]]
    cholesky.pull_back(hmc.field.factor, hmc.field.here, work)
    for i in range(len(rows)):
        momentum[i] += length * (work[i] + whitened[i])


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
        cholesky.pull_back(field.factor, field.here, self.vector)
        cholesky.unwhiten(field.factor, field.here, self.vector)
        return 0
