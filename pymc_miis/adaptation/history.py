"""What warm-up has seen of the state: its mean and spread."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats, Struct


class History(Struct):
    """Running moments by Welford's recursion, in which earlier windows fade."""

    _state: Floats
    mean: Floats
    _squares: Floats
    count: float

    def __init__(self, state: NDArray) -> None:
        self._state = state
        self.mean, self._squares = np.zeros((2, len(state)))

    @routine
    def add(self) -> int:
        state, mean, squares = self._state, self.mean, self._squares
        self.count += 1
        share = 1 / self.count
        for i in range(len(state)):
            deviation = state[i] - mean[i]
            mean[i] += share * deviation
            squares[i] += deviation * (state[i] - mean[i])
        return 0

    def fade(self, factor: float) -> None:
        self.count *= factor
        # A far start may have left an overflow.
        self._squares[...] = np.nan_to_num(self._squares, posinf=0.0) * factor

    @property
    def spread(self) -> NDArray:
        return np.sqrt(self._squares / max(self.count, 1))

    def centre_and_spread(self, is_integer: NDArray) -> tuple[NDArray, NDArray]:
        if self.count < 3:
            return self._state.copy(), np.full(len(self.mean), 0.1)
        spread = self.spread
        return np.where(is_integer, self._state, self.mean), np.where(spread > 0, spread, 0.1)
