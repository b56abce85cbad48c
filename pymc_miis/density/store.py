"""The densities of one step, each built once however many chains and moves use it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import VariableDraws
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph

Made = TypeVar("Made")
# Maps elements, a number of draws, the state and a generator to values (element, draw).
Prior = Callable[[NDArray, int, NDArray, np.random.Generator], NDArray]


class Densities:
    def __init__(self, graph: ModelGraph, workers: Workers | None) -> None:
        self.graph, self._workers = graph, workers
        self._targets: dict[tuple[int, bytes], Target] = {}
        self._made: dict[Hashable, Any] = {}
        self.marginal = self
        self._priors: dict[str, VariableDraws | None] = {}

    def sum_out(self, graph: ModelGraph) -> None:
        """Let the continuous unknowns move on `graph`."""
        self.marginal = Densities(graph, self._workers)

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return a function that a strategy makes from this graph, and that all chains share."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def target(self, elements: NDArray) -> Target:
        key = (len(elements), elements.tobytes())
        if key not in self._targets:
            self._targets[key] = Target(self.graph, elements, self._workers)
        return self._targets[key]

    def prior_draws(
        self, elements: NDArray, count: int, state: NDArray, rng: np.random.Generator
    ) -> NDArray:
        """Return draws (element, draw) given the parents. Where there are none, the state."""
        graph, draws = self.graph, np.repeat(state[elements, None], count, axis=1)
        for name in sorted(graph.names_of(elements)):
            places = elements - graph.unknowns[name].start
            mine = (places >= 0) & (places < graph.unknowns[name].size)
            # The draws are only hints, and a user's distribution may fail to draw in any way.
            try:
                if name not in self._priors:
                    self._priors[name] = None
                    self._priors[name] = VariableDraws(graph, name)
                if (prior := self._priors[name]) is not None:
                    draws[mine] = prior.draw(count, state, rng)[places[mine]]
            except MemoryError:
                raise
            except Exception:
                continue
        return draws
