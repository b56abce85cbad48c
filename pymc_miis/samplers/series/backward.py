"""Backward sampling (Whiteley, 2010) of whole paths through the particles of a filter.

From the last stage to the first, each path chooses its past anew, given its future::

    P(past i)  is proportional to  W_t^i  *  prod_{u > t} exp g_u(s_{u-1} replayed from s_t^i, x_u)

It does so among its current ancestor and a few draws from W_t, which is conditional importance
sampling again, and costs the same for any number of particles (Dau and Chopin, 2023).

The future is held fixed in its anchors: running sums, and not their increments. A replayed state
then soon equals the path's own, and the rest of the product cancels. A past that does not meet the
path within the horizon gets no weight. To meet is an equivalence, so the step stays exact.
"""

import numpy as np

from pymc_miis.native import batched
from pymc_miis.native.arrays import exp_in_place
from pymc_miis.native.calls import inner, routine
from pymc_miis.native.lanes import WIDTH, row
from pymc_miis.native.random import categorical, uniform
from pymc_miis.native.structs import Flags, Floats, Floats2, Places, Struct
from pymc_miis.samplers.series import layout
from pymc_miis.samplers.series.filter import Filter, call, gather, most_particles

N_PASTS = 4  # that each path chooses among, its own first
_ROUNDING = 1e-11


class Backward(Struct):
    """`sample` fills `paths`, as (stage, path). A lane is one past of one path."""

    paths: Floats2
    _filter: Filter
    _horizon: int
    _anchors: Floats2
    _pasts: Places
    _cumulative: Floats
    _replayed: Floats2  # the elements that each lane needs, to keep its path's anchors
    _log_weights: Floats
    _scores: Floats
    _outgoing: Floats
    _has_met: Flags
    unsaved = ("paths", "_anchors", "_cumulative")

    def __init__(self, filter: Filter, n_paths: int) -> None:
        stages, n_lanes = filter.stages, n_paths * N_PASTS
        assert n_lanes % WIDTH == 0 and n_lanes <= most_particles(stages)
        self._filter, self._horizon = filter, stages.horizon
        self.paths, self._anchors = np.zeros((2, len(stages.elements), n_paths))
        self._pasts, self._log_weights, self._has_met = np.zeros((3, n_lanes))
        self._cumulative = np.zeros(most_particles(stages))
        self._replayed = np.zeros((stages.horizon, n_lanes))
        self._scores, self._outgoing = (
            np.zeros(2 * n_lanes),
            np.zeros(stages.widths.max() * n_lanes),
        )

    @routine
    def sample(self) -> int:
        last = len(self.paths) - 1
        for stage in range(last, -1, -1):
            _draw_pasts(self, stage, stage < last)
            _choose(self, stage, _replay(self, stage))
        return 0


@inner
def _draw_pasts(backward: Backward, stage: int, keeps_first: bool) -> None:
    filter, pasts, cumulative = backward._filter, backward._pasts, backward._cumulative
    weights, total = row(filter.history, filter.starts[stage] + layout.WEIGHT, filter.count), 0.0
    for n in range(len(weights)):
        cumulative[n] = total
        total += weights[n]
    for lane in range(len(pasts)):
        if lane % N_PASTS == 0 and keeps_first:
            continue
        place, low, length = uniform(filter.random) * total, 0, len(weights)
        while length > 1:
            half = length >> 1
            low += half if cumulative[np.uint64(low + half)] <= place else 0
            length -= half
        pasts[lane] = low


@inner
def _replay(backward: Backward, stage: int) -> int:
    """Score each lane's future until all have met their paths. Return how many stages that took."""
    filter, log_weights, scores = backward._filter, backward._log_weights, backward._scores
    work, n_lanes, depth = filter.work, len(log_weights), 0
    offsets, slopes = row(work, layout.OFFSET, n_lanes), row(work, layout.SLOPE, n_lanes)
    incoming = work[layout.INCOMING * n_lanes :]
    gather(filter, stage, backward._pasts)
    batched.clear(log_weights)
    while not _compare(backward, incoming, filter.widths[stage + depth]):
        if depth == backward._horizon:
            break
        later, values = stage + depth + 1, backward._replayed[depth]
        call(filter, later, layout.PREPARE, work, work, n_lanes)
        for lane in range(n_lanes):
            values[lane] = (backward._anchors[later, lane // N_PASTS] - offsets[lane]) / slopes[
                lane
            ]
        call(filter, later, layout.EVALUATE, values, scores, n_lanes)
        call(filter, later, layout.ADVANCE, values, backward._outgoing, n_lanes)
        for lane in range(n_lanes):
            log_weights[lane] += scores[lane]
        size = filter.widths[later] * n_lanes
        batched.copy(incoming[:size], backward._outgoing[:size])
        depth += 1
    return depth


@inner
def _compare(backward: Backward, states: Floats, width: int) -> bool:
    """Note which lanes have their path's state, and say whether all that are possible have."""
    has_met, n_lanes, are_done = backward._has_met, len(backward._has_met), True
    for lane in range(n_lanes):
        is_equal = True
        for number in range(width):
            own, first = (
                states[number * n_lanes + lane],
                states[number * n_lanes + lane - lane % N_PASTS],
            )
            is_equal &= (own == first) | (abs(own - first) < _ROUNDING * abs(own + first))
        has_met[lane] = is_equal
        are_done &= is_equal | (backward._log_weights[lane] == -np.inf)
    return are_done


@inner
def _choose(backward: Backward, stage: int, depth: int) -> None:
    filter, pasts, weights = backward._filter, backward._pasts, backward._log_weights
    for first in range(0, len(pasts), N_PASTS):
        highest = -np.inf
        for lane in range(first, first + N_PASTS):
            weights[lane] = weights[lane] if backward._has_met[lane] else -np.inf
            highest = max(highest, weights[lane])
        for lane in range(first, first + N_PASTS):
            weights[lane] -= highest
    exp_in_place(weights)
    values, anchor = (
        row(filter.history, filter.starts[stage] + layout.VALUE, filter.count),
        filter.anchors[stage],
    )
    anchors = row(filter.history, filter.starts[stage] + anchor, filter.count)
    for path in range(len(pasts) // N_PASTS):
        own, total = weights[path * N_PASTS : (path + 1) * N_PASTS], 0.0
        for n in range(N_PASTS):
            total += own[n]
        lane = path * N_PASTS + categorical(own, uniform(filter.random) * total)
        for step in range(depth if lane % N_PASTS else 0):
            backward.paths[stage + 1 + step, path] = backward._replayed[step, lane]
        chosen = pasts[lane]
        backward.paths[stage, path], backward._anchors[stage, path] = (
            values[chosen],
            anchors[chosen],
        )
        pasts[path * N_PASTS] = filter.ancestors[stage * filter.count + chosen]
