"""What integrating out their effects does to the log ratios of some units."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.comparison.leave_out.coordinates import in_levels
from pymc_miis.comparison.leave_out.effects import Batch, independent_batches
from pymc_miis.comparison.leave_out.integrals import Enumerated, LogDensity, Sampled
from pymc_miis.comparison.leave_out.sums import SoftSum, without_soft_sum
from pymc_miis.comparison.leave_out.units import Units
from pymc_miis.density.conditional import Density, Target
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.support import state_ranges
from pymc_miis.structure.transforms import integer_elements, saturation_limits

CALL_COST, NUMBER_COST = 20_000.0, 30.0  # nanoseconds, the latter for a coordinate of a point


class Correction(Protocol):
    """Maps rows of states to what is added to the log ratios (unit, state).

    Attributes
    ----------
    cost, n_numbers
        The nanoseconds and the memory that a state takes.
    """

    units: NDArray
    cost: float
    n_numbers: int

    def __call__(self, states: NDArray) -> NDArray: ...


def local_corrections(units: Units, pilots: NDArray, rng: np.random.Generator) -> list[Correction]:
    graph, converted = in_levels(units.graph)
    graph, soft_sum = without_soft_sum(graph, converted(pilots))
    batches = independent_batches(graph, units.members)
    return [_Local(graph, soft_sum, units, x, converted, pilots, rng) for x in batches]


def _at_states(density: Density, states: NDArray, points: NDArray) -> NDArray:
    return np.array(list(map(density, states, points)))


class _Local:
    def __init__(
        self,
        graph: ModelGraph,
        soft_sum: SoftSum | None,
        units: Units,
        batch: Batch,
        converted: Callable[[NDArray], NDArray],
        pilots: NDArray,
        rng: np.random.Generator,
    ) -> None:
        self.units, self._elements, self._converted, self._sum = *batch, converted, soft_sum
        target, states = Target(graph, batch.elements, None), converted(pilots)
        observed = target.rows - (graph.incidence.shape[0] - len(units.of_row))
        is_left_out = (observed >= 0) & np.isin(units.of_row[np.maximum(observed, 0)], batch.units)
        densities = Density(target, ~is_left_out), target.density
        self._densities = [partial(_at_states, x) for x in densities]
        of_pilots = self._given(states)
        values = states[:, batch.elements]
        self._integrals: list[Sampled | Enumerated]
        if integer_elements(graph)[batch.elements].all():
            ends = (x[batch.elements] for x in state_ranges(graph, target.names))
            # The cavity is the wider of the two, and both sums must be over the same states.
            self._integrals = [Enumerated(of_pilots[0], values, *ends)] * 2
        else:
            bounded = np.isfinite(saturation_limits(units.graph, batch.elements))
            self._integrals = [
                Sampled(x, values, bounded, x is of_pilots[1], rng) for x in of_pilots
            ]
        counts = [x.n_points for x in self._integrals]
        self.n_numbers = max(counts) * batch.elements.size
        work = sum(density_cost(x.cost, n) for x, n in zip(densities, counts, strict=True))
        self.cost = (4 * CALL_COST + work) * (3 if soft_sum else 1)
        self.cost += NUMBER_COST * sum(counts) * batch.elements.size

    def _given(self, states: NDArray) -> list[LogDensity]:
        """Return the cavity, and the whole density."""
        cavity, whole = self._densities
        if self._sum is None:
            return [partial(cavity, states), partial(whole, states)]
        return self._sum.kept_in(cavity, whole, states, self._elements)

    def __call__(self, states: NDArray) -> NDArray:
        states = self._converted(states)
        cavity, whole = (
            integral(density, states[:, self._elements])
            for integral, density in zip(self._integrals, self._given(states), strict=True)
        )
        return (cavity - whole).T
