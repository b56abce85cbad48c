"""A NumPy generator that compiled code draws from too."""

import numpy as np

from pymc_miis.native.arrays import normal_distance_in_place
from pymc_miis.native.calls import call_pointer, inner
from pymc_miis.native.structs import Floats, Ints, Struct


class Random(Struct):
    """A new stream, seeded from `parent`."""

    _pointers: Ints
    unsaved = ("_pointers",)

    def __init__(self, parent: np.random.Generator) -> None:
        bits = np.random.SFC64(parent.integers(2**63, size=4))
        self.generator = np.random.Generator(bits)
        function = bits.ctypes.next_double
        self._pointers = np.append(np.frombuffer(function, np.int64), bits.ctypes.state_address)


@inner
def uniform(random: Random) -> float:
    return call_pointer(random._pointers[0], (random._pointers[1],), 0.0)


@inner
def normal_quantiles(values: Floats, signs: Floats) -> None:
    """Replace probabilities by their standard normal quantiles. `signs` is work space."""
    for n in range(len(values)):
        signs[n] = 1.0 if values[n] >= 0.5 else -1.0
        values[n] = max(min(values[n], 1 - values[n]), 1e-21)
    normal_distance_in_place(values)
    for n in range(len(values)):
        values[n] *= signs[n]


@inner
def fill_normal(random: Random, values: Floats, work: Floats) -> None:
    for n in range(len(values)):
        values[n] = uniform(random)
    normal_quantiles(values, work)


@inner
def categorical(chances: Floats, place: float) -> int:
    """Invert the distribution function at `place`. Rounding never yields a state without chance."""
    chosen, passed = 0, 0.0
    for k in range(len(chances)):
        chosen = k if (chances[k] > 0) & (passed <= place) else chosen
        passed += chances[k]
    return chosen
