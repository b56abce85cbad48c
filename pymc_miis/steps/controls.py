"""The features and control variates that a sweep records.

Features are functions of the draw: the few global values, their squares, and, for each large
block, its *scores*. A score is the derivative of the block's log density by one global value, at
a frozen point, so it recovers the sufficient statistics of any model. The control of a feature is
its value at the picked particle minus its weighted mean, which has mean zero given the past.
"""

from collections.abc import Sequence

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.density.conditional import Target
from pymc_miis.graph.model import ModelGraph
from pymc_miis.kernel import Outcome
from pymc_miis.proposals import quadratic
from pymc_miis.steps.plan import BlockPlan

_MOST_GLOBALS, _MOST_SCORES, _LARGEST_PAIRED, _LARGEST_SCORED = 32, 48, 6, 40


def global_elements(graph: ModelGraph) -> NDArray:
    """Return the elements of the smallest variables, as many as a regression can afford."""
    names = sorted(graph.unknowns, key=lambda name: graph.unknowns[name].size)
    totals = np.cumsum([graph.unknowns[name].size for name in names])
    return np.sort(graph.elements(names[: np.searchsorted(totals, _MOST_GLOBALS, side="right")]))


class Layout:
    """The columns of the features and controls.

    The controls start with one per feature. Those of the unrecorded moves follow, for the values
    and then the scores, and last come two per value that a proposal may offer.
    """

    def __init__(self, graph: ModelGraph, blocks: Sequence[BlockPlan]) -> None:
        known = global_elements(graph)
        self.values = np.intersect1d(known, np.concatenate([block.elements for block in blocks]))
        smooth = graph.elements([name for name in graph.unknowns if not graph.is_discrete(name)])
        self.score_inputs: list[NDArray] = []
        for block in blocks:
            near = np.concatenate([x.target.neighbours for x in block.passes])
            inputs = np.setdiff1d(
                np.intersect1d(np.intersect1d(known, smooth), near), block.elements
            )
            affordable = block.sizes.max() <= _LARGEST_SCORED and not any(
                x.target.density.is_black_box for x in block.passes
            )
            wanted = affordable and not np.isin(block.elements, known).all()
            room = _MOST_SCORES - sum(map(len, self.score_inputs))
            self.score_inputs.append(inputs[: room if wanted else 0])
        self.score_counts = [
            len(inputs) * (1 if block.kind == "enumeration" else 2)
            for block, inputs in zip(blocks, self.score_inputs, strict=True)
        ]
        self.score_starts = np.cumsum([0, *self.score_counts])
        self.n_values, self.n_scores = len(self.values), int(self.score_starts[-1])
        self.n_features = 2 * self.n_values + self.n_scores
        self.own_start = self.n_features + self.n_values + self.n_scores
        walks = any(block.kind == "random walk" for block in blocks)
        self.n_controls = self.own_start + 2 * self.n_values * walks

    def scores_of(self, block: int, unrecorded: bool = False) -> slice:
        start = self.n_features + self.n_values if unrecorded else 2 * self.n_values
        return slice(start + self.score_starts[block], start + self.score_starts[block + 1])


class ValueControls:
    """Writes the controls of the global values among some groups' elements."""

    def __init__(self, layout: Layout, elements: NDArray) -> None:
        self._layout = layout
        self._rows = np.flatnonzero(np.isin(elements, layout.values))
        self._columns = np.searchsorted(layout.values, elements.reshape(-1)[self._rows])

    def write(self, controls: NDArray, outcome: Outcome, own: NDArray | None) -> None:
        layout = self._layout
        self._add(controls, outcome, 0, layout.n_values)
        if own is not None:
            start = layout.own_start + 2 * self._columns
            controls[start], controls[start + 1] = own.reshape(-1, 2)[self._rows].T

    def write_unrecorded(self, controls: NDArray, outcome: Outcome) -> None:
        self._add(controls, outcome, self._layout.n_features, -1)

    def _add(self, controls: NDArray, outcome: Outcome, first: int, second: int) -> None:
        if self._rows.size:
            particles = (outcome.points, outcome.weights, outcome.pick)
            _add_differences(*particles, self._rows, self._columns, controls, first, second)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _add_differences(
    points: NDArray,
    weights: NDArray,
    pick: NDArray,
    rows: NDArray,
    columns: NDArray,
    controls: NDArray,
    first: int,
    second: int,
) -> None:
    for index in range(len(rows)):
        group, i = divmod(rows[index], points.shape[1])
        picked = points[group, i, pick[group]]
        for n in range(points.shape[2]):
            difference = weights[group, n] * (picked - points[group, i, n])
            controls[first + columns[index]] += difference
            if second >= 0:
                controls[second + columns[index]] += difference * (picked + points[group, i, n])


