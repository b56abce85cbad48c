"""One update of NUTS, and the tuning of its step size and metric."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import step_size
from pymc_miis.adaptation.initialisation import (
    JITTER,
    MODEL_FAILURES,
    climbing_rise,
    far_rise,
    shifted,
)
from pymc_miis.adaptation.optimiser import maximise
from pymc_miis.adaptation.quasi_newton import QuasiNewtonModel
from pymc_miis.adaptation.schedule import FADING, SETTLED, ends_window
from pymc_miis.adaptation.step_size import ACCEPTANCE, StepSizes
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native import state as states
from pymc_miis.native.calls import Call, routine, series
from pymc_miis.native.structs import Flags, Floats2
from pymc_miis.samplers.base.gradient import GradientCache, remember
from pymc_miis.samplers.base.hamiltonian import Hamiltonian
from pymc_miis.samplers.base.move import Carry
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.nuts import metric
from pymc_miis.samplers.nuts.metric import Metric
from pymc_miis.samplers.nuts.orbit import MOST_DEPTH, Orbit, build
from pymc_miis.samplers.nuts.scout import JUDGEMENTS, Finding, Stretch, are_apart, judge
from pymc_miis.structure.transforms import nearest_copies

_LEAST_DEPTH = 3  # a shorter orbit is little better than a random walk
_SCOUTING_STEPS = 31  # that an update of the scout may always take
_CAUTION, _HIGHEST_ACCEPTANCE = 5.0, 0.95  # which is the target if 3% of the updates diverge
_UNTUNED = 128  # updates that it takes for the first divergences to fade from the count


class NoUTurn(Hamiltonian):
    """The particles stand for the segments of an orbit, which is the auxiliary variable."""

    metric: Metric
    orbit: Orbit
    step: StepSizes
    _diverged: Flags
    _least_acceptance: float
    # Counts in which earlier windows fade.
    _n_updates: float
    _n_steps: float
    _n_divergences: float
    _divergence_rate: float
    _draws: Floats2  # a ring of the last positions, and one of the log density and gradient
    _results: Floats2
    _n_seen: int

    def __init__(
        self, cloud: Cloud, gradient: GradientCache, is_angle: NDArray, options: Options
    ) -> None:
        super().__init__(cloud, gradient)
        _, size, count = cloud.points.shape
        self._is_angle, self._switches = is_angle, options.switches
        self._least_acceptance = float(options.target_accept or ACCEPTANCE)
        self.metric = Metric(size)
        self.orbit = Orbit(gradient, self.metric, cloud.random, count)
        self.step = StepSizes(0.5 * size**-0.25, highest=2.0)
        self._diverged = np.zeros(1, bool)
        self._draws = np.zeros((metric.draws_kept(size), size))
        self._results = np.zeros((len(self._draws), 1 + size))
        self._other_mode = np.zeros((0, size))  # a scout's draws there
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
        return self._climb()

    def _climb(self) -> bool:
        """Orbits climb well by themselves, so the optimiser helps only one that is still rising."""
        if not self.may_be_far():
            return False
        found = maximise(self._local_model(), self.cloud.state[self.cloud.elements])
        if not found.rise[0] > far_rise(self.cloud.elements.size):
            return False
        self.cloud.state[self.cloud.elements] = found.centre
        self.metric.reset(found.frame[0])
        self.step.restart()
        self._n_seen = 0
        self._last_log_density = self._log_density(found.centre[0])
        return True

    def _log_density(self, position: NDArray) -> float:
        return self.gradient.at(position)[0]

    def _recent(self, near: NDArray | None = None) -> Stretch:
        """Return the later part of warm-up, the last draw first, with its angles `near` a point."""
        count = min(metric.draws_used(self._n_seen), len(self._draws))
        rows = (self._n_seen - 1 - np.arange(count)) % len(self._draws)
        rows = rows[np.isfinite(self._results[rows]).all(axis=1)]
        centre = self.cloud.state[self.gradient.elements] if near is None else near
        positions = nearest_copies(self._draws[rows], centre, self._is_angle)
        return Stretch(positions, self._results[rows, 0], self._results[rows, 1:])

    def scout(self, origin: NDArray) -> bool:
        own = self._recent()
        if self.gradient.function.is_black_box or len(own.positions) < 2:
            return False
        held = states.save(self)
        try:
            finding = self._run_scout(origin[self.gradient.elements], own)
        except MODEL_FAILURES:
            finding = Finding.NOTHING
        if finding is Finding.HEAVIER_MODE:
            return True
        found = self._recent().positions
        states.restore(self, held)
        if finding is Finding.OTHER_MODE:
            self._other_mode = found
        return False

    def _run_scout(self, origin: NDArray, own: Stretch) -> Finding:
        """Run a fresh warm-up from the side of `origin` on which the chain is not."""
        cloud, finding = self.cloud, Finding.NOTHING
        shift = np.clip(origin - own.positions.mean(axis=0), -JITTER, JITTER)
        cloud.state[cloud.elements] = shifted(origin, shift, self._log_density)
        self.limit(max(self.cost(), _SCOUTING_STEPS * self._step_cost()))
        self.start(cloud.state.copy(), True)
        self.step.restart()
        self.iteration = self._n_seen = 0
        closing = [*self.closing_calls(), *self.learning_calls(), *self.watching_calls()]
        update = series([*self.calls(), cloud.update, *closing])
        for done in range(1, JUDGEMENTS[-1] + 1):
            update()
            if ends_window(done):
                self.refit(is_last=False)
                self._climb()
            if done in JUDGEMENTS:
                finding = judge(own, self._recent(own.positions[0]), self._log_density)
                if finding is Finding.NOTHING:
                    break
                self.limit(np.inf)
        return finding

    def misses_mode(self) -> bool:
        other = self._other_mode
        return bool(other.size) and are_apart(other, self._recent(other[0]).positions)

    def calls(self) -> list[Call]:
        return [self.gradient.at_state, self._propose]

    def closing_calls(self) -> list[Call]:
        return [self._remember_pick]

    def learning_calls(self) -> list[Call]:
        return [self._adapt]

    def watching_calls(self) -> list[Call]:
        return [self.gradient.at_state, self._observe]

    def refit(self, is_last: bool) -> None:
        if is_last:
            return  # no updates are left to tune the step to another metric
        draws, _, gradients = self._recent()
        if len(draws) >= 2:
            rank = metric.affordable_rank(len(draws), draws.shape[1], self.gradient.cost())
            if rank and not self._switches.allows("nuts.low_rank"):
                rank = 0
            self.metric.learn(draws, gradients, rank)
            self.step.fade()
        log_density = self.gradient.here[0]
        self._rise = log_density - self._last_log_density if self.iteration >= SETTLED else 0.0
        self._last_log_density = log_density
        self._n_updates *= FADING
        self._n_steps *= FADING
        self._n_divergences *= FADING

    def _step_cost(self) -> float:
        return self.gradient.cost() + self.metric.cost()

    def limit(self, cost: float) -> None:
        depth = np.log2(1 + cost / self._step_cost())
        self.orbit.most_depth = int(np.clip(depth, _LEAST_DEPTH, MOST_DEPTH))

    def cost(self) -> float:
        most_steps = 2**self.orbit.most_depth - 1
        n_steps = self._n_steps / self._n_updates if self._n_updates else most_steps
        return (min(n_steps, most_steps) + 1) * self._step_cost()

    def reporting_calls(self, flag: NDArray) -> list[Call]:
        self._diverged = flag
        return [self._report]

    def divergence_rate(self) -> float:
        return self._divergence_rate

    @routine
    def _propose(self) -> int:
        cloud, orbit, position = self.cloud, self.orbit, self.gradient.position
        for i in range(len(position)):
            position[i] = cloud.state[cloud.elements[0, i]]
        if build(orbit, step_size.jittered(self.step, 0, cloud.random)):
            return 1
        points = cloud.points[0]
        for n in range(points.shape[1]):
            # A slot that a short orbit leaves over has no weight.
            is_filled = n < orbit.n_segments
            row = orbit.rows[n if is_filled else 0]
            point, log_density = orbit.points[row], orbit.results[row, 0]
            for i in range(len(point)):
                points[i, n] = point[i]
            correction = orbit.log_weights[n] - log_density if log_density < np.inf else 0.0
            cloud.log_density[0, n] = log_density
            cloud.log_correction[0, n] = correction if is_filled else -np.inf
        return 0

    @routine
    def _remember_pick(self) -> int:
        orbit = self.orbit
        remember(self.gradient, orbit.results[orbit.rows[self.cloud.pick[0]]])
        return 0

    @routine
    def _report(self) -> int:
        self._diverged[0] |= self.orbit.has_diverged > 0
        return 0

    @routine
    def _adapt(self) -> int:
        self.iteration += 1
        # Divergences raise the target, as a user would raise `target_accept`.
        caution = _CAUTION * self._divergence_rate * (self.iteration > _UNTUNED)
        least = self._least_acceptance
        target = max(least, min(least + caution, _HIGHEST_ACCEPTANCE))
        step_size.adapt(self.step, 0, self.orbit.acceptance - target)
        self._n_updates += 1
        self._n_steps += self.orbit.n_steps
        self._n_divergences += self.orbit.has_diverged
        # One is forgiven, since a step that is still being tuned is now and then too long.
        self._divergence_rate = max(self._n_divergences - 1, 0) / self._n_updates
        return 0

    @routine
    def _observe(self) -> int:
        row = self._n_seen % len(self._draws)
        self._n_seen += 1
        batched.copy(self._results[row], self.gradient.here)
        for i in range(self._draws.shape[1]):
            self._draws[row, i] = self.cloud.state[self.cloud.elements[0, i]]
        return 0
