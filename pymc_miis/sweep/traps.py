"""Tell discrete values that are certain from those that are trapped.

Both stay put, with tiny odds of leaving given the other unknowns. So at the end of warm-up a few
such groups are forced into their best other state, and the unknowns that resist this most are
let go. Laplace's approximation then says how much mass the other state has.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logsumexp

from pymc_miis.adaptation.newton import find_mode
from pymc_miis.samplers.base.move import Move
from pymc_miis.structure.groups import neighbours
from pymc_miis.structure.transforms import integer_elements, saturation_limits
from pymc_miis.sweep.chain import Chain

STILL_ODDS = 0.02  # a group with smaller odds of leaving may be trapped
MOST_SUSPECTS = 5  # from the stillest to the least still; a trap seldom holds one element alone
MOST_FREED, MOST_TRIED = 10, 256  # a search over more unknowns would cost more than warm-up
LEAST_RELIEF = 10.0  # conditional odds wander by a smaller factor on their own


class _Alternatives:
    """The other states of an update's groups: all that it enumerates, or the next counts."""

    def __init__(self, move: Move, fixed: NDArray | None, state: NDArray) -> None:
        self.target, self.elements = move.view.target, move.cloud.elements
        own = state[self.elements][..., None]
        self._states = own + np.array([-1.0, 1.0]) if fixed is None else fixed
        self._is_other = (self._states != own).any(axis=1)
        odds = self.log_odds(state)
        self.best_odds = odds.max(axis=1)
        self.best = self._states[np.arange(len(own)), :, odds.argmax(axis=1)]

    def log_odds(self, state: NDArray, states: NDArray | None = None) -> NDArray:
        others = self._states if states is None else states[..., None]
        values = self.target.density(state, np.dstack([state[self.elements], others]))
        odds = values[:, 1:] - values[:, :1]
        return np.where((odds < np.inf) & (states is not None or self._is_other), odds, -np.inf)


class TrapSearch:
    def __init__(self, chain: Chain, spread: NDArray) -> None:
        self._chain, self._state, self._spread = chain, chain.state, spread
        self._graph, self._is_integer = chain.sampler.graph, integer_elements(chain.sampler.graph)
        self._updates = {
            number: [
                _Alternatives(move, plan.states, chain.state)
                for move, plan in zip(chain.updates[number], block.updates, strict=True)
            ]
            for number, block in enumerate(chain.sampler.plan.blocks)
            if block.has_traps
        }

    def worst(self, number: int) -> tuple[int, float]:
        """Return the group of a block whose other state has the most mass, and that probability."""
        updates = self._updates[number]
        groups = [(one, group) for one in updates for group in range(len(one.best))]
        odds = np.concatenate([one.best_odds for one in updates])
        still = np.flatnonzero(np.isfinite(odds) & (odds < np.log(STILL_ODDS)))
        if not still.size:
            return 0, 0.0
        still = still[np.argsort(odds[still])]
        suspects = still[np.unique(np.linspace(0, still.size - 1, MOST_SUSPECTS).astype(int))]
        freed = np.array([odds[x] + self._relief(*groups[x]) for x in suspects])
        # What the conditional odds show already, the estimates allow for.
        freed = np.where(freed > odds[suspects] + np.log(LEAST_RELIEF), freed, -np.inf)
        if (
            self._is_integer[self._chain.sampler.plan.blocks[number].neighbours].any()
            and still.size > 1
        ):
            freed[0] = np.fmax(freed[0], self._odds_together(updates))
        return int(suspects[freed.argmax()]), float(expit(freed.max()))

    def _odds_together(self, updates: list[_Alternatives]) -> float:
        """Return the log odds of all the still groups in their other states at once."""
        state, total = self._state.copy(), 0.0
        for one in updates:
            still = np.isfinite(one.best_odds) & (one.best_odds < np.log(STILL_ODDS))
            total += one.log_odds(state, one.best)[still].sum()
            state[one.elements[still]] = one.best[still]
        return total

    def _relief(self, one: _Alternatives, group: int) -> float:
        """Return what the other state's log odds gain when the unknowns around it may adapt."""
        forced = self._state.copy()
        forced[one.elements[group]] = one.best[group]
        near, relief = neighbours(self._graph, one.elements[group]), 0.0
        for other in (x for updates in self._updates.values() for x in updates if x is not one):
            if (touched := np.isin(other.elements, near).any(axis=1)).any():
                sums = [
                    logsumexp(other.log_odds(x)[touched], axis=1) for x in (forced, self._state)
                ]
                relief = max(relief, np.subtract(*np.logaddexp(0, sums)).sum())
        if (free := self._most_resisting(one, group, near[~self._is_integer[near]])[None]).size:
            density = self._chain.sampler.densities.target(free).density
            bounded, root = (
                np.isfinite(saturation_limits(self._graph, free)),
                np.diag(1 / self._spread[free[0]]),
            )
            masses = [
                find_mode(functools.partial(density, x), x[free], bounded, root[None]).log_mass[0]
                for x in (forced, self._state)
            ]
            relief += masses[0] - masses[1]
        return relief

    def _most_resisting(self, one: _Alternatives, group: int, near: NDArray) -> NDArray:
        if near.size <= MOST_FREED:
            return near
        near = self._chain.random.generator.permutation(near)[:MOST_TRIED]
        changes = []
        for element in near:
            moved = self._state.copy()
            moved[element] += self._spread[element]
            changes.append(abs(one.log_odds(moved, one.best)[group, 0] - one.best_odds[group]))
        return np.sort(near[np.argsort(changes)[-MOST_FREED:]])
