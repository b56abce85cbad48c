"""The one rule by which warm-up tunes a step size: Robbins and Monro's, on the log scale.

After the n-th update, with the surplus s of its acceptance over the target (Andrieu and Thoms,
2008)::

    log(step) += 2 s / (n + 2)**0.6
"""

import math

import numpy as np

from pymc_miis.adaptation.schedule import FADING
from pymc_miis.native.calls import inner
from pymc_miis.native.random import Random, uniform
from pymc_miis.native.structs import Floats, Struct

ACCEPTANCE = 0.8  # of a Hamiltonian path, as for NUTS
_SPREAD = 1.5  # one jittered step in ten is under 0.4 of the tuned one


class StepSizes(Struct):
    """One for each of `count` groups."""

    values: Floats
    _n_updates: Floats
    lowest: float
    highest: float

    def __init__(
        self, first: float, count: int = 1, lowest: float = 1e-8, highest: float = np.inf
    ) -> None:
        self._first, self.lowest, self.highest = first, lowest, highest
        self.values, self._n_updates = np.zeros((2, count))
        self.restart()

    def restart(self) -> None:
        self.values[...] = self._first
        self._n_updates[...] = 0.0

    def fade(self) -> None:
        """Let the steps change faster again, as what they are measured in has been refitted."""
        self._n_updates[...] *= FADING


@inner
def adapt(steps: StepSizes, group: int, surplus: float) -> None:
    steps._n_updates[group] += 1
    rate = 2 / (steps._n_updates[group] + 2) ** 0.6
    value = steps.values[group] * math.exp(rate * surplus)
    steps.values[group] = min(max(value, steps.lowest), steps.highest)


@inner
def jittered(steps: StepSizes, group: int, random: Random) -> float:
    """Draw a step. Some are much shorter than the tuned one, for the corners where that fails."""
    return steps.values[group] * math.exp(-_SPREAD * uniform(random) ** 4)
