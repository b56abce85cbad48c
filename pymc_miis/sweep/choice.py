"""Warm-up's choice among the moves of each territory, by what they have done for their cost."""

import itertools

import numpy as np

from pymc_miis import tuning
from pymc_miis.native.structs import Stateful
from pymc_miis.plan.blocks import gradient_for
from pymc_miis.plan.data import Territory
from pymc_miis.structure.transforms import transform_edges
from pymc_miis.sweep.chain import Chain

_NEVER = -1


class Chooser(Stateful):
    def __init__(self, chain: Chain) -> None:
        self._chain, self._plan, self._graph = chain, chain.sampler.plan, chain.sampler.graph
        self._tried_at = np.full(len(self._plan.extras), _NEVER)

    def review(self, now: int, is_last: bool = False) -> bool:
        """Drop and add the moves that are due after `now` sweeps, and say if there were any."""
        flags = self._chain.extra_is_on, self._chain.block_is_on, self._chain.repeats
        before = np.concatenate(flags)
        for territory in self._plan.territories:
            if is_last or now in tuning.CHOICES:
                self._choose(territory, now)
            if not is_last and (now == tuning.SETTLED or now in tuning.TRIALS):
                self._try_more(territory, now)
        return not np.array_equal(before, np.concatenate(flags))

    def _time(self, territory: Territory, extras: list[int], passes: bool) -> float:
        names = [name for number in territory.blocks for name in self._plan.blocks[number].names]
        memory = self._chain.history.memory(extras + [-1] * passes)
        return tuning.slowness(memory, [self._graph.elements([name]) for name in names])

    def _repeats(self, territory: Territory, extras: list[int], passes: bool) -> int:
        cost = sum(self._chain.extras[number].cost() for number in extras)
        return tuning.repeats(self._time(territory, extras, passes), cost)

    def worth(
        self, territory: Territory, extras: list[int], passes: bool, hope: int = _NEVER
    ) -> float:
        """Rate a choice of moves, or that choice with an extra move that has not been tried."""
        chain, plan = self._chain, self._plan
        blocks = [number for number in territory.blocks if plan.blocks[number].passes]
        extras = extras * self._repeats(territory, extras, passes)
        moves = [chain.extras[number] for number in extras]
        moves += [move for number in blocks for move in chain.passes[number]] * passes
        time, cost = self._time(territory, extras, passes), sum(move.cost() for move in moves)
        if hope != _NEVER:
            time, cost = min(time, tuning.HOPED_TIME), cost + plan.extras[hope].cost
        gain = 1.0
        # The controls know nothing of a trajectory's momentum, nor of the order of colours.
        coloured = any(plan.blocks[number].colours.any() for number in blocks)
        if passes and not coloured and territory.trajectory not in (*extras, hope):
            sizes = [plan.blocks[number].n_particles for number in blocks]
            latent = [chain.sampler.layout.score_counts[number] > 0 for number in blocks]
            evenness = np.min(chain.history.weight_ess[blocks] / sizes)
            values = chain.sampler.layout.values
            scales = values[np.isfinite(transform_edges(self._graph, values))]
            spread = chain.history.spread[scales].max(initial=0.0)
            gain = tuning.gain_of_controls(evenness, time, sum(latent), spread)
        return tuning.worth(time, cost, gain)

    def _try_more(self, territory: Territory, now: int) -> None:
        """Switch on the moves that are cheap, or that would pay if they did as well as hoped."""
        chain, plan = self._chain, self._plan
        running = [number for number in territory.extras if chain.extra_is_on[number]]
        if not chain.block_is_on[territory.blocks].any():
            return
        settled = now > tuning.SETTLED
        held = self.worth(territory, running, True) if settled else np.inf
        for number in territory.extras:
            if self._tried_at[number] != _NEVER or number in running:
                continue
            if number == territory.trajectory:
                wanted = settled and self.worth(territory, [], False, number) > held
            else:
                # Calls of PyTensor cost so much that a carried move always adds little to them.
                wanted = plan.extras[number].cost < tuning.CHEAP_MOVE
                wanted |= self._graph.backend == "pytensor"
                wanted |= settled and self.worth(territory, running, True, number) > held
            if wanted:
                self._tried_at[number] = now
                names = self._graph.names_of(plan.extras[number].elements)
                if number != territory.trajectory or gradient_for(self._graph, names):
                    move, chain.extra_is_on[number] = chain.build_extra(number), True
                    move.is_arriving = now < tuning.LAST_ARRIVAL
                    move.start(chain.state, True)
                    move.arrive()

    def _choose(self, territory: Territory, now: int) -> None:
        """Keep the moves that give the most for their cost. One that is dropped stays dropped."""
        chain, required = self._chain, self._plan.required
        running = [number for number in territory.extras if chain.extra_is_on[number]]
        young = now - self._tried_at < tuning.SHORTEST_TRIAL
        free = [x for x in running if x not in required and not young[x]]
        fixed, choices = [number for number in running if number in required], []
        if chain.block_is_on[territory.blocks].any():
            sizes = range(len(free) + 1)
            choices = [([*fixed, *x], True) for n in sizes for x in itertools.combinations(free, n)]
        if territory.trajectory in (*free, *fixed):
            choices.append(([territory.trajectory], False))
        if len(choices) > 1 and chain.history.count >= tuning.FEWEST_TRIES:
            choices.sort(key=lambda choice: -self.worth(territory, *choice))
        extras, passes = choices[0]
        chain.extra_is_on[territory.extras] = np.isin(territory.extras, extras)
        chain.block_is_on[territory.blocks] &= passes
        if chain.history.count >= tuning.FEWEST_TRIES:
            chain.repeats[extras] = self._repeats(territory, extras, passes)
