"""A particle filter over the stages of a path, conditional on a retained path or not.

For each stage, with N particles::

    a_i ~ W_{t-1}                         resample; the retained particle keeps its ancestor
    x_i ~ q(. | s_{a_i})                  the retained particle keeps its value
    w_i = exp g_t(s_{a_i}, x_i) / q       and the estimate gains the factor mean(w)

The estimate is unbiased for the sum over all paths of exp(score), for any proposal.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native import batched
from pymc_miis.native.arrays import exp_in_place
from pymc_miis.native.calls import inner, routine
from pymc_miis.native.lanes import row, run_loop
from pymc_miis.native.random import Random, categorical, uniform
from pymc_miis.native.structs import Floats, Floats2, Ints, Ints2, Places, Struct
from pymc_miis.samplers.series import codegen, histograms, layout
from pymc_miis.samplers.series.analysis.stages import Stages
from pymc_miis.samplers.series.histograms import Histograms
from pymc_miis.samplers.series.proposal import SPACING, compile_proposal
from pymc_miis.samplers.series.resampling import Resampler, resample

FEWEST_PARTICLES, _MOST_PARTICLES = 32, 4096
_MOST_IN_ALL = 3_000_000  # particles times stages, which bounds the memory
_MOST_FITS, _MOST_MISFIT = 16, 1.0
_FIRST_SHARES = (0.25, 0.75, 0.0), (0.4, 0.3, 0.3)  # for an integer, and for a real
_LEAST_SHARES, _LEARNING_RATE = (0.04, 0.04, 0.1), 0.1
_GOLDEN = (math.sqrt(5) - 1) / 2
_REAL_FACTOR = 1.5  # for more fits, and a histogram
_PARTICLE_COST, _STAGE_COST, _N_SCORES = 55.0, 300.0, 6  # nanoseconds, and values of the element


def most_particles(stages: Stages) -> int:
    return int(np.clip(_MOST_IN_ALL // len(stages.elements), 64, _MOST_PARTICLES)) // 8 * 8


def filter_cost(stages: Stages, count: int) -> float:
    once, often = np.transpose([codegen.cost(x) for x in stages.templates])
    factors = [1 if x.is_integer else _REAL_FACTOR for x in stages.templates]
    each = (_PARTICLE_COST + once + _N_SCORES * often) * factors
    return float((_STAGE_COST + count * each[stages.kinds]).sum())


class Filter(Struct):
    """`run` filters with `count` particles, under the parameters of the last `load`.

    Attributes
    ----------
    values
        What the tables are filled from: the stages' numbers, and then their given values.
    path
        The retained path, if `is_conditional`. Otherwise `run` leaves a new path here.
    log_estimate, path_score
        The log of the estimate, and the score of `path`. `running_estimates` leads up to it.
    centres, spacings, shares
        What warm-up learns of each stage: where the first probes go, and each part's share.
    """

    count: int
    is_conditional: int
    learns: int
    log_estimate: float
    path_score: float
    values: Floats
    path: Floats
    running_estimates: Floats
    centres: Floats
    spacings: Floats
    shares: Floats2
    histograms: Histograms
    random: Random
    loops: Ints2
    anchors: Ints
    widths: Ints
    tables: Floats
    table_starts: Ints
    _table: Places
    work: Floats
    history: Floats
    starts: Ints  # each stage's first row in the history
    ancestors: Places
    _settings: Floats
    _resampler: Resampler
    unsaved = ("loops", "tables", "work", "history", "ancestors", "_code")

    def __init__(self, stages: Stages, random: Random) -> None:
        self.stages, self.random, self.count = stages, random, 2 * FEWEST_PARTICLES
        length, most, templates = len(stages.elements), most_particles(stages), stages.templates
        self._code = code = codegen.compile_templates(tuple(templates))
        proposals = [compile_proposal(x.is_integer)[0] for x in templates]
        self.loops = np.hstack([np.reshape(code.addresses, (-1, 3)), proposals])[stages.kinds]
        anchors = [layout.VALUE if x.anchor < 0 else layout.OUTGOING + x.anchor for x in templates]
        self.anchors = np.array(anchors)[stages.kinds]
        self.widths = stages.widths
        self._table = stages.table
        self.table_starts = stages.table_starts
        self.values = np.append(stages.numbers, np.zeros(len(stages.given)))
        self.tables = np.zeros(len(stages.table))
        self._settings = np.zeros(layout.SHARES + layout.N_PARTS)
        self.starts = np.cumsum([0, *(layout.OUTGOING + stages.widths)])
        # Pages that a smaller count never touches take no memory.
        self.work, self.history = (np.zeros(x * most) for x in (code.n_rows, self.starts[-1]))
        self.ancestors = np.zeros(length * most, np.uint32)
        self._resampler = Resampler(most, random)
        self.path, self.running_estimates, self.centres, self.spacings = np.zeros((4, length))
        self.shares, self.histograms = np.zeros((length, layout.N_PARTS)), Histograms(length, most)

    def start(self, centres: NDArray, sds: NDArray | None = None) -> None:
        is_integer = np.array([x.is_integer for x in self.stages.templates])[self.stages.kinds]
        sds = np.sqrt(1 + is_integer * np.abs(centres)) if sds is None else sds
        self.centres[...], self.spacings[...] = centres, SPACING * sds
        self.shares[...] = np.where(is_integer[:, None], *_FIRST_SHARES)
        self.histograms.start(self.centres, self.spacings)

    @routine
    def load(self) -> int:
        load(self)
        return 0

    @routine
    def run(self) -> int:
        run(self)
        return 0


@inner
def load(filter: Filter) -> None:
    tables, values, places = filter.tables, filter.values, filter._table
    for n in range(len(places)):
        tables[n] = values[places[n]]


@inner
def call(filter: Filter, stage: int, loop: int, source: Floats, target: Floats, count: int) -> None:
    """Run one of a stage's loops."""
    is_own = loop < layout.BEGIN
    table = filter.tables[filter.table_starts[stage] :] if is_own else filter._settings
    run_loop(filter.loops[stage, loop], filter.work, table, source, target, count)


