"""Runs a chain by warm-up's schedule, and freezes it at its first kept draw."""

import itertools

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import is_gradient_cheap
from pymc_miis.adaptation.initialisation import (
    JITTER,
    JITTER_SHARES,
    MOST_INITIAL_JUMPS,
    UPDATES_PER_JUMP,
    lowest_start,
)
from pymc_miis.adaptation.schedule import (
    CHECKS,
    FADING,
    LAST_INITIALISATION,
    MODE_SEARCH,
    SETTLED,
    ends_window,
    is_worth_refitting,
)
from pymc_miis.audit.lines import FIRST_LINES, SWEEPS_PER_AUDIT_DRAW, searches_line
from pymc_miis.density.conditional import check_density, total_log_density
from pymc_miis.density.gradient import Gradient, gradient_for
from pymc_miis.graph.model import WIDEST_ANGLE
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native import state as states
from pymc_miis.native.calls import Call, series
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.base.gradient import GradientCache
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import Region
from pymc_miis.structure.transforms import integer_elements
from pymc_miis.sweep.chain import Chain, Sampler
from pymc_miis.sweep.linking import link
from pymc_miis.sweep.locks import LockWatch
from pymc_miis.sweep.traps import TrapSearch
from pymc_miis.sweep.trials import Trials


class Run(Stateful):
    """A chain starts untuned, and its tuning stops for good at its first kept draw."""

    unsaved = ("_sweep", "_recording")

    def __init__(self, sampler: Sampler, rng: np.random.Generator, n_threads: int) -> None:
        self.chain = Chain(sampler, rng, n_threads)
        self._switches = sampler.options.switches
        self._plan, self._graph = sampler.plan, sampler.graph
        moves = [x for block in self._plan.blocks for x in block.updates] + self._plan.joint_moves
        shapes = [(type(x).__name__, x.elements.shape, x.n_particles) for x in moves]
        self._identity = (
            f"{sampler.recorder.prefix} {sampler.options.scheme} {self._graph.size} {shapes}"
        )
        self.n_sweeps, self.is_frozen, self._adapts = 0, False, sampler.options.adapt
        regions = zip(self._plan.regions, self.chain.teams, strict=True)
        self._trials = [Trials(self.chain, region, teams) for region, teams in regions]
        self._locks = LockWatch(self.chain)
        self._sweep: Call | None = None
        self._recording, self._n_tuned, self._frozen_at = False, 0, 0

    def save(self) -> states.Record:
        teams = [bool(team.moves) for team in self.chain.all_teams()]
        built = {"teams": teams, "gradients": sorted(self.chain.gradients)}
        return states.save(self) | built | {"step": self._identity}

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
        for number in record["gradients"]:
            function = self._gradient_of(self._plan.regions[number])
            assert function is not None
            chain.gradients[number] = GradientCache(function, chain.state)
        states.restore(self, record)

    def sweep(self, warm_up: bool, are_stats_kept: bool) -> dict[str, NDArray]:
        """Update the chain's state in place, and return the stats."""
        chain = self.chain
        if (angles := self._graph.angles).size:
            outside = angles[np.abs(chain.state[angles]) > WIDEST_ANGLE]
            chain.state[outside] = (chain.state[outside] + np.pi) % (2 * np.pi) - np.pi
        learning = warm_up and self._adapts and not self.is_frozen
        if self._sweep is None or self._recording == warm_up:
            with np.errstate(all="ignore"):
                if self.n_sweeps == 0:
                    self._begin(learning)
                if not warm_up and not self.is_frozen:
                    self._freeze()
                chain.writer.stats["tuned"][...] = self._n_tuned
                if self._trials:
                    chain.writer.stats["choice"][...] = np.vstack([x.log for x in self._trials])
                self._sweep, self._recording = link(chain, learning, not warm_up), not warm_up
        if self.n_sweeps % SWEEPS_PER_AUDIT_DRAW == 0:
            chain.audit.remember()
        if self.is_frozen and searches_line(self.n_sweeps - self._frozen_at):
            chain.search_lines(1)
        rejections, before = self._graph.rejections, self._graph.rejections.count
        self._sweep()
        if rejections.is_on:
            chain.writer.stats["rejected"][...] = rejections.count - before
        if chain.audit.tails:
            chain.writer.stats["unseen"][...] = chain.audit.tails.observe(chain.state)
        self.n_sweeps += 1
        stats = chain.writer.snapshot(are_stats_kept)
        if self._locks.is_watching:
            self._locks.watch()
        if self.n_sweeps in CHECKS:
            self._verify(chain.running())
        if learning and ends_window(self.n_sweeps):
            self._end_window()
        return stats

    def _begin(self, learning: bool) -> None:
        chain, graph, state = self.chain, self._graph, self.chain.state
        remedy = "Check the data, or pass initvals at which the density is finite."
        check_density(graph, state, "at the chain's start", remedy)
        if learning:
            self._jitter()
        for trials in self._trials:
            trials.begin(learning)
        for move in chain.running():
            # Without warm-up, even the first update must not depend on the value it moves.
            move.start(state if learning else graph.start, learning)
            move.is_initialising = learning
        if learning:
            self._initialise()

    def _jitter(self) -> None:
        """Leave the initial point, by less if a large covariate would make that ruinous."""
        chain, graph, state = self.chain, self._graph, self.chain.state
        elements, shift = graph.elements(chain.sampler.options.names), np.zeros(graph.size)
        elements = elements[~integer_elements(graph)[elements]]
        shift[elements] = JITTER * chain.random.generator.uniform(-1, 1, elements.size)
        lowest = lowest_start(total_log_density(graph, state), elements.size)
        tried = (state + shift * share for share in JITTER_SHARES)
        state[:] = next(
            (moved for moved in tried if total_log_density(graph, moved) > lowest), state
        )

    def _initialise(self) -> None:
        """Bring each move to its bulk, given the others, until none is far from it."""
        for attempt in range(MOST_INITIAL_JUMPS):
            far = False
            # The many go first, and are drawn: effects that are all equal pull their scale to zero.
            for move in sorted(self.chain.running(), key=lambda x: -len(x.cloud.elements)):
                far |= move.initialise()
                series(move.calls(learning=False) * UPDATES_PER_JUMP)()
            if attempt and not far:
                break

    @np.errstate(all="ignore")
    def _verify(self, moves: list[Move]) -> None:
        for move in moves:
            move.checked_at = self.n_sweeps
            if not move.carry.verify():
                self._sweep = None

    @np.errstate(all="ignore")
    def _end_window(self) -> None:
        chain, now = self.chain, self.n_sweeps
        far = False
        for move in chain.running():
            move.refit()
            move.is_initialising = now < LAST_INITIALISATION
            far |= now <= LAST_INITIALISATION and move.proposer.may_be_far() and move.initialise()
            if now == MODE_SEARCH and self._may_search:
                move.proposer.explore(move.carry)
        if far and len(chain.running()) > 1:
            # What the others have learnt belongs to the place that was just left.
            self._initialise()
        changes = [trials.review(now) for trials in self._trials]
        # A proposal may have gained modes, or lost them in a jump.
        if any(changes) or far or now == MODE_SEARCH:
            self._sweep = None
        chain.history.fade(0.0 if far or now == SETTLED else FADING)

    def _freeze(self) -> None:
        chain, self.is_frozen, self._n_tuned = self.chain, True, self.n_sweeps * self._adapts
        if self._adapts and self.n_sweeps:
            for trials in self._trials:
                trials.review(self.n_sweeps, is_last=True)
            for move in chain.running() if is_worth_refitting(self.n_sweeps) else ():
                move.refit(is_last=True)
            self._verify([move for move in chain.running() if move.checked_at < CHECKS[-1]])
        for move in chain.running():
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
            self._add_gradients()
            search = TrapSearch(chain, spread)
            for number, block in enumerate(self._plan.blocks):
                chain.traps[number] = search.worst(number) if block.has_traps else np.nan
        chain.search_lines(FIRST_LINES)

    def _gradient_of(self, region: Region) -> Gradient | None:
        return gradient_for(self.chain.builder.marginal.graph, region.names)

    def _add_gradients(self) -> None:
        """Give the gradient as a control to a few global values that only their updates move."""
        chain = self.chain
        for number, region in enumerate(self._plan.regions):
            is_joint = any(x.is_on for x in chain.teams[number])
            are_global = np.isin(region.elements, chain.sampler.layout.values).all()
            are_fused = all(self._plan.blocks[x].backend == "fused" for x in region.blocks)
            if is_joint or not (region.is_coupled and are_global and are_fused):
                continue
            function = self._gradient_of(region)
            if function is None or function.native is None:
                continue
            gradient = GradientCache(function, chain.state)
            cost = sum(move.cost() for block in region.blocks for move in chain.updates[block])
            if (
                is_gradient_cheap(gradient.cost(), cost)
                and self._switches.allows("controls.gradient")
                and gradient.verify()
            ):
                chain.gradients[number] = gradient
