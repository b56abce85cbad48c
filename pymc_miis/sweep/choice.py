"""Warm-up's choice among the moves of each territory, by what they have done for their cost."""

import itertools
from typing import NamedTuple

import numpy as np

from pymc_miis.adaptation.choice import (
    CHEAP_MOVE,
    HOPED_TIME,
    field_margin,
    gain_of_controls,
    gain_of_fields,
    hoped_worth_of_passes,
    repeats,
    slowness,
    worth,
)
from pymc_miis.adaptation.costs import gradient_cost, hoped_steps
from pymc_miis.adaptation.schedule import (
    CHOICES,
    FEWEST_TRIES,
    LAST_ARRIVAL,
    SETTLED,
    SHORTEST_TRIAL,
    TRIALS,
)
from pymc_miis.density.gradient import Gradient
from pymc_miis.native.structs import Stateful
from pymc_miis.samplers.base.plans import Region
from pymc_miis.structure.transforms import saturation_limits
from pymc_miis.sweep.blocks import gradient_for
from pymc_miis.sweep.chain import Chain

_NEVER = -1


class Composition(NamedTuple):
    """Moves that together cover a territory: some extra ones, and perhaps its blocks' passes."""

    extras: list[int]
    updates: bool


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
        for region in self._plan.regions:
            wanted = learning and region.fields and not region.suits_passes
            if region.keeps_fields or (wanted and self._gradient(region.fields[0])):
                first += region.fields
                chain.block_is_on[region.blocks] = False
            else:
                first += region.required
                self._tried_at[region.fields] = _NEVER if region.suits_passes else 0
        for number in first:
            chain.build_extra(number)
        chain.extra_is_on[first], self._tried_at[first] = True, 0
        self._passes_tried_at[chain.block_is_on] = 0

    def review(self, now: int, is_last: bool = False) -> bool:
        """Drop and add the moves that are due after `now` sweeps, and say if there were any."""
        flags = self._chain.extra_is_on, self._chain.block_is_on, self._chain.repeats
        before = np.concatenate(flags)
        for region in self._plan.regions:
            if is_last or now in CHOICES:
                self._choose(region, now)
            is_due = not is_last and (now == SETTLED or now in TRIALS)
            if is_due and not self._is_bound(region):
                self._try_more(region, now)
        return not np.array_equal(before, np.concatenate(flags))

    def _is_bound(self, region: Region) -> bool:
        """Say whether the moves that are on do what no rival would, however well that mixes."""
        moves = [self._chain.extras[x] for x in region.extras if self._chain.extra_is_on[x]]
        moves += [move for number in region.blocks for move in self._chain.updates[number]]
        return region.keeps_fields or any(move.proposer.n_modes > 1 for move in moves)

    def _gradient(self, number: int) -> Gradient | None:
        return gradient_for(self._graph, self._graph.names_of(self._plan.extras[number].elements))

    def _gain_of_fields(self, region: Region) -> float:
        moves = [self._plan.extras[number] for number in region.fields]
        n_orbits = sum(move.proposal == "orbit" for move in moves)
        return gain_of_fields(region.suits_passes, (len(moves) - n_orbits) / n_orbits)

    def _time(self, region: Region, composition: Composition) -> float:
        names = [name for number in region.blocks for name in self._plan.blocks[number].names]
        memory = self._chain.history.memory(composition.extras + [-1] * composition.updates)
        return slowness(memory, [self._graph.elements([name]) for name in names])

    def _repeats(self, region: Region, composition: Composition) -> int:
        cost = sum(self._chain.extras[number].cost() for number in composition.extras)
        return repeats(self._time(region, composition), cost)

    def _passes_cost(self, region: Region) -> float:
        return sum(x.cost() for number in region.blocks for x in self._chain.updates[number])

    def worth(self, region: Region, composition: Composition, hope: int = _NEVER) -> float:
        """Rate a line-up, or that with an extra move that has not been tried."""
        chain, plan = self._chain, self._plan
        extras = composition.extras * self._repeats(region, composition)
        time = self._time(region, Composition(extras, composition.updates))
        cost = sum(chain.extras[number].cost() for number in extras)
        cost += self._passes_cost(region) * composition.updates
        if hope != _NEVER:
            time, cost = min(time, HOPED_TIME), cost + plan.extras[hope].cost
        gain = self._gain_of_fields(region) if set(extras) & set(region.fields) else 1.0
        # The controls know nothing of a trajectory's momentum, nor of the order of colours.
        blocks = [number for number in region.blocks if plan.blocks[number].updates]
        coloured = any(plan.blocks[number].colours.any() for number in blocks)
        if composition.updates and not coloured and region.trajectory not in (*extras, hope):
            sizes = [plan.blocks[number].n_particles for number in blocks]
            latent = [chain.sampler.layout.score_counts[number] > 0 for number in blocks]
            evenness = np.min(chain.history.weight_ess[blocks] / sizes)
            values = chain.sampler.layout.values
            scales = values[np.isfinite(saturation_limits(self._graph, values))]
            spread = chain.history.spread[scales].max(initial=0.0)
            gain = gain_of_controls(evenness, time, sum(latent), spread)
        return worth(time, cost, gain)

    def _line_ups(self, region: Region, ripe_at: int) -> list[Composition]:
        """List what can be made of the moves that are on, and were so by sweep `ripe_at`."""
        chain, required = self._chain, region.required
        ripe = [x for x in region.extras if chain.extra_is_on[x] and self._tried_at[x] <= ripe_at]
        found = [Composition(region.fields, False)] * bool(set(ripe) & set(region.fields))
        is_ripe = chain.block_is_on & (self._passes_tried_at <= ripe_at)
        if is_ripe[region.blocks].any():
            free = [x for x in ripe if x not in required and x not in region.fields]
            subsets = (x for n in range(len(free) + 1) for x in itertools.combinations(free, n))
            found += [Composition([*required, *subset], True) for subset in subsets]
        if region.trajectory in ripe:
            found.append(Composition([region.trajectory], False))
        return found

    def _try_more(self, region: Region, now: int) -> None:
        """Switch on the moves that are cheap, or that would pay if they did as well as hoped."""
        chain, plan, settled = self._chain, self._plan, now > SETTLED
        has_passes = bool(chain.block_is_on[region.blocks].any())
        held = [self.worth(region, x) for x in self._line_ups(region, now) if settled]
        has_fields = chain.extra_is_on[region.fields].any()
        best = max(held, default=np.inf) * (field_margin(now) if has_fields else 1)
        if not has_passes and self._passes_might_pay(region, best):
            self._start_passes(region, now)
        if self._fields_might_pay(region, best):
            for number in region.fields:
                self._start(number, now)
        others = [x for x in region.extras if x not in region.fields]
        running = Composition([x for x in others if chain.extra_is_on[x]], True)
        for number in (x for x in others if self._tried_at[x] == _NEVER):
            if number == region.trajectory:
                hoped = self.worth(region, Composition([], False), number) if settled else 0.0
                # The plan's cost is a guess, which spares most models the building of a gradient.
                gradient = self._gradient(number) if hoped > best else None
                steps = hoped_steps(plan.extras[number].elements.size)
                cost = steps * gradient_cost(gradient.cost) if gradient else np.inf
                wanted = worth(HOPED_TIME, cost) > best
            else:
                # Calls of PyTensor cost so much that a carried move always adds little to them.
                wanted = plan.extras[number].cost < CHEAP_MOVE
                wanted |= self._graph.backend == "pytensor"
                wanted |= settled and self.worth(region, running, number) > best
                wanted &= has_passes
            if wanted:
                self._start(number, now)

    def _start(self, number: int, now: int) -> None:
        self._tried_at[number], self._chain.extra_is_on[number] = now, True
        self._chain.build_extra(number).join(self._chain.state, now < LAST_ARRIVAL)

    def _fields_might_pay(self, region: Region, best: float) -> bool:
        if not (self._tried_at[region.fields] == _NEVER).any():
            return False
        cost = sum(self._plan.extras[number].cost for number in region.fields)
        hoped = worth(2 * HOPED_TIME, cost, self._gain_of_fields(region))
        return hoped > best and self._gradient(region.fields[0]) is not None

    def _passes_might_pay(self, region: Region, best: float) -> bool:
        if region.required or (self._passes_tried_at[region.blocks] != _NEVER).any():
            return False
        n_latent = np.count_nonzero(np.take(self._chain.sampler.layout.score_counts, region.blocks))
        return hoped_worth_of_passes(self._passes_cost(region), int(n_latent)) > best

    def _start_passes(self, region: Region, now: int) -> None:
        chain = self._chain
        chain.block_is_on[region.blocks], self._passes_tried_at[region.blocks] = True, now
        for move in (x for number in region.blocks for x in chain.updates[number]):
            move.join(chain.state, now < LAST_ARRIVAL)

    def _choose(self, region: Region, now: int) -> None:
        """Keep the moves that give the most for their cost. One that is dropped stays dropped."""
        chain, is_informed = self._chain, self._chain.history.count >= FEWEST_TRIES
        choices = self._line_ups(region, max(now - SHORTEST_TRIAL, 0))
        if len(choices) > 1 and is_informed:
            choices.sort(key=lambda choice: -self.worth(region, choice))
        extras, updates = choices[0]
        chain.extra_is_on[region.extras] = np.isin(region.extras, extras)
        chain.block_is_on[region.blocks] &= updates
        if is_informed:
            chain.repeats[extras] = self._repeats(region, choices[0])
