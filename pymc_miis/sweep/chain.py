"""One chain: its moves, and the one compiled call that sweeps them."""

import itertools
from collections.abc import Iterator
from typing import cast

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.history import History
from pymc_miis.audit.lines import Audit
from pymc_miis.density.store import Densities
from pymc_miis.native.calls import Call, series
from pymc_miis.native.random import Random
from pymc_miis.native.structs import Stateful
from pymc_miis.record import format as record
from pymc_miis.samplers.base.gradient import GradientCache, Hamiltonian
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.discrete.enumeration import Window
from pymc_miis.samplers.hmc.trajectory import WindowedHMC
from pymc_miis.samplers.latent_gaussian.split_hmc import SplitHMC
from pymc_miis.sweep.build import Builder
from pymc_miis.sweep.controls import Drifts, GradientRecord, Layout, ValueControls
from pymc_miis.sweep.planner import make_plan
from pymc_miis.sweep.pulls import Pulls
from pymc_miis.sweep.recorder import Recorder
from pymc_miis.sweep.scores import ScoreMap, Scores
from pymc_miis.sweep.threads import Threads
from pymc_miis.sweep.writer import Writer


class Sampler:
    """What all chains share: the densities, the plan and the format of the stats."""

    def __init__(self, densities: Densities, options: Options) -> None:
        self.densities, self.graph, self.options = densities, densities.graph, options
        self.plan = make_plan(densities, options)
        self.layout = Layout(self.graph, self.plan)
        self.recorder = Recorder(self.graph, options, self.plan, self.layout)


