"""One chain: the order of its updates, and all the state that warm-up changes."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import check_density, is_finite
from pymc_miis.graph.model import WIDEST_ANGLE, ModelGraph
from pymc_miis.kernel import Outcome
from pymc_miis.proposals.base import Conditional
from pymc_miis.proposals.discrete import Enumeration
from pymc_miis.proposals.fits import ends_window
from pymc_miis.steps.carried import CarriedTarget
from pymc_miis.steps.controls import Layout, Scores
from pymc_miis.steps.faults import LockWatch
from pymc_miis.steps.options import Options
from pymc_miis.steps.plan import BlockPlan
from pymc_miis.steps.recorder import Recorder
from pymc_miis.steps.threads import Threads
from pymc_miis.steps.updates import CarriedMove, Pass
from pymc_miis.structure.blocks import MANY_GROUPS

_JITTER, _SETTLED = 0.1, 20
_MOST_LEADERS, _CHEAP_CARRY = 20, 200_000  # nanoseconds a particle
# After so many sweeps, a costly carried move is added if the slowness exceeds this.
_CARRY_CHECKS = {16: np.inf, 96: 12.0, 192: 15.0, 384: 18.0}


class Sampler:
    """What all chains share: the model's graph, the plan and the format of the stats."""

    def __init__(self, graph: ModelGraph, options: Options, blocks: list[BlockPlan]) -> None:
        self.graph, self.options, self.blocks = graph, options, blocks
        self.layout = Layout(graph, blocks)
        self.recorder = Recorder(graph, options, blocks, self.layout)
        self.carried = {
            number: target
            for number in range(len(blocks))
            if (target := self._carried_target(number)) is not None
        }
        for block in blocks:
            for one in block.passes:
                one.target.density.prepare(block.n_particles)

    def _carried_target(self, number: int) -> CarriedTarget | None:
        block, layout = self.blocks[number], self.layout
        followers = [x.target for x in block.passes]
        latent = block.kind == "fitted" and len(block.sizes) >= MANY_GROUPS
        if not latent or block.colours.any() or self.options.kernel or not self.options.adapt:
            return None
        free = [
            x.elements
            for x in self.blocks
            if x is not block and x.kind == "fitted" and len(x.elements) < len(block.elements)
        ]
        near = np.concatenate([target.neighbours for target in followers])
        leaders = np.intersect1d(np.intersect1d(layout.values, near), np.concatenate([[], *free]))
        if not 0 < leaders.size <= _MOST_LEADERS:
            return None
        if not all(x.density.is_fused and x.follows_others for x in followers):
            return None
        target = CarriedTarget(leaders.astype(int), followers)
        return target if target.carrier.is_fused else None


