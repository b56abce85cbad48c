"""Build one orbit of NUTS, and keep a few weighted points of it.

Any point of an orbit is as likely as another to have led to it. So, given the orbit, the retained
point is a draw from its weights. The orbit is cut into a few equal *segments*, by halving, and each
is stood for by one of its points, drawn by weight, which carries the segment's whole weight. The
retained point stands for its own segment, since it is such a draw already.
"""

import math

import numpy as np

from pymc_miis.native import batched
from pymc_miis.native.calls import inner, run
from pymc_miis.native.random import Random, fill_normal, uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3, Ints, Struct
from pymc_miis.samplers.base.gradient import GradientCache
from pymc_miis.samplers.nuts import metric
from pymc_miis.samplers.nuts.metric import Metric

MOST_DEPTH = 10  # doublings, as in Stan and nutpie
_DIVERGENCE = 1000.0  # an error of the energy at which a path has blown up, likewise
# The rows of a point of the path. The acceleration is C g, so that a step multiplies by C once.
_POSITION, _MOMENTUM, _VELOCITY, _ACCELERATION, _GRADIENT = range(5)
_EXTENDED, _RAISED, _DISCARDED = range(3)


class Orbit(Struct):
    """`build` starts from the gradient's `position`, where its result must be `here`.

    Attributes
    ----------
    rows, log_weights
        For each of the `n_segments`, in the order of building: its row of `points` and `results`,
        and the log of its weight over that of the retained point.
    results
        The log density, and then the gradient.
    acceptance
        The mean over the steps of Metropolis's chance to accept them.
    """

    gradient: GradientCache
    metric: Metric
    random: Random
    most_depth: int
    n_steps: int
    n_gradients: int  # the steps of all orbits so far
    acceptance: float
    has_diverged: int
    n_segments: int
    rows: Ints
    log_weights: Floats
    points: Floats2
    results: Floats2
    _first_energy: float
    _ends: Floats3  # the backward and the forward one
    _marks: Floats3  # positions and momenta that a later check for a U-turn needs
    unsaved = ("points", "results", "_ends", "_marks")

    def __init__(
        self, gradient: GradientCache, metric: Metric, random: Random, most_segments: int
    ) -> None:
        self.gradient, self.metric, self.random = gradient, metric, random
        self.most_depth = MOST_DEPTH
        # A new half has as many segments as the old one, until the two are merged.
        size, count = len(gradient.elements), 2 * most_segments
        self.rows, self.log_weights = np.arange(count), np.zeros(count)
        self.points, self.results = np.zeros((count, size)), np.zeros((count, 1 + size))
        self._ends = np.zeros((2, 5, size))
        self._marks = np.zeros((2 * MOST_DEPTH + 1, 2, size))


@inner
def build(orbit: Orbit, step: float) -> int:
    """Double the orbit until it makes a U-turn. Return 1 if the density raised."""
    if not _begin(orbit):
        orbit.has_diverged = 1
        return 0
    marks, joint = orbit._marks, orbit._marks[-1]
    for depth in range(orbit.most_depth):
        side = int(uniform(orbit.random) < 0.5)
        sign = 2.0 * side - 1.0
        near, far = orbit._ends[side], orbit._ends[1 - side]
        _mark(joint, near[_POSITION], near[_MOMENTUM])
        outcome = _extend(orbit, near, sign * step, depth)
        if outcome != _EXTENDED:
            return int(outcome == _RAISED)
        _merge(orbit)
        if _halves_turn(far, joint, marks[0], near, sign, depth > 0):
            break
    return 0


@inner
def _begin(orbit: Orbit) -> bool:
    """Draw the momentum, and say whether there is a gradient to follow."""
    gradient, start = orbit.gradient, orbit._ends[0]
    momentum, velocity = start[_MOMENTUM], start[_VELOCITY]
    fill_normal(orbit.random, momentum, velocity)
    kinetic = batched.dot(momentum, momentum) / 2
    metric.momentum_and_velocity(orbit.metric, momentum, velocity)
    batched.copy(start[_POSITION], gradient.position)
    batched.copy(start[_GRADIENT], gradient.at_draw)
    metric.times_covariance(orbit.metric, gradient.at_draw, start[_ACCELERATION])
    batched.copy(orbit._ends[1].reshape(-1), start.reshape(-1))
    batched.copy(gradient.result, gradient.here)
    _keep(orbit, 0)
    orbit.n_segments, orbit.log_weights[0] = 1, 0.0
    orbit._first_energy = kinetic - gradient.here[0]
    orbit.n_steps, orbit.has_diverged, orbit.acceptance = 0, 0, 0.0
    return batched.dot(start[_GRADIENT], start[_ACCELERATION]) < np.inf


