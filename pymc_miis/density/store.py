"""The densities of one step, each built once however many chains and moves use it."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Density, Target
from pymc_miis.density.distributions import VariableProposal
from pymc_miis.density.evaluator import Evaluator, Values
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.labels import Tables
from pymc_miis.structure.precision import Precision


class Densities:
    def __init__(self, graph: ModelGraph, workers: Workers | None) -> None:
        self.graph, self._workers = graph, workers
        self._targets: dict[tuple[int, bytes], Target] = {}
        self._carried: dict[tuple[Target, bytes], Density] = {}
        self._tables: dict[Tables, Values] = {}
        self.marginal = self
        self._atoms: dict[Precision, Evaluator] = {}
        self._priors: dict[str, VariableProposal | None] = {}

    def sum_out(self, graph: ModelGraph) -> None:
        """Let the continuous unknowns move on `graph`."""
        self.marginal = Densities(graph, self._workers)

    def values(self, tables: Tables) -> Values:
        if tables not in self._tables:
            self._tables[tables] = Values(self.graph, [*tables.own, *filter(None, [tables.pairs])])
        return self._tables[tables]

    def target(self, elements: NDArray) -> Target:
        key = (len(elements), elements.tobytes())
        if key not in self._targets:
            self._targets[key] = Target(self.graph, elements, self._workers)
        return self._targets[key]

    def carried(self, elements: NDArray, leaders: NDArray) -> Density:
        """Return the groups' rows that read other unknowns, with particles for `leaders` too."""
        key = (self.target(elements), leaders.tobytes())
        if key not in self._carried:
            self._carried[key] = key[0].moving_with(leaders)
        return self._carried[key]

    def atoms(self, precision: Precision) -> Evaluator:
        """Return the function from particles of a field's inputs to the atoms of its factors."""
        if precision not in self._atoms:
            requests, start = [], 0
            for node, rows, _ in precision.factors.atoms:
                requests.append((node, rows, start + np.arange(rows.size)))
                start += rows.size
            self._atoms[precision] = Evaluator(self.graph, precision.inputs, requests, start)
        return self._atoms[precision]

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
                    self._priors[name] = VariableProposal(graph, name, ())
                if (prior := self._priors[name]) is not None:
                    draws[mine] = prior.draw(count, state, rng)[places[mine]]
            except MemoryError:
                raise
            except Exception:
                continue
        return draws