class Chain:
    """A chain starts untuned, and its tuning stops for good at its first kept draw."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator, n_threads: int) -> None:
        self._sampler, self._rng, self._threads = sampler, rng, Threads(n_threads)
        self.state = sampler.graph.start.copy()
        options = sampler.options
        self._blocks: list[list[Pass]] = []
        for block in sampler.blocks:
            passes = []
            for plan in block.passes:
                # A stream per pass keeps the draws the same however many threads run them.
                stream = np.random.default_rng(rng.integers(2**63, size=4))
                plan.target.density.forget()
                view = Conditional(
                    plan.target, self.state, block.n_particles, options.scheme, stream
                )
                passes.append(Pass(view, plan.proposal, sampler.layout, options.kernel))
                passes[-1].may_be_helped &= not block.colours.any()
            self._blocks.append(passes)
        self._colours = [
            [
                [one for _, one in run]
                for _, run in itertools.groupby(
                    zip(block.passes, passes, strict=True), key=lambda pair: pair[0].colour
                )
            ]
            for block, passes in zip(sampler.blocks, self._blocks, strict=True)
        ]
        self._carried: dict[int, CarriedMove] = {}
        self._watches = [LockWatch(sampler.graph, block) for block in sampler.blocks]
        self._history = _History(self.state.size)
        self._iteration, self._frozen = 0, False

    @np.errstate(all="ignore")  # far particles overflow, and then simply have no weight
    def sweep(self, warm_up: bool) -> dict[str, Any]:
        """Update every block of `state` in place, and return the stats."""
        sampler, layout = self._sampler, self._sampler.layout
        tuning = warm_up and sampler.options.adapt and not self._frozen
        if (angles := sampler.graph.angles).size:
            outside = angles[np.abs(self.state[angles]) > WIDEST_ANGLE]
            self.state[outside] = (self.state[outside] + np.pi) % (2 * np.pi) - np.pi
        if self._iteration == 0:
            self._begin(tuning)
        if not warm_up and not self._frozen:
            self._freeze()
        self._iteration += 1
        stats = sampler.recorder.begin(warm_up)
        controls = None if warm_up else np.zeros(layout.n_controls)
        features = np.zeros(layout.n_features)
        for move in self._carried.values():
            move.advance(tuning, controls)
        recording = []
        for number, colours in enumerate(self._colours):
            outcomes = [x for passes in colours for x in self._run(passes, tuning, controls)]
            self._watches[number].watch(outcomes)
            record = (sampler.recorder.add_block, stats, number, outcomes)
            if self._is_threaded(colours[0]) and sampler.recorder.is_thread_safe(number):
                recording.append(self._threads.submit(*record, self.state.copy(), warm_up))
            else:
                sampler.recorder.add_block(stats, number, outcomes, self.state, warm_up)
            for one in self._blocks[number]:
                if tuning:
                    one.consider_helper()
                elif controls is not None and one.score_rows is not None:
                    features[layout.scores_of(number)] += one.score_rows[0]
                    controls[layout.scores_of(number)] += one.score_rows[1]
        for future in recording:
            future.result()
        if controls is None:
            self._history.add(self.state, self._iteration)
            if tuning and self._iteration in _CARRY_CHECKS:
                self._add_carried_moves()
        else:
            features[: layout.n_values] = values = self.state[layout.values]
            features[layout.n_values : 2 * layout.n_values] = values**2
            sampler.recorder.finish(stats, features, controls, self.state)
        return stats

    def _is_threaded(self, passes: list[Pass]) -> bool:
        shared = self._threads.count > 1 and len(passes) > 1
        return shared and all(x.target.is_thread_safe and x.helper is None for x in passes)

    def _run(self, passes: list[Pass], tuning: bool, controls: NDArray | None) -> list[Outcome]:
        """Run passes whose groups are all independent, on threads if that is safe."""
        if self._is_threaded(passes):
            return self._threads.map(lambda one: one.advance(tuning, controls), passes)
        return [one.advance(tuning, controls) for one in passes]

    def _begin(self, tuning: bool) -> None:
        graph, state = self._sampler.graph, self.state
        remedy = "Check the data, or pass initvals at which the density is finite."
        check_density(graph, state, "at the chain's start", remedy)
        if tuning:
            # PyMC starts every chain of a custom step at one point, which may be a saddle.
            names = [x for x in self._sampler.options.names if not graph.is_discrete(x)]
            moved, elements = state.copy(), graph.elements(names)
            moved[elements] += self._rng.uniform(-_JITTER, _JITTER, elements.size)
            if is_finite(graph, moved):
                state[:] = moved

    def _add_carried_moves(self) -> None:
        """Carry from early on where that is cheap, and otherwise once the sweep proves slow."""
        sampler = self._sampler
        for number, target in sampler.carried.items():
            cost, slowness = target.carrier.nanoseconds(), self._history.slowness(target.elements)
            wanted = cost < _CHEAP_CARRY or slowness > _CARRY_CHECKS[self._iteration]
            if wanted and number not in self._carried:
                stream = np.random.default_rng(self._rng.integers(2**63, size=4))
                count = next((n for n in (32, 24, 16) if n * cost < 2 * _CHEAP_CARRY), 8)
                view = Conditional(target, self.state, count, None, stream)
                scores = sampler.layout.scores_of(number, unrecorded=True)
                self._carried[number] = CarriedMove(
                    view, self._blocks[number], sampler.layout, scores
                )

    def _freeze(self) -> None:
        self._frozen = True
        if self._sampler.options.adapt:
            for update in (*itertools.chain(*self._blocks), *self._carried.values()):
                update.finish_tuning()
        centre, spread = self._history.summary(self.state, self._sampler.graph)
        for passes, inputs in zip(self._blocks, self._sampler.layout.score_inputs, strict=True):
            for one in passes if inputs.size else ():
                one.start(False)
                states = one.proposal.states if isinstance(one.proposal, Enumeration) else None
                one.scores = Scores(one.target, inputs, centre, spread, states)


class _History:
    """The mean and spread of the state over the later part of warm-up."""

    def __init__(self, size: int) -> None:
        self._count, self._mean, self._squares = 0.0, np.zeros(size), np.zeros(size)
        self._last, self._jumps = np.zeros(size), np.zeros(size)

    def add(self, state: NDArray, iteration: int) -> None:
        if ends_window(iteration):
            self._count, self._squares = 0.5 * self._count, 0.5 * self._squares
            self._jumps *= 0.5
        if iteration == _SETTLED:
            self._count, self._squares, self._jumps = 0.0, 0 * self._squares, 0 * self._jumps
        self._jumps += (state - self._last) ** 2
        self._last = state.copy()
        self._count += 1
        deviation = state - self._mean
        self._mean += deviation / self._count
        self._squares += deviation * (state - self._mean)

    def slowness(self, elements: NDArray) -> float:
        """Return the largest 1 / (1 - lag-one autocorrelation) among some unknowns."""
        return float(np.max(2 * self._squares[elements] / (self._jumps[elements] + 1e-300)))

    def summary(self, state: NDArray, graph: ModelGraph) -> tuple[NDArray, NDArray]:
        if self._count < 3:
            return state.copy(), np.full(state.size, 0.1)
        centre, spread = self._mean.copy(), np.sqrt(self._squares / self._count)
        whole = graph.elements([name for name in graph.unknowns if graph.is_discrete(name)])
        centre[whole] = state[whole]
        return centre, np.where(spread > 0, spread, 0.1)
