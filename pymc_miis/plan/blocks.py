"""Decide each block's groups, proposal and number of particles."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis import tuning
from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import is_distribution
from pymc_miis.density.gradient import Gradient, gradient_of
from pymc_miis.density.store import Densities
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Opaque, contains
from pymc_miis.plan.data import BlockPlan, MovePlan
from pymc_miis.plan.options import Options, checked_covariance
from pymc_miis.plan.scripts import main_component, script_for
from pymc_miis.proposals.eis import EIS
from pymc_miis.structure import support
from pymc_miis.structure.blocks import choose_blocks, is_chain_or_grid
from pymc_miis.structure.groups import Coupling, Grouping

_FEW_STATES, _MOST_STATES_IN_ALL = 32, 4096
_SHARD_SIZE = 2048  # unknowns per pass, so that its particles stay in the cache
_SLICE_SIZE = 8

Settings = Callable[[Target], dict[str, Any]]


class BlockPlanner:
    def __init__(self, densities: Densities, options: Options) -> None:
        self._densities, self._graph, self._options = densities, densities.graph, options

    def blocks(self) -> list[BlockPlan]:
        graph, options = self._graph, self._options
        names = [name for name in options.names if graph.unknowns[name].size]
        support.refuse_atoms(graph, names)
        blocks = [[name for name in block if name in names] for block in options.blocks or []]
        rest = [name for name in names if not any(name in block for block in blocks)]
        # A distribution may depend on any other variable, so it keeps a block to itself.
        alone = [x for x in rest if is_distribution(main_component(options.proposals.get(x)))]
        blocks += [[name] for name in alone]
        blocks += choose_blocks(graph, [name for name in rest if name not in alone])
        if not names:
            raise ValueError(
                "The variables have no elements to sample. Name at least one that has."
            )
        return [self._block(part, block) for block in blocks for part in self._parts(block)]

    def _parts(self, block: list[str]) -> list[list[str]]:
        """Give variables that need different kinds of proposal an update each."""
        parts: dict[Any, list[str]] = {}
        for name in block:
            if (proposal := self._options.proposals.get(name)) is None:
                key: Any = self._graph.is_discrete(name) and not self._options.walk
            else:
                key = "distribution" if is_distribution(proposal) else id(proposal)
            parts.setdefault(key, []).append(name)
        return list(parts.values())

    def _block(self, names: list[str], block: list[str]) -> BlockPlan:
        graph, options = self._graph, self._options
        proposal, discrete = options.proposals.get(names[0]), any(map(graph.is_discrete, names))
        if discrete and (options.kernel or isinstance(main_component(proposal), EIS)):
            raise ValueError(
                f"{names[0]!r} is discrete, and EIS and kernels move continuous values only. "
                "Leave it to the default proposal, in a step without a kernel."
            )
        if proposal is not None:
            return self._scripted(names, block)
        for name in (name for name in names if support.has_fixed_total(graph, name)):
            raise ValueError(
                f"The counts of {name!r} have a fixed total, so no one of them can move alone. "
                f"Pass proposal={{{name}: pm.Multinomial.dist(n, p)}}, or write the counts as "
                "a chain of Binomials or as Categorical labels."
            )
        if options.walk:
            return self._walk(names)
        return self.discrete(names) if discrete else self._continuous(names)

    def _plan(
        self,
        names: list[str],
        proposal: str,
        coupling: Coupling,
        grouping: Grouping,
        settings: Settings,
        kind: str | None = None,
        n_particles: int | None = None,
    ) -> BlockPlan:
        targets = [
            (colour, target)
            for colour, elements in grouping.batches()
            for target in self._shards(elements, proposal != "scripted")
        ]
        densities = [target.density for _, target in targets]
        costly, fused = any(x.is_black_box for x in densities), all(x.is_fused for x in densities)
        each = sum(tuning.density_cost(x.cost, 16) / 16 for x in densities)
        each += tuning.proposal_cost(grouping.elements.size, 1, 16) / 16
        alone = proposal != "random walk" and not any(x.follows_others for _, x in targets)
        count = tuning.particle_count(each, alone)
        count = count if fused else tuning.BLACK_BOX_PARTICLES
        count = n_particles or self._options.n_particles or count
        return BlockPlan(
            names,
            kind or proposal,
            count,
            [(colour, target.elements) for colour, target in targets],
            [MovePlan(proposal, x.elements, count, colour, settings(x)) for colour, x in targets],
            coupling.culprits(),
            "black box" if costly else "fused" if fused else "pytensor",
            np.unique(np.concatenate([target.neighbours for _, target in targets])),
        )

    def _shards(self, elements: NDArray, allowed: bool) -> list[Target]:
        count = min(-(-elements.size // _SHARD_SIZE), len(elements)) if allowed else 1
        count += count % 2 if 1 < count < len(elements) else 0
        pieces = np.array_split(elements, count)
        # An opaque term would be evaluated whole for each shard.
        if count > 1 and not self._densities.target(pieces[0]).density.is_fused:
            pieces = [elements]
        return [self._densities.target(piece) for piece in pieces]

    def _continuous(self, names: list[str]) -> BlockPlan:
        coupling, has_kernel = Coupling(self._graph, names), self._options.kernel is not None
        grouping = coupling.groups()
        if is_chain_or_grid(coupling) and not has_kernel:
            grouping = coupling.colours() or grouping
        if grouping.sizes.max() > tuning.LARGEST_FITTED_GROUP and not has_kernel:
            if gradient_for(self._graph, names) is not None:
                count = self._options.n_particles or tuning.PATH_PARTICLES
                groups, culprits = coupling.together().batches(), coupling.culprits()
                backend, nothing = backend_of(self._graph, names), np.empty(0, int)
                return BlockPlan(names, "trajectory", count, groups, [], culprits, backend, nothing)
            grouping = coupling.slices(_SLICE_SIZE)
        settings = {"follows": True, "local": not has_kernel}
        return self._plan(names, "fitted", coupling, grouping, lambda _: settings)

    def discrete(self, names: list[str]) -> BlockPlan:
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
            costly = backend_of(graph, names) == "black box"
            return most_states(grouping) < (_FEW_STATES if costly else limit) + 0.5

        def ends(target: Target) -> dict[str, NDArray]:
            return {"low": low[target.elements], "high": high[target.elements]}

        grouping = coupling.groups()
        if grouping.sizes.max() > 1 and not are_few(grouping):
            grouping = coupling.colours() or coupling.slices(1)
        if are_few(grouping) or all(support.is_unordered(graph, name) for name in names):
            count = max(round(most_states(grouping)), 1)
            return self._plan(names, "enumeration", coupling, grouping, ends, n_particles=count)
        return self._plan(names, "counts", coupling, grouping, ends)

    def _walk(self, names: list[str]) -> BlockPlan:
        coupling, covariance = Coupling(self._graph, names), self._options.covariance
        grouping = coupling.groups()
        if covariance is not None:
            grouping = coupling.together()
            covariance = checked_covariance(covariance, coupling.elements.size)
        settings = {"covariance": covariance}
        return self._plan(names, "random walk", coupling, grouping, lambda _: settings)

    def _scripted(self, names: list[str], block: list[str]) -> BlockPlan:
        script = script_for(self._graph, self._options, names, block)
        coupling = Coupling(self._graph, names, script.terms)
        grouping = coupling.groups() if script.grouped else coupling.together()

        def settings(target: Target) -> dict[str, Any]:
            return {"template": script.bind(target)}

        return self._plan(names, "scripted", coupling, grouping, settings, script.kind)


def gradient_for(graph: ModelGraph, names: Collection[str]) -> Gradient | None:
    """Return the gradient in some variables, in the model's order. Building it takes a while."""
    return gradient_of(graph, [name for name in graph.unknowns if name in names])


def backend_of(graph: ModelGraph, names: list[str]) -> str:
    """Name the slowest back end that the terms of some variables need."""
    if set(graph.readers(names)) & set(graph.black_box_names):
        return "black box"
    opaque = any(contains(term.node, Opaque, set(names)) for term in graph.terms)
    return "pytensor" if graph.backend == "pytensor" or opaque else "fused"
