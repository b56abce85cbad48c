"""Decide, once, each block's groups, proposal and number of particles."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import VariableProposal, is_distribution
from pymc_miis.density.gradient import gradient_of
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph
from pymc_miis.proposals.base import Proposal
from pymc_miis.proposals.discrete import Enumeration, Rounded
from pymc_miis.proposals.eis import EIS, Defensive, PriorMixture
from pymc_miis.proposals.families import (
    Distributions,
    FromDistributions,
    can_invert,
    supported_scheme,
)
from pymc_miis.proposals.fitted import LARGEST_FITTED_GROUP, Fitted
from pymc_miis.proposals.trajectory import Trajectory
from pymc_miis.proposals.walk import Walk
from pymc_miis.steps.options import Options, checked_covariance
from pymc_miis.structure import support
from pymc_miis.structure.blocks import choose_blocks, is_chain_or_grid
from pymc_miis.structure.groups import Coupling, Grouping

_FEW_STATES, _MOST_STATES_IN_ALL = 32, 4096
_SHARD_SIZE = 4096  # unknowns per pass, so that its particles stay in the cache
_SLICE_SIZE = 8
_PARTICLE_COUNTS = (64, 48, 32, 24, 16, 12)
_FREE_NANOSECONDS = 40_000  # about what an update costs before its first particle


@dataclass
class PassPlan:
    """Groups that one call of the kernel updates."""

    colour: int
    target: Target
    proposal: Proposal


@dataclass
class BlockPlan:
    names: list[str]
    kind: str
    n_particles: int
    passes: list[PassPlan]
    culprits: list[str]  # the terms that tie its elements together

    @property
    def elements(self) -> NDArray:
        return np.concatenate([x.target.elements.reshape(-1) for x in self.passes])

    @property
    def colours(self) -> NDArray:
        """The colour of each group. Groups are numbered in the order of the passes."""
        return np.concatenate([np.full(len(x.target.elements), x.colour) for x in self.passes])

    @property
    def sizes(self) -> NDArray:
        return np.concatenate([np.full(*x.target.elements.shape) for x in self.passes])


class Planner:
    def __init__(self, graph: ModelGraph, options: Options, workers: Workers | None) -> None:
        self._graph, self._options, self._workers = graph, options, workers

    def blocks(self) -> list[BlockPlan]:
        graph, options = self._graph, self._options
        names = [name for name in options.names if graph.unknowns[name].size]
        blocks = [[name for name in block if name in names] for block in options.blocks or []]
        rest = [name for name in names if not any(name in block for block in blocks)]
        # A distribution may depend on any other variable, so it keeps a block to itself.
        alone = [name for name in rest if is_distribution(self._source(name))]
        blocks += [[name] for name in alone]
        blocks += choose_blocks(graph, [name for name in rest if name not in alone])
        if not blocks:
            raise ValueError(
                "The variables have no elements to sample. Name at least one that has."
            )
        return [plan for block in blocks for plan in self._split(block)]

    def _source(self, name: str) -> Any:
        proposal = self._options.proposals.get(name)
        return proposal.proposal if isinstance(proposal, Defensive) else proposal

    def _split(self, block: list[str]) -> list[BlockPlan]:
        """Give variables that need different kinds of proposal an update each."""
        graph, options = self._graph, self._options
        parts: dict[Any, list[str]] = {}
        for name in block:
            proposal = options.proposals.get(name)
            if proposal is None:
                key: Any = graph.is_discrete(name) and not options.walk
            else:
                key = "distribution" if is_distribution(proposal) else id(proposal)
            parts.setdefault(key, []).append(name)
        plans = []
        for names in parts.values():
            proposal, discrete = options.proposals.get(names[0]), any(map(graph.is_discrete, names))
            if not is_distribution(self._source(names[0])):
                self._refuse_fixed_totals(names, proposal)
            if discrete and (options.kernel or isinstance(self._source(names[0]), EIS)):
                raise ValueError(
                    f"{names[0]!r} is discrete, and EIS and kernels move continuous values only. "
                    "Leave it to the default proposal, in a step without a kernel."
                )
            if options.walk:
                plans.append(self._walk(names, discrete))
            elif proposal is None:
                plans.append(self._discrete(names) if discrete else self._continuous(names))
            elif is_distribution(proposal):
                plans.append(self._distributions(names, block))
            elif isinstance(proposal, Defensive):
                plans.append(self._defensive(names, proposal))
            else:
                plans.append(self._custom(names, proposal))
        return plans

    def _refuse_fixed_totals(self, names: list[str], proposal: Any) -> None:
        for name in names:
            if proposal is None and support.has_fixed_total(self._graph, name):
                raise ValueError(
                    f"The counts of {name!r} have a fixed total, so no one of them can move alone. "
                    f"Pass proposal={{{name}: pm.Multinomial.dist(n, p)}}, or write the counts as "
                    "a chain of Binomials or as Categorical labels."
                )

    def _plan(
        self,
        names: list[str],
        kind: str,
        coupling: Coupling,
        grouping: Grouping,
        make: Callable[[Target], Proposal],
        n_particles: int | None = None,
        shards: bool = True,
    ) -> BlockPlan:
        passes = []
        for colour, elements in grouping.batches():
            count = min(-(-elements.size // _SHARD_SIZE), len(elements)) if shards else 1
            count += count % 2 if 1 < count < len(elements) else 0
            targets = [
                Target(self._graph, piece, self._workers)
                for piece in np.array_split(elements, count)
            ]
            # An opaque term would be evaluated whole for each shard.
            if count > 1 and not all(target.density.is_fused for target in targets):
                targets = [Target(self._graph, elements, self._workers)]
            passes += [PassPlan(colour, target, make(target)) for target in targets]
        count = n_particles or self._options.n_particles or _default_count(passes, kind)
        return BlockPlan(names, kind, count, passes, coupling.culprits())

    def _continuous(self, names: list[str]) -> BlockPlan:
        coupling, has_kernel = Coupling(self._graph, names), self._options.kernel is not None
        grouping = coupling.groups()
        if is_chain_or_grid(coupling) and not has_kernel:
            grouping = coupling.colours() or grouping
        kind, largest = "fitted", grouping.sizes.max()
        if largest > LARGEST_FITTED_GROUP:
            warnings.warn(
                f"{largest} elements of {', '.join(map(repr, names))} are densely coupled. MIIS "
                "samples them correctly but gains little there: NUTS suits such a block better. "
                "Leave them out of vars to have PyMC assign it.",
                stacklevel=2,
            )
            if not has_kernel and gradient_of(self._graph, names) is not None:
                kind = "trajectory"
            elif not has_kernel:
                grouping = coupling.slices(_SLICE_SIZE)

        def make(target: Target) -> Proposal:
            if kind == "trajectory" and target.elements.shape[1] > LARGEST_FITTED_GROUP:
                return Trajectory()
            return Fitted(local=not has_kernel)

        return self._plan(names, kind, coupling, grouping, make)

    def _discrete(self, names: list[str]) -> BlockPlan:
        graph, coupling = self._graph, Coupling(self._graph, names)
        low, high = np.zeros((2, graph.size))
        for name in names:
            elements = graph.elements([name])
            low[elements], high[elements] = support.state_range(graph, name)

        def most_states(grouping: Grouping) -> float:
            lengths = (high - low + 1)[grouping.elements]
            return float(np.exp(min(np.bincount(grouping.group, np.log(lengths)).max(), 50)))

        def are_few(grouping: Grouping) -> bool:
            limit = max(_FEW_STATES, _MOST_STATES_IN_ALL / grouping.sizes.size)
            costly = any(_is_black_box(graph, name) for name in names)
            return most_states(grouping) < (_FEW_STATES if costly else limit) + 0.5

        grouping = coupling.groups()
        if grouping.sizes.max() > 1 and not are_few(grouping):
            grouping = coupling.colours() or coupling.slices(1)
        if are_few(grouping) or all(support.is_unordered(graph, name) for name in names):
            count, proposal = max(round(most_states(grouping)), 1), Enumeration(low, high)
            return self._plan(names, "enumeration", coupling, grouping, lambda _: proposal, count)
        return self._plan(names, "counts", coupling, grouping, lambda _: Rounded(Fitted(False)))

    def _walk(self, names: list[str], discrete: bool) -> BlockPlan:
        coupling, covariance = Coupling(self._graph, names), self._options.covariance
        grouping = coupling.groups()
        if covariance is not None:
            grouping = coupling.together()
            covariance = checked_covariance(covariance, coupling.elements.size)
        proposal = Rounded(Walk(covariance)) if discrete else Walk(covariance)
        return self._plan(names, "random walk", coupling, grouping, lambda _: proposal)

    def _distributions(self, names: list[str], block: list[str]) -> BlockPlan:
        graph, options = self._graph, self._options
        parts = [VariableProposal(graph, name, block, options.proposals[name]) for name in names]
        scheme = supported_scheme(parts, options.scheme)
        coupling = Coupling(graph, names, [term for part in parts for term in part.terms])

        def make(target: Target) -> Proposal:
            return FromDistributions(Distributions(parts, target, scheme != "independent"), scheme)

        return self._plan(names, "distribution", coupling, coupling.groups(), make, shards=False)

    def _defensive(self, names: list[str], proposal: Defensive) -> BlockPlan:
        graph, main = self._graph, proposal.proposal
        if not isinstance(main, EIS) and not is_distribution(main):
            raise ValueError(f"Defensive cannot wrap {main!r}. Pass EIS() or a PyMC distribution.")
        priors = [VariableProposal(graph, name, names) for name in names]
        mains = [VariableProposal(graph, x, names, main) for x in names if is_distribution(main)]
        coupling = Coupling(graph, names, [term for part in priors + mains for term in part.terms])

        def family(parts: list[VariableProposal], target: Target) -> Distributions:
            inverts = self._options.scheme != "independent" and all(map(can_invert, parts))
            return Distributions(parts, target, inverts and all(x.quantile for x in parts))

        def make(target: Target) -> Proposal:
            first = family(mains, target) if mains else main
            return PriorMixture(first, family(priors, target), proposal.prior_weight)

        return self._plan(names, "defensive", coupling, coupling.groups(), make, shards=False)

    def _custom(self, names: list[str], proposal: Proposal) -> BlockPlan:
        coupling, kind = Coupling(self._graph, names), type(proposal).__name__
        grouping = coupling.groups() if proposal.grouped else coupling.together()
        return self._plan(names, kind, coupling, grouping, lambda _: proposal, shards=False)


def _is_black_box(graph: ModelGraph, name: str) -> bool:
    return any(name in graph.names_behind(x) for x in graph.black_boxes)


def _default_count(passes: list[PassPlan], kind: str) -> int:
    """Take more particles while they cost less than the fixed overhead of an update.

    The cost is estimated from the graph and not timed, so that a seed gives the same draws.
    """
    if kind == "trajectory" or not all(x.target.density.is_fused for x in passes):
        return 16
    each = np.mean([0.1 * x.target.density.cost + 30.0 * x.target.elements.size for x in passes])
    counts = _PARTICLE_COUNTS[2:] if kind == "random walk" else _PARTICLE_COUNTS
    return next((count for count in counts if count * each < _FREE_NANOSECONDS), counts[-1])
