"""The conditional log density of many independent groups at many particles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.density.evaluator import Evaluator, Values, describe_values
from pymc_miis.density.workers import Workers
from pymc_miis.graph import nodes
from pymc_miis.graph.dependence import NOBODY, SEVERAL
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Opaque
from pymc_miis.graph.terms import Term


class Density:
    """The sum, for each group, of some rows of the terms, up to a constant per group.

    Parameters
    ----------
    graph, terms
        The model, and the terms whose rows are numbered one after another.
    elements
        Shape (group, coordinate): the unknowns that have particles.
    rows, owners
        The rows to add, and the group of each.
    passengers
        Further unknowns that have particles, and belong to no group.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: Sequence[Term],
        elements: NDArray,
        rows: NDArray,
        owners: NDArray,
        workers: Workers | None = None,
        passengers: NDArray | None = None,
    ) -> None:
        self._elements = elements
        moving = elements.reshape(-1) if passengers is None else np.append(elements, passengers)
        names = graph.names_of(moving)
        # Rows that need no outside code come first, then the block's own priors, and then the
        # rest, so that a particle ruled out early never reaches an index or a user's function.
        phases: list[list[tuple]] = [[], [], []]
        read: set[str] = set()
        start = 0
        for term in terms:
            mine = (rows >= start) & (rows < start + term.node.size)
            if mine.any():
                parts = nodes.walk([term.node])
                opaque = any(isinstance(x, Opaque) and x.variables & names for x in parts)
                phase = (1 if term.name in names else 2) if opaque else 0
                phases[phase].append((term.node, rows[mine] - start, owners[mine]))
                read |= term.node.variables if opaque else set()
            start += term.node.size
        self._fused = Evaluator(graph, moving, phases[0], len(elements), True)
        self._guarded = [
            Evaluator(graph, moving, requests, len(elements), True, workers)
            for requests in phases[1:]
            if requests
        ]
        self.is_fused = not self._guarded
        self.is_thread_safe = self.is_fused and self._fused.is_thread_safe
        self.is_black_box = any(evaluator.is_black_box for evaluator in self._guarded)
        self.cost = sum(x.program.cost for x in (self._fused, *self._guarded))
        self._is_discrete = all(map(graph.is_discrete, names))
        self._outside = np.setdiff1d(graph.elements(sorted(read)), moving)
        self._last: dict[int, tuple[NDArray, NDArray, NDArray]] = {}

    def forget(self) -> None:
        self._last = {}

    def prepare(self, n_particles: int) -> None:
        for evaluator in (self._fused, *self._guarded):
            evaluator.program.prepare(n_particles)

    def with_passengers(self, state: NDArray, points: NDArray) -> NDArray:
        """Evaluate a fused density at points of shape (unknown, particle)."""
        return self._fused(state, points)

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        """Map points (group, coordinate, particle) to log densities (group, particle)."""
        total = self._fused(state, points.reshape(-1, points.shape[2]))
        for phase in range(len(self._guarded)):
            alive = (total > -np.inf) & np.isfinite(points).all(axis=1)
            total = np.where(alive, total + self._only(phase, alive, state, points), total)
            total[~alive & np.isfinite(total)] = -np.inf
        return total

    def _only(self, phase: int, alive: NDArray, state: NDArray, points: NDArray) -> NDArray:
        """Evaluate a phase for the particles that are alive and not known already."""
        evaluator, outside = self._guarded[phase], state[self._outside]
        values, wanted = np.full(alive.shape, np.nan), alive
        last = self._last.get(phase)
        # An earlier value holds only if nothing else that the term reads has changed.
        if last is not None and np.array_equal(last[0], outside):
            same = (points[..., None] == last[1][:, :, None, :]).all(axis=1)
            if not self._is_discrete:
                # Only the retained particle is meant to come again.
                same &= (points == state[self._elements][..., None]).all(axis=1)[..., None]
            values = np.take_along_axis(last[2], same.argmax(axis=2), axis=1)
            wanted = alive & ~same.any(axis=2)
        columns = np.flatnonzero(wanted.any(axis=0))
        if columns.size:
            safe = np.where(alive[:, None], points, state[self._elements][..., None])
            values[:, columns] = evaluator(state, safe[..., columns].reshape(-1, columns.size))
        if evaluator.is_black_box:
            self._last[phase] = (outside, np.where(alive[:, None], points, np.nan), values)
        return values


