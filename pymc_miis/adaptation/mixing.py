"""Measure how fast each of several rival moves mixes, from one chain in which they all run.

The chain as a whole shows the posterior's spread. A move's expected squared jumping distance over
twice the variance is one less its lag-one autocorrelation (Pasarica and Gelman, 2010). That is
taken for each element, and along the principal components, where a slow drift that many elements
share shows best. Each is then read as an AR(1) series.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats, Floats2, Places, Struct

_MOST_WATCHED, _ROUNDS_KEPT, _MOST_COMPONENTS = 96, 128, 8
_LEAST_JUMP = 1e-4  # no warm-up can tell a slower move from one that stands still


def watched_elements(variables: Sequence[NDArray]) -> NDArray:
    """Choose evenly spaced elements. Small variables get all of theirs, and the rest share."""
    chosen, room = [], max(_MOST_WATCHED, len(variables))
    for done, elements in enumerate(sorted(variables, key=len)):
        count = min(len(elements), room // (len(variables) - done))
        chosen.append(elements[np.linspace(0, len(elements) - 1, count).astype(int)])
        room -= count
    return _evenly(np.concatenate(chosen), 2 * _MOST_WATCHED)


def _evenly(elements: NDArray, most: int) -> NDArray:
    return elements[:: -(-len(elements) // most)]


class Jumps(Struct):
    """Some elements before and after the last rounds of one move, in a ring.

    Attributes
    ----------
    weights
        Those of earlier windows fade, and a row that was never filled has none.
    """

    _state: Floats
    _watched: Places
    before: Floats2
    after: Floats2
    weights: Floats
    n_rounds: int

    def __init__(self, state: NDArray, watched: NDArray) -> None:
        self._state, self._watched = state, watched
        self.before, self.after = np.zeros((2, _ROUNDS_KEPT, len(watched)))
        self.weights = np.zeros(_ROUNDS_KEPT)

    @routine
    def open(self) -> int:
        row = self.before[self.n_rounds % len(self.weights)]
        for i in range(len(row)):
            row[i] = self._state[self._watched[i]]
        return 0

    @routine
    def close(self) -> int:
        place = self.n_rounds % len(self.weights)
        for i in range(len(self._watched)):
            self.after[place, i] = self._state[self._watched[i]]
        self.weights[place] = 1.0
        self.n_rounds += 1
        return 0


class Autocorrelations(NamedTuple):
    """A move's, at lag one, and the share of its rounds in which the median element stayed."""

    of_elements: NDArray
    of_components: NDArray
    stays: float


class Mixing:
    """What the `jumps` of some moves say, each of which must have made a round.

    If they draw from a conditional, what the other unknowns hold in place stays so however many
    moves run. Several moves then count only as the best of them.
    """

    def __init__(self, jumps: Mapping[int, Jumps], is_conditional: bool = False) -> None:
        self._combine = (np.minimum if is_conditional else np.multiply).reduce
        kept = {key: (x, x.weights > 0) for key, x in jumps.items()}
        points = np.vstack([y[rows] for x, rows in kept.values() for y in (x.before, x.after)])
        weights = np.concatenate([np.tile(x.weights[rows], 2) for x, rows in kept.values()])
        weights /= weights.sum()
        # Subtracting a point first leaves an element that never moved at exactly zero.
        offsets = np.nan_to_num(points - points[0], posinf=0.0, neginf=0.0)
        offsets -= weights @ offsets
        sds = np.sqrt(weights @ offsets**2)
        self._sds = np.where((sds > 0) & (sds < np.inf), sds, np.inf)
        offsets /= self._sds
        variances, directions = np.linalg.eigh(offsets.T * weights @ offsets)
        leading = np.flatnonzero(variances > 0.1)[-_MOST_COMPONENTS:]
        self._variances, self._directions = variances[leading], directions[:, leading]
        self._moves = {key: self._autocorrelations(x, rows) for key, (x, rows) in kept.items()}

    def _autocorrelations(self, jumps: Jumps, rows: NDArray) -> Autocorrelations:
        steps = np.nan_to_num((jumps.after[rows] - jumps.before[rows]) / self._sds)
        weights = jumps.weights[rows] / jumps.weights.sum()
        n_effective = 1 / (weights @ weights)
        of_elements = weights @ steps**2 / 2
        of_components = weights @ (steps @ self._directions) ** 2 / (2 * self._variances)
        return Autocorrelations(
            _from_jumps(of_elements, n_effective),
            _from_jumps(of_components, n_effective),
            min(float(np.median(weights @ (steps == 0))), 1 - 1 / _ROUNDS_KEPT),
        )

    def autocorrelation_time(self, moves: Iterable[int]) -> float:
        """Return that of the slowest element, if only these moves were to run, in turns."""
        found = [self._moves[key] for key in moves]
        own = _time(self._combine([x.of_elements for x in found], axis=0))
        along = _time(self._combine([x.of_components for x in found], axis=0))
        shares = self._directions**2 * self._variances
        shared = 1 + shares @ (along - 1)
        # Lag one sees the mean chance to stay. That is uneven, and the long stays count for more.
        moving = 1 - self._combine([x.stays for x in found])
        return float(np.maximum(own, shared).max() / moving)

    def typical_time(self, move: int) -> float:
        return float(np.median(_time(self._moves[move].of_elements)))


def _from_jumps(jumps: NDArray, n_effective: float) -> NDArray:
    """The highest of many is so partly by chance, which is taken off on Fisher's z scale."""
    if not jumps.size:
        return jumps
    z = np.arctanh(1 - np.clip(jumps, _LEAST_JUMP, 1))
    chance = ndtri(z.size / (z.size + 1)) / np.sqrt(n_effective)
    return np.tanh(np.minimum(z, np.maximum(z - chance, np.median(z))))


def _time(autocorrelations: NDArray) -> NDArray:
    return (1 + autocorrelations) / (1 - autocorrelations)
