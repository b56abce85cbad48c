"""Decide each block's groups, proposal and number of particles."""

import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import (
    BLACK_BOX_PARTICLES,
    density_cost,
    particle_count,
    proposal_cost,
)
from pymc_miis.adaptation.optimiser import LARGEST_FITTED_GROUP
from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import is_distribution
from pymc_miis.density.gradient import Gradient, gradient_of
from pymc_miis.density.store import Densities
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Opaque, contains
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.base.options import Options, checked_covariance
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.custom.eis import EIS
from pymc_miis.samplers.custom.strategy import main_component, script_for
from pymc_miis.samplers.discrete.marginalisation import sum_out
from pymc_miis.samplers.hmc.trajectory import PATH_PARTICLES
from pymc_miis.samplers.latent_gaussian.strategy import selection
from pymc_miis.structure import support
from pymc_miis.structure.blocks import FEW_JOINT_STATES, choose_blocks, is_chain_or_grid
from pymc_miis.structure.groups import Coupling, Grouping

_MOST_STATES_IN_ALL = 4096
_SHARD_SIZE = 2048  # unknowns per pass, so that its particles stay in the cache
_SLICE_SIZE = 8

Settings = Callable[[Target], dict[str, Any]]


class BlockPlanner:
    def __init__(self, densities: Densities, options: Options) -> None:
        self._densities, self._graph, self._options = densities, densities.graph, options

    def blocks(self) -> list[BlockPlan]:
        """Plan the discrete blocks first, since the continuous ones may move without them."""
        graph, options = self._graph, self._options
        names = [name for name in options.names if graph.unknowns[name].size]
        if Shortcut.ATOMS not in graph.without:
            support.refuse_atoms(graph, names)
        if not names:
            raise ValueError(
                "The variables have no elements to sample. Name at least one that has."
            )
        given = [[name for name in block if name in names] for block in options.blocks or []]
        rest = [name for name in names if not any(name in block for block in given)]
        # A distribution may depend on any other variable, so it keeps a block to itself.
        alone = [x for x in rest if is_distribution(main_component(options.proposals.get(x)))]
        given += [[name] for name in alone]
        rest = [name for name in rest if name not in alone]
        chosen = choose_blocks(graph, rest)
        parts = [(part, block) for block in given + chosen for part in self._parts(block)]
        is_free = [options.is_free and graph.is_discrete(part[0]) for part, _ in parts]
        discrete = {
            tuple(x): self.discrete(x) for (x, _), y in zip(parts, is_free, strict=True) if y
        }
        if Shortcut.LABELS not in graph.without:
            self._tie(discrete, [x for x in names if not graph.is_discrete(x)], given)
        if (marginal := self._densities.marginal) is self._densities:
            found = [discrete.get(tuple(part)) or self._block(part, x) for part, x in parts]
        else:
            planner = BlockPlanner(marginal, options)
            smooth = [[x for x in block if not graph.is_discrete(x)] for block in [*given, rest]]
            smooth[-1:] = choose_blocks(marginal.graph, smooth[-1])
            found = [planner._continuous(block) for block in smooth if block]
            found += sorted(discrete.values(), key=lambda block: not block.is_summed)
        _report_splits(given, found)
        return found

    def _tie(
        self, discrete: dict[tuple[str, ...], BlockPlan], smooth: list[str], given: list[list[str]]
    ) -> None:
        """Replace the plans of the discrete blocks that can move together with `smooth` ones."""
        # A block that was given without a continuous variable is meant to move alone.
        free = [key for key in discrete if list(key) not in given and smooth]
        if not any(name in smooth for block in given for name in block):
            for key in free:
                if (plan := selection(self._densities, discrete[key], smooth)) is not None:
                    discrete[key] = plan
                    return
        for key in free:
            discrete[key] = sum_out(self._densities, discrete[key], smooth)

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
        each = sum(density_cost(x.cost, 16) / 16 for x in densities)
        each += proposal_cost(grouping.elements.size, 1, 16) / 16
        alone = proposal != "random walk" and not any(x.follows_others for _, x in targets)
        count = particle_count(each, alone)
        count = count if fused else BLACK_BOX_PARTICLES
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
        if grouping.sizes.max() > LARGEST_FITTED_GROUP and not has_kernel:
            if gradient_for(self._graph, names) is not None:
                count = self._options.n_particles or PATH_PARTICLES
                groups, culprits = coupling.together().batches(), coupling.culprits()
                backend, nothing = backend_of(self._graph, names), np.empty(0, int)
                return BlockPlan(names, "trajectory", count, groups, [], culprits, backend, nothing)
            grouping = coupling.slices(_SLICE_SIZE)
        settings = {"follows": True, "local": not has_kernel}
        return self._plan(names, "fitted", coupling, grouping, lambda _: settings)

    def discrete(self, names: list[str]) -> BlockPlan:
        graph, coupling = self._graph, Coupling(self._graph, names)
        for name in (name for name in names if support.has_fixed_total(graph, name)):
            raise ValueError(
                f"The counts of {name!r} have a fixed total, so no one of them can move alone. "
                f"Pass proposal={{{name}: pm.Multinomial.dist(n, p)}}, or write the counts as "
                "a chain of Binomials or as Categorical labels."
            )
        low, high = support.state_ranges(graph, names)

        def most_states(grouping: Grouping) -> float:
            lengths = (high - low + 1)[grouping.elements]
            return float(np.exp(min(np.bincount(grouping.group, np.log(lengths)).max(), 50)))

        def are_few(grouping: Grouping) -> bool:
            limit = max(FEW_JOINT_STATES, _MOST_STATES_IN_ALL / grouping.sizes.size)
            costly = backend_of(graph, names) == "black box"
            return most_states(grouping) < (FEW_JOINT_STATES if costly else limit) + 0.5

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


def _report_splits(given: list[list[str]], blocks: list[BlockPlan]) -> None:
    for names in given:
        parts = [x for x in blocks if x.names[0] in names]
        if len([x for x in parts if not x.is_summed]) > 1 and any(x.is_discrete for x in parts):
            listed = " and ".join(str(x.names) for x in parts)
            warnings.warn(
                f"The block {names} is split into {listed}, which move in turn. Its integers move "
                "with the rest only if they can be summed out: on the default proposals and back "
                "end, without a black box, and if they are independent or form a chain.",
                stacklevel=2,
            )


def gradient_for(graph: ModelGraph, names: Collection[str]) -> Gradient | None:
    """Return the gradient in some variables, in the model's order. Building it takes a while."""
    if Shortcut.GRADIENT in graph.without:
        return None
    return gradient_of(graph, [name for name in graph.unknowns if name in names])


def backend_of(graph: ModelGraph, names: list[str]) -> str:
    """Name the slowest back end that the terms of some variables need."""
    if set(graph.readers(names)) & set(graph.black_box_names):
        return "black box"
    opaque = any(contains(term.node, Opaque, set(names)) for term in graph.terms)
    return "pytensor" if graph.backend == "pytensor" or opaque else "fused"
