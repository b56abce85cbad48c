"""An independent proposal for some integers and reals: a mixture over a table of placements.

A component jitters each integer of its placement, and draws the reals from a Student t at their
mode there. A particle's density is that of the whole mixture.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_miis.adaptation import quadratic
from pymc_miis.adaptation.initialisation import far_rise
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native.arrays import exp_in_place, log_in_place
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import categorical, fill_normal, uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3
from pymc_miis.samplers.base.move import Carry, Proposer
from pymc_miis.samplers.change_points.search import GAPS, UNORDERED, Fits, Search

_MOST_COMPONENTS = 768
_KEPT_POWER, _PROPOSED_POWER = 0.25, 0.65  # of the masses
_DENSE_GAP, _LEAST_JITTER = 0.5, 0.15  # mean distances: in a table without holes, and of a step
_DEGREES = 8


class Placements(Proposer):
    """The cloud holds the integers, and then the reals. Components are the last axis."""

    _is_fitted: int
    _form: int
    _points: Floats
    _chances: Floats
    _log_heights: Floats
    _placements: Floats2
    _decays: Floats2
    _centres: Floats2
    _roots: Floats3
    _axes: Floats3
    _normal: Floats2
    _work: Floats2

    def __init__(self, cloud: Cloud, target: Target, low: NDArray, high: NDArray) -> None:
        self.cloud, self._target, self._low, self._high = cloud, target, low, high
        size, count = cloud.elements.size - len(low), _MOST_COMPONENTS
        self._chances, self._log_heights = np.zeros((2, count))
        self._placements, self._decays = np.zeros((2, len(low), count))
        self._centres, self._points = np.zeros((size, count)), np.zeros(len(low))
        self._roots, self._axes = np.zeros((2, size, size, count))
        self._normal, self._work = np.zeros((2, size + _DEGREES)), np.zeros((3, count))

    def initialise(self, carry: Carry) -> bool:
        if self._is_fitted or not len((found := self._search()).log_masses):
            return False
        best = found.log_masses.argmax()
        is_far = found.log_masses[best] - found.log_masses[0] > far_rise(0)
        if is_far:
            own = found.placements[best]
            own = np.diff(own, prepend=0) if self._form == GAPS else own
            carry.jump(np.append(own, found.centres[best])[None])
        return bool(is_far)

    def explore(self, carry: Carry) -> None:
        """The first search took the other unknowns as they were at the start."""
        if not self._target.stands_alone:
            self._search()

    def _search(self) -> Fits:
        rng = self.cloud.random.generator
        search = Search(self._target, self.cloud.state, self._low, self._high, rng)
        found, self._form = search.run(), search.form
        if count := len(found.log_masses):
            keys = _KEPT_POWER * found.log_masses + rng.gumbel(size=count)
            self._adopt(found.taken(np.argsort(-keys)[:_MOST_COMPONENTS]))
        return found

    def _adopt(self, fits: Fits) -> None:
        """Where the table is sparse, a component is wide, and stands for its neighbours too."""
        distances = np.abs(fits.placements[:, None] - fits.placements)
        nearest = np.argsort(distances.sum(axis=2), axis=1)[:, : 1 + 2 * len(self._low), None]
        gaps = np.take_along_axis(distances, nearest, axis=1).mean(axis=1)
        jitters = np.maximum(gaps - _DENSE_GAP, _LEAST_JITTER)
        decays = np.arcsinh(1 / jitters)  # of a two-sided geometric law with that mean distance
        log_peaks = np.log(np.tanh(decays / 2)).sum(axis=1)
        crowding = special.logsumexp(log_peaks - (distances * decays).sum(axis=2), axis=1)
        chances = special.softmax(_PROPOSED_POWER * fits.log_masses - crowding)
        rows = np.arange(_MOST_COMPONENTS) % len(chances)
        chances, fits = chances[rows] / np.bincount(rows)[rows], fits.taken(rows)
        self._chances[...], self._decays[...] = chances, decays[rows].T
        self._placements[...] = fits.placements.T
        log_volumes = -np.linalg.slogdet(fits.roots)[1]
        self._log_heights[...] = np.log(chances) + log_peaks[rows] - log_volumes
        self._centres[...], self._roots[...] = fits.centres.T, quadratic.groups_last(fits.roots)
        self._axes[...] = quadratic.groups_last(quadratic.axes_of(fits.roots))
        self._is_fitted = 1

    def calls(self) -> list[Call]:
        return [self._propose]

    def cost(self) -> float:
        _, size, count = self.cloud.points.shape
        return count * _MOST_COMPONENTS * (6 + 0.2 * size**2)

    @routine
    def _propose(self) -> int:
        cloud, points = self.cloud, self.cloud.points[0]
        for n in range(points.shape[1]):
            for i in range(len(points)):
                points[i, n] = cloud.state[cloud.elements[0, i]]
            if self._is_fitted:
                is_possible = n == 0 or _draw(self, n)
                cloud.log_correction[0, n] = -_log_density(self, n) if is_possible else -np.inf
        return 0


@inner
def _draw(mixture: Placements, n: int) -> bool:
    random, points, normal = mixture.cloud.random, mixture.cloud.points[0], mixture._normal[0]
    k, n_integers = categorical(mixture._chances, uniform(random)), len(mixture._placements)
    for i in range(n_integers):
        # The difference of two geometric counts.
        left = np.floor(-math.log(1 - uniform(random)) / mixture._decays[i, k])
        right = np.floor(-math.log(1 - uniform(random)) / mixture._decays[i, k])
        points[i, n] = mixture._placements[i, k] + right - left
    fill_normal(random, normal, mixture._normal[1])
    size, square = len(mixture._centres), 0.0
    for j in range(size, len(normal)):
        square += normal[j] ** 2
    for i in range(size):
        offset = 0.0
        for j in range(size):
            offset += mixture._axes[i, j, k] * normal[j]
        points[n_integers + i, n] = mixture._centres[i, k] + offset * np.sqrt(_DEGREES / square)
    return _from_points(mixture, n)


@inner
def _from_points(mixture: Placements, n: int) -> bool:
    """Unordered points are shuffled. A draw that has left them unsorted is given up."""
    points, size = mixture.cloud.points[0], len(mixture._placements)
    for i in range(size - 1, 0, -1):
        if mixture._form == GAPS:
            points[i, n] -= points[i - 1, n]
        elif mixture._form == UNORDERED and points[i, n] < points[i - 1, n]:
            return False
    for i in range(size if mixture._form == UNORDERED else 0):
        j = int(uniform(mixture.cloud.random) * (i + 1))
        points[i, n], points[j, n] = points[j, n], points[i, n]
    return True


@inner
def _to_points(mixture: Placements, n: int) -> float:
    """Fill `_points`, and return the log of the number of shuffles that give the particle."""
    points, log_count = mixture._points, 0.0
    for i in range(len(points)):
        x, j, n_equal = mixture.cloud.points[0, i, n], i, 1
        if mixture._form == GAPS and i:
            x += points[i - 1]
        while mixture._form == UNORDERED and j and points[j - 1] >= x:
            n_equal += points[j - 1] == x
            points[j] = points[j - 1]
            j -= 1
        points[j] = x
        log_count += math.log(n_equal)
    return log_count


@inner
def _log_density(mixture: Placements, n: int) -> float:
    """Up to a constant."""
    points, n_integers, size = (
        mixture.cloud.points[0],
        len(mixture._placements),
        len(mixture._centres),
    )
    log_count = _to_points(mixture, n)
    logs, falls, whitened = mixture._work[0], mixture._work[1], mixture._work[2]
    for k in range(len(logs)):
        logs[k], falls[k] = mixture._log_heights[k], 1.0
    for i in range(n_integers):
        x, placements, decays = mixture._points[i], mixture._placements[i], mixture._decays[i]
        for k in range(len(logs)):
            logs[k] -= decays[k] * abs(x - placements[k])
    for j in range(size):
        for k in range(len(logs)):
            whitened[k] = 0.0
        for i in range(j, size):
            x, centres, roots = points[n_integers + i, n], mixture._centres[i], mixture._roots[i, j]
            for k in range(len(logs)):
                whitened[k] += (x - centres[k]) * roots[k]
        for k in range(len(logs)):
            falls[k] += whitened[k] * whitened[k] / _DEGREES
    log_in_place(falls)
    for k in range(len(logs)):
        logs[k] -= (_DEGREES + size) / 2 * falls[k]
    highest, total = -np.inf, 0.0
    for k in range(len(logs)):
        highest = max(highest, logs[k])
    for k in range(len(logs)):
        logs[k] -= highest
    exp_in_place(logs)
    for k in range(len(logs)):
        total += logs[k]
    return log_count + highest + math.log(total)
