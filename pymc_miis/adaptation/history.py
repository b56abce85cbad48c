"""What warm-up has seen of the state: its mean and spread, and how far each stage moves it."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native import batched
from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats, Struct


class Jumps(Struct):
    """Adds up the squared changes of the state since the stage before."""

    _state: Floats
    _last: Floats
    squares: Floats
    count: float

    def __init__(self, state: NDArray, last: NDArray) -> None:
        self._state, self._last, self.squares = state, last, np.zeros(len(state))

    @routine
    def add(self) -> int:
        state, last, squares = self._state, self._last, self.squares
        for i in range(len(state)):
            squares[i] += (state[i] - last[i]) ** 2
        batched.copy(last, state)
        self.count += 1
        return 0


class History(Struct):
    """The stages are each extra move, and last the blocks' passes."""

    _state: Floats
    mean: Floats
    _squares: Floats
    count: float
    _last_weight_ess: Floats
    weight_ess: Floats  # each block's mean

    def __init__(self, state: NDArray, n_stages: int, weight_ess: NDArray) -> None:
        self._last_weight_ess, self.weight_ess = weight_ess, np.zeros(len(weight_ess))
        self._state, (self.mean, self._squares, last) = state, np.zeros((3, len(state)))
        self.before = Jumps(state, last)  # by other steps, or by warm-up's own jumps
        self.stages = [Jumps(state, last) for _ in range(n_stages)]

    @routine
    def add(self) -> int:
        state, mean, squares = self._state, self.mean, self._squares
        self.count += 1
        share = 1 / self.count
        for i in range(len(state)):
            deviation = state[i] - mean[i]
            mean[i] += share * deviation
            squares[i] += deviation * (state[i] - mean[i])
        for block in range(len(self.weight_ess)):
            self.weight_ess[block] += share * (
                self._last_weight_ess[block] - self.weight_ess[block]
            )
        return 0

    def fade(self, factor: float) -> None:
        self.count *= factor
        # A far start may have left an overflow.
        self._squares[...] = np.nan_to_num(self._squares, posinf=0.0) * factor
        for stage in self.stages:
            stage.count *= factor
            stage.squares[...] = np.nan_to_num(stage.squares, posinf=0.0) * factor

    @property
    def spread(self) -> NDArray:
        return np.sqrt(self._squares / max(self.count, 1))

    def memory(self, stages: list[int]) -> NDArray:
        """Return each element's lag-one autocorrelation, if only these stages were to run."""
        variance, memory = self.spread**2 + 1e-300, np.ones(len(self.mean))
        for stage in (self.stages[number] for number in stages):
            memory *= np.fmax(1 - stage.squares / max(stage.count, 1) / (2 * variance), 0)
        return memory

    def centre_and_spread(self, whole: NDArray) -> tuple[NDArray, NDArray]:
        if self.count < 3:
            return self._state.copy(), np.full(len(self.mean), 0.1)
        spread = self.spread
        return np.where(whole, self._state, self.mean), np.where(spread > 0, spread, 0.1)
