"""Particles along a Hamiltonian trajectory, for unknowns that no fitted density matches."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quasi_newton as climb
from pymc_miis.adaptation.costs import leapfrog_cost
from pymc_miis.adaptation.initialisation import climbing_rise, far_rise
from pymc_miis.adaptation.schedule import SETTLED
from pymc_miis.adaptation.step_size import ACCEPTANCE, STEP_SPREAD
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
from pymc_miis.samplers.hmc.metric import (
    Metric,
    draws_for_metric,
    draws_kept_for_metric,
    most_directions,
)

FIRST_DURATION, SHORTEST_DURATION = 2.0, 1.3  # a unit Gaussian forgets its start at pi / 2
TURNING = 0.15  # the share of paths that make a U-turn; longer ones mostly come back
MOST_STEPS = 512.0  # as far as NUTS moves with its deepest tree
STEPS_PER_PARTICLE = 4  # windows average the energy error, at a quarter more steps
PATH_PARTICLES = 8
LOST_ENERGY = 1000.0  # a path with such an error has blown up, as for NUTS

_FINE, _RAISED, _LOST = range(3)


def first_step(size: int) -> float:
    return 0.5 * size**-0.25


class WindowedHMC(Hamiltonian):
    """Two windows of consecutive leapfrog steps, one at each end of a path.

    The auxiliary variable is the momentum. The retained particle has a uniform slot, and the path
    runs forwards and backwards from it. Leapfrog is reversible and keeps volume, so every particle
    would have produced the same path, and its correction is minus its kinetic energy. The pick is
    the far one, so it nearly always lies in the other window.
    """

    metric: Metric
    step: float
    duration: float
    _first_momentum: Floats
    _first_velocity: Floats
    _momentum: Floats
    _velocity: Floats
    _push: Floats
    _n_steps: float  # a running mean
    _acceptance: float
    _turned: float
    _since_refit: int
    _draws: Floats2  # a ring of the last positions, and one of their gradients
    _slopes: Floats2
    _n_seen: int
    _widest: int
    _height: float  # the log density at the end of the last window, and its rise in that window
    _rise: float

    def __init__(self, cloud: Cloud, function: Gradient, switches: Switches) -> None:
        super().__init__(cloud, function)
        self._switches = switches
        self._widest = cloud.points.shape[2] // 2 if switches.allows("hmc.windows") else 1
        self.metric = Metric(size := cloud.elements.size)
        self._first_momentum, self._first_velocity = np.zeros((2, size))
        self._momentum, self._velocity, self._push = np.zeros((3, size))
        self._draws, self._slopes = np.zeros((2, draws_kept_for_metric(size), size))
        self.step, self.duration = first_step(size), FIRST_DURATION
        self._height = np.inf

    def start(self, state: NDArray, learns: bool) -> None:
        held, rng = self.cloud.state.copy(), self.cloud.random.generator
        self.cloud.state[...] = state
        position, bounded = state[self.cloud.elements[0]], np.isfinite(self.cloud.limit[0])
        scales = np.ones(len(position))
        self.metric.scales[...] = climb.scales_at(
            self._height_and_slope, position, scales, bounded, rng
        )
        self.cloud.state[...] = held

    def _height_and_slope(self, position: NDArray) -> tuple[float, NDArray]:
        result = self.gradient.at(position)
        return result[0], result[1:]

    def may_be_far(self) -> bool:
        return bool(self._rise > climbing_rise(len(self.metric.scales)))

    def initialise(self, carry: Carry) -> bool:
        if not self.may_be_far():
            return False
        cloud, size = self.cloud, len(self.metric.scales)
        start, bounded = cloud.state[cloud.elements[0]], np.isfinite(cloud.limit[0])
        found = climb.climb(
            self._height_and_slope, start, self.metric.scales, bounded, cloud.random.generator
        )
        if found.gain < far_rise(size):
            return False
        carry.jump(found.position)
        self.metric.reset(found.scales)
        self.step, self.duration = first_step(size), FIRST_DURATION
        self._n_seen = self._since_refit = 0
        self._height = self.gradient.at(found.position)[0]
        return True

    def calls(self) -> list[Call]:
        return [self.gradient.at_state, self._propose]

    def learning_calls(self) -> list[Call]:
        return [self.gradient.at_state, self._observe]

    def refit(self, is_last: bool) -> None:
        if is_last:
            return  # no updates are left to tune the step to another metric
        size, kept = self._draws.shape[::-1]
        count = min(draws_for_metric(self._n_seen), kept)
        rows = (self._n_seen - 1 - np.arange(count)) % kept
        rows = rows[np.isfinite(self._slopes[rows]).all(axis=1)]
        if len(rows) >= 2:
            most = most_directions(len(rows), size, self.gradient.cost())
            most *= self._switches.allows("hmc.low_rank")
            self.metric.learn(self._draws[rows], self._slopes[rows], most)
            self._since_refit //= 4
        rise, self._height = self.gradient.here[0] - self._height, self.gradient.here[0]
        self._rise = rise if self.iteration >= SETTLED else 0.0

    def cost(self) -> float:
        size, rank = self._draws.shape[1], len(self.metric.basis)
        return (self._n_steps + 1) * (self.gradient.cost() + leapfrog_cost(size, rank))

    @routine
    def _propose(self) -> int:
        cloud, random, momentum = self.cloud, self.cloud.random, self._first_momentum
        points, scales = cloud.points[0], self.metric.scales
        size, count = points.shape
        fill_normal(random, momentum, self._push)
        metric.stretch(self.metric, momentum, np.float64(-0.5))
        batched.divide(momentum, scales)
        metric.times_covariance(self.metric, momentum, self._first_velocity)
        # Some steps are much shorter than the tuned one, for the corners where it fails.
        step = self.step * math.exp(-STEP_SPREAD * uniform(random) ** 4)
        duration = self.duration * (0.5 + uniform(random))
        length = int(min(max(np.rint(duration / step), 1.0), MOST_STEPS))
        width = max(min(self._widest, length // STEPS_PER_PARTICLE), 1)
        slot = cloud.slot[0] = int(uniform(random) * 2 * width)
        for n in range(count):
            cloud.log_density[0, n], cloud.log_correction[0, n] = 0.0, -np.inf
        for i in range(size):
            points[i, slot] = cloud.state[cloud.elements[0, i]]
        cloud.log_density[0, slot] = self.gradient.here[0]
        cloud.log_correction[0, slot] = -batched.dot(momentum, self._first_velocity) / 2
        self._acceptance = self._turned = 0.0
        self._n_steps += (length + width - 1 - self._n_steps) / min(self.iteration + 1, 16)
        for direction in (1.0, -1.0):
            if _leg(self, direction * step, length, width) == _RAISED:
                return 1
        return 0

    @routine
    def _observe(self) -> int:
        self.iteration += 1
        self._since_refit += 1
        rate = 1 / (self._since_refit + 2) ** 0.6
        self.step = min(self.step * math.exp(2 * rate * (self._acceptance - ACCEPTANCE)), 2.0)
        # A path that was cut short says nothing about its length.
        change = 2 * rate * (TURNING - self._turned) * self._acceptance
        duration = min(self.duration * math.exp(change), self.step * MOST_STEPS)
        self.duration = max(duration, SHORTEST_DURATION)
        row = self._n_seen % len(self._draws)
        self._n_seen += 1
        batched.copy(self._slopes[row], self.gradient.at_draw)
        for i in range(self._draws.shape[1]):
            self._draws[row, i] = self.cloud.state[self.cloud.elements[0, i]]
        return 0


@inner
def _leg(path: WindowedHMC, step: float, length: int, width: int) -> int:
    """Run from the retained particle to one end of the path, or until the path is lost."""
    cloud, slope, momentum, velocity = path.cloud, path.gradient, path._momentum, path._velocity
    points, slot, position, push = cloud.points[0], cloud.slot[0], slope.position, path._push
    start = slot if slot < width else slot - width + length
    n_steps = length + width - 1 - start if step > 0 else start
    if n_steps == 0:
        return _FINE
    first_weight = cloud.log_density[0, slot] + cloud.log_correction[0, slot]
    for i in range(len(position)):
        position[i] = points[i, slot]
    batched.copy(momentum, path._first_momentum)
    batched.copy(velocity, path._first_velocity)
    batched.copy(slope.result, slope.here)
    metric.times_covariance(path.metric, slope.values, push)
    for done in range(1, n_steps + 1):
        kinetic = turning = 0.0
        for i in range(len(position)):
            momentum[i] += step / 2 * slope.values[i]
            velocity[i] += step / 2 * push[i]
            position[i] += step * velocity[i]
            kinetic += momentum[i] * velocity[i]
        if not kinetic < np.inf:
            return _LOST
        if run(slope.evaluate):
            return _RAISED
        height = slope.result[0]
        metric.times_covariance(path.metric, slope.values, push)
        kinetic = 0.0
        for i in range(len(position)):
            momentum[i] += step / 2 * slope.values[i]
            velocity[i] += step / 2 * push[i]
            kinetic += momentum[i] * velocity[i]
            turning += momentum[i] * (position[i] - points[i, slot])
        place = start + done if step > 0 else start - done
        n = place if place < width else place - length + width
        if height == np.inf:
            # The kernel decides whether the density is really unbounded.
            n, kinetic, place = 0, 0.0, 0
            while cloud.log_correction[0, n] > -np.inf:
                n += 1
        elif not height - kinetic / 2 > first_weight - LOST_ENERGY:
            return _LOST
        path._turned = max(path._turned, 1.0 if turning * step < 0 else 0.0)
        if place < width or place >= length:
            for i in range(len(position)):
                points[i, n] = position[i]
            cloud.log_density[0, n], cloud.log_correction[0, n] = height, -kinetic / 2
            if (n < width) != (slot < width):
                path._acceptance += math.exp(min(height - kinetic / 2 - first_weight, 0.0)) / width
        if height == np.inf:
            return _LOST
    return _FINE
