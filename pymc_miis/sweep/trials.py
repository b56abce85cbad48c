"""Put a region's candidates on trial in warm-up, measure them, and apply the choice."""

import numpy as np

from pymc_miis.adaptation import choice, schedule
from pymc_miis.adaptation.choice import Measurement
from pymc_miis.native.structs import Stateful
from pymc_miis.record.format import CHOICE_COLUMNS, Outcome
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import Candidate, Composition, Region
from pymc_miis.structure.transforms import saturation_limits
from pymc_miis.sweep.chain import Chain, Team

_NEVER = -1
Table = dict[Composition, Measurement]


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
        self._updates_tried_at = _NEVER
        self.log = np.zeros((len(region.compositions), len(CHOICE_COLUMNS)))

    def begin(self, learning: bool) -> None:
        """Switch on the first moves: a preferred candidate if it can run, or else the updates."""
        first = self._first(learning)
        self._chain.block_is_on[self._region.blocks] &= first.has_updates
        self._updates_tried_at = 0 if first.has_updates else _NEVER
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
        is_due = now == schedule.SETTLED or now in schedule.TRIALS
        if is_due and not is_last and not self._is_bound():
            self._try_more(now)
        return self._settings() != before

    def _settings(self) -> list[object]:
        return [self._has_updates(), *((team.is_on, team.repeats) for team in self._teams)]

    def _has_updates(self) -> bool:
        return bool(self._chain.block_is_on[self._region.blocks].any())

    def _updates(self) -> list[Move]:
        return [move for number in self._region.blocks for move in self._chain.updates[number]]

    def _is_bound(self) -> bool:
        """Say whether the moves that are on do what no rival would, however well that mixes."""
        moves = [move for team in self._teams if team.is_on for move in team.moves]
        has_modes = any(move.proposer.n_modes > 1 for move in moves + self._updates())
        return has_modes or any(candidate.is_binding for candidate in self._candidates)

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

    def _updates_cost(self) -> float:
        return sum(move.cost() for move in self._updates())

    def _repeats(self, composition: Composition) -> int:
        count = choice.repeats(self._time(composition, 1), self._joint_cost(composition))
        is_idle = count == 1 or not composition.candidates
        return count if is_idle or self._switches.allows("warm_up.repeats") else 1

    def measure(self, composition: Composition, hope: Candidate | None = None) -> Measurement:
        """Measure a composition, or predict it with a candidate that has not been tried."""
        n_repeats = self._repeats(composition)
        time = self._time(composition, n_repeats)
        cost = n_repeats * self._joint_cost(composition)
        if composition.has_updates:
            cost += self._updates_cost()
        if hope is not None:
            time, cost = min(time, hope.hoped_time), cost + hope.cost
        return Measurement(time, cost, self._gain(composition, time))

    def _n_latent_blocks(self) -> int:
        counts = self._chain.sampler.layout.score_counts
        return sum(counts[number] > 0 for number in self._region.blocks)

    def _gain(self, composition: Composition, time: float) -> float:
        chain, plan = self._chain, self._chain.sampler.plan
        candidates = [self._candidates[number] for number in composition.candidates]
        blocks = [number for number in self._region.blocks if plan.blocks[number].updates]
        # The controls know nothing of a trajectory's momentum, nor of the order of colours.
        is_coloured = any(plan.blocks[number].colours.any() for number in blocks)
        if not composition.has_updates or is_coloured or any(x.stands_alone for x in candidates):
            return max((candidate.gain for candidate in candidates), default=1.0)
        if not self._switches.allows("warm_up.gibbs_gain"):
            return 1.0
        sizes = [plan.blocks[number].n_particles for number in blocks]
        evenness = np.min(chain.history.weight_ess[blocks] / sizes)
        values = chain.sampler.layout.values
        scales = values[np.isfinite(saturation_limits(self._densities.marginal.graph, values))]
        spread = chain.history.spread[scales].max(initial=0.0)
        return choice.gain_of_controls(evenness, time, self._n_latent_blocks(), spread)

    def _running_since(self, sweep: int) -> list[Composition]:
        """List what can be made of the moves that are on, and were so by some sweep."""
        is_ripe = [
            team.is_on and at <= sweep for team, at in zip(self._teams, self._tried_at, strict=True)
        ]
        updates_are_ripe = self._has_updates() and self._updates_tried_at <= sweep
        return [
            composition
            for composition in self._region.compositions
            if all(is_ripe[number] for number in composition.candidates)
            and (updates_are_ripe or not composition.has_updates)
        ]

    # Trying and choosing

    def _try_more(self, now: int) -> None:
        """Switch on the moves that are cheap, or that would pay if they did as well as hoped."""
        had_updates = self._has_updates()
        table = {x: self.measure(x) for x in self._running_since(now) if now > schedule.SETTLED}
        has_field = any(team.is_on and not team.candidate.combines for team in self._teams)
        margin = (
            choice.field_margin(now)
            if has_field and self._switches.allows("warm_up.margin")
            else 1.0
        )

        def deserves_trial(way: Composition, hope: Measurement) -> bool:
            if table:
                self._note(way, Outcome.NOT_TRIED, now, hope)
            return hope.cost < np.inf and choice.deserves_trial(hope, table, margin)

        alone = Composition((), True)
        if self._updates_tried_at == _NEVER and alone in self._region.compositions:
            hope = choice.hope_for_updates(self._updates_cost(), self._n_latent_blocks())
            if deserves_trial(alone, hope) and self._switches.allows("warm_up.gibbs_trial"):
                self._start_updates(now)
        beside = tuple(n for n, x in enumerate(self._teams) if x.is_on and x.candidate.combines)
        untried = np.flatnonzero(self._tried_at == _NEVER).tolist()
        for number in sorted(untried, key=lambda n: self._candidates[n].combines):
            candidate = self._candidates[number]
            if candidate.stands_alone:
                way = Composition((number,), False)
                hope = Measurement(candidate.hoped_time, candidate.cost, candidate.gain)
                # The second look may build a gradient, which the first spares most models.
                is_wanted = deserves_trial(way, hope) and deserves_trial(
                    way, hope._replace(cost=candidate.confirmed_cost(self._densities))
                )
            else:
                hope = self.measure(Composition(beside, True), candidate)
                might_pay = choice.deserves_trial(hope, table, margin)
                is_wanted = had_updates and (candidate.is_cheap or might_pay)
            if is_wanted:
                self._start(number, now)

    def _start(self, number: int, now: int) -> None:
        team = self._teams[number]
        self._tried_at[number], team.is_on = now, True
        for move in team.build_each(self._chain.builder):
            move.join(self._chain.state, now < schedule.LAST_ARRIVAL)

    def _start_updates(self, now: int) -> None:
        self._chain.block_is_on[self._region.blocks] = True
        self._updates_tried_at = now
        for move in self._updates():
            move.join(self._chain.state, now < schedule.LAST_ARRIVAL)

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