@inner
def run(filter: Filter) -> None:
    count, last = filter.count, len(filter.path) - 1
    slot = int(uniform(filter.random) * count) if filter.is_conditional else -1
    filter.log_estimate = 0.0
    for stage in range(last + 1):
        if stage:
            slot = _inherit(filter, stage, slot)
        _fit(filter, stage)
        _draw(filter, stage, slot)
        if not _weigh(filter, stage):
            filter.log_estimate, filter.path_score = -np.inf, 0.0
            return
        filter.running_estimates[stage] = filter.log_estimate
    if slot < 0:
        slot = categorical(
            row(filter.history, filter.starts[last] + layout.WEIGHT, filter.count),
            uniform(filter.random),
        )
    filter.path_score = 0.0
    for stage in range(last, -1, -1):
        first = filter.starts[stage]
        filter.path[stage] = row(filter.history, first + layout.VALUE, count)[slot]
        filter.path_score += row(filter.history, first + layout.SCORE, count)[slot]
        slot = filter.ancestors[stage * count + slot]


@inner
def _inherit(filter: Filter, stage: int, slot: int) -> int:
    count, before = filter.count, stage - 1
    anchor = filter.anchors[before]
    keys = row(filter.history, filter.starts[before] + anchor, filter.count)
    ancestors = filter.ancestors[stage * count : (stage + 1) * count]
    slot = resample(
        filter._resampler,
        keys,
        row(filter.history, filter.starts[before] + layout.WEIGHT, filter.count),
        slot,
        ancestors,
    )
    gather(filter, before, ancestors)
    return slot


@inner
def gather(filter: Filter, stage: int, particles: Places) -> None:
    """Make the states with which some particles left a stage the incoming ones."""
    for number in range(filter.widths[stage]):
        source = row(filter.history, filter.starts[stage] + layout.OUTGOING + number, filter.count)
        target = row(filter.work, layout.INCOMING + number, len(particles))
        for n in range(len(particles)):
            target[n] = source[particles[n]]


@inner
def _fit(filter: Filter, stage: int) -> None:
    """When to stop depends on all the particles' pasts alike, and on none of their values."""
    count, work, settings = filter.count, filter.work, filter._settings
    settings[layout.CENTRE] = filter.centres[stage]
    settings[layout.SPACING] = filter.spacings[stage]
    batched.copy(settings[layout.SHARES :], filter.shares[stage])
    call(filter, stage, layout.PREPARE, work, work, count)
    call(filter, stage, layout.BEGIN, work, work, count)
    shares = filter.shares[stage]
    for number in range(_MOST_FITS):
        # A real element climbs from where its own past points, to the mode that lies that way.
        is_aiming = number == 0 and shares[layout.LEARNT_PART] > 0
        is_blind = shares[layout.BLIND_PART] > shares[layout.GUIDED_PART]
        settings[layout.FOLLOWS_BLIND] = is_aiming or is_blind
        for n in range(3):
            probes = row(work, layout.PROBES + n, count)
            scores = row(work, layout.PROBED + 2 * n, count)
            call(filter, stage, layout.EVALUATE, probes, scores, count)
        call(filter, stage, layout.FIT, work, work, count)
        misfits, total = row(work, layout.MISFIT, count), 0.0
        for n in range(count):
            total += misfits[n]
        if total < _MOST_MISFIT * count and not is_aiming:
            return


