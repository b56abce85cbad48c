"""What warm-up has seen of the state: its mean and spread, and how far each move changes it."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native import batched
from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats, Struct


class Jumps(Struct):
    """The squared jumping distance of one stage of the sweep, by element.

    All stages share `last`, which is the state as the stage before left it.
    """

    _state: Floats
    _last: Floats
    squares: Floats
    count: float

    def __init__(self, state: NDArray, last: NDArray) -> None:
        self._state, self._last = state, last
        self.squares = np.zeros(len(state))

    @routine
    def add(self) -> int:
        state, last, squares = self._state, self._last, self.squares
        for i in range(len(state)):
            squares[i] += (state[i] - last[i]) ** 2
        batched.copy(last, state)
        self.count += 1
        return 0


class History(Struct):
    """Running moments by Welford's recursion, in which earlier windows fade.

    Attributes
    ----------
    before, updates
        The jumps by other steps or by warm-up itself, and those by the blocks' own updates.
    """

    _state: Floats
    mean: Floats
    _squares: Floats
    count: float

    def __init__(self, state: NDArray) -> None:
        self._state = state
        self.mean, self._squares, self._last = np.zeros((3, len(state)))
        self._stages: list[Jumps] = []
        self.before = Jumps(state, self._last)
        self.updates = self.new_stage()

    def new_stage(self) -> Jumps:
        self._stages.append(Jumps(self._state, self._last))
        return self._stages[-1]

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
        for stage in self._stages:
            stage.count *= factor
            stage.squares[...] = np.nan_to_num(stage.squares, posinf=0.0) * factor

    @property
    def spread(self) -> NDArray:
        return np.sqrt(self._squares / max(self.count, 1))

    def autocorrelation(self, stages: Iterable[Jumps]) -> NDArray:
        """Return each element's lag-one autocorrelation, if only these stages were to run."""
        variance = self.spread**2 + 1e-300
        product = np.ones(len(self.mean))
        for stage in stages:
            mean_square = stage.squares / max(stage.count, 1)
            product *= np.fmax(1 - mean_square / (2 * variance), 0)
        return product

    def centre_and_spread(self, is_integer: NDArray) -> tuple[NDArray, NDArray]:
        if self.count < 3:
            return self._state.copy(), np.full(len(self.mean), 0.1)
        spread = self.spread
        return np.where(is_integer, self._state, self.mean), np.where(spread > 0, spread, 0.1)
