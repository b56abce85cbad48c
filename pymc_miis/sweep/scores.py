"""The scores of a block of many groups: the derivatives of its log density by global values."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation import quadratic
from pymc_miis.density.conditional import Target
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import inner, routine
from pymc_miis.native.structs import Floats, Floats2, Places, Places2, Struct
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
    row_starts: Places
    columns: Places
    entries: Floats

    def __init__(self) -> None:
        self.centre, self.pairs = np.zeros((2, 0, 2))
        self.row_starts, self.columns, self.entries = np.zeros((3, 0))

    @property
    def is_fitted(self) -> bool:
        return bool(self.row_starts.size)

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
        is_integer = integer_elements(target.graph)[elements].any()
        paired = target.couples_coordinates and size <= _LARGEST_PAIRED and not is_integer
        design = quadratic.star(size, paired)
        if is_integer:
            self.centre, widths = np.rint(self.centre), np.ceil(widths) / design.points.max()
        points = self.centre[..., None] + widths[..., None] * design.points
        points = states if states is not None else np.rint(points) if is_integer else points
        row, column = np.tril_indices(size)
        self.pairs = np.column_stack([row, column])[paired | (row == column)]
        factors = np.where(row == column, -0.5, -1.0) / (widths[:, row] * widths[:, column])
        kept = np.append(np.ones(size, bool), paired | (row == column))
        derivatives = []
        for element in inputs:
            shift = np.zeros_like(centre)
            shift[element] = step = 0.05 * spread[element]
            above, below = (target.moving(centre + sign * shift, points) for sign in (1, -1))
            with np.errstate(invalid="ignore"):
                derivative = (above - below) / (2 * step)
            parts = [derivative]
            if states is None:
                fit = np.nan_to_num(design.fit(derivative), posinf=0.0, neginf=0.0)
                fit[np.abs(fit) < 1e-6 * np.abs(fit).max()] = 0.0  # mere rounding
                fit = (fit * np.hstack([1 / widths, factors]))[:, kept]
                is_linear = np.arange(fit.shape[1]) < size
                parts = [fit * is_linear, fit * ~is_linear]
            derivatives += [np.where(np.isfinite(x), x, 0.0).reshape(-1) for x in parts]
        matrix = np.array(derivatives)
        rows, self.columns = np.nonzero(matrix)
        self.row_starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        self.entries = matrix[matrix != 0]
        self.by_state = states is not None


class Scores(Struct):
    """Applies a map to the particles of one move."""

    _map: ScoreMap
    _cloud: Cloud
    _statistics: Floats2  # at the picked particle, and that less the weighted mean
    _found: Floats2
    _features: Floats
    _controls: Floats

    def __init__(
        self, score_map: ScoreMap, cloud: Cloud, features: NDArray, controls: NDArray
    ) -> None:
        self._map, self._cloud = score_map, cloud
        self._features, self._controls = features, controls
        n_groups, size, count = cloud.points.shape
        width = count if score_map.by_state else size + len(score_map.pairs)
        self._statistics = np.zeros((n_groups * width, 2))
        self._found = np.zeros((2, len(controls)))

    @routine
    def compute(self) -> int:
        cloud, statistics, score_map = self._cloud, self._statistics, self._map
        n_groups, _, count = cloud.points.shape
        width = len(statistics) // n_groups
        for group in range(n_groups):
            rows = statistics[group * width :]
            if not score_map.by_state:
                _quadratic_statistics(score_map, cloud, group, rows)
                continue
            for n in range(count):
                rows[n, 0] = n == cloud.pick[group]
                rows[n, 1] = rows[n, 0] - cloud.weights[group, n]
        starts, columns, entries = score_map.row_starts, score_map.columns, score_map.entries
        for score in range(len(starts) - 1):
            feature = control = 0.0
            for place in range(np.uint64(starts[score]), np.uint64(starts[score + 1])):
                feature += entries[place] * statistics[columns[place], 0]
                control += entries[place] * statistics[columns[place], 1]
            self._found[0, score] = feature
            self._found[1, score] = control
        return 0

    @routine
    def add(self) -> int:
        """Add what `compute` found to the totals, which updates on other threads share."""
        batched.add_multiple(self._features, np.float64(1), self._found[0])
        batched.add_multiple(self._controls, np.float64(1), self._found[1])
        return 0


@inner
def _quadratic_statistics(score_map: ScoreMap, cloud: Cloud, group: int, rows: Floats2) -> None:
    points, weights, centre = cloud.points[group], cloud.weights[group], score_map.centre[group]
    size, count = points.shape
    pick = np.uint64(cloud.pick[group])
    for i in range(size):
        rows[i, 0] = points[i, pick] - centre[i]
        rows[i, 1] = points[i, pick] - batched.dot(weights, points[i])
    for place in range(len(score_map.pairs)):
        i, j = score_map.pairs[place, 0], score_map.pairs[place, 1]
        mean = 0.0
        for n in range(count):
            mean += weights[n] * (points[i, n] - centre[i]) * (points[j, n] - centre[j])
        picked = rows[i, 0] * rows[j, 0]
        rows[size + place, 0] = picked
        rows[size + place, 1] = picked - mean
