"""Find the components whose order only the prior sees, and move among their orders."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.evaluator import Values
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import Call, callback
from pymc_miis.native.random import Random
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move, Proposer, Stay
from pymc_miis.samplers.base.plans import MovePlan
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.structure import components
from pymc_miis.structure.components import Parts, reordered
from pymc_miis.structure.support import is_unordered, state_range

_N_POSITIONS = 4  # that one update reorders
_N_UPDATES = 2  # in a sweep, if there are more


class Orders(Proposer):
    """The places of `parts` are among the cloud's coordinates."""

    def __init__(self, cloud: Cloud, parts: Parts) -> None:
        self.cloud, self._parts, count = cloud, parts, parts[0].count
        self._shuffles = np.array(list(itertools.permutations(range(min(count, _N_POSITIONS)))))
        self._log_chances = -np.log1p(np.arange(count))  # the first sticks hold the clusters

    def calls(self) -> list[Call]:
        return [self._propose]

    @callback
    def _propose(self) -> None:
        cloud, (n_orders, size) = self.cloud, self._shuffles.shape
        keys = self._log_chances + cloud.random.generator.gumbel(size=len(self._log_chances))
        positions = np.argsort(keys)[-size:]
        orders = np.tile(np.arange(len(keys)), (n_orders, 1))
        orders[:, positions] = positions[self._shuffles]
        own = cloud.state[cloud.elements[0]]
        cloud.points[0] = reordered(np.tile(own, (n_orders, 1)), self._parts, orders).T
        cloud.points[0, :, 0] = own  # exactly, so that rounding never moves a chain that stays


@dataclass(frozen=True, eq=False)
class OrdersPlan(MovePlan):
    parts: Parts

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        target = builder.marginal.target(self.elements)
        return Move(Orders(cloud, self.parts), Stay(cloud, target), target.graph)


class Relabelling(Strategy):
    name = "relabelling"
    shortcut = Shortcut.SEARCHES

    def accompany(self, problem: Problem) -> list[MovePlan]:
        graph, options = problem.graph, problem.options
        if not _may_be_mixture(graph):
            raise NotApplicable("the model has neither labels nor a mixture")
        if not options.is_free or graph.black_box_names:
            raise NotApplicable("they have the user's own moves, or a black box")
        names = [name for name in options.names if name not in graph.summed]
        moves: list[MovePlan] = []
        for parts in _told_apart(graph, names):
            elements = np.sort(np.concatenate([x.places for x in parts], axis=None))
            own = tuple(x._replace(places=np.searchsorted(elements, x.places)) for x in parts)
            count = parts[0].count
            plan = OrdersPlan(elements[None], math.factorial(min(count, _N_POSITIONS)), own)
            moves += [plan] * (_N_UPDATES if count > _N_POSITIONS else 1)
        if not moves:
            raise NotApplicable("no components can swap, or the prior is the same in any order")
        return moves


def _may_be_mixture(graph: ModelGraph) -> bool:
    model = graph.model
    kinds = {type(variable.owner.op).__name__ for variable in model.basic_RVs}
    has_weights = any(x.startswith(("Dirichlet", "StickBreaking", "Beta")) for x in kinds)
    is_plain = any("Mixture" in x for x in kinds) or any(
        is_unordered(graph, x) for x in graph.unknowns
    )
    return is_plain or bool(graph.summed) or (has_weights and bool(model.potentials))


def _told_apart(graph: ModelGraph, names: list[str]) -> list[Parts]:
    """Return the sets of parts whose order changes the prior, and not the likelihood."""
    if not (choices := components.options(graph, names, np.arange(graph.size))):
        return []
    rows = Values(graph, [term.node for term in graph.terms])
    owners, owner_of = np.unique([term.name for term in graph.terms], return_inverse=True)
    owner_of = np.repeat(owner_of, np.diff(rows.edges))
    is_prior = np.isin(owners, list(graph.unknowns.keys() - graph.summed))
    data = [x.node for x in graph.terms if x.name in owners[~is_prior] and x.node.size > 2]
    read = frozenset().union(*(node.variables for node in data))
    tried = _scattered(graph, names)

    def totals(state: NDArray) -> NDArray:
        return np.bincount(owner_of, rows(state))

    def changes(parts: Parts, order: NDArray) -> NDArray:
        moved = reordered(tried[:1], parts, order[None])[0]
        return ~np.isclose(totals(moved), totals(tried[0]), rtol=1e-9, atol=1e-9)

    def loss(parts: Parts, order: NDArray) -> int:
        return int(changes(parts, order)[owner_of].sum())

    with np.errstate(all="ignore"):
        found = components.symmetries(
            choices, tried, lambda x: totals(x)[~is_prior].sum(), read, loss
        )
        return [x for x in found if loss(x, np.roll(np.arange(x[0].count), 1))]


def _scattered(graph: ModelGraph, names: list[str]) -> NDArray:
    """Return two states near the start, in which no two components are alike."""
    rng, states = np.random.default_rng(0), np.tile(graph.start, (2, 1))
    for name in names:
        elements = graph.elements([name])
        if not graph.is_discrete(name):
            states[:, elements] += rng.uniform(-0.5, 0.5, (2, elements.size))
        elif is_unordered(graph, name) and np.isfinite(high := state_range(graph, name)[1]).all():
            states[:, elements] = rng.integers(high + 1, size=(2, elements.size))
    return states
