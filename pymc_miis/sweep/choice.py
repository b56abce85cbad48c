"""Warm-up's choice among the moves of each region, by what they have done for their cost."""

import itertools
from typing import NamedTuple

import numpy as np

from pymc_miis.adaptation.choice import (
    field_margin,
    gain_of_controls,
    hoped_worth_of_passes,
    repeats,
    slowness,
    worth,
)
from pymc_miis.adaptation.schedule import (
    CHOICES,
    FEWEST_TRIES,
    LAST_ARRIVAL,
    SETTLED,
    SHORTEST_TRIAL,
    TRIALS,
)
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.base.move import Move
from pymc_miis.samplers.base.plans import Candidate, Region
from pymc_miis.structure.transforms import saturation_limits
from pymc_miis.sweep.chain import Chain, Team

_NEVER = -1


class Composition(NamedTuple):
    """Moves that together cover a region: some candidates, and perhaps its blocks' updates."""

    candidates: tuple[int, ...]
    has_updates: bool


class Chooser(Stateful):
    """Runs the trials of one region."""

    def __init__(self, chain: Chain, region: Region, teams: list[Team]) -> None:
        self._chain, self._region, self._teams = chain, region, teams
        self._candidates, self._densities = region.candidates, chain.sampler.densities
        self._tried_at = np.full(len(teams), _NEVER)
        self._updates_tried_at = _NEVER

    def begin(self, learning: bool) -> None:
        """Switch on the first moves: a preferred candidate if it can run, or else the updates."""
        starts = [self._starts_alone(candidate, learning) for candidate in self._candidates]
        if any(starts):
            self._chain.block_is_on[self._region.blocks] = False
        else:
            starts = [candidate.is_required for candidate in self._candidates]
            self._updates_tried_at = 0
        for number, team in enumerate(self._teams):
            if starts[number]:
                team.build(self._chain.builder)
                team.is_on = True
            # A preferred candidate that could not start never will.
            if starts[number] or team.candidate.is_preferred:
                self._tried_at[number] = 0

    def _starts_alone(self, candidate: Candidate, learning: bool) -> bool:
        if candidate.is_binding:
            return True
        is_wanted = learning and candidate.is_preferred
        return is_wanted and candidate.confirmed_cost(self._densities) < np.inf

    def review(self, now: int, is_last: bool = False) -> bool:
        """Drop and add the moves that are due after `now` sweeps, and say if there were any."""
        before = self._settings()
        if is_last or now in CHOICES:
            self._choose(now)
        if not is_last and (now == SETTLED or now in TRIALS) and not self._is_bound():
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

    def _time(self, composition: Composition, n_repeats: int) -> float:
        history, graph = self._chain.history, self._densities.marginal.graph
        stages = [x for number in composition.candidates for x in self._teams[number].jumps]
        stages *= n_repeats
        if composition.has_updates:
            stages.append(history.updates)
        variables = [graph.elements([name]) for name in self._region.names]
        return slowness(history.autocorrelation(stages), variables)

    def _joint_cost(self, composition: Composition) -> float:
        return sum(self._teams[number].cost() for number in composition.candidates)

    def _repeats(self, composition: Composition) -> int:
        return repeats(self._time(composition, 1), self._joint_cost(composition))

    def _updates_cost(self) -> float:
        return sum(move.cost() for move in self._updates())

    def _n_latent_blocks(self) -> int:
        counts = self._chain.sampler.layout.score_counts
        return sum(counts[number] > 0 for number in self._region.blocks)

    def worth(self, composition: Composition, hope: Candidate | None = None) -> float:
        """Rate a composition, or that with a candidate that has not been tried."""
        n_repeats = self._repeats(composition)
        time = self._time(composition, n_repeats)
        cost = n_repeats * self._joint_cost(composition)
        if composition.has_updates:
            cost += self._updates_cost()
        if hope is not None:
            time, cost = min(time, hope.hoped_time), cost + hope.cost
        return worth(time, cost, self._gain(composition, time))

    def _gain(self, composition: Composition, time: float) -> float:
        chain, plan = self._chain, self._chain.sampler.plan
        candidates = [self._candidates[number] for number in composition.candidates]
        blocks = [number for number in self._region.blocks if plan.blocks[number].updates]
        # The controls know nothing of a trajectory's momentum, nor of the order of colours.
        is_coloured = any(plan.blocks[number].colours.any() for number in blocks)
        if not composition.has_updates or is_coloured or any(x.stands_alone for x in candidates):
            return max((candidate.gain for candidate in candidates), default=1.0)
        sizes = [plan.blocks[number].n_particles for number in blocks]
        evenness = np.min(chain.history.weight_ess[blocks] / sizes)
        values = chain.sampler.layout.values
        scales = values[np.isfinite(saturation_limits(self._densities.marginal.graph, values))]
        spread = chain.history.spread[scales].max(initial=0.0)
        return gain_of_controls(evenness, time, self._n_latent_blocks(), spread)

    def _compositions(self, ripe_at: int) -> list[Composition]:
        """List what can be made of the moves that are on, and were so by sweep `ripe_at`."""
        candidates = self._candidates
        ripe = [
            n for n, team in enumerate(self._teams) if team.is_on and self._tried_at[n] <= ripe_at
        ]
        alone = [n for n in ripe if candidates[n].stands_alone]
        found = [Composition((n,), False) for n in alone if not candidates[n].combines]
        if self._has_updates() and self._updates_tried_at <= ripe_at:
            required = [n for n, candidate in enumerate(candidates) if candidate.is_required]
            free = [n for n in ripe if candidates[n].combines and n not in required]
            subsets = (x for n in range(len(free) + 1) for x in itertools.combinations(free, n))
            found += [Composition((*required, *subset), True) for subset in subsets]
        return found + [Composition((n,), False) for n in alone if candidates[n].combines]

    def _try_more(self, now: int) -> None:
        """Switch on the moves that are cheap, or that would pay if they did as well as hoped."""
        candidates, has_updates = self._candidates, self._has_updates()
        held = [self.worth(x) for x in self._compositions(now)] if now > SETTLED else []
        best = max(held, default=np.inf)
        if any(team.is_on and not team.candidate.combines for team in self._teams):
            best *= field_margin(now)
        if self._updates_might_pay(best):
            self._start_updates(now)
        beside = tuple(
            n for n, team in enumerate(self._teams) if team.is_on and team.candidate.combines
        )
        untried = [n for n in range(len(candidates)) if self._tried_at[n] == _NEVER]
        for number in sorted(untried, key=lambda n: candidates[n].combines):
            candidate = candidates[number]
            if candidate.stands_alone:
                is_wanted = self._might_pay_alone(candidate, best)
            else:
                might_pay = bool(held) and self.worth(Composition(beside, True), candidate) > best
                is_wanted = has_updates and (candidate.is_cheap or might_pay)
            if is_wanted:
                self._start(number, now)

    def _might_pay_alone(self, candidate: Candidate, best: float) -> bool:
        def pays(cost: float) -> bool:
            return worth(candidate.hoped_time, cost, candidate.gain) > best

        return pays(candidate.cost) and pays(candidate.confirmed_cost(self._densities))

    def _start(self, number: int, now: int) -> None:
        team = self._teams[number]
        self._tried_at[number], team.is_on = now, True
        for move in team.build_each(self._chain.builder):
            move.join(self._chain.state, now < LAST_ARRIVAL)

    def _updates_might_pay(self, best: float) -> bool:
        if self._updates_tried_at != _NEVER or any(x.is_required for x in self._candidates):
            return False
        return hoped_worth_of_passes(self._updates_cost(), self._n_latent_blocks()) > best

    def _start_updates(self, now: int) -> None:
        self._chain.block_is_on[self._region.blocks] = True
        self._updates_tried_at = now
        for move in self._updates():
            move.join(self._chain.state, now < LAST_ARRIVAL)

    def _choose(self, now: int) -> None:
        """Keep the moves that give the most for their cost. One that is dropped stays dropped."""
        is_informed = self._chain.history.count >= FEWEST_TRIES
        compositions = self._compositions(max(now - SHORTEST_TRIAL, 0))
        chosen = max(compositions, key=self.worth) if is_informed else compositions[0]
        n_repeats = self._repeats(chosen) if is_informed else 1
        self._chain.block_is_on[self._region.blocks] &= chosen.has_updates
        for number, team in enumerate(self._teams):
            team.is_on = number in chosen.candidates
            team.repeats = n_repeats if team.is_on else 1