class Chain(Stateful):
    """Warm-up changes the flags and the moves, and `link` turns them into a sweep.

    Attributes
    ----------
    extras
        Those of the plan's extra moves that have been built, by number.
    probes
        What takes the gradient in place of a trajectory that is off, by the trajectory's number.
    extra_is_on, block_is_on
        Which extra moves run, and which blocks' passes.
    repeats
        How often each extra move runs in a sweep.
    has_slope
        For each extra move, whether its gradient, or its probe's, is recorded.
    audit
        Which elements of those gradients may serve as controls.
    traps
        For each discrete block, the group most likely to be trapped, and the mass it may miss.
    """

    unsaved = ("writer",)

    def __init__(self, sampler: Sampler, rng: np.random.Generator, n_threads: int) -> None:
        self.sampler, self._threads, plan = sampler, Threads(n_threads), sampler.plan
        self.state = sampler.graph.start.copy()
        self._builder = Builder(sampler.densities, sampler.options, self.state)
        # A stream per move keeps the draws the same however many threads run them.
        self.random, *self._streams = (Random(rng) for _ in range(1 + len(plan.extras)))
        self.updates = [
            [self._builder.move(one, Random(rng)) for one in block.updates] for block in plan.blocks
        ]
        windows = {n: x.window for n, x in enumerate(plan.blocks) if x.window}
        self.windows = {n: self._builder.move(x, Random(rng)) for n, x in windows.items()}
        self.score_maps = [[ScoreMap() for _ in moves] for moves in self.updates]
        self.extras: dict[int, Move] = {}
        self.probes: dict[int, GradientCache] = {}
        self.extra_is_on, self.has_gradient = np.zeros((2, len(plan.extras)), bool)
        self.repeats = np.ones(len(plan.extras), int)
        self.block_is_on = np.array([bool(moves) for moves in self.updates])
        self.traps = np.full((len(plan.blocks), 2), np.nan)
        self.writer = Writer(sampler.recorder, sampler.layout, self.state)
        self.history = History(self.state, len(plan.extras) + 1, self.writer.stats["weight_ess"])
        self.audit = Audit(sampler.graph, self.state, Random(rng).generator)

    def build_extra(self, number: int) -> Move:
        plan = self.sampler.plan.extras[number]
        followers = () if plan.followers is None else self.updates[plan.followers]
        self.extras[number] = self._builder.move(plan, self._streams[number], followers)
        return self.extras[number]

    def build_probe(self, number: int) -> GradientCache | None:
        plan = self.sampler.plan.extras[number]
        if (probe := self._builder.probe(plan, self._streams[number])) is not None:
            self.probes[number] = probe
        return probe

    def slopes(self) -> dict[int, GradientCache]:
        """Return what takes each gradient that is recorded, by the number of its extra move."""
        return {
            number: self.probes.get(number)
            or cast(Hamiltonian, self.extras[number].proposer).gradient
            for number in np.flatnonzero(self.has_gradient).tolist()
        }

    def search_lines(self, count: int) -> None:
        """Audit the recorded gradients further, and put the findings into the stats."""
        audit, stats = self.audit, self.writer.stats
        gradients = list(dict.fromkeys(x.function for x in self.slopes().values()))
        # A proposal that lies over several modes weighs them even if no draw goes there.
        seeks_tails = all(move.proposer.n_modes == 1 for move in self.running())
        audit.search(gradients, count, seeks_tails)
        if audit.n_lines:
            stats["audit"][...] = audit.n_lines, audit.kinds
            for place, name in enumerate(self.sampler.recorder.header.audited):
                trusted = self.sampler.graph.value(name, audit.trusted)
                stats["untrusted"][place] = np.count_nonzero(trusted == 0)

    def running_updates(self) -> Iterator[Move]:
        return itertools.chain(*itertools.compress(self.updates, self.block_is_on))

    def running(self) -> list[Move]:
        """List the moves that are on. Those that others follow come first."""
        return [
            *self.running_updates(),
            *self.windows.values(),
            *(self.extras[x] for x in np.flatnonzero(self.extra_is_on).tolist()),
        ]

    def link(self, learning: bool, recording: bool) -> Call:
        """Return the sweep of the moves that are on."""
        history, writer, plan = self.history, self.writer, self.sampler.plan
        calls = [writer.begin, *[history.before.add] * learning]
        calls += [cast(Window, move.proposer).open for move in self.windows.values()]
        writer.expect(recording, bool(self.has_gradient.any()))
        writer.stats["joint"][...] = 0
        for number, trap in enumerate(self.traps):
            if plan.blocks[number].has_traps:
                writer.stats[record.block_stat(number, "trap")][...] = trap
        running = np.flatnonzero(self.extra_is_on).tolist()
        # The moves of fields take their repeats in turns, so that the field changes between them.
        teams = [x.fields for x in plan.regions if x.fields and x.fields[0] in running]
        teams += [[x] for x in running if not plan.extras[x].field]
        served = self._served(running)
        for team in sorted(teams):
            once = []
            for number in team:
                once += self.extras[number].calls(learning)
                once += [history.stages[number].add] * learning
                if recording:
                    once += self._value_controls(
                        self.extras[number], served.keys() >= set(team[-1:])
                    )
                    once += self._carried_scores(number)
            calls += once * self.repeats[team[0]]
            for block in served.get(team[-1], []):
                cloud, groups = self.extras[team[-1]].cloud, range(len(plan.blocks[block].sizes))
                kind = "field" if plan.extras[team[-1]].field else "trajectory"
                writer.stats["joint"][block] = record.JOINT_MOVES.index(kind)
                calls += writer.move_calls(block, cloud, groups, recording)[0]
                calls += writer.block_calls(block, [cloud], recording)
        # The gradient is that of the marginal density, so it is taken before labels are drawn.
        gradients = self._gradient_calls() if recording else []
        for number in np.flatnonzero(self.block_is_on).tolist():
            if plan.blocks[number].is_summed:
                calls, gradients = calls + gradients, []
            calls += self.windows[number].calls(learning) if number in self.windows else []
            calls += self._block_calls(number, learning, recording)
        if learning:
            calls += [history.stages[-1].add, history.add]
        if recording:
            calls += gradients + writer.closing_calls()
        return series(calls)

    def _served(self, running: list[int]) -> dict[int, list[int]]:
        """Map each move that is recorded in place of some blocks' passes to those blocks."""
        served = {}
        for region in self.sampler.plan.regions:
            joint = [x for x in running if x == region.trajectory or x in region.fields]
            if blocks := [x for x in region.blocks if not self.block_is_on[x]]:
                served[joint[-1]] = blocks
        return served

    def _gradient_calls(self) -> list[Call]:
        layout, stats, trusted = self.sampler.layout, self.writer.stats, self.audit.trusted
        calls, orbits = [], []
        for number, slope in self.slopes().items():
            calls += [slope.at_state, GradientRecord(layout, slope, trusted, stats["slope"]).write]
            if number in self.probes:
                continue
            path = self.extras[number].proposer
            if self.sampler.plan.extras[number].field:
                orbits.append(cast(SplitHMC, path))
            elif stats["drift"].size:
                calls.append(Drifts(layout, cast(WindowedHMC, path), trusted, stats["drift"]).write)
        if orbits:
            calls += Pulls(layout.pulled, self.state, stats["pull"]).calls(orbits, trusted)
        return calls

    def _block_calls(self, number: int, learning: bool, recording: bool) -> list[Call]:
        block, moves, totals = self.sampler.plan.blocks[number], self.updates[number], []
        calls: list[Call] = []
        tasks, groups = [move.calls(learning) for move in moves], range(0)
        shared = not any(x.proposal == "scripted" for x in block.updates)
        for task, move, scores in zip(tasks, moves, self.score_maps[number], strict=True):
            groups = range(groups.stop, groups.stop + len(move.cloud.elements))
            written, is_safe = self.writer.move_calls(number, move.cloud, groups, recording)
            task += written + self._value_controls(move, True) * recording
            shared = (
                shared and len(moves) > 1 and is_safe and move.view.target.density.is_thread_safe
            )
            if recording and scores.edges.size:
                found = self._scores(number, scores, move.cloud.points, move, False)
                task.append(found.compute)
                totals.append(found.add)
        for _, run in itertools.groupby(range(len(moves)), lambda n: block.updates[n].colour):
            colour = [tasks[n] for n in run]
            calls += self._threads.side_by_side(colour) if shared else itertools.chain(*colour)
        return calls + totals + self.writer.block_calls(number, [x.cloud for x in moves], recording)

    def _value_controls(self, move: Move, recorded: bool) -> list[Call]:
        controls, offered = self.writer.stats["control"], move.proposer.offered_controls()
        values = ValueControls(self.sampler.layout, move.cloud, controls, offered, recorded)
        return [values.add] if values else []

    def _scores(
        self, block: int, scores: ScoreMap, points: NDArray, move: Move, extra: bool
    ) -> Scores:
        stats, columns = self.writer.stats, self.sampler.layout.scores_of(block, extra)
        features = self.state[:0] if extra else stats["feature"][columns]
        cloud = move.cloud
        return Scores(
            scores, points, cloud.weights, cloud.pick, features, stats["control"][columns]
        )

    def _carried_scores(self, number: int) -> list[Call]:
        move, block, calls = self.extras[number], self.sampler.plan.extras[number].followers, []
        if block is not None:
            for points, scores in zip(
                move.carry.followers_points(), self.score_maps[block], strict=True
            ):
                if scores.edges.size:
                    found = self._scores(block, scores, points, move, True)
                    calls += [found.compute, found.add]
        return calls
