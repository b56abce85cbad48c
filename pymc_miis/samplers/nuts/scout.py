"""Look for a second mode in any dimension, with a short chain from the far side of the start.

Chains that start apart may still all climb to one mode, and R-hat then sees nothing. A scout that
settles elsewhere is what one more chain would have shown.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.initialisation import climbing_rise

# Updates after which it is judged. It goes on only while it seems to have found something.
JUDGEMENTS = (24, 48, 96, 192)
_APART = 4.0  # in sums of the two sds
_SHARES = np.linspace(0, 1, 9)[1:-1]  # of the way between two draws


class Finding(enum.Enum):
    NOTHING = enum.auto()
    OTHER_MODE = enum.auto()
    HEAVIER_MODE = enum.auto()


class Stretch(NamedTuple):
    """Some draws of a chain, by row."""

    positions: NDArray
    log_densities: NDArray
    gradients: NDArray

    @property
    def log_mass(self) -> float:
        """That of the region around them, up to a constant.

        The root mean square of a gradient is the inverse of a conditional sd. Without that volume,
        the neck of a funnel would beat its mouth.
        """
        log_volume = -np.log((self.gradients**2).mean(axis=0)).sum() / 2
        return float(self.log_densities.mean() + log_volume)


def are_apart(first: NDArray, second: NDArray) -> bool:
    """Say whether two sets of positions are far apart in some element."""
    gaps = np.abs(first.mean(axis=0) - second.mean(axis=0))
    return bool(np.any(gaps > _APART * (first.std(axis=0) + second.std(axis=0))))


def judge(chain: Stretch, scout: Stretch, log_density: Callable[[NDArray], float]) -> Finding:
    """Say what a scout has found that the chain has not."""
    noise = climbing_rise(chain.positions.shape[1])
    count = min(len(chain.positions), len(scout.positions))
    # A volume is biased by the number of its draws, so both get as many.
    own, found = (Stretch(*(x[:count] for x in y)).log_mass for y in (chain, scout))
    if not (found > own - noise and are_apart(chain.positions, scout.positions)):
        return Finding.NOTHING
    if found > own + noise:
        return Finding.HEAVIER_MODE
    start, end = chain.positions[0], scout.positions[0]
    lowest = np.min([log_density(start + share * (end - start)) for share in _SHARES])
    has_valley = not lowest > min(chain.log_densities[0], scout.log_densities[0]) - noise
    return Finding.OTHER_MODE if has_valley else Finding.NOTHING
