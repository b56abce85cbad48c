"""Add up rows of terms for each group and particle, in an order that shields what can fail."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.evaluator import Evaluator, can_fail
from pymc_miis.density.fused.program import Request
from pymc_miis.density.workers import Workers
from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Reduce
from pymc_miis.graph.terms import Term

Rows = tuple[Term, NDArray, NDArray]  # a term, rows of it, and the group of each
_BATCH = 64


class GuardedSum:
    """Maps points (group, coordinate, particle) to the pessimistic sum of each group's rows.

    Rows that cannot fail come first, then the block's own priors in turn, and then the rest, so
    that a particle ruled out early never reaches an index or a user's function.
    """

    def __init__(
        self,
        graph: ModelGraph,
        rows: Sequence[Rows],
        elements: NDArray,
        workers: Workers | None,
        backend: str,
    ) -> None:
        self._elements = elements
        moving = elements.reshape(-1)
        names = graph.names_of(moving)
        priors = {
            name: 1 + number for number, name in enumerate(x for x in graph.unknowns if x in names)
        }
        phases: list[list[Request]] = [[] for _ in range(len(priors) + 2)]
        self._leaks = False
        for term, mine, owners in rows:
            # PyTensor computes whole terms. Idle ones let all parts of a block share one function.
            shares = backend == "pytensor" and term.name not in graph.black_box_names
            if mine.size or (shares and term.node.variables & names):
                risky = can_fail(term.node, backend, names)
                node = term.pessimistic if backend == "pytensor" else term.quickened
                phases[priors.get(term.name, -1) * risky].append((node, mine, owners))
                if risky or backend == "pytensor":
                    self._leaks |= any(
                        isinstance(x, Reduce) and x.pruned for x in nodes.walk([node])
                    )
        self._first, *self._guarded = (
            Evaluator(
                graph, moving, requests, len(elements), True, workers if phase else None, backend
            )
            for phase, requests in enumerate(phases)
            if phase == 0 or any(mine.size for _, mine, _ in requests)
        )
        self.evaluators = [self._first, *self._guarded]
        self.is_fused = backend == "auto" and not self._guarded
        self.native = None if self._guarded else self._first.native
        self.is_black_box = any(evaluator.is_black_box for evaluator in self._guarded)
        spares_calls = self.is_black_box and not graph.rejections.is_on
        self._isolates = len(elements) > 1 and not (self.is_fused or spares_calls)

    def __call__(self, state: NDArray, points: NDArray) -> NDArray:
        """Evaluate at points of shape (unknown, particle)."""
        total = self._together(state, points)
        if self._isolates and not (finite := np.isfinite(total)).all():
            # In PyTensor, 0 * inf or a failed factorisation can spoil a whole column.
            spoilt = (
                (~finite).sum(axis=0) > 1
                if self._leaks
                else np.isnan(total).any(axis=0) & ~finite.any(axis=0)
            )
            group, particle = np.nonzero(~finite & spoilt)
            for chosen, alone in _one_at_a_time(state, self._elements, points, group, particle):
                values = self._together(state, alone)
                total[group[chosen], particle[chosen]] = values[
                    group[chosen], np.arange(chosen.size)
                ]
        return total

    def _together(self, state: NDArray, points: NDArray) -> NDArray:
        total = self._first(state, points)
        for phase in range(len(self._guarded)):
            own = points.reshape(*self._elements.shape, -1)
            alive = (total > -np.inf) & np.isfinite(own).all(axis=1)
            added = self._only(phase, alive, state, own)
            with np.errstate(invalid="ignore"):
                total = np.where(alive, np.where(added == -np.inf, added, total + added), total)
            total[~alive & np.isfinite(total)] = -np.inf
        return total

    def _only(self, phase: int, alive: NDArray, state: NDArray, points: NDArray) -> NDArray:
        """Evaluate a phase for the particles that are alive."""
        values, columns = np.full(alive.shape, np.nan), np.flatnonzero(alive.any(axis=0))
        if columns.size:
            safe = np.where(alive[:, None], points, state[self._elements][..., None])
            flat = safe.reshape(self._elements.size, -1)
            values[:, columns] = self._guarded[phase](state, flat[:, columns])
        return values


def _one_at_a_time(
    state: NDArray, elements: NDArray, points: NDArray, group: NDArray, particle: NDArray
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield batches of (group, particle) pairs, and points in which only that group has moved."""
    owner = np.repeat(np.arange(len(elements)), elements.shape[1])[:, None]
    for start in range(0, group.size, _BATCH):
        chosen = np.arange(start, min(start + _BATCH, group.size))
        alone = points[:, particle[chosen]]
        held = state[elements.reshape(-1, 1)]
        yield chosen, np.where(owner == group[chosen], alone, held)
