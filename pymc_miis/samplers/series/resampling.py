"""Systematic resampling of sorted particles, with or without a retained one.

Sorting makes neighbours in the lattice of uniforms neighbours in the state too, which lowers the
variance (Gerber and Chopin, 2015). The conditional form is that of Chopin and Singh (2015): the
retained particle's slot is wherever the comb puts one of its ancestor's offspring.
"""

import numpy as np

from pymc_miis.native.calls import inner
from pymc_miis.native.random import Random, uniform
from pymc_miis.native.structs import Floats, Places, Struct

_SDS = 6.0  # that the bins of the sort span


class Resampler(Struct):
    _random: Random
    _bins: Places
    _starts: Places
    _order: Places
    _ends: Floats
    unsaved = ("_bins", "_starts", "_order", "_ends")

    def __init__(self, most: int, random: Random) -> None:
        self._random, self._ends = random, np.zeros(most)
        self._bins, self._starts, self._order = np.zeros((3, most + 1), np.uint32)


@inner
def _sort(resampler: Resampler, keys: Floats, weights: Floats) -> None:
    """Order the particles by as many bins. The weights add up to one."""
    count, bins, starts = len(keys), resampler._bins, resampler._starts
    mean = square = 0.0
    for n in range(count):
        key = keys[n] if weights[n] > 0 else 0.0
        mean += weights[n] * key
        square += weights[n] * key * key
    factor = count / _SDS / np.sqrt(square - mean * mean)
    for n in range(count):
        place = (keys[n] - mean) * factor + count / 2
        place = place if place > 0 else 0.0
        bins[n] = np.int32(place if place < count - 1 else count - 1)
    for n in range(count + 1):
        starts[n] = 0
    for n in range(count):
        starts[bins[n]] += 1
    passed = 0
    for n in range(count):
        passed, starts[n] = passed + starts[n], passed
    for n in range(count):
        resampler._order[starts[bins[n]]] = n
        starts[bins[n]] += 1


@inner
def resample(
    resampler: Resampler, keys: Floats, weights: Floats, retained: int, ancestors: Places
) -> int:
    """Fill `ancestors`, and return the slot of the retained particle's heir, or -1 for none."""
    _sort(resampler, keys, weights)
    count, order, ends, marks = len(keys), resampler._order, resampler._ends, resampler._starts
    passed, offset, slot = 0.0, uniform(resampler._random), -1
    for rank in range(count):
        weight = weights[order[rank]] * count
        if order[rank] == retained:
            tooth = passed + offset * weight
            slot = min(int(tooth), count - 1)
            offset = tooth - slot
        passed += weight
        ends[rank] = passed
    for n in range(count + 1):
        marks[n] = 0
    for rank in range(1, count):
        # A particle without offspring is overwritten by the next.
        marks[np.uint64(min(int(ends[rank - 1] - offset + 1), count))] = rank
    latest = np.uint32(0)
    for n in range(count):
        latest = max(latest, marks[n])
        ancestors[n] = order[latest]
    if slot >= 0:
        ancestors[slot] = retained
    return slot