class Scores:
    """A frozen linear map from each group's statistics to the scores.

    The statistics are the indicators of `states`, if given, and otherwise the terms of a quadratic
    around `centre`, whose linear and square parts give a score each. Any frozen map gives valid
    controls; a good one gives useful controls.
    """

    def __init__(
        self,
        target: Target,
        inputs: NDArray,
        centre: NDArray,
        spread: NDArray,
        states: NDArray | None,
    ) -> None:
        elements, size = target.elements, target.elements.shape[1]
        self._centre, widths = centre[elements], spread[elements]
        whole = np.array([target.graph.is_discrete(name) for name in target.names]).any()
        paired = target.couples_coordinates and size <= _LARGEST_PAIRED and not whole
        design = quadratic.star(size, paired)
        if whole:
            self._centre, widths = np.rint(self._centre), np.ceil(widths) / design.points.max()
        points = self._centre[..., None] + widths[..., None] * design.points
        points = states if states is not None else np.rint(points) if whole else points
        row, column = np.tril_indices(size)
        self._pairs = np.column_stack([row, column])[paired | (row == column)]
        factors = np.where(row == column, -0.5, -1.0) / (widths[:, row] * widths[:, column])
        kept = np.append(np.ones(size, bool), paired | (row == column))
        slopes = []
        for element in inputs:
            shift = np.zeros_like(centre)
            shift[element] = step = 0.05 * spread[element]
            above, below = (target.moving(centre + sign * shift, points) for sign in (1, -1))
            with np.errstate(invalid="ignore"):
                slope = (above - below) / (2 * step)
            parts = [slope]
            if states is None:
                fit = np.nan_to_num(design.fit(slope), posinf=0.0, neginf=0.0)
                fit[np.abs(fit) < 1e-6 * np.abs(fit).max()] = 0.0  # mere rounding
                fit = (fit * np.hstack([1 / widths, factors]))[:, kept]
                is_linear = np.arange(fit.shape[1]) < size
                parts = [fit * is_linear, fit * ~is_linear]
            slopes += [np.where(np.isfinite(x), x, 0.0).reshape(-1) for x in parts]
        matrix = sparse.csr_array(np.array(slopes))
        self._map = matrix.indptr, matrix.indices.astype(np.uint32), matrix.data
        self._by_state = states is not None

    def __call__(self, points: NDArray, weights: NDArray, pick: NDArray) -> NDArray:
        """Return two rows: the scores at the picked particles, and their controls."""
        if self._by_state:
            return _mapped(_indicators(weights, pick), *self._map)
        return _mapped(_statistics(points, weights, pick, self._centre, self._pairs), *self._map)


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _mapped(rows: NDArray, edges: NDArray, columns: NDArray, entries: NDArray) -> NDArray:
    """Apply a sparse matrix to two rows. SciPy's own call costs more than a small product."""
    result = np.empty((2, len(edges) - 1))
    for score in range(len(edges) - 1):
        first = second = 0.0
        for place in range(np.uint64(edges[score]), np.uint64(edges[score + 1])):
            first += entries[place] * rows[0, columns[place]]
            second += entries[place] * rows[1, columns[place]]
        result[0, score], result[1, score] = first, second
    return result


@numba.njit(cache=True, nogil=True)
def _indicators(weights: NDArray, pick: NDArray) -> NDArray:
    result, count = np.empty((2, weights.size)), weights.shape[1]
    for group in range(len(weights)):
        for n in range(count):
            result[0, group * count + n] = n == pick[group]
            result[1, group * count + n] = (n == pick[group]) - weights[group, n]
    return result


@numba.njit(cache=True, nogil=True, fastmath=True)
def _statistics(
    points: NDArray, weights: NDArray, pick: NDArray, centre: NDArray, pairs: NDArray
) -> NDArray:
    n_groups, size, count = points.shape
    width = size + len(pairs)
    result = np.empty((2, n_groups * width))
    for group in range(n_groups):
        for place in range(width):
            i = place if place < size else pairs[place - size, 0]
            picked, mean = points[group, i, pick[group]] - centre[group, i], 0.0
            if place < size:
                for n in range(count):
                    mean += weights[group, n] * (points[group, i, n] - centre[group, i])
            else:
                j = pairs[place - size, 1]
                picked *= points[group, j, pick[group]] - centre[group, j]
                for n in range(count):
                    left = points[group, i, n] - centre[group, i]
                    mean += weights[group, n] * left * (points[group, j, n] - centre[group, j])
            result[0, group * width + place] = picked
            result[1, group * width + place] = picked - mean
    return result
