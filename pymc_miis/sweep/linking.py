"""Link the moves that are on, and what records them, into one compiled call.

The order of the calls carries exactness. While labels are summed out, their values in the state
are stale. So the joint moves, the continuous blocks and the gradient come first, and the labels are
drawn before anything else reads them.
"""

import itertools

from pymc_miis.activity import doing
from pymc_miis.adaptation.mixing import Jumps
from pymc_miis.native.calls import Call, series
from pymc_miis.record import format as record
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import Region
from pymc_miis.sweep.chain import Chain, Team
from pymc_miis.sweep.controls import ValueControls
from pymc_miis.sweep.gradients import gradient_calls
from pymc_miis.sweep.scores import ScoreMap, Scores


@doing("putting the moves together")
def link(chain: Chain, learning: bool, recording: bool) -> Call:
    """Return the sweep. It tunes the moves if `learning`, and fills all stats if `recording`."""
    return series(_Linker(chain, learning, recording).calls())


class _Linker:
    def __init__(self, chain: Chain, learning: bool, recording: bool) -> None:
        self._chain, self._learning, self._recording = chain, learning, recording
        self._plan, self._layout = chain.sampler.plan, chain.sampler.layout
        self._writer, self._stats = chain.writer, chain.writer.stats

    def calls(self) -> list[Call]:
        chain, history = self._chain, self._chain.history
        self._write_constants()
        calls = [self._writer.begin]
        calls += [call for move in chain.running() for call in move.opening]
        for move in chain.companions:
            calls += move.calls(self._learning) + self._value_controls(move, False)
        for region, teams in zip(self._plan.regions, chain.teams, strict=True):
            calls += self._region_calls(region, [team for team in teams if team.is_on])
        gradients, watching = self._gradient_calls(), self._update_jumps()
        calls += [jumps.open for jumps in watching]
        for number, block in enumerate(self._plan.blocks):
            if not chain.block_is_on[number]:
                continue
            if block.is_summed:
                # The gradient is the marginal density's, so it is taken before labels are drawn.
                calls += gradients
                gradients = []
            if number in chain.preludes:
                calls += chain.preludes[number].calls(self._learning)
            calls += self._block_calls(number)
        if self._learning:
            calls += [*(jumps.close for jumps in watching), history.add]
        if self._recording:
            calls += gradients + self._writer.closing_calls()
        return calls

    def _write_constants(self) -> None:
        self._writer.expect(self._recording, bool(self._chain.recorded_gradients()))
        self._stats["joint"][...] = 0
        self._stats["other_mode"][...] = self._chain.misses_mode
        for number, trap in enumerate(self._chain.traps):
            if self._plan.blocks[number].has_traps:
                self._stats[record.block_stat(number, "trap")][...] = trap

    def _gradient_calls(self) -> list[Call]:
        return gradient_calls(self._chain) if self._recording else []

    def _update_jumps(self) -> list[Jumps]:
        chain = self._chain
        regions = zip(self._plan.regions, chain.update_jumps, strict=True)
        return [y for x, y in regions if self._learning and chain.block_is_on[x.blocks].any()]

    def _region_calls(self, region: Region, teams: list[Team]) -> list[Call]:
        """The last team that leads is recorded for the blocks that are off."""
        replaced = [number for number in region.blocks if not self._chain.block_is_on[number]]
        teams = sorted(teams, key=lambda team: (team.is_leading, not team.candidate.is_baseline))
        calls = []
        for team in teams:
            stands_in = bool(replaced) and team is teams[-1]
            rounds = self._team_calls(team, stands_in) * team.repeats
            calls += rounds if team.is_leading else [team.chance.of(series(rounds))]
            # Beside a leader that covers all, a divergence hides nothing. Only the last round
            # counts, so that the rate is that of one update, as for PyMC's NUTS.
            for move in team.moves if team.is_leading else ():
                calls += move.proposer.reporting_calls(self._writer.diverging)
            if self._learning:
                calls += [call for move in team.moves for call in move.proposer.watching_calls()]
            for number in replaced if stands_in else ():
                calls += self._stand_in_calls(team, number)
        return calls

    def _team_calls(self, team: Team, stands_in: bool) -> list[Call]:
        calls = []
        for move in team.moves:
            calls += move.calls(self._learning) + self._value_controls(move, stands_in)
        return [team.jumps.open, *calls, team.jumps.close] if self._learning else calls

    def _stand_in_calls(self, team: Team, number: int) -> list[Call]:
        cloud = team.moves[-1].cloud
        groups = range(len(self._plan.blocks[number].sizes))
        self._stats["joint"][number] = self._chain.sampler.recorder.joint_code(team.candidate)
        calls, _ = self._writer.move_calls(number, cloud, groups, self._recording)
        return calls + self._writer.block_calls(number, [cloud], self._recording)

    def _block_calls(self, number: int) -> list[Call]:
        block, moves = self._plan.blocks[number], self._chain.updates[number]
        is_parallel = len(moves) > 1 and not block.traits.user_defined
        tasks, totals, groups = [], [], range(0)
        for move, score_map in zip(moves, self._chain.score_maps[number], strict=True):
            groups = range(groups.stop, groups.stop + len(move.cloud.elements))
            written, is_safe = self._writer.move_calls(number, move.cloud, groups, self._recording)
            task = move.calls(self._learning) + written + self._value_controls(move, True)
            is_parallel = is_parallel and is_safe and move.view.target.density.is_thread_safe
            if self._recording and score_map.is_fitted:
                scores = self._scores(number, score_map, move)
                task.append(scores.compute)
                totals.append(scores.add)
            tasks.append(task)
        calls: list[Call] = []
        for _, run in itertools.groupby(range(len(moves)), lambda n: block.updates[n].colour):
            colour = [tasks[n] for n in run]
            if is_parallel:
                calls += self._chain.threads.side_by_side(colour)
            else:
                calls += itertools.chain(*colour)
        clouds = [move.cloud for move in moves]
        return calls + totals + self._writer.block_calls(number, clouds, self._recording)

    def _value_controls(self, move: Move, is_recorded: bool) -> list[Call]:
        if not self._recording:
            return []
        controls = self._stats["control"]
        values = ValueControls(self._layout, move.cloud, controls, move.offsets, is_recorded)
        return [values.add] if values else []

    def _scores(self, block: int, score_map: ScoreMap, move: Move) -> Scores:
        columns = self._layout.scores_of(block)
        features, controls = self._stats["feature"][columns], self._stats["control"][columns]
        return Scores(score_map, move.cloud, features, controls)
