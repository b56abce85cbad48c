"""Warm-up's choice among the moves of each territory, by what they have done for their cost."""

import itertools
from typing import NamedTuple

import numpy as np

from pymc_miis import tuning
from pymc_miis.density.gradient import Gradient
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.base.plans import Territory
from pymc_miis.structure.transforms import transform_edges
from pymc_miis.sweep.blocks import gradient_for
from pymc_miis.sweep.chain import Chain

_NEVER = -1


class LineUp(NamedTuple):
    """Moves that together cover a territory: some extra ones, and perhaps its blocks' passes."""

    extras: list[int]
    passes: bool


class Chooser(Stateful):
    def __init__(self, chain: Chain) -> None:
        self._chain, self._plan, self._graph = (
            chain,
            chain.sampler.plan,
            chain.sampler.densities.marginal.graph,
        )
        self._tried_at = np.full(len(self._plan.extras), _NEVER)
        self._passes_tried_at = np.full(len(self._plan.blocks), _NEVER)

    def begin(self, learning: bool) -> None:
        """Switch on the first moves: the fields if warm-up can fit them, or else the passes."""
        chain, first = self._chain, list(self._plan.required)
        for territory in self._plan.territories:
            wanted = learning and territory.fields and not territory.suits_passes
            if territory.keeps_fields or (wanted and self._gradient(territory.fields[0])):
                first += territory.fields
                chain.block_is_on[territory.blocks] = False
            else:
                first += territory.required
                self._tried_at[territory.fields] = _NEVER if territory.suits_passes else 0
        for number in first:
            chain.build_extra(number)
        chain.extra_is_on[first], self._tried_at[first] = True, 0
        self._passes_tried_at[chain.block_is_on] = 0

    def review(self, now: int, is_last: bool = False) -> bool:
        """Drop and add the moves that are due after `now` sweeps, and say if there were any."""
        flags = self._chain.extra_is_on, self._chain.block_is_on, self._chain.repeats
        before = np.concatenate(flags)
        for territory in self._plan.territories:
            if is_last or now in tuning.CHOICES:
                self._choose(territory, now)
            is_due = not is_last and (now == tuning.SETTLED or now in tuning.TRIALS)
            if is_due and not self._is_bound(territory):
                self._try_more(territory, now)
        return not np.array_equal(before, np.concatenate(flags))

    def _is_bound(self, territory: Territory) -> bool:
        """Say whether the moves that are on do what no rival would, however well that mixes."""
        moves = [self._chain.extras[x] for x in territory.extras if self._chain.extra_is_on[x]]
        moves += [move for number in territory.blocks for move in self._chain.passes[number]]
        return territory.keeps_fields or any(move.proposer.n_modes > 1 for move in moves)

    def _gradient(self, number: int) -> Gradient | None:
        return gradient_for(self._graph, self._graph.names_of(self._plan.extras[number].elements))

    def _gain_of_fields(self, territory: Territory) -> float:
        moves = [self._plan.extras[number] for number in territory.fields]
        n_orbits = sum(move.proposal == "orbit" for move in moves)
        return tuning.gain_of_fields(territory.suits_passes, (len(moves) - n_orbits) / n_orbits)

    def _time(self, territory: Territory, line_up: LineUp) -> float:
        names = [name for number in territory.blocks for name in self._plan.blocks[number].names]
        memory = self._chain.history.memory(line_up.extras + [-1] * line_up.passes)
        return tuning.slowness(memory, [self._graph.elements([name]) for name in names])

    def _repeats(self, territory: Territory, line_up: LineUp) -> int:
        cost = sum(self._chain.extras[number].cost() for number in line_up.extras)
        return tuning.repeats(self._time(territory, line_up), cost)

    def _passes_cost(self, territory: Territory) -> float:
        return sum(x.cost() for number in territory.blocks for x in self._chain.passes[number])

    def worth(self, territory: Territory, line_up: LineUp, hope: int = _NEVER) -> float:
        """Rate a line-up, or that with an extra move that has not been tried."""
        chain, plan = self._chain, self._plan
        extras = line_up.extras * self._repeats(territory, line_up)
        time = self._time(territory, LineUp(extras, line_up.passes))
        cost = sum(chain.extras[number].cost() for number in extras)
        cost += self._passes_cost(territory) * line_up.passes
        if hope != _NEVER:
            time, cost = min(time, tuning.HOPED_TIME), cost + plan.extras[hope].cost
        gain = self._gain_of_fields(territory) if set(extras) & set(territory.fields) else 1.0
        # The controls know nothing of a trajectory's momentum, nor of the order of colours.
        blocks = [number for number in territory.blocks if plan.blocks[number].passes]
        coloured = any(plan.blocks[number].colours.any() for number in blocks)
        if line_up.passes and not coloured and territory.trajectory not in (*extras, hope):
            sizes = [plan.blocks[number].n_particles for number in blocks]
            latent = [chain.sampler.layout.score_counts[number] > 0 for number in blocks]
            evenness = np.min(chain.history.weight_ess[blocks] / sizes)
            values = chain.sampler.layout.values
            scales = values[np.isfinite(transform_edges(self._graph, values))]
            spread = chain.history.spread[scales].max(initial=0.0)
            gain = tuning.gain_of_controls(evenness, time, sum(latent), spread)
        return tuning.worth(time, cost, gain)

    def _line_ups(self, territory: Territory, ripe_at: int) -> list[LineUp]:
        """List what can be made of the moves that are on, and were so by sweep `ripe_at`."""
        chain, required = self._chain, territory.required
        ripe = [
            x for x in territory.extras if chain.extra_is_on[x] and self._tried_at[x] <= ripe_at
        ]
        found = [LineUp(territory.fields, False)] * bool(set(ripe) & set(territory.fields))
        is_ripe = chain.block_is_on & (self._passes_tried_at <= ripe_at)
        if is_ripe[territory.blocks].any():
            free = [x for x in ripe if x not in required and x not in territory.fields]
            subsets = (x for n in range(len(free) + 1) for x in itertools.combinations(free, n))
            found += [LineUp([*required, *subset], True) for subset in subsets]
        if territory.trajectory in ripe:
            found.append(LineUp([territory.trajectory], False))
        return found

    def _try_more(self, territory: Territory, now: int) -> None:
        """Switch on the moves that are cheap, or that would pay if they did as well as hoped."""
        chain, plan, settled = self._chain, self._plan, now > tuning.SETTLED
        has_passes = bool(chain.block_is_on[territory.blocks].any())
        held = [self.worth(territory, x) for x in self._line_ups(territory, now) if settled]
        has_fields = chain.extra_is_on[territory.fields].any()
        best = max(held, default=np.inf) * (tuning.field_margin(now) if has_fields else 1)
        if not has_passes and self._passes_might_pay(territory, best):
            self._start_passes(territory, now)
        if self._fields_might_pay(territory, best):
            for number in territory.fields:
                self._start(number, now)
        others = [x for x in territory.extras if x not in territory.fields]
        running = LineUp([x for x in others if chain.extra_is_on[x]], True)
        for number in (x for x in others if self._tried_at[x] == _NEVER):
            if number == territory.trajectory:
                hoped = self.worth(territory, LineUp([], False), number) if settled else 0.0
                # The plan's cost is a guess, which spares most models the building of a gradient.
                gradient = self._gradient(number) if hoped > best else None
                steps = tuning.hoped_steps(plan.extras[number].elements.size)
                cost = steps * tuning.gradient_cost(gradient.cost) if gradient else np.inf
                wanted = tuning.worth(tuning.HOPED_TIME, cost) > best
            else:
                # Calls of PyTensor cost so much that a carried move always adds little to them.
                wanted = plan.extras[number].cost < tuning.CHEAP_MOVE
                wanted |= self._graph.backend == "pytensor"
                wanted |= settled and self.worth(territory, running, number) > best
                wanted &= has_passes
            if wanted:
                self._start(number, now)

    def _start(self, number: int, now: int) -> None:
        self._tried_at[number], self._chain.extra_is_on[number] = now, True
        self._chain.build_extra(number).join(self._chain.state, now < tuning.LAST_ARRIVAL)

    def _fields_might_pay(self, territory: Territory, best: float) -> bool:
        if not (self._tried_at[territory.fields] == _NEVER).any():
            return False
        cost = sum(self._plan.extras[number].cost for number in territory.fields)
        hoped = tuning.worth(2 * tuning.HOPED_TIME, cost, self._gain_of_fields(territory))
        return hoped > best and self._gradient(territory.fields[0]) is not None

    def _passes_might_pay(self, territory: Territory, best: float) -> bool:
        if territory.required or (self._passes_tried_at[territory.blocks] != _NEVER).any():
            return False
        n_latent = np.count_nonzero(
            np.take(self._chain.sampler.layout.score_counts, territory.blocks)
        )
        return tuning.hoped_worth_of_passes(self._passes_cost(territory), int(n_latent)) > best

    def _start_passes(self, territory: Territory, now: int) -> None:
        chain = self._chain
        chain.block_is_on[territory.blocks], self._passes_tried_at[territory.blocks] = True, now
        for move in (x for number in territory.blocks for x in chain.passes[number]):
            move.join(chain.state, now < tuning.LAST_ARRIVAL)

    def _choose(self, territory: Territory, now: int) -> None:
        """Keep the moves that give the most for their cost. One that is dropped stays dropped."""
        chain, is_informed = self._chain, self._chain.history.count >= tuning.FEWEST_TRIES
        choices = self._line_ups(territory, max(now - tuning.SHORTEST_TRIAL, 0))
        if len(choices) > 1 and is_informed:
            choices.sort(key=lambda choice: -self.worth(territory, choice))
        extras, passes = choices[0]
        chain.extra_is_on[territory.extras] = np.isin(territory.extras, extras)
        chain.block_is_on[territory.blocks] &= passes
        if is_informed:
            chain.repeats[extras] = self._repeats(territory, choices[0])
