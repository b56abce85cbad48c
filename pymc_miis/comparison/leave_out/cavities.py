"""Integrate out a unit's predictor in a field whose elements are all tied together.

The whole field moves, by its covariance with that predictor. For a Gaussian field, this line leaves
the predictor its cavity distribution, as in INLA (Held et al., 2010). The integrals use the true
density, so each point costs a pass over the whole model.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.costs import density_cost
from pymc_miis.comparison.fields import Field
from pymc_miis.comparison.leave_out.corrections import CALL_COST, Correction
from pymc_miis.comparison.leave_out.integrals import Sampled
from pymc_miis.comparison.leave_out.units import Units
from pymc_miis.comparison.posterior import Posterior
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.native.simd import WIDTH
from pymc_miis.samplers.latent_gaussian.analysis.fields import find_fields

_LEAST_SHARE = 1 / 8  # of a field's elements for each unit; fewer are coefficients, and no effects
_FEWEST = 12
_USUAL_POINTS, _MOST_NUMBERS = 12, 10_000_000  # for a draw; the limit takes a minute in all
_NUMBERS_AT_ONCE = 40_000  # which stay in the cache
_STEP = 1e-4  # sds, for a difference


def cavity_correction(
    posterior: Posterior, units: Units, chosen: NDArray, pilots: NDArray, rng: np.random.Generator
) -> Correction | None:
    graph = posterior.graph
    names = [name for name in graph.unknowns if not graph.is_discrete(name)]
    size = graph.elements(names).size
    if graph.black_boxes or size < max(_LEAST_SHARE * units.count, _FEWEST):
        return None
    if size * (2 * size + _USUAL_POINTS * len(chosen)) > _MOST_NUMBERS:
        return None
    for precision in find_fields(graph, names, may_split=False):
        field = Field(posterior.joint, posterior.state, precision, pilots)
        return _Cavities(field, units, chosen, pilots, rng)
    return None


class _Lines(NamedTuple):
    """`moves` is (state, element, unit), an sd long. `places` are the states' own along them."""

    states: NDArray
    moves: NDArray
    places: NDArray


class _Cavities:
    def __init__(
        self, field: Field, units: Units, chosen: NDArray, pilots: NDArray, rng: np.random.Generator
    ) -> None:
        self._field, self.units, graph, size = field, chosen, units.graph, len(field.columns)
        values = pilots[:, field.columns]
        self._origin, self._steps = values.mean(axis=0), _STEP * values.std(axis=0) + 1e-12
        self._probes = values[0, :, None] + np.kron([1, -1], np.diag(self._steps))
        # Each chosen unit has a row of the result. The last row has all the rest.
        row_of, requests = np.full(units.count, len(chosen)), []
        row_of[chosen] = np.arange(len(chosen))
        for term in graph.terms:
            rows = (
                row_of[units.of_row] if term is units.term else np.full(term.node.size, len(chosen))
            )
            requests.append((term.quickened, np.arange(term.node.size), rows))
        self._rows = Evaluator(graph, field.columns, requests, len(chosen) + 1, True)
        lines, bounded = self._lines(pilots), np.zeros((len(chosen), 1), bool)
        self._integrals = [
            Sampled(partial(self._along, lines, x), lines.places, bounded, x, rng)
            for x in (False, True)
        ]
        n_points = 2 * size + len(chosen) * sum(x.n_points for x in self._integrals)
        self.n_numbers, each = len(chosen) * size, self._rows.cost + 20 * (size + len(chosen))
        self.cost = 10 * CALL_COST + density_cost(each, n_points)

    def _lines(self, states: NDArray) -> _Lines:
        """No line, and no line's origin, may depend on the field's own value."""
        field, moves, places = self._field, [], []
        for first in range(0, len(states), field.capacity):
            field.given(own := states[first : first + field.capacity])
            for lane, state in enumerate(own):
                rights, lefts = np.hsplit(self._rows(state, self._probes)[:-1], 2)
                slopes = (rights - lefts) / (2 * self._steps)
                covariances = field.covariance_times(lane, slopes)
                sds = np.sqrt(np.einsum("ui,ui->u", covariances, slopes))
                moves.append(covariances.T / sds)
                places.append(slopes @ (state[field.columns] - self._origin) / sds)
        return _Lines(states, np.array(moves), np.array(places)[..., None])

    def _along(self, lines: _Lines, is_whole: bool, places: NDArray) -> NDArray:
        distances = (places[:, :, 0] - lines.places).swapaxes(1, 2)
        found, numbers = np.empty(distances.shape), np.arange(len(self.units))
        n_units = max(_NUMBERS_AT_ONCE // len(self._origin), WIDTH)
        n_points = max(n_units // len(numbers), 1)
        for n, first, start in itertools.product(
            range(len(found)), numbers[::n_units], range(0, found.shape[1], n_points)
        ):
            own, some = slice(first, first + n_units), slice(start, start + n_points)
            points = lines.moves[n, :, None, own] * distances[n, some, own]
            points += lines.states[n, self._field.columns, None, None]
            rows = self._rows(lines.states[n], points.reshape(len(points), -1))
            rows = rows.reshape(-1, *points.shape[1:])
            if not is_whole:
                rows[numbers[own], :, numbers[own] - first] = 0.0
            found[n, some, own] = rows.sum(axis=0)
        return found.swapaxes(1, 2)

    def __call__(self, states: NDArray) -> NDArray:
        lines = self._lines(states)
        cavity, whole = (
            integral(partial(self._along, lines, is_whole), lines.places)
            for integral, is_whole in zip(self._integrals, (False, True), strict=True)
        )
        return (cavity - whole).T
