"""The weighted mean of any function over one block's particles.

Particle n of one group has nothing to do with particle n of another, so a function that mixes
groups is averaged over draws from the product of the groups' weights. An output that reads one
group alone is then corrected to that group's exact weighted mean. The correction has mean zero
for any output, so the result is unbiased even if a dependence goes unnoticed.

Arrays start with the axes (chain, draw).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.calls import compiled

# Evaluates the function with each group at the particle given for it.
AtParticles = Callable[[NDArray], NDArray]


@dataclass
class BlockMean:
    """A quantity's weighted mean in one block, and its value at the picked particles."""

    block: int
    mean: NDArray
    picked: NDArray
    # Whether the particles describe the posterior's quantity, and not an earlier version of it.
    direct: bool
    variance: NDArray | None = None


@compiled
def _systematic(weights: NDArray, shifts: NDArray, count: int) -> NDArray:
    drawn = np.empty((len(weights), count), np.int32)
    for row in range(len(weights)):
        particle, reached = 0, weights[row, 0]
        for place in range(count):
            while reached <= (place + shifts[row]) / count and particle < weights.shape[1] - 1:
                particle += 1
                reached += weights[row, particle]
            drawn[row, place] = particle
    return drawn


def _owners(evaluate: AtParticles, pick: NDArray, active: NDArray, count: int) -> NDArray:
    """Guess the one group that each output reads, or -1, by moving half the groups at a time."""
    rng = np.random.default_rng(0)
    other = (pick + rng.integers(1, count, pick.shape)) % count
    still, moved = evaluate(pick), evaluate(other)
    rank, owner = np.cumsum(active) - 1, np.zeros(still.shape[2], dtype=np.int64)
    for bit in range(int(rank[-1]).bit_length()):
        found = evaluate(np.where(rank >> bit & 1, other, pick))
        follows, stays = (found == moved).all(axis=(0, 1)), (found == still).all(axis=(0, 1))
        owner = np.where((owner >= 0) & (follows | stays), owner | (~stays << bit), -1)
    owner[owner > rank[-1]] = -1
    return np.where(owner >= 0, np.flatnonzero(active)[owner], -1)


def _colour_mean(
    evaluate: AtParticles, weights: NDArray, pick: NDArray, active: NDArray
) -> NDArray:
    count = weights.shape[3]
    owner = _owners(evaluate, pick, active, count)
    total = np.zeros((*pick.shape[:2], len(owner)))
    if active.sum() > 1:
        rng, repeats = np.random.default_rng(1), 1 if (owner >= 0).all() else max(2 * count, 32)
        drawn = _systematic(weights.reshape(-1, count), rng.random(pick.size), repeats)
        drawn = rng.permuted(drawn, axis=1, out=drawn).reshape(*pick.shape, repeats)
        for repeat in range(repeats):
            total += evaluate(drawn[..., repeat]) / repeats
    for particle in range(count if (owner >= 0).any() else 0):
        share = weights[..., particle]
        if active.sum() > 1:
            share = share - (drawn == particle).mean(axis=3)
        total += share[..., owner] * (owner >= 0) * evaluate(np.full(pick.shape, particle))
    return total


def block_mean(
    evaluate: AtParticles, weights: NDArray, pick: NDArray, slot: NDArray, colours: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the weighted mean and the picked value, averaged over the colours that matter."""
    means = picks = counts = 0.0
    for colour in np.unique(colours):
        active = colours == colour
        # Earlier colours had been updated when this one was, and later ones had not.
        others = np.where(colours < colour, pick, slot)

        def within(index: NDArray, active: NDArray = active, others: NDArray = others) -> NDArray:
            return evaluate(np.where(active, index, others))

        mean, picked = _colour_mean(within, weights, pick, active), within(pick)
        matters = np.maximum(varies(mean, picked), 1e-100)
        means, picks, counts = means + matters * mean, picks + matters * picked, counts + matters
    return np.asarray(means / counts), np.asarray(picks / counts)


def marginal_mean(evaluate: AtParticles, weights: NDArray, pick: NDArray) -> NDArray:
    """Return the weighted mean where the groups were drawn jointly, and have marginal weights.

    Only an output that reads one group gains. What is added to any output has mean zero.
    """
    count, total = weights.shape[3], evaluate(pick)
    owner = _owners(evaluate, pick, np.ones(pick.shape[2], bool), count)
    for particle in range(count if (owner >= 0).any() else 0):
        share = (weights[..., particle] - (pick == particle))[..., owner] * (owner >= 0)
        total = total + np.where(share, share * evaluate(np.full(pick.shape, particle)), 0.0)
    return total


def joint_mean(evaluate: AtParticles, weights: NDArray) -> NDArray:
    """Return the weighted mean where one move served all groups, so that they share a particle."""
    shared, shape = weights[:, :, :1], weights.shape[:3]
    used = np.flatnonzero(shared.any(axis=(0, 1, 2)))
    return np.sum([shared[..., n] * evaluate(np.full(shape, n)) for n in used], axis=0)


def varies(mean: NDArray, picked: NDArray, axes: tuple[int, int] = (0, 1)) -> NDArray:
    """Flag the quantities that differ among particles by more than rounding."""
    with np.errstate(invalid="ignore"):
        return ~(np.abs(mean - picked).max(axis=axes) <= 1e-13 * np.abs(picked).max(axis=axes))