@inner
def _extend(orbit: Orbit, end: Floats2, step: float, depth: int) -> int:
    """Move one end on by as many steps as the orbit has points.

    A new half that diverges or turns within itself is discarded whole, because none of its points
    would have led to the old half.
    """
    gradient, marks = orbit.gradient, orbit._marks
    batched.copy(gradient.position, end[_POSITION])
    batched.copy(gradient.values, end[_GRADIENT])
    length = (1 << depth) // orbit.n_segments
    for leaf in range(1 << depth):
        _kick(end, gradient.values, step / 2)
        batched.add_multiple(gradient.position, step, end[_VELOCITY])
        if run(gradient.evaluate):
            return _RAISED
        metric.times_covariance(orbit.metric, gradient.values, end[_ACCELERATION])
        _kick(end, gradient.values, step / 2)
        if not _weigh(orbit, end, orbit.n_segments + leaf // length, leaf % length == 0):
            return _DISCARDED
        last = marks[_row_of(leaf)]
        _mark(last, gradient.position, end[_MOMENTUM])
        # Each trailing one of the leaf's number closes a subtree, of two halves of this size.
        half = 1
        while leaf & half:
            first = marks[_row_of(leaf - 2 * half + 1)]
            left, right = marks[_row_of(leaf - half)], marks[_row_of(leaf - half + 1)]
            if _halves_turn(first, left, right, last, step, half > 1):
                return _DISCARDED
            half *= 2
    batched.copy(end[_POSITION], gradient.position)
    batched.copy(end[_GRADIENT], gradient.values)
    return _EXTENDED


@inner
def _kick(end: Floats2, gradient: Floats, length: float) -> None:
    batched.add_multiple(end[_MOMENTUM], length, gradient)
    batched.add_multiple(end[_VELOCITY], length, end[_ACCELERATION])


@inner
def _weigh(orbit: Orbit, end: Floats2, segment: int, is_first: bool) -> bool:
    """Add the new point to its segment, unless the path has diverged."""
    log_density = orbit.gradient.result[0]
    kinetic = batched.dot(end[_MOMENTUM], end[_VELOCITY]) / 2
    log_weight = orbit._first_energy - (kinetic - log_density)
    is_sound = log_weight > -_DIVERGENCE and log_density < np.inf
    chance = math.exp(min(log_weight, 0.0)) if is_sound else 0.0
    orbit.n_steps += 1
    orbit.n_gradients += 1
    orbit.acceptance += (chance - orbit.acceptance) / orbit.n_steps
    if log_density == np.inf:
        # The kernel decides whether the density is really unbounded. If not, the chain stays.
        _keep(orbit, 1)
        orbit.n_segments, orbit.log_weights[1] = 2, np.inf
    if not is_sound:
        orbit.has_diverged = 1
        return False
    if is_first:
        orbit.log_weights[segment] = log_weight
    if is_first or _takes_over(orbit, segment, log_weight):
        _keep(orbit, segment)
    return True


@inner
def _takes_over(orbit: Orbit, segment: int, log_weight: float) -> bool:
    """Add a weight to a segment's, and draw whether its point now stands for the whole."""
    gap = log_weight - orbit.log_weights[segment]
    ratio = math.exp(-abs(gap))
    orbit.log_weights[segment] += max(gap, 0.0) + math.log(1 + ratio)
    return uniform(orbit.random) * (1 + ratio) < (1.0 if gap > 0 else ratio)


@inner
def _keep(orbit: Orbit, segment: int) -> None:
    batched.copy(orbit.points[orbit.rows[segment]], orbit.gradient.position)
    batched.copy(orbit.results[orbit.rows[segment]], orbit.gradient.result)


@inner
def _merge(orbit: Orbit) -> None:
    """Take in the new half. If that makes too many segments, join them in pairs."""
    rows, log_weights = orbit.rows, orbit.log_weights
    if 2 * orbit.n_segments < len(rows):
        orbit.n_segments *= 2
        return
    for segment in range(orbit.n_segments):
        log_weights[segment] = log_weights[2 * segment]
        takes_second = _takes_over(orbit, segment, log_weights[2 * segment + 1])
        kept = 2 * segment + (takes_second and segment > 0)
        rows[segment], rows[kept] = rows[kept], rows[segment]


@inner
def _mark(mark: Floats2, position: Floats, momentum: Floats) -> None:
    batched.copy(mark[_POSITION], position)
    batched.copy(mark[_MOMENTUM], momentum)


@inner
def _row_of(leaf: int) -> int:
    """Return where a leaf is marked. No other takes the row until its subtrees have been checked.

    A leaf begins as many subtrees as its number has trailing zeros, and ends as many as it has
    trailing ones.
    """
    if leaf == 0:
        return 0
    parity, run_length = leaf & 1, 1
    while (leaf >> run_length) & 1 == parity:
        run_length += 1
    return 2 * run_length - parity


@inner
def _halves_turn(
    first: Floats2, left: Floats2, right: Floats2, last: Floats2, sign: float, are_long: bool
) -> bool:
    """Check two halves, which meet between `left` and `right`, for a U-turn.

    As in Stan, each is also checked with one point of the other. The ends alone would miss a path
    that has come nearly full circle.
    """
    if _turns(first, last, sign):
        return True
    return are_long and (_turns(first, right, sign) or _turns(left, last, sign))


@inner
def _turns(first: Floats2, last: Floats2, sign: float) -> bool:
    """Say whether either point would come nearer to the other, in the metric, by moving on."""
    start, stop = first[_POSITION], last[_POSITION]
    at_start, at_stop = first[_MOMENTUM], last[_MOMENTUM]
    along_start = along_stop = 0.0
    for i in range(len(start)):
        along_start += (stop[i] - start[i]) * at_start[i]
        along_stop += (stop[i] - start[i]) * at_stop[i]
    return sign * along_start < 0 or sign * along_stop < 0
