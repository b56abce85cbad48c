"""The conditional log density of many independent groups at many particles."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.density import verification
from pymc_miis.density.evaluator import Values, can_fail, describe_values
from pymc_miis.density.fused.program import Program
from pymc_miis.density.sums import GuardedSum, Rows
from pymc_miis.density.workers import Workers
from pymc_miis.graph.dependence import NOBODY, SEVERAL
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.terms import Term
from pymc_miis.structure.groups import neighbours


class Density:
    """The sum, for each group of `target`, of the `chosen` rows, up to a constant per group.

    The sum is pessimistic: see `rounding.pessimistic`.

    Attributes
    ----------
    native
        The fused program, if calling it alone gives the result.
    is_fused
        Whether PyTensor computes nothing for each particle.
    cost
        An estimate of the time that a particle takes, in units of about 0.3 ns.
    """

    native: Program | None

    def __init__(self, target: "Target", chosen: NDArray) -> None:
        self._target, self._chosen = target, chosen
        self._backend = target.graph.backend
        self._use(target.sum_of(chosen, self._backend))

    def _use(self, total: GuardedSum) -> None:
        self._sum, self.native, self.is_fused = total, total.native, total.is_fused
        self.is_black_box, self.is_thread_safe = total.is_black_box, total.native is not None
        self.cost = sum(evaluator.cost for evaluator in total.evaluators)

    def prepare(self, n_particles: int) -> None:
        for evaluator in self._sum.evaluators:
            evaluator.prepare(n_particles)

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        """Map points (group, coordinate, particle) to log densities (group, particle)."""
        return self._sum(state, points.reshape(-1, points.shape[2]))

    def verify(self, state: NDArray, points: NDArray) -> bool:
        """Compare with PyMC's own log density at some of `points`, the most extreme included.

        On a mismatch, warn, leave the work to PyTensor for good, and return False. A part of a
        conditional is judged by the whole. Terms with a black box are not compared.
        """
        target = self._target
        if self._backend == "pytensor" or not (wrong := target.wrong_terms(state, points)):
            return True
        if target.is_split_wrongly:
            names = ", ".join(map(repr, wrong))
            raise verification.SplitWrongly(f"the terms of {names} differ from PyMC's own")
        verification.report(target.graph, wrong, "log density")
        self._backend = "pytensor"
        self._use(target.sum_of(self._chosen, "pytensor"))
        return False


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
        self.graph, self.elements, self.workers = graph, elements, workers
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
        self.couples_coordinates = bool(np.any((matrix @ weight > 1) & self._moves))
        self.neighbours = neighbours(graph, flat)
        # The place of a window of summed states says little of where the mass is.
        self.stands_alone = graph.names_of(self.neighbours) <= graph.summed
        self.follows_others = bool(self._moves.any()) and not (graph.summed and self.stands_alone)
        self.density = Density(self, np.ones_like(self._moves))
        self._checked = [x for x in graph.readers(self.names) if x in graph.checkable]
        whole = len(self._checked) == len(graph.readers(self.names))
        self._fused = self.density._sum if whole else None
        self._wrong: list[str] = []
        self.is_split_wrongly = False

    def sum_of(self, chosen: NDArray, backend: str) -> GuardedSum:
        """Build the sum of the rows that the mask `chosen` selects from `self.rows`."""
        rows, owners = self.rows[chosen], self._owners[chosen]
        listed: list[Rows] = []
        start = 0
        for term in self.graph.terms:
            mine = slice(*np.searchsorted(rows, [start, start + term.node.size]))
            listed.append((term, rows[mine] - start, owners[mine]))
            start += term.node.size
        return GuardedSum(self.graph, listed, self.elements, self.workers, backend)

    def wrong_terms(self, state: NDArray, points: NDArray) -> list[str]:
        """Name the terms whose fused values differ from PyMC's, at these points or earlier ones."""
        if self._wrong or not self._checked:
            return self._wrong
        graph, flat = self.graph, points.reshape(-1, points.shape[2])

        def build(names: list[str], backend: str) -> GuardedSum:
            sizes = [term.node.size for term in graph.terms]
            named = np.repeat([term.name in names for term in graph.terms], sizes)
            return self.sum_of(named[self.rows].astype(bool), backend)

        def agrees(names: list[str], total: GuardedSum) -> bool:
            with np.errstate(all="ignore"):
                found = total(state, flat)
                return verification.agrees(graph, names, self.elements, state, points, found)

        self._fused = self._fused or build(self._checked, "auto")
        if not agrees(self._checked, self._fused):
            wrong = [name for name in self._checked if not agrees([name], build([name], "auto"))]
            self._wrong = wrong or self._checked
            self.is_split_wrongly = not agrees(self._checked, build(self._checked, "pytensor"))
        return self._wrong

    @cached_property
    def moving(self) -> Density:
        """The rows that also depend on other unknowns."""
        return self.density if self._moves.all() else Density(self, self._moves)

    @cached_property
    def static(self) -> Density | None:
        """The rows that depend on the groups alone."""
        return None if self._moves.all() else Density(self, ~self._moves)


def check_density(graph: ModelGraph, state: NDArray, where: str, remedy: str) -> None:
    """Raise an error that names the term, if one is not finite at `state`."""
    term, value = _first_fault(graph, state)
    if term is not None:
        names = [name for name in graph.unknowns if name in term.node.variables]
        values = f" ({describe_values(graph, names, state)})" if names else ""
        raise ValueError(f"The log density of {term.name!r} is {value} {where}{values}. {remedy}")


def total_log_density(graph: ModelGraph, state: NDArray) -> float:
    """Return the model's log density, or minus infinity if a term is not finite."""
    term, value = _first_fault(graph, state)
    return value if term is None else -np.inf


def _first_fault(graph: ModelGraph, state: NDArray) -> tuple[Term | None, float]:
    """Return the first term that is not finite and its value, or else the sum of all."""
    if "terms" not in graph.functions:
        graph.functions["terms"] = _TermCheck(graph)
    return graph.functions["terms"].first_fault(state)


class _TermCheck:
    def __init__(self, graph: ModelGraph) -> None:
        # Safe terms go first, so that a value outside its support never reaches a user's code.
        # PyTensor's indices are not safe either, so there each term waits for those before it.
        phases: dict[int, list[Term]] = {}
        for number, term in enumerate(graph.terms):
            late = number + 1 if graph.backend == "pytensor" else 1
            phases.setdefault(late * can_fail(term.node, graph.backend), []).append(term)
        self._phases = [
            (terms, Values(graph, [term.node for term in terms]))
            for _, terms in sorted(phases.items())
        ]

    def first_fault(self, state: NDArray) -> tuple[Term | None, float]:
        total = 0.0
        for terms, evaluate in self._phases:
            values = evaluate(state)
            for faulty in (values == -np.inf, ~np.isfinite(values)):
                if faulty.any():
                    row = int(faulty.argmax())
                    term = terms[np.searchsorted(evaluate.edges, row, side="right") - 1]
                    return term, float(values[row])
            total += values.sum()
        return None, total
