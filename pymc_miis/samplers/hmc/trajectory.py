"""The path of HMC, and the tuning of its step size and duration."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import step_size
from pymc_miis.adaptation.initialisation import climbing_rise, far_rise
from pymc_miis.adaptation.optimiser import maximise
from pymc_miis.adaptation.quasi_newton import QuasiNewtonModel
from pymc_miis.adaptation.schedule import SETTLED
from pymc_miis.adaptation.step_size import ACCEPTANCE, StepSizes
from pymc_miis.density.gradient import Gradient
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.random import fill_normal, uniform
from pymc_miis.native.structs import Floats, Floats2
from pymc_miis.samplers.base.hamiltonian import Hamiltonian
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.hmc import metric
from pymc_miis.samplers.hmc.metric import Metric

PATH_PARTICLES = 2
_SHORTEST_DURATION = 1.3  # a unit Gaussian forgets its start at pi / 2
_TURNING = 0.15  # the share of paths that make a U-turn; longer ones mostly come back
_MOST_STEPS = 512.0  # as far as NUTS moves with its deepest tree
_DIVERGENCE = 1000.0  # an error of the energy at which a path has blown up, as for NUTS


class Trajectory(Hamiltonian):
    """The two particles are the ends of a path of leapfrog steps.

    The auxiliary variable is the momentum. Leapfrog is reversible and keeps volume, so each end
    would have led to the other, and its correction is minus its kinetic energy. The far pick
    between two particles is Metropolis's rule.
    """

    metric: Metric
    step: StepSizes
    duration: StepSizes
    _momentum: Floats
    _velocity: Floats
    _acceleration: Floats
    _n_steps: float  # a running mean
    _acceptance: float
    _turned: float
    _draws: Floats2  # a ring of the last positions, and one of their gradients
    _gradients: Floats2
    _n_seen: int

    def __init__(self, cloud: Cloud, function: Gradient, switches: Switches) -> None:
        super().__init__(cloud, function)
        size = cloud.points.shape[1]
        self._switches = switches
        self.metric = Metric(size)
        self.step = StepSizes(0.5 * size**-0.25, highest=2.0)
        self.duration = StepSizes(2.0, lowest=_SHORTEST_DURATION)
        self._momentum, self._velocity, self._acceleration = np.zeros((3, size))
        self._draws, self._gradients = np.zeros((2, metric.draws_kept(size), size))
        # The log density at the end of the last window, and its rise in that window.
        self._last_log_density, self._rise = np.inf, 0.0

    def _local_model(self) -> QuasiNewtonModel:
        bounded, rng = np.isfinite(self.cloud.limit[0]), self.cloud.random.generator
        return QuasiNewtonModel(self.gradient.at, self.metric.scales.copy(), bounded, rng)

    def start(self, state: NDArray, learns: bool) -> None:
        held = self.cloud.state.copy()
        self.cloud.state[...] = state
        self.metric.reset(self._local_model().sds_at(state[self.cloud.elements[0]]))
        self.cloud.state[...] = held

    def may_be_far(self) -> bool:
        return bool(self._rise > climbing_rise(self.cloud.elements.size))

    def initialise(self, carry: Carry) -> bool:
        """Paths climb well by themselves, so the optimiser helps only one that is still rising."""
        if not self.may_be_far():
            return False
        found = maximise(self._local_model(), self.cloud.state[self.cloud.elements])
        if not found.rise[0] > far_rise(self.cloud.elements.size):
            return False
        carry.jump(found.centre)
        self.metric.reset(found.frame[0])
        self.step.restart()
        self.duration.restart()
        self._n_seen = 0
        self._last_log_density = self.gradient.at(found.centre[0])[0]
        return True

    def calls(self) -> list[Call]:
        return [self.gradient.at_state, self._propose]

    def learning_calls(self) -> list[Call]:
        return [self.gradient.at_state, self._observe]

    def refit(self, is_last: bool) -> None:
        if is_last:
            return  # no updates are left to tune the step to another metric
        n_kept, size = self._draws.shape
        count = min(metric.draws_used(self._n_seen), n_kept)
        rows = (self._n_seen - 1 - np.arange(count)) % n_kept
        rows = rows[np.isfinite(self._gradients[rows]).all(axis=1)]
        if len(rows) >= 2:
            rank = metric.affordable_rank(len(rows), size, self.gradient.cost())
            if not self._switches.allows("hmc.low_rank"):
                rank = 0
            self.metric.learn(self._draws[rows], self._gradients[rows], rank)
            self.step.fade()
            self.duration.fade()
        log_density = self.gradient.here[0]
        self._rise = log_density - self._last_log_density if self.iteration >= SETTLED else 0.0
        self._last_log_density = log_density

    def cost(self) -> float:
        return (self._n_steps + 1) * (self.gradient.cost() + self.metric.cost())

    @routine
    def _propose(self) -> int:
        cloud, random, momentum = self.cloud, self.cloud.random, self._momentum
        points, position = cloud.points[0], self.gradient.position
        fill_normal(random, momentum, self._acceleration)
        metric.stretch(self.metric, momentum, np.float64(-0.5))
        batched.divide(momentum, self.metric.scales)
        metric.times_covariance(self.metric, momentum, self._velocity)

        step = step_size.jittered(self.step, 0, random)
        duration = self.duration.values[0] * (0.5 + uniform(random))
        n_steps = int(min(max(np.rint(duration / step), 1.0), _MOST_STEPS))
        self._n_steps += (n_steps - self._n_steps) / min(self.iteration + 1, 16)

        for i in range(len(position)):
            position[i] = points[i, 0] = points[i, 1] = cloud.state[cloud.elements[0, i]]
        cloud.slot[0] = 0
        cloud.log_density[0, 0] = self.gradient.here[0]
        cloud.log_correction[0, 0] = -batched.dot(momentum, self._velocity) / 2
        cloud.log_density[0, 1] = 0.0
        cloud.log_correction[0, 1] = -np.inf
        self._acceptance = self._turned = 0.0
        return _integrate(self, step, n_steps)

    @routine
    def _observe(self) -> int:
        self.iteration += 1
        step_size.adapt(self.step, 0, self._acceptance - ACCEPTANCE)
        self.duration.highest = max(self.step.values[0] * _MOST_STEPS, _SHORTEST_DURATION)
        # A path that was cut short says nothing about its length.
        step_size.adapt(self.duration, 0, (_TURNING - self._turned) * self._acceptance)
        row = self._n_seen % len(self._draws)
        self._n_seen += 1
        batched.copy(self._gradients[row], self.gradient.at_draw)
        for i in range(self._draws.shape[1]):
            self._draws[row, i] = self.cloud.state[self.cloud.elements[0, i]]
        return 0


@inner
def _kick(hmc: Trajectory, length: float) -> float:
    """Change the momentum by the gradient, and return the kinetic energy."""
    momentum, velocity = hmc._momentum, hmc._velocity
    gradient, acceleration = hmc.gradient.values, hmc._acceleration
    total = 0.0
    for i in range(len(momentum)):
        momentum[i] += length * gradient[i]
        velocity[i] += length * acceleration[i]
        total += momentum[i] * velocity[i]
    return total / 2


@inner
def _integrate(hmc: Trajectory, step: float, n_steps: int) -> int:
    """Run from the retained particle, and store the path's end unless the path diverges."""
    cloud, gradient, momentum = hmc.cloud, hmc.gradient, hmc._momentum
    points, position = cloud.points[0], gradient.position
    first_energy = -cloud.log_density[0, 0] - cloud.log_correction[0, 0]
    batched.copy(gradient.result, gradient.here)
    metric.times_covariance(hmc.metric, gradient.values, hmc._acceleration)
    kinetic = energy_error = 0.0
    for _ in range(n_steps):
        if not _kick(hmc, step / 2) < np.inf:
            return 0
        batched.add_multiple(position, step, hmc._velocity)
        if run(gradient.evaluate):
            return 1
        log_density = gradient.result[0]
        if log_density == np.inf:
            # The kernel decides whether the density is really unbounded.
            _store_end(hmc, 0.0)
            return 0
        metric.times_covariance(hmc.metric, gradient.values, hmc._acceleration)
        kinetic = _kick(hmc, step / 2)
        energy_error = kinetic - log_density - first_energy
        if not energy_error < _DIVERGENCE:
            return 0
        receding = 0.0
        for i in range(len(position)):
            receding += momentum[i] * (position[i] - points[i, 0])
        if receding < 0:
            hmc._turned = 1.0
    _store_end(hmc, kinetic)
    hmc._acceptance = math.exp(min(-energy_error, 0.0))
    return 0


@inner
def _store_end(hmc: Trajectory, kinetic: float) -> None:
    cloud, position = hmc.cloud, hmc.gradient.position
    for i in range(len(position)):
        cloud.points[0, i, 1] = position[i]
    cloud.log_density[0, 1] = hmc.gradient.result[0]
    cloud.log_correction[0, 1] = -kinetic