@inner
def _draw(filter: Filter, stage: int, slot: int) -> None:
    """The uniforms are a lattice with a random shift, so each alone is uniform."""
    count, work, first = filter.count, filter.work, filter.starts[stage]
    shift = uniform(filter.random) if slot < 0 else _place_of(filter, stage, slot) - slot * _GOLDEN
    places = row(work, layout.PLACES, count)
    values = row(filter.history, first + layout.VALUE, count)
    for n in range(count):
        place = n * _GOLDEN + shift
        places[n], values[n] = place - np.floor(place), np.nan
    share = filter.shares[stage, layout.LEARNT_PART]
    learnt = row(work, layout.DENSITIES + layout.LEARNT_PART, count)
    for n in range(count if share else 0):
        if places[n] > 1 - share:
            values[n] = histograms.quantile(
                filter.histograms.knots[stage], (places[n] - 1) / share + 1
            )
    if slot >= 0:
        values[slot] = filter.path[stage]
    call(filter, stage, layout.DRAW, work, values, count)
    if share:
        histograms.fill_densities(filter.histograms, stage, values, share, learnt)
    else:
        batched.clear(learnt)
    scores = row(filter.history, first + layout.SCORE, count)
    outgoing = row(filter.history, first + layout.OUTGOING, count)
    call(filter, stage, layout.EVALUATE, values, scores, count)
    call(filter, stage, layout.ADVANCE, values, outgoing, count)


@inner
def _place_of(filter: Filter, stage: int, slot: int) -> float:
    """Draw the uniform that gave the retained value. The lattice must pass through it."""
    count, work, shares = filter.count, filter.work, filter.shares[stage]
    filter._settings[layout.RETAINED] = value = filter.path[stage]
    filter._settings[layout.WITHIN] = uniform(filter.random)
    call(filter, stage, layout.LOCATE, work, work, count)
    blind = work[layout.DENSITIES * count + slot]
    guided = work[(layout.DENSITIES + 1) * count + slot]
    level, learnt = histograms.level_and_density(filter.histograms.knots[stage], value)
    which = uniform(filter.random) * (blind + guided + learnt * shares[layout.LEARNT_PART])
    if which < blind:
        return work[layout.PLACES * count + slot]
    if which < blind + guided:
        return work[(layout.PLACES + 1) * count + slot] + shares[layout.BLIND_PART]
    return 1 + (level - 1) * shares[layout.LEARNT_PART]


@inner
def _weigh(filter: Filter, stage: int) -> bool:
    """Leave weights that add up to one, and say whether there are any."""
    count, first = filter.count, filter.starts[stage]
    scores = row(filter.history, first + layout.SCORE, count)
    weights = row(filter.history, first + layout.WEIGHT, count)
    parts = filter.work[layout.DENSITIES * count :]
    densities = row(filter.work, layout.PLACES, count)
    highest = -np.inf
    for n in range(count):
        highest = scores[n] if scores[n] > highest else highest
    for n in range(count):
        weights[n] = scores[n] - highest
    for n in range(count):
        densities[n] = parts[n] + parts[count + n] + parts[2 * count + n]
    exp_in_place(weights)
    for n in range(count):
        weight = weights[n] / densities[n]
        weights[n] = weight if (weight > 0) & (weight < np.inf) else 0.0
    total = 0.0
    for n in range(count):
        total += weights[n]
    if not total > 0:
        return False
    for n in range(count):
        weights[n] *= 1 / total
    filter.log_estimate += highest + math.log(total / count)
    if filter.learns:
        _learn(filter, stage, weights, densities)
    return True


@inner
def _learn(filter: Filter, stage: int, weights: Floats, densities: Floats) -> None:
    """Take a step of EM for the parts' shares (Cappé et al., 2008). None of them ever dies."""
    count, shares, total = filter.count, filter.shares[stage], 0.0
    is_real = shares[layout.LEARNT_PART] > 0
    for part in range(layout.N_PARTS if is_real else layout.LEARNT_PART):
        own, explained = row(filter.work, layout.DENSITIES + part, count), 0.0
        for n in range(count):
            explained += weights[n] * own[n] / densities[n] if weights[n] > 0 else 0.0
        shares[part] = max(
            shares[part] + _LEARNING_RATE * (explained - shares[part]), _LEAST_SHARES[part]
        )
        total += shares[part]
    for part in range(layout.N_PARTS):
        shares[part] /= total
    if is_real:
        values = row(filter.history, filter.starts[stage] + layout.VALUE, count)
        histograms.observe(filter.histograms, stage, values, weights)
