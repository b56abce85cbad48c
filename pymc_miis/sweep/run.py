"""Runs a chain by warm-up's schedule, and freezes it at its first kept draw."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_miis.activity import doing
from pymc_miis.adaptation.initialisation import (
    JITTER,
    MOST_INITIAL_JUMPS,
    MOST_JITTERS,
    SMALL_JITTER,
    UPDATES_PER_JUMP,
    has_stopped_drifting,
    shifted,
)
from pymc_miis.adaptation.schedule import (
    ARRIVAL,
    CHECKS,
    FADING,
    LAST_INITIALISATION,
    MODE_SEARCH,
    SCOUTING,
    SETTLED,
    ends_window,
    is_worth_refitting,
)
from pymc_miis.audit.lines import FIRST_LINES, SWEEPS_PER_AUDIT_DRAW, searches_line
from pymc_miis.density.conditional import check_density, total_log_density
from pymc_miis.density.memo import memo_of
from pymc_miis.graph.model import WIDEST_ANGLE
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native import state as states
from pymc_miis.native.calls import Call, series
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.base.move import Move
from pymc_miis.structure.transforms import integer_elements
from pymc_miis.sweep.chain import Chain, Sampler
from pymc_miis.sweep.linking import link
from pymc_miis.sweep.locks import LockWatch
from pymc_miis.sweep.race import Race
from pymc_miis.sweep.traps import TrapSearch


class Run(Stateful):
    """A chain starts untuned, and its tuning stops for good at its first kept draw."""

    unsaved = ("_sweep", "_recording")

    @doing("setting up a chain")
    def __init__(self, sampler: Sampler, rng: np.random.Generator, n_threads: int) -> None:
        self.chain = Chain(sampler, rng, n_threads)
        self._memo = memo_of(sampler.graph)
        self._memo.clear()
        self._n_calls = 0
        self._switches = sampler.options.switches
        self._plan, self._graph = sampler.plan, sampler.graph
        moves = [x for block in self._plan.blocks for x in block.updates] + self._plan.joint_moves
        shapes = [(type(x).__name__, x.elements.shape, x.n_particles) for x in moves]
        self._identity = (
            f"{sampler.recorder.prefix} {sampler.options.scheme} {self._graph.size} {shapes}"
        )
        self.n_sweeps, self.is_frozen, self._adapts = 0, False, sampler.options.adapt
        self._races = [Race(self.chain, number) for number in range(len(self._plan.regions))]
        self._locks = LockWatch(self.chain)
        self._sweep: Call | None = None
        self._recording, self._n_tuned, self._frozen_at = False, 0, 0

    def save(self) -> states.Record:
        teams = [bool(team.moves) for team in self.chain.all_teams()]
        return states.save(self) | {"teams": teams, "step": self._identity}

    def restore(self, record: states.Record) -> None:
        """Take over a saved state. The run must be a new one."""
        if record["step"] != self._identity:
            raise ValueError(
                "This sampling_state is that of another step or model. Restore it to a step built "
                "with the same model and arguments."
            )
        chain = self.chain
        for team in itertools.compress(chain.all_teams(), record["teams"]):
            team.build(chain.builder)
        states.restore(self, record)

    def sweep(self, warm_up: bool, are_stats_kept: bool) -> dict[str, NDArray]:
        """Update the chain's state in place, and return the stats."""
        chain, calls_before = self.chain, self._memo.n_calls
        learning = warm_up and self._adapts and not self.is_frozen
        if (angles := self._graph.angles).size:
            # Warm-up must not end in a copy of an angle that the edge cuts short.
            outside = angles[np.abs(chain.state[angles]) > WIDEST_ANGLE - np.pi * learning]
            chain.state[outside] = (chain.state[outside] + np.pi) % (2 * np.pi) - np.pi
        if self._sweep is None or self._recording == warm_up:
            with np.errstate(all="ignore"):
                if self.n_sweeps == 0:
                    self._begin(learning)
                if not warm_up and not self.is_frozen:
                    self._freeze()
                chain.writer.stats["tuned"][...] = self._n_tuned
                if self._races:
                    chain.writer.stats["choice"][...] = np.vstack([x.log for x in self._races])
                self._sweep, self._recording = link(chain, learning, not warm_up), not warm_up
        if self.n_sweeps % SWEEPS_PER_AUDIT_DRAW == 0:
            chain.audit.remember()
        if self.is_frozen and searches_line(self.n_sweeps - self._frozen_at):
            chain.search_lines(1)
        rejections, before = self._graph.rejections, self._graph.rejections.count
        self._sweep()
        chain.writer.stats["rejected"][...] = rejections.count - before
        if chain.audit.tails:
            chain.writer.stats["unseen"][...] = chain.audit.tails.observe(chain.state)
        self._n_calls += self._memo.n_calls - calls_before
        chain.writer.stats["calls"][...] = self._n_calls
        self.n_sweeps += 1
        stats = chain.writer.snapshot(are_stats_kept)
        if self._locks.is_watching:
            self._locks.watch()
        if self.n_sweeps in CHECKS:
            self._verify(chain.running())
        if learning and ends_window(self.n_sweeps):
            self._end_window()
        return stats

    @doing("finding the bulk of the posterior")
    def _begin(self, learning: bool) -> None:
        chain, graph, state = self.chain, self._graph, self.chain.state
        # As in PyMC, a start where the density is not finite is given several shifts.
        for _ in range(MOST_JITTERS * learning):
            if self._jitter():
                break
        remedy = "Check the data, or pass initvals at which the density is finite."
        check_density(graph, state, "at the chain's start", remedy)
        for race in self._races:
            race.begin(learning)
        self._start(chain.running(), learning)
        if learning and any(race.baseline is not None for race in self._races):
            self._arrive()
            self._start([move for race in self._races for move in race.admit()], learning)

    def _start(self, moves: list[Move], learning: bool) -> None:
        for move in moves:
            # Without warm-up, even the first update must not depend on the value it moves.
            move.start(self.chain.state if learning else self._graph.start, learning)
            move.is_initialising = learning
        if learning and moves:
            self._initialise()

    def _arrive(self) -> None:
        """Let the baseline find the bulk, so that no rival is fitted to a far start."""
        sweep = link(self.chain, learning=True, recording=False)
        for done in range(1, ARRIVAL + 1):
            sweep()
            if ends_window(done):
                self._refit(done)
                self._fade(1.0 if done == ARRIVAL else 0.0)

    def _jitter(self) -> bool:
        """Shift the start at random, and say whether the density is finite there."""
        chain, graph, state = self.chain, self._graph, self.chain.state
        model, shift = graph.model, np.zeros(graph.size)
        for name in (x for x in chain.sampler.options.names if not graph.is_discrete(x)):
            own = graph.value(name, shift)
            is_given = model.rvs_to_initial_values[model[name]] is not None or not np.allclose(
                graph.value(name, state), graph.value(name, graph.start)
            )
            own[...] = chain.random.generator.uniform(-1, 1, own.shape)
            own *= SMALL_JITTER if is_given else JITTER
        state[:] = shifted(state, shift, lambda moved: total_log_density(graph, moved))
        return total_log_density(graph, state) > -np.inf

    def _initialise(self) -> None:
        """Bring each move to its bulk, given the others, until none is far from it."""
        baselines = [x for x in self.chain.running_teams() if x.candidate.is_baseline]
        moves = [x for x in self.chain.running() if not any(x in y.moves for y in baselines)]
        log_densities = []
        for attempt in range(MOST_INITIAL_JUMPS):
            far = False
            # The many go first, and are drawn: effects that are all equal pull their scale to zero.
            for move in sorted(moves, key=lambda x: -len(x.cloud.elements)):
                far |= self._fit(move, functools.partial(self._jump, move), may_stop=True)
            if not attempt:
                continue
            if not far:
                break
            log_densities.append(total_log_density(self._graph, self.chain.state))
            if has_stopped_drifting(log_densities, self._graph.size):
                break

    def _jump(self, move: Move) -> bool:
        far = move.initialise()
        self._graph.meter.add(UPDATES_PER_JUMP * move.cost())
        series(move.calls(learning=False) * UPDATES_PER_JUMP)()
        return far

    def _fit(self, move: Move, action: Callable[[], bool | None], may_stop: bool = False) -> bool:
        """Do a move's work in Python, within its budget if it has one."""
        for race in self._races:
            if (entrant := race.rival_of(move)) is not None:
                return race.fit(entrant, action, may_stop)
        return bool(action())

    @doing("checking the compiled density against PyMC's")
    @np.errstate(all="ignore")
    def _verify(self, moves: list[Move]) -> None:
        for move in moves:
            move.checked_at = self.n_sweeps
            if not move.carry.verify():
                self._sweep = None

    @doing("fitting the proposals")
    @np.errstate(all="ignore")
    def _end_window(self) -> None:
        now = self.n_sweeps
        far = self._refit(now)
        changes = [race.review(now) for race in self._races if now >= SETTLED]
        if now == LAST_INITIALISATION:
            entrants = [move for race in self._races for move in race.admit_another()]
            self._start(entrants, learning=True)
            far |= bool(entrants)
        # A proposal may have gained modes, or lost them in a jump.
        if any(changes) or far or now == MODE_SEARCH:
            self._sweep = None
        self._fade(0.0 if far or now in (SETTLED // 2, SETTLED) else FADING)

    def _refit(self, now: int) -> bool:
        """Say whether the chain has jumped."""
        moves, far = self.chain.running(), False
        for move in moves:
            self._fit(move, move.refit)
            move.is_initialising = now < LAST_INITIALISATION
            if now <= LAST_INITIALISATION and move.proposer.may_be_far():
                far |= self._fit(move, move.initialise, may_stop=True)
            if now == MODE_SEARCH and self._may_search:
                self._fit(move, functools.partial(move.proposer.explore, move.carry))
            if now == SCOUTING and self._may_search and all(x.proposer.n_modes == 1 for x in moves):
                far |= move.proposer.scout(self._graph.start)
        if far and len(moves) > 1:
            # What the others have learnt belongs to the place that was just left.
            self._initialise()
        return far

    def _fade(self, factor: float) -> None:
        self.chain.history.fade(factor)
        for race in self._races:
            race.fade(factor)

    @doing("ending warm-up, with a search for walls, traps and far tails")
    def _freeze(self) -> None:
        chain, self.is_frozen, self._n_tuned = self.chain, True, self.n_sweeps * self._adapts
        if self._adapts and self.n_sweeps:
            for race in self._races:
                race.review(self.n_sweeps, is_last=True)
            for move in chain.running() if is_worth_refitting(self.n_sweeps) else ():
                move.refit(is_last=True)
            self._verify([move for move in chain.running() if move.checked_at < CHECKS[-1]])
        for move in chain.running():
            move.proposer.freeze()
            move.is_initialising = False
        self._frozen_at = self.n_sweeps
        if self._may_search:
            self._search()

    @property
    def _may_search(self) -> bool:
        return Shortcut.SEARCHES not in self._graph.without

    def _search(self) -> None:
        """Find the controls, and what the draws alone could not show: traps, walls and tails."""
        chain = self.chain
        chain.takes_gradients = True
        chain.misses_mode = any(move.proposer.misses_mode() for move in chain.running())
        chain.misses_mode |= any(race.drops_modes for race in self._races)
        centre, spread = chain.history.centre_and_spread(integer_elements(self._graph))
        for number in np.flatnonzero(chain.block_is_on).tolist():
            inputs = chain.sampler.layout.score_inputs[number]
            plans = (
                self._plan.blocks[number].updates
                if inputs.size and self._switches.allows("controls.scores")
                else []
            )
            for plan, move, scores in zip(
                plans, chain.updates[number], chain.score_maps[number], strict=False
            ):
                scores.fit(move.view.target, inputs, centre, spread, plan.states)
        if self.n_sweeps >= SETTLED and self._adapts:
            search = TrapSearch(chain, spread)
            for number, block in enumerate(self._plan.blocks):
                chain.traps[number] = search.worst(number) if block.has_traps else np.nan
        chain.search_lines(FIRST_LINES)
