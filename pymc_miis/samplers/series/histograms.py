"""The part of a real element's proposal that knows its modes: a histogram for each stage.

Its bins have equal chances, and warm-up moves their knots as VEGAS does (Lepage, 1978). They come
to follow the root of the filtering density, so that a minor mode, which the future may yet favour,
keeps some particles.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.schedule import FADING
from pymc_miis.native.calls import inner
from pymc_miis.native.structs import Floats, Floats2, Places, Struct

N_BINS = 32
_EMPTY_SHARE = 0.01 / N_BINS  # of the weight, for a bin that has had none
_TRIMMED = 0.002


class Histograms(Struct):
    """A row for each stage. Bins count from one, and the two outside them come first and last."""

    knots: Floats2
    _masses: Floats2
    _excesses: Floats2  # the weighted distances of the particles below and above the knots
    _bins: Places
    unsaved = ("_bins",)

    def __init__(self, length: int, most_particles: int) -> None:
        self.knots, self._masses = np.zeros((length, N_BINS + 1)), np.zeros((length, N_BINS + 2))
        self._excesses, self._bins = np.zeros((length, 2)), np.zeros(most_particles)

    def start(self, centres: NDArray, spreads: NDArray) -> None:
        self.knots[...] = centres[:, None] + spreads[:, None] * np.linspace(-2, 2, N_BINS + 1)

    def refit(self) -> None:
        for stage in np.flatnonzero(self._masses.any(axis=1)):
            knots, masses = self.knots[stage], self._masses[stage]
            reach = 2 * self._excesses[stage] / np.maximum(masses[[0, -1]], 1e-300)
            edges = np.concatenate([knots[:1] - reach[0], knots, knots[-1:] + reach[1]])
            shares = masses / masses.sum()
            shares[1:-1] += _EMPTY_SHARE
            totals = np.append(0, np.cumsum(np.sqrt(shares * np.diff(edges))))
            moved = np.interp(
                np.linspace(_TRIMMED, 1 - _TRIMMED, N_BINS + 1) * totals[-1], totals, edges
            )
            if np.all(np.diff(moved) > 0):
                below = np.interp(moved, edges, np.append(0, np.cumsum(masses)))
                masses[1:-1], masses[[0, -1]] = FADING * np.diff(below), 0.0
                self.knots[stage], self._excesses[stage] = moved, 0.0


@inner
def quantile(knots: Floats, place: float) -> float:
    number = min(int(place * N_BINS), N_BINS - 1)
    return knots[number] + (place * N_BINS - number) * (knots[number + 1] - knots[number])


@inner
def _bin_of(knots: Floats, x: float) -> int:
    low, length = 0, N_BINS
    while length > 1:
        length >>= 1
        low += length if knots[np.uint64(low + length)] <= x else 0
    return 0 if not x >= knots[0] else N_BINS + 1 if x > knots[N_BINS] else low + 1


@inner
def level_and_density(knots: Floats, x: float) -> tuple[float, float]:
    number = _bin_of(knots, x)
    if not 1 <= number <= N_BINS:
        return 0.0, 0.0
    width = knots[number] - knots[number - 1]
    return (number - 1 + (x - knots[number - 1]) / width) / N_BINS, 1 / (N_BINS * width)


@inner
def fill_densities(
    histograms: Histograms, stage: int, values: Floats, share: float, out: Floats
) -> None:
    knots = histograms.knots[stage]
    for n in range(len(values)):
        number = histograms._bins[n] = _bin_of(knots, values[n])
        inside = np.uint64(min(max(number, 1), N_BINS))
        out[n] = (
            (number == inside) * share / (N_BINS * (knots[inside] - knots[inside - np.uint64(1)]))
        )


@inner
def observe(histograms: Histograms, stage: int, values: Floats, weights: Floats) -> None:
    """The values are those of the last `fill_densities`."""
    knots, excesses = histograms.knots[stage], histograms._excesses[stage]
    for n in range(len(values)):
        if weights[n] > 0:
            histograms._masses[stage, histograms._bins[n]] += weights[n]
            excesses[0] += weights[n] * max(knots[0] - values[n], 0.0)
            excesses[1] += weights[n] * max(values[n] - knots[N_BINS], 0.0)
