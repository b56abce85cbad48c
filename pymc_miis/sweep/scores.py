"""The scores of a block of many groups: the derivatives of its log density by global values."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.density.conditional import Target
from pymc_miis.native import batched
from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats, Floats2, Floats3, Ints, Places, Places2, Struct
from pymc_miis.structure.transforms import integer_elements

_LARGEST_PAIRED = 6


class ScoreMap(Struct):
    """A frozen linear map from each group's statistics to the scores.

    The statistics are the indicators of enumerated states, or else the terms of a quadratic
    around `centre`, whose linear and square parts give a score each. Any frozen map gives valid
    controls; a good one gives useful controls.
    """

    by_state: int
    centre: Floats2
    pairs: Places2
    # A sparse matrix, by row.
    edges: Places
    columns: Places
    entries: Floats

    def __init__(self) -> None:
        self.centre, self.pairs = np.zeros((2, 0, 2))
        self.edges, self.columns, self.entries = np.zeros((3, 0))

    @property
    def is_fitted(self) -> bool:
        return bool(self.edges.size)

    def fit(
        self,
        target: Target,
        inputs: NDArray,
        centre: NDArray,
        spread: NDArray,
        states: NDArray | None,
    ) -> None:
        elements, size = target.elements, target.elements.shape[1]
        self.centre, widths = centre[elements], spread[elements]
        whole = integer_elements(target.graph)[elements].any()
        paired = target.couples_coordinates and size <= _LARGEST_PAIRED and not whole
        design = quadratic.star(size, paired)
        if whole:
            self.centre, widths = np.rint(self.centre), np.ceil(widths) / design.points.max()
        points = self.centre[..., None] + widths[..., None] * design.points
        points = states if states is not None else np.rint(points) if whole else points
        row, column = np.tril_indices(size)
        self.pairs = np.column_stack([row, column])[paired | (row == column)]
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
        matrix = np.array(slopes)
        rows, self.columns = np.nonzero(matrix)
        self.edges, self.entries = (
            np.searchsorted(rows, np.arange(len(matrix) + 1)),
            matrix[matrix != 0],
        )
        self.by_state = states is not None


class Scores(Struct):
    """Applies a map to particles whose `weights` and `pick` may be one for all groups."""

    _map: ScoreMap
    _points: Floats3
    _weights: Floats2
    _pick: Ints
    _statistics: Floats2  # at the picked particle, and that less the weighted mean
    _found: Floats2
    _features: Floats
    _controls: Floats

    def __init__(
        self,
        scores: ScoreMap,
        points: NDArray,
        weights: NDArray,
        pick: NDArray,
        features: NDArray,
        controls: NDArray,
    ) -> None:
        self._map, self._points, self._weights, self._pick = scores, points, weights, pick
        n_groups, size, count = points.shape
        self._statistics = np.zeros(
            (n_groups * (count if scores.by_state else size + len(scores.pairs)), 2)
        )
        self._found, self._features, self._controls = (
            np.zeros((2, len(controls))),
            features,
            controls,
        )

    @routine
    def compute(self) -> int:
        points, statistics, centre, pairs = (
            self._points,
            self._statistics,
            self._map.centre,
            self._map.pairs,
        )
        n_groups, size, count = points.shape
        width = len(statistics) // n_groups
        for group in range(n_groups):
            mine = min(group, len(self._pick) - 1)
            weights, pick, rows = (
                self._weights[mine],
                np.uint64(self._pick[mine]),
                statistics[group * width :],
            )
            if self._map.by_state:
                for n in range(count):
                    rows[n, 0] = n == self._pick[mine]
                    rows[n, 1] = rows[n, 0] - weights[n]
                continue
            for i in range(size):
                rows[i, 0] = points[group, i, pick] - centre[group, i]
                rows[i, 1] = points[group, i, pick] - batched.dot(weights, points[group, i])
            for place in range(len(pairs)):
                i, j, mean = pairs[place, 0], pairs[place, 1], 0.0
                for n in range(count):
                    left = points[group, i, n] - centre[group, i]
                    mean += weights[n] * left * (points[group, j, n] - centre[group, j])
                picked = rows[i, 0] * rows[j, 0]
                rows[size + place, 0], rows[size + place, 1] = picked, picked - mean
        edges, columns, entries = self._map.edges, self._map.columns, self._map.entries
        for score in range(len(edges) - 1):
            first = second = 0.0
            for place in range(np.uint64(edges[score]), np.uint64(edges[score + 1])):
                first += entries[place] * statistics[columns[place], 0]
                second += entries[place] * statistics[columns[place], 1]
            self._found[0, score], self._found[1, score] = first, second
        return 0

    @routine
    def add(self) -> int:
        """Add what `compute` found to the totals, which passes on other threads share."""
        batched.add_multiple(self._features, np.float64(1), self._found[0])
        batched.add_multiple(self._controls, np.float64(1), self._found[1])
        return 0