def _assign_rows(
    graph: ModelGraph, matrix: sparse.csr_array, elements: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the rows of `matrix` that depend on `elements`, and the one group of each."""
    group_of = np.full(graph.size, NOBODY)
    group_of[elements] = np.arange(len(elements))[:, None]
    owners = graph.dependence.owners(matrix, group_of)
    if np.any(owners == SEVERAL):
        raise AssertionError("A term couples two groups that were found independent.")
    rows = np.flatnonzero(owners >= 0)
    return rows, owners[rows]


class Target:
    """The model's conditional distribution of independent groups of equal size.

    Attributes
    ----------
    elements
        Shape (group, coordinate): places in the flat state.
    follows_others
        Whether the distribution depends on any unknown outside the groups.
    couples_coordinates
        Whether any one row that does so reads two coordinates of its group.
    """

    def __init__(self, graph: ModelGraph, elements: NDArray, workers: Workers | None) -> None:
        self.graph, self.elements, self._workers = graph, elements, workers
        self.names = [name for name in graph.unknowns if name in graph.names_of(elements)]
        flat = elements.reshape(-1)
        columns = np.append(flat, np.unique(graph.dependence.hub_of[flat]))
        self.rows = np.unique(graph.incidence_by_column[:, columns].indices)
        matrix = graph.incidence[self.rows]
        _, self._owners = _assign_rows(graph, matrix, elements)
        inside = np.zeros(graph.dependence.n_columns, dtype=int)
        inside[flat] = 1
        weight = inside.copy()
        for name in self.names:
            own = graph.elements([name])
            inside[graph.dependence.hub_of[own[0]]] = inside[own].all()
            weight[graph.dependence.hub_of[own[0]]] = 2
        self._moves = matrix @ (1 - inside) > 0
        self.follows_others = bool(self._moves.any())
        self.couples_coordinates = bool(np.any((matrix @ weight > 1) & self._moves))
        touched = np.unique(matrix.indices)
        reached = np.isin(graph.dependence.hub_of[: graph.size], touched)
        reached[touched[touched < graph.size]] = True
        reached[flat] = False
        self.neighbours = np.flatnonzero(reached)
        self.density = self._part(np.ones_like(self._moves))
        self.is_thread_safe = self.density.is_thread_safe

    def _part(self, chosen: NDArray, passengers: NDArray | None = None) -> Density:
        rows, owners = self.rows[chosen], self._owners[chosen]
        graph = self.graph
        return Density(graph, graph.terms, self.elements, rows, owners, self._workers, passengers)

    @cached_property
    def moving(self) -> Density:
        """The rows that also depend on other unknowns."""
        return self.density if self._moves.all() else self._part(self._moves)

    @cached_property
    def static(self) -> Density | None:
        """The rows that depend on the groups alone."""
        return None if self._moves.all() else self._part(~self._moves)

    def moving_with(self, passengers: NDArray) -> Density:
        return self._part(self._moves, passengers)

    @cached_property
    def _gradient(self) -> tuple[Values, NDArray] | None:
        slopes = self.graph.gradient(self.names)
        if slopes is None:
            return None
        order = np.searchsorted(self.graph.elements(self.names), self.elements)
        return Values(self.graph, slopes), order

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None

    def gradient(self, state: NDArray, position: NDArray) -> NDArray:
        assert self._gradient is not None
        values, order = self._gradient
        moved = state.copy()
        moved[self.elements] = position
        return values(moved)[order]


def check_density(graph: ModelGraph, state: NDArray, where: str, remedy: str) -> None:
    """Raise an error that names the term, if one is not finite at `state`."""
    found = _first_fault(graph, state)
    if found is not None:
        term, value = found
        names = [name for name in graph.unknowns if name in term.node.variables]
        values = f" ({describe_values(graph, names, state)})" if names else ""
        raise ValueError(f"The log density of {term.name!r} is {value} {where}{values}. {remedy}")


def is_finite(graph: ModelGraph, state: NDArray) -> bool:
    return _first_fault(graph, state) is None


def _first_fault(graph: ModelGraph, state: NDArray) -> tuple[Term, float] | None:
    if "terms" not in graph.functions:
        graph.functions["terms"] = _TermCheck(graph)
    return graph.functions["terms"].first_fault(state)


class _TermCheck:
    def __init__(self, graph: ModelGraph) -> None:
        # Fused terms go first, so that a value outside its support never reaches a user's code.
        opaque = [any(isinstance(x, Opaque) for x in nodes.walk([t.node])) for t in graph.terms]
        self._phases = []
        for late in (False, True):
            terms = [term for term, flag in zip(graph.terms, opaque, strict=True) if flag == late]
            if terms:
                self._phases.append((terms, Values(graph, [term.node for term in terms])))

    def first_fault(self, state: NDArray) -> tuple[Term, float] | None:
        for terms, evaluate in self._phases:
            values = evaluate(state)
            for faulty in (values == -np.inf, ~np.isfinite(values)):
                if faulty.any():
                    row = int(faulty.argmax())
                    term = terms[np.searchsorted(evaluate.edges, row, side="right") - 1]
                    return term, float(values[row])
        return None
