"""The conditional importance sampler: one update of many independent groups.

This is steps 1.1 to 1.5 of the paper's Algorithm 6, which is Algorithm 2 for one block. With
y = the current value, m = the conditional density and, from the proposal, eta and q_i::

    xi  ~ eta(. | y)                                  the proposal
    x_k ~ T(y, .)                                     retained, at a slot k
    x_i ~ q(. | x_k, xi) for every other i            points
    w_i = m(x_i) eta(xi | x_i) / q_i(x_i | xi)        log_density + log_correction
    K   ~ w / sum(w)                                  pick
    y'  ~ T(x_K, .)                                   the new state

Arrays have the axes (group, coordinate, particle), or some of them in that order.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.arrays import exp_in_place
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.random import Random, categorical, uniform
from pymc_miis.native.structs import Flags, Floats, Floats2, Floats3, Ints, Places2, Struct


class Cloud(Struct):
    """The particles of one move.

    A proposal fills `points`, `slot` and `log_correction`, which is log eta(xi | x_i) - log
    q_i(x_i | xi) up to a constant per group. A carry fills `log_density`. Then `update` does the
    rest, and leaves each particle without weight as a copy of the retained one.
    """

    state: Floats
    elements: Places2
    limit: Floats2  # beyond this size, a transform rounds to the edge of the support
    random: Random
    points: Floats3
    slot: Ints
    log_correction: Floats2
    log_density: Floats2
    weights: Floats2
    pick: Ints
    moved: Flags
    weight_ess: Floats
    leaving: Floats  # the weight of all but the retained particle
    n_invalid: int
    picks_far: int  # whether to make the biased progressive pick, which needs the retained first
    is_drawn: int  # whether the carry has made the picks itself, for all groups jointly
    on_trouble: Call  # raises, unless the infinities among the particles are harmless

    def __init__(
        self, state: NDArray, elements: NDArray, limit: NDArray, random: Random, count: int
    ) -> None:
        self.state, self.elements, self.limit, self.random = state, elements, limit, random
        self.points, n_groups = np.zeros((*elements.shape, count)), len(elements)
        self.log_correction, self.log_density, self.weights = np.zeros((3, n_groups, count))
        self.slot, self.pick, self.moved, self.weight_ess, self.leaving = np.zeros((5, n_groups))

    @routine
    def update(self) -> int:
        """Weigh, pick, and write the picks to the state."""
        if _relative_log_weights(self) and run(self.on_trouble):
            return 1
        exp_in_place(self.weights)
        _pick(self)
        return 0


@inner
def _relative_log_weights(cloud: Cloud) -> bool:
    """Return whether any particle calls for a closer look."""
    weights, densities, corrections = cloud.weights, cloud.log_density, cloud.log_correction
    cloud.n_invalid, troubled = 0, False
    for group in range(len(weights)):
        highest = -np.inf
        for n in range(weights.shape[1]):
            density, correction = densities[group, n], corrections[group, n]
            log_weight = density + correction
            if not abs(log_weight) < np.inf:
                log_weight, counts = -np.inf, correction != -np.inf
                troubled |= n == cloud.slot[group] or (counts and density > -np.inf)
                for i in range(cloud.points.shape[1]):
                    counts &= abs(cloud.points[group, i, n]) < cloud.limit[group, i]
                cloud.n_invalid += counts and density != density
            weights[group, n] = log_weight
            highest = max(highest, log_weight)
        for n in range(weights.shape[1]):
            weights[group, n] -= highest
    return troubled


@inner
def _pick(cloud: Cloud) -> None:
    points, state, elements = cloud.points, cloud.state, cloud.elements
    n_groups, size, count = points.shape
    for group in range(n_groups):
        weights = cloud.weights[group]
        kept = np.uint64(cloud.slot[group])
        total = 0.0
        for n in range(count):
            total += weights[n]
        place = uniform(cloud.random)
        scale, squares = 1 / total, 0.0
        for n in range(count):
            weights[n] *= scale
            squares += weights[n] * weights[n]
            if weights[n] == 0:
                for i in range(size):
                    points[group, i, n] = points[group, i, kept]
        if cloud.picks_far:
            cloud.pick[group] = _far_pick(weights, cloud.random)
        elif not cloud.is_drawn:
            cloud.pick[group] = categorical(weights, place)
        chosen = np.uint64(cloud.pick[group])
        moved = False
        for i in range(size):
            state[elements[group, i]] = points[group, i, chosen]
            moved |= points[group, i, chosen] != points[group, i, kept]
        cloud.moved[group] = moved
        cloud.weight_ess[group] = 1 / squares
        cloud.leaving[group] = 1 - weights[kept]


@inner
def _far_pick(weights: Floats, random: Random) -> int:
    """Biased progressive sampling (Betancourt, 2017), which keeps the weights' law as well.

    The particles lie as 0 | 1 | 2, 3 | 4 to 7, where each run is the other half of all before it.
    Each run in turn takes the pick by Metropolis's rule on the two halves' weights.
    """
    chosen, before, count = 0, weights[0], 1
    while count < len(weights):
        half, total = weights[count : 2 * count], 0.0
        for n in range(count):
            total += half[n]
        place = uniform(random) * max(before, total)
        if place < total:
            chosen = count + categorical(half, place)
        before += total
        count *= 2
    return chosen
