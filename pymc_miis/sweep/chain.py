"""One chain: its moves, and the one compiled call that sweeps them."""

import itertools
from collections.abc import Iterator
from typing import cast

import numpy as np
from numpy.typing import NDArray

from pymc_miis import record
from pymc_miis.density.store import Densities
from pymc_miis.moves.build import Builder
from pymc_miis.moves.move import Move
from pymc_miis.moves.trajectory import Trajectory
from pymc_miis.native.calls import Call, series
from pymc_miis.native.random import Random
from pymc_miis.native.structs import Stateful
from pymc_miis.plan.options import Options
from pymc_miis.plan.planner import make_plan
from pymc_miis.sweep.controls import Layout, SlopeControls, ValueControls
from pymc_miis.sweep.history import History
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
    extra_is_on, block_is_on
        Which extra moves run, and which blocks' passes.
    repeats
        How often each extra move runs in a sweep.
    slope_is_valid
        For each extra move, whether it is a trajectory whose gradient has mean zero.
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
        self.passes = [
            [self._builder.move(one, Random(rng)) for one in block.passes] for block in plan.blocks
        ]
        self.score_maps = [[ScoreMap() for _ in moves] for moves in self.passes]
        self.extras: dict[int, Move] = {}
        self.extra_is_on, self.slope_is_valid = np.zeros((2, len(plan.extras)), bool)
        self.repeats = np.ones(len(plan.extras), int)
        self.block_is_on = np.array([bool(moves) for moves in self.passes])
        self.traps = np.full((len(plan.blocks), 2), np.nan)
        self.writer = Writer(sampler.recorder, sampler.layout, self.state)
        self.history = History(self.state, len(plan.extras) + 1, self.writer.stats["weight_ess"])

    def build_extra(self, number: int) -> Move:
        plan = self.sampler.plan.extras[number]
        followers = () if plan.followers is None else self.passes[plan.followers]
        self.extras[number] = self._builder.move(plan, self._streams[number], followers)
        return self.extras[number]

    def running_passes(self) -> Iterator[Move]:
        return itertools.chain(*itertools.compress(self.passes, self.block_is_on))

    def running(self) -> list[Move]:
        """List the moves that are on. Those that others follow come first."""
        return [
            *self.running_passes(),
            *(self.extras[x] for x in np.flatnonzero(self.extra_is_on).tolist()),
        ]

    def link(self, learning: bool, recording: bool) -> Call:
        """Return the sweep of the moves that are on."""
        history, writer, plan = self.history, self.writer, self.sampler.plan
        calls = [writer.begin, *[history.before.add] * learning]
        writer.expect(recording, bool(self.slope_is_valid.any()))
        served = {
            x.trajectory: [number for number in x.blocks if not self.block_is_on[number]]
            for x in plan.territories
        }
        writer.stats["joint"][...] = ~self.block_is_on[: writer.stats["joint"].size]
        for number, trap in enumerate(self.traps):
            if plan.blocks[number].has_traps:
                writer.stats[record.block_stat(number, "trap")][...] = trap
        for number in np.flatnonzero(self.extra_is_on).tolist():
            move, blocks = self.extras[number], served.get(number, [])
            once = move.calls(learning) + [history.stages[number].add] * learning
            if recording:
                once += self._value_controls(move, bool(blocks)) + self._carried_scores(number)
            calls += once * self.repeats[number]
            for block in blocks:
                groups = range(len(plan.blocks[block].sizes))
                calls += writer.move_calls(block, move.cloud, groups, recording)[0]
                calls += writer.block_calls(block, [move.cloud], recording)
        for number in np.flatnonzero(self.block_is_on).tolist():
            calls += self._block_calls(number, learning, recording)
        if learning:
            calls += [history.stages[-1].add, history.add]
        if recording:
            for number in np.flatnonzero(self.extra_is_on & self.slope_is_valid).tolist():
                path = cast(Trajectory, self.extras[number].proposer)
                controls = SlopeControls(self.sampler.layout, path, writer.stats)
                calls += [path.slope.at_state, controls.write]
            calls += writer.closing_calls()
        return series(calls)

    def _block_calls(self, number: int, learning: bool, recording: bool) -> list[Call]:
        block, moves, totals = self.sampler.plan.blocks[number], self.passes[number], []
        calls: list[Call] = []
        tasks, groups = [move.calls(learning) for move in moves], range(0)
        shared = not any(x.proposal == "scripted" for x in block.passes)
        for task, move, scores in zip(tasks, moves, self.score_maps[number], strict=True):
            groups = range(groups.stop, groups.stop + len(move.cloud.elements))
            written, is_safe = self.writer.move_calls(number, move.cloud, groups, recording)
            task += written + self._value_controls(move, True) * recording
            shared &= is_safe and move.view.target.density.is_thread_safe
            if recording and scores.edges.size:
                found = self._scores(number, scores, move.cloud.points, move, False)
                task.append(found.compute)
                totals.append(found.add)
        for _, run in itertools.groupby(range(len(moves)), lambda n: block.passes[n].colour):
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
