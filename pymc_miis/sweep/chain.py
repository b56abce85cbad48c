"""One chain: its moves, and which of them are switched on."""

import itertools

import numpy as np

from pymc_miis.adaptation.history import History
from pymc_miis.adaptation.mixing import Jumps, watched_elements
from pymc_miis.audit.lines import Audit
from pymc_miis.density.store import Densities
from pymc_miis.native.random import Random
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.chance import Chance
from pymc_miis.samplers.base.gradient import GradientCache
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.plans import Candidate
from pymc_miis.sweep.controls import Layout
from pymc_miis.sweep.planner import make_plan
from pymc_miis.sweep.recorder import Recorder
from pymc_miis.sweep.scores import ScoreMap
from pymc_miis.sweep.threads import Threads
from pymc_miis.sweep.writer import Writer


class Sampler:
    """What all chains share: the densities, the plan and the format of the stats."""

    def __init__(self, densities: Densities, options: Options) -> None:
        self.densities, self.graph, self.options = densities, densities.graph, options
        self.plan = make_plan(densities, options)
        self.layout = Layout(self.graph, self.plan)
        self.recorder = Recorder(self.graph, options, self.plan, self.layout)


class Team(Stateful):
    """One chain's moves for a candidate. They are built when they first run.

    Attributes
    ----------
    is_leading
        Whether they are part of the way that warm-up has chosen so far.
    repeats, chance
        How often they run in a sweep, in turns, and the chance that they do if they do not lead.
    jumps
        How far their rounds have changed the state in warm-up.
    """

    def __init__(self, candidate: Candidate, rng: np.random.Generator, jumps: Jumps) -> None:
        self.candidate, self.jumps = candidate, jumps
        self._streams = [Random(rng) for _ in candidate.moves]
        self.moves: list[Move] = []
        self.is_on = self.is_leading = False
        self.repeats, self.chance = 1, Chance(Random(rng))

    def build(self, builder: Builder) -> list[Move]:
        plans = zip(self.candidate.moves, self._streams, strict=True)
        self.moves = [plan.build(builder, stream) for plan, stream in plans]
        return self.moves


class Chain(Stateful):
    """Warm-up changes the flags and the moves, and `link` turns them into a sweep.

    Attributes
    ----------
    updates, preludes, companions
        The moves of the blocks' plans. The first two are by block.
    block_is_on
        Which blocks' own updates run.
    teams
        By region, one for each candidate.
    update_jumps
        By region, how far its blocks' own updates have changed the state in warm-up.
    takes_gradients
        Whether gradients are recorded at all.
    misses_mode
        Whether warm-up has seen a mode that the chain does not visit.
    audit
        Which of their elements may serve as controls.
    traps
        For each discrete block, the group most likely to be trapped, and the mass it may miss.
    """

    unsaved = ("writer",)

    def __init__(self, sampler: Sampler, rng: np.random.Generator, n_threads: int) -> None:
        self.sampler, plan = sampler, sampler.plan
        self.threads = Threads(n_threads)
        self.state = sampler.graph.start.copy()
        self.builder = builder = Builder(sampler.densities, sampler.options, self.state)
        self.writer = Writer(sampler.recorder, sampler.layout, self.state)
        self.history = History(self.state)
        # A stream per move keeps the draws the same however many threads run them.
        self.random = Random(rng)
        companions = [x for block in plan.blocks for x in block.companions]
        self.companions = [x.build(builder, Random(rng)) for x in companions]
        self.teams: list[list[Team]] = []
        self.update_jumps: list[Jumps] = []
        for region in plan.regions:
            watched = watched_elements([sampler.graph.elements([x]) for x in region.names])
            self.teams.append([Team(x, rng, Jumps(self.state, watched)) for x in region.candidates])
            self.update_jumps.append(Jumps(self.state, watched))
        self.updates = [
            [x.build(builder, Random(rng)) for x in block.updates] for block in plan.blocks
        ]
        self.preludes = {
            number: block.prelude.build(builder, Random(rng))
            for number, block in enumerate(plan.blocks)
            if block.prelude
        }
        self.block_is_on = np.array([bool(moves) for moves in self.updates])
        self.score_maps = [[ScoreMap() for _ in moves] for moves in self.updates]
        self.takes_gradients = self.misses_mode = False
        self.traps = np.full((len(plan.blocks), 2), np.nan)
        self.audit = Audit(sampler.graph, self.state, Random(rng).generator)
        # These run after the blocks' companions, as they may leave summed labels stale.
        beside = itertools.chain(*plan.beside.values())
        self.companions += [x.build(builder, Random(rng)) for x in beside]

    def all_teams(self) -> list[Team]:
        return [team for teams in self.teams for team in teams]

    def running_teams(self) -> list[Team]:
        return [team for team in self.all_teams() if team.is_on]

    def running(self) -> list[Move]:
        """List the moves that are on."""
        updates = itertools.chain(*itertools.compress(self.updates, self.block_is_on))
        joint = (move for team in self.running_teams() for move in team.moves)
        return [*updates, *self.preludes.values(), *self.companions, *joint]

    def recorded_gradients(self) -> list[tuple[GradientCache, Move]]:
        """List the gradients that are controls, each with a move that takes it.

        A baseline that trails gives its own only if no move that leads has one.
        """
        found: list[tuple[GradientCache, Move]] = []
        for teams in self.teams if self.takes_gradients else ():
            taken = [
                (team.is_leading, move.gradient, move)
                for team in teams
                for move in team.moves
                if team.is_on and move.gradient
            ]
            has_leader = any(is_leading for is_leading, *_ in taken)
            found += [(x, move) for is_leading, x, move in taken if is_leading or not has_leader]
        # A black box's calls are too dear for an audit, and its values may be noisy.
        return [(gradient, move) for gradient, move in found if not gradient.function.is_black_box]

    def search_lines(self, count: int) -> None:
        """Audit the recorded gradients further, and put the findings into the stats."""
        audit, stats = self.audit, self.writer.stats
        functions = list(dict.fromkeys(x.function for x, _ in self.recorded_gradients()))
        # A proposal that lies over several modes weighs them even if no draw goes there.
        seeks_tails = all(move.proposer.n_modes == 1 for move in self.running())
        audit.search(functions, count, seeks_tails)
        if audit.n_lines:
            stats["audit"][...] = audit.n_lines, audit.kinds
            for place, name in enumerate(self.sampler.recorder.header.audited):
                trusted = self.sampler.graph.value(name, audit.trusted)
                stats["untrusted"][place] = np.count_nonzero(trusted == 0)
