"""A call that is made in only some sweeps."""

from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.random import Random, uniform
from pymc_miis.native.structs import Struct


class Chance(Struct):
    """Makes a call with the probability `value`. That never reads the state, so it is valid."""

    value: float
    _random: Random
    _call: Call
    unsaved = ("_call",)

    def __init__(self, random: Random) -> None:
        self.value, self._random = 1.0, random

    def of(self, call: Call) -> Call:
        self._call = call
        return self._perhaps

    @routine
    def _perhaps(self) -> int:
        return run(self._call) if uniform(self._random) < self.value else 0
