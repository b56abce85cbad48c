"""Rate the moves among which warm-up chooses."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import DRAW_COST
from pymc_miis.adaptation.schedule import CHOICES

CHEAP_MOVE = 300_000.0  # a carried move under this is tried without waiting for slow mixing
_SLOWEST_USEFUL = 20.0  # beyond this autocorrelation time, a default run is too short to use
HOPED_TIME = 2.0  # the autocorrelation time that a move is credited with before its trial


def slowness(memory: NDArray, parts: Sequence[NDArray]) -> float:
    """Turn lag-one autocorrelations into the autocorrelation time of the slowest variable.

    Among many elements some always look slow by chance, so the slowest tenth is left out there.
    """
    worst = max(
        memory[x].max() if x.size <= 32 else np.partition(memory[x], -x.size // 10)[-x.size // 10]
        for x in parts
    )
    worst = float(np.clip(worst, 0, 0.9999))
    return (1 + worst) / (1 - worst)


def repeats(time: float, cost: float) -> int:
    """Return how often a draw repeats the further moves, given the time and cost of one round.

    Repeats cost no efficiency, and give a run of the default length enough effective draws.
    """
    return int(max(min(round(time / 3), 3_000_000 // (cost + 1), 8), 1))


def gain_of_controls(
    evenness: float, time: float, n_latent_blocks: int, log_spread: float
) -> float:
    """Guess how much more a sweep of passes is worth than its draws alone.

    `evenness` is the worst weight ESS per particle, and `log_spread` the largest sd of a global
    log scale. Where the global values and the scores of one latent block tell the whole state, and
    no funnel bends the sweep, the controls also undo slow mixing, up to a point.
    """
    most = 2 * min(time, 15) if n_latent_blocks <= 1 and log_spread < 0.3 else 2
    return 1 + most * float(np.clip((evenness - 0.4) / 0.35, 0, 1))


def field_margin(sweep: int) -> float:
    """Return how much better a rival must look. A young field improves, and a trial compiles."""
    return 4.0 if sweep < CHOICES[0] else 2.0


def hoped_worth_of_passes(cost: float, n_latent_blocks: int) -> float:
    """Rate passes that have not run, at what they reach on a hierarchy that suits them."""
    return worth(12.0, cost, gain_of_controls(0.65, 12.0, n_latent_blocks, 0.0))


def worth(time: float, cost: float, gain: float = 1.0) -> float:
    """Rate a choice of moves by its effective draws per second, and by what its controls gain."""
    return gain / (time * max(1, time / _SLOWEST_USEFUL) * (DRAW_COST + cost))
