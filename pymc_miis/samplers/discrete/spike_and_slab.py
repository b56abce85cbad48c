"""Variable selection: move indicators together with the coefficients that they switch.

The indicators are hyperparameters of a field, which follows them. For Gaussian rows that integrates
the coefficients out, however wide their slab is, as in Smith and Kohn's (1996) sampler.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.density.gradient import gradient_of
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, inner, routine, run, series
from pymc_miis.native.random import Random, categorical, uniform
from pymc_miis.native.simd import WIDTH
from pymc_miis.native.structs import Flags, Floats, Floats2, Ints, Ints2
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.blocks import backend_of
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move, Proposer
from pymc_miis.samplers.base.plans import BlockPlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.discrete.enumeration import Enumeration, JointDraw
from pymc_miis.samplers.latent_gaussian.analysis.fields import find_fields
from pymc_miis.samplers.latent_gaussian.approximation import FieldPlan
from pymc_miis.samplers.latent_gaussian.joint_update import JointUpdate
from pymc_miis.samplers.latent_gaussian.plans import CarriesField, approximation_of
from pymc_miis.samplers.latent_gaussian.strategy import MOST_HYPERPARAMETERS, LatentGaussian
from pymc_miis.structure.support import state_ranges

REFITS_BEFORE_PARTNERS, N_PARTNERS = 4, 4  # by then the sites have been fitted

COSTLIEST_SELECTION = 3e9  # indicators times the multiplications of a factor: a second a sweep
_TOGETHER = 3  # indicators in an update, whose states fill the eight lanes


def _affinities(correlations: NDArray) -> NDArray:
    """Return the chance of pairing an indicator with each partner, and last that of none.

    Only close ones need swaps.
    """
    closeness = correlations**4
    chances = 0.9 * closeness / np.maximum(closeness.sum(axis=1, keepdims=True), 0.3)
    return np.column_stack([chances, 1 - chances.sum(axis=1)])


class Flips(Proposer):
    """The particles are all the states of the `chosen` indicators, so they hold every swap.

    Particle n has flipped those whose bits are set in n. Any of them would give the same set.
    """

    chosen: Ints  # -1 stands for none
    low: Floats

    def __init__(self, cloud: Cloud, low: NDArray) -> None:
        self.cloud, self.low, self.chosen = cloud, low, np.full(_TOGETHER, -1)

    def calls(self) -> list[Call]:
        return [self._propose]

    @routine
    def _propose(self) -> int:
        cloud, points = self.cloud, self.cloud.points[0]
        for i in range(len(self.low)):
            for n in range(WIDTH):
                points[i, n] = cloud.state[cloud.elements[0, i]]
        for n in range(WIDTH):
            cloud.log_correction[0, n] = 0.0
            for bit in range(_TOGETHER):
                i = self.chosen[bit]
                if i >= 0 and n >> bit & 1:
                    points[i, n] = 2 * self.low[i] + 1 - points[i, n]
        return 0


class SpikeAndSlab(JointDraw):
    """Updates each indicator once, in random threes, and keeps its chance at that update.

    The threes never depend on the state. Correlated predictors tend to share one.
    """

    _flips: Flips
    _update: Call
    _order: Ints
    _is_done: Flags
    _partners: Ints2
    _affinities: Floats2  # the chance of trying each partner

    def __init__(self, cloud: Cloud, target: Target, within: Move, pairs: bool) -> None:
        super().__init__(cloud, target)
        assert isinstance(within.proposer, Flips) and isinstance(within.carry, JointUpdate)
        self._within, self._flips, self._field = within, within.proposer, within.carry.field
        self._update, size = series(within.calls(learning=False)), len(cloud.elements)
        self._order, self._is_done = np.arange(size), np.zeros(size)
        self._partners, self._affinities = np.zeros((2, size, 0))
        self._n_refits, self._pairs = 0, pairs

    def drawing_calls(self) -> list[Call]:
        return [self._sweep]

    def verify(self) -> bool:
        return self._within.carry.verify()

    def cost(self) -> float:
        return self._within.cost() * -(-len(self._order) // _TOGETHER)

    def refit(self) -> None:
        self._n_refits += 1
        if (
            self._n_refits == REFITS_BEFORE_PARTNERS
            and len(self._order) > _TOGETHER
            and self._pairs
        ):
            links = self._field.links(self.cloud.elements[:, 0], self._flips.low)
            self._partners = np.argsort(-links, axis=1)[:, :N_PARTNERS]
            self._affinities = _affinities(np.take_along_axis(links, self._partners, axis=1))

    @routine
    def _sweep(self) -> int:
        order, chosen = self._order, self._flips.chosen
        for i in range(len(order)):
            other = int(uniform(self.cloud.random) * (i + 1))
            order[i], order[other] = order[other], order[i]
            self._is_done[i] = False
        place = 0
        while True:
            for bit in range(_TOGETHER):
                indicator = _partner(self, chosen[bit - 1]) if bit else -1
                while indicator < 0 and place < len(order):
                    indicator = -1 if self._is_done[order[place]] else order[place]
                    place += 1
                chosen[bit] = indicator
                if indicator >= 0:
                    self._is_done[indicator] = True
            if chosen[0] < 0:
                return 0
            if run(self._update):
                return 1
            for indicator in chosen:
                if indicator >= 0:
                    _note(self, self._flips.cloud, indicator)


@inner
def _partner(selection: SpikeAndSlab, first: int) -> int:
    """Draw a correlated indicator that is still to be updated, or return -1."""
    place = uniform(selection.cloud.random)
    n_partners = selection._partners.shape[1]
    if first < 0 or not n_partners:
        return -1
    k = categorical(selection._affinities[first], place)
    if k == n_partners or selection._is_done[selection._partners[first, k]]:
        return -1
    return selection._partners[first, k]


@inner
def _note(selection: SpikeAndSlab, inside: Cloud, i: int) -> None:
    chances, low = selection.cloud.log_density[i], selection._flips.low[i]
    chances[0] = chances[1] = 0.0
    for n in range(WIDTH):
        chances[int(inside.points[0, i, n] - low)] += inside.weights[0, n]
    selection.cloud.pick[i] = int(inside.state[inside.elements[0, i]] - low)


@dataclass(frozen=True, eq=False)
class _IndicatorPlan(CarriesField):
    low: NDArray

    def build(self, builder: Builder, random: Random) -> Move:
        graph = builder.joint.graph
        cloud = builder.cloud(self.elements, self.n_particles, random)
        joint = builder.joint.target(np.append(self.elements, self.field.members)[None])
        inside = builder.cloud(joint.elements, WIDTH, random)
        field = approximation_of(builder, self.field)
        follow = JointUpdate(inside, field, self.elements.size, joint)
        within = Move(Flips(inside, self.low[:, 0]), follow, graph)
        carry = SpikeAndSlab(
            cloud, joint, within, builder.options.switches.allows("spike_and_slab.partners")
        )
        return Move(Enumeration(cloud, self.low, self.low + 1), carry, graph)


class Selection(Strategy):
    """For a block of indicators, each of which switches a part of a field."""

    name = "spike_and_slab"
    parts = ("partners",)
    shortcut = Shortcut.LABELS

    def tie(
        self, problem: Problem, block: BlockPlan, continuous: list[str], others: Sequence[BlockPlan]
    ) -> BlockPlan:
        if any(other.tied_by for other in others):
            raise NotApplicable("the continuous unknowns move with other discrete ones already")
        low, high = (x[block.elements, None] for x in state_ranges(problem.graph, block.names))
        if np.any(high - low != 1):
            raise NotApplicable("they have more than two states")
        elements, field = block.elements[:, None], _switched_field(problem, block, continuous)
        states = np.dstack([low, high])
        return replace(
            block,
            strategy=self.name,
            label="selection",
            traits=Traits(discrete=True, enumerated=True, drawn_jointly=True, switching=True),
            n_particles=2,
            groups=[(0, elements)],
            updates=[_IndicatorPlan(elements, 2, field, low, states=states)],
            tied_by=self.name,
        )


def _switched_field(problem: Problem, block: BlockPlan, names: list[str]) -> FieldPlan:
    graph, options = problem.graph, problem.options
    size, members = block.elements.size, graph.elements(names)
    is_forbidden = LatentGaussian.name in options.switches.forbidden
    if is_forbidden or graph.without & {Shortcut.FIELDS, Shortcut.GRADIENT}:
        raise NotApplicable("it needs the strategy latent_gaussian")
    if any(name in names for given in options.blocks or [] for name in given):
        raise NotApplicable("some continuous variables were given a block of their own")
    if block.backend == "black box" or backend_of(graph, names) == "black box":
        raise NotApplicable("the model has a black box")
    fields = find_fields(graph, names, least=size) if size <= members.size else []
    if len(fields) != 1 or members.size - fields[0].size > MOST_HYPERPARAMETERS:
        raise NotApplicable("the continuous unknowns do not form one field of their number")
    precision = fields[0]
    if not np.isin(block.elements, precision.inputs[precision.shaping]).all():
        raise NotApplicable("not each of them switches a part of the field")
    if size * precision.work > COSTLIEST_SELECTION:
        raise NotApplicable("the field is too costly to factor for each of them")
    if gradient_of(graph, names) is None:
        raise NotApplicable("the continuous unknowns have no gradient")
    return FieldPlan(precision, members, np.setdiff1d(members, precision.elements), WIDTH)
