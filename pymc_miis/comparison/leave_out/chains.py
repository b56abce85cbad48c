"""Sum out a whole Markov chain of labels, whose neighbours all but fix a left-out row's own.

The forward and backward messages into a label, with its own rows left out, are its cavity.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.adaptation.optimiser import finite_or_lowest
from pymc_miis.comparison.leave_out.corrections import NUMBER_COST, Correction
from pymc_miis.comparison.leave_out.units import Units
from pymc_miis.density.evaluator import Values
from pymc_miis.graph.substitution import Unsubstitutable
from pymc_miis.samplers.black_box.mixture import log_sum_exp
from pymc_miis.samplers.discrete.marginalisation import MOST_CHAIN_STATES
from pymc_miis.structure.labels import Reading, Tables
from pymc_miis.structure.support import state_ranges

_FAR = 1e5  # below a row's highest log density


def chain_correction(units: Units) -> Correction | None:
    """Return one if the labels make chains, and no unit reads more than one label."""
    graph = units.graph
    if not (names := sorted(filter(graph.is_discrete, units.term.node.variables))):
        return None
    low, high = state_ranges(graph, names)
    reading = Reading(graph.with_terms([x for x in graph.terms if x is not units.term]), names)
    if (high - low)[reading.elements].max() >= MOST_CHAIN_STATES or reading.elements.size < 3:
        return None
    if not Reading(graph, names).is_sparse or (order := reading.path()) is None:
        return None
    read = graph.dependence.of(units.term.node)
    links = sparse.csr_array(units.members @ read[:, reading.elements[order]])
    if np.diff(links.indptr).max() != 1 or read[:, graph.dependence.hub_of[reading.elements]].nnz:
        return None
    try:
        return _Chain(units, reading.of_chain(order, low, high), links, low, high)
    except Unsubstitutable:
        return None


class _Chain:
    """The `tables` lack the units' rows, and `links` is (unit, time)."""

    def __init__(
        self, units: Units, tables: Tables, links: sparse.csr_array, low: NDArray, high: NDArray
    ) -> None:
        assert tables.path is not None and tables.pairs is not None
        self.units, self._times = np.flatnonzero(np.diff(links.indptr)), links.indices
        self._all, self._path, self._shape = units, tables.path, tables.pairs.shape
        self._tables = Values(units.graph, [tables.own[0], tables.pairs])
        self._labels = np.minimum(
            low[self._path] + np.arange(self._shape[1])[:, None], high[self._path]
        )
        self.n_numbers = len(self._path) + self._shape[1] * len(self.units)
        self.cost = (
            density_cost(self._tables.evaluator.cost, 1) + 4 * NUMBER_COST * tables.pairs.size
        )

    def _likelihoods(self, states: NDArray, labels: NDArray) -> NDArray:
        moved = states.copy()
        moved[:, self._path] = labels
        return finite_or_lowest(self._all.log_likelihoods(moved)[self.units])

    def __call__(self, states: NDArray) -> NDArray:
        """The arrays are (time or unit, draw, state)."""
        (n_links, count, _), n_draws = self._shape, len(states)
        own, pairs = np.split(np.array(list(map(self._tables, states))), [(n_links + 1) * count], 1)
        own = own.reshape(n_draws, -1, count).swapaxes(0, 1).copy()
        pairs = pairs.reshape(n_draws, *self._shape).swapaxes(0, 1).copy()
        # What a label cannot emit is all but impossible, so that its row can be taken out again.
        rows = np.stack([self._likelihoods(states, x) for x in self._labels], axis=2)
        rows = np.maximum(rows, rows.max(axis=2, keepdims=True) - _FAR)
        np.add.at(own, self._times, rows)
        past, future = np.zeros((2, *own.shape))
        for time in range(n_links):
            past[time + 1] = log_sum_exp(
                (past[time] + own[time])[:, None] + pairs[time].swapaxes(1, 2)
            )
            future[-2 - time] = log_sum_exp(
                (future[-1 - time] + own[-1 - time])[:, None] + pairs[-1 - time]
            )
        whole = (past + own + future)[self._times]
        log_ratios = log_sum_exp(whole - rows) - log_sum_exp(whole)
        return log_ratios + self._all.log_likelihoods(states)[self.units]
