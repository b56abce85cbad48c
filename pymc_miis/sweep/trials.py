"""Put a region's candidates on trial in warm-up, measure them, and apply the choice."""

import numpy as np

from pymc_miis.adaptation import choice, schedule
from pymc_miis.adaptation.choice import Measurement
from pymc_miis.native.structs import Stateful
from pymc_miis.record.format import CHOICE_COLUMNS, Outcome
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import Composition, Region
from pymc_miis.sweep.chain import Chain, Team

_NEVER = -1


class Trials(Stateful):
    """Each candidate gets at most one trial. One that is dropped stays dropped.

    Attributes
    ----------
    log
        For each of the region's compositions, its row of the stat "choice".
    """

    def __init__(self, chain: Chain, region: Region, teams: list[Team]) -> None:
        self._chain, self._region, self._teams = chain, region, teams
        self._candidates, self._densities = region.candidates, chain.sampler.densities
        self._switches = chain.sampler.options.switches
        self._tried_at = np.full(len(teams), _NEVER)
        self.log = np.zeros((len(region.compositions), len(CHOICE_COLUMNS)))

    def begin(self, learning: bool) -> None:
        """Switch on the first moves: a preferred candidate if it can run, or else the updates."""
        first = self._first(learning)
        self._chain.block_is_on[self._region.blocks] &= first.has_updates
        for number, team in enumerate(self._teams):
            if number in first.candidates:
                team.build(self._chain.builder)
                team.is_on = True
            # A preferred candidate that could not start never will.
            if team.is_on or team.candidate.is_preferred:
                self._tried_at[number] = 0
        self._note(first, Outcome.CHOSEN, 0)

    def _first(self, learning: bool) -> Composition:
        for number, candidate in enumerate(self._candidates):
            is_wanted = candidate.is_binding or (learning and candidate.is_preferred)
            if is_wanted and candidate.confirmed_cost(self._densities) < np.inf:
                return Composition((number,), False)
        compositions = self._region.compositions
        return next((x for x in compositions if x.has_updates), compositions[0])

    def review(self, now: int, is_last: bool = False) -> bool:
        """Drop and add the moves that are due after `now` sweeps, and say if there were any."""
        before = self._settings()
        if is_last or now in schedule.CHOICES:
            self._choose(now)
        is_bound = any(candidate.is_binding for candidate in self._candidates)
        if now in schedule.TRIALS and not is_last and not is_bound:
            self._try_more(now)
        return self._settings() != before

    def _settings(self) -> list[object]:
        return [self._has_updates(), *((team.is_on, team.repeats) for team in self._teams)]

    def _has_updates(self) -> bool:
        return bool(self._chain.block_is_on[self._region.blocks].any())

    def _updates(self) -> list[Move]:
        return [move for number in self._region.blocks for move in self._chain.updates[number]]

    def _n_modes(self, composition: Composition) -> int:
        moves = [move for number in composition.candidates for move in self._teams[number].moves]
        moves += self._updates() if composition.has_updates else []
        return max((move.proposer.n_modes for move in moves), default=1)

    def _note(
        self, way: Composition, outcome: Outcome, now: int, found: Measurement | None = None
    ) -> None:
        figures = (*found, found.rating) if found else (np.nan,) * 4
        self.log[self._region.compositions.index(way)] = outcome, now, *figures

    # Measuring

    def _time(self, composition: Composition, n_repeats: int) -> float:
        history, graph = self._chain.history, self._densities.marginal.graph
        stages = [x for number in composition.candidates for x in self._teams[number].jumps]
        stages *= n_repeats
        if composition.has_updates:
            stages.append(history.updates)
        variables = [graph.elements([name]) for name in self._region.names]
        return choice.autocorrelation_time(history.autocorrelation(stages), variables)

    def _joint_cost(self, composition: Composition) -> float:
        return sum(self._teams[number].cost() for number in composition.candidates)

    def _repeats(self, composition: Composition) -> int:
        count = choice.repeats(self._time(composition, 1), self._joint_cost(composition))
        is_idle = count == 1 or not composition.candidates
        return count if is_idle or self._switches.allows("warm_up.repeats") else 1

    def measure(self, composition: Composition) -> Measurement:
        n_repeats = self._repeats(composition)
        cost = n_repeats * self._joint_cost(composition)
        if composition.has_updates:
            cost += sum(move.cost() for move in self._updates())
        time = self._time(composition, n_repeats)
        gain = max(
            (self._candidates[number].gain for number in composition.candidates), default=1.0
        )
        if not composition.candidates and self._switches.allows("warm_up.gibbs_gain"):
            gain = choice.gain_of_updates(time)
        return Measurement(time, cost, gain)

    def _running_since(self, sweep: int) -> list[Composition]:
        """List what can be made of the moves that are on, and were so by some sweep.

        A move between modes does what no rival would, however well that mixes, so it stays.
        """
        is_ripe = [
            team.is_on and at <= sweep for team, at in zip(self._teams, self._tried_at, strict=True)
        ]
        running = [
            composition
            for composition in self._region.compositions
            if all(is_ripe[number] for number in composition.candidates)
            and (self._has_updates() or not composition.has_updates)
        ]
        most_modes = max(map(self._n_modes, running), default=1)
        return [way for way in running if self._n_modes(way) == most_modes]

    # Trying and choosing

    def _try_more(self, now: int) -> None:
        """Switch on the candidates that would pay if they did as well as hoped."""
        table = {way: self.measure(way) for way in self._running_since(now)}
        has_preferred = any(team.is_on and team.candidate.is_preferred for team in self._teams)
        has_margin = has_preferred and self._switches.allows("warm_up.margin")
        margin = choice.margin(now) if has_margin else 1.0
        for number in np.flatnonzero(self._tried_at == _NEVER).tolist():
            candidate = self._candidates[number]
            hope = Measurement(choice.HOPED_TIME, candidate.cost, candidate.gain)
            # The second look may build a gradient, which the first spares most models.
            if choice.deserves_trial(hope, table, margin):
                hope = hope._replace(cost=candidate.confirmed_cost(self._densities))
            self._note(Composition((number,), False), Outcome.NOT_TRIED, now, hope)
            if hope.cost < np.inf and choice.deserves_trial(hope, table, margin):
                self._start(number, now)

    def _start(self, number: int, now: int) -> None:
        team = self._teams[number]
        self._tried_at[number], team.is_on = now, True
        for move in team.build(self._chain.builder):
            move.join(self._chain.state, now < schedule.LAST_INITIALISATION)

    def _choose(self, now: int) -> None:
        """Keep the moves that give the most for their cost."""
        compositions = self._running_since(max(now - schedule.SHORTEST_TRIAL, 0))
        chosen, n_repeats = compositions[0], 1
        if self._chain.history.count >= schedule.FEWEST_TRIES:
            table = {composition: self.measure(composition) for composition in compositions}
            chosen = choice.choose(table)
            n_repeats = self._repeats(chosen)
            for way, found in table.items():
                self._note(way, Outcome.CHOSEN if way == chosen else Outcome.DROPPED, now, found)
        self._chain.block_is_on[self._region.blocks] &= chosen.has_updates
        for number, team in enumerate(self._teams):
            team.is_on = number in chosen.candidates
            team.repeats = n_repeats if team.is_on else 1
