"""The features and control variates that a sweep records.

Features are functions of the draw: the few global values, their squares, and, for each large
block, its *scores*. A score is the derivative of the block's log density by one global value, at
a frozen point, so it recovers the sufficient statistics of any model. The control of a feature is
its value at the picked particle minus its weighted mean, which has mean zero given the past.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.density.evaluator import Values
from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.kernel import Cloud
from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Floats, Floats3, Ints, Struct
from pymc_miis.samplers.base.plans import BlockPlan, Plan
from pymc_miis.structure.blocks import global_elements
from pymc_miis.structure.degrees import Degrees
from pymc_miis.structure.transforms import integer_elements

_SPARE_ROWS = 2000  # for Deterministics, beyond as many as the fields have elements
_MOST_SCORES, _MOST_SLOPES = 48, 150  # what a regression on a default run can afford


class Pulled:
    """The outputs that have a pull. A variable that a transform bends has that of its value."""

    def __init__(self, graph: ModelGraph, plan: Plan) -> None:
        names = {name for move in plan.joint_moves for name in move.pulled}
        summed = {name for block in plan.blocks if block.is_summed for name in block.names}
        degree, found = Degrees(names), {}
        room = graph.elements(sorted(names)).size + _SPARE_ROWS
        for name, node in sorted(graph.outputs.items(), key=lambda item: item[1].size):
            with nodes.deep_recursion():
                is_affine = degree(node) == 1 and node.variables.isdisjoint(summed)
            if name in names:
                found[name] = node if is_affine else graph.unknowns[name]
            elif is_affine and node.size <= room:
                found[name], room = node, room - node.size
        self.sizes = {name: int(node.size) for name, node in found.items()}
        self.values = Values(graph, list(found.values()))


class Layout:
    """The columns of the features and controls.

    The controls start with one per feature. Those of the unrecorded moves follow, for the values
    and then, as zeros, for the scores. Last come two offsets per value, if a move is local.

    Attributes
    ----------
    values
        The global values.
    audited
        The unknowns of which a move may take the gradient.
    sloped, drifting
        The unknowns whose gradient is recorded, as it is and times the trajectory's covariance.
    """

    def __init__(self, graph: ModelGraph, plan: Plan) -> None:
        known, blocks = global_elements(graph), plan.blocks
        self.values = np.intersect1d(known, np.concatenate([block.elements for block in blocks]))
        self.score_inputs = _score_inputs(known, known[~integer_elements(graph)[known]], blocks)
        self.score_counts = [
            len(inputs) * (1 if block.traits.enumerated else 2)
            for block, inputs in zip(blocks, self.score_inputs, strict=True)
        ]
        self.score_starts = np.cumsum([0, *self.score_counts])
        self.n_values, self.n_scores = len(self.values), int(self.score_starts[-1])
        self.n_features = 2 * self.n_values + self.n_scores
        self.own_start = self.n_features + self.n_values + self.n_scores
        walks = any(block.traits.local for block in blocks)
        self.n_controls = self.own_start + 2 * self.n_values * walks
        taken = [move.elements[0] for move in plan.joint_moves if move.has_gradient]
        moved = np.unique(np.concatenate([known[:0], *taken]))
        self.audited = moved
        few = moved.size <= _MOST_SLOPES
        self.sloped = moved if few else np.intersect1d(moved, self.values)
        self.drifting = moved[:0] if few else moved
        self.pulled = Pulled(graph, plan)

    def scores_of(self, block: int) -> slice:
        start = 2 * self.n_values
        return slice(start + self.score_starts[block], start + self.score_starts[block + 1])


def _score_inputs(known: NDArray, smooth: NDArray, blocks: Sequence[BlockPlan]) -> list[NDArray]:
    found: list[NDArray] = []
    for block in blocks:
        inputs = np.setdiff1d(np.intersect1d(smooth, block.neighbours), block.elements)
        affordable = block.sizes.max() <= LARGEST_FITTED_GROUP
        wanted = block.backend != "black box" and not np.isin(block.elements, known).all()
        wanted &= not (block.is_summed or block.traits.drawn_jointly)
        found.append(inputs[: _MOST_SCORES - sum(map(len, found)) if affordable and wanted else 0])
    return found


class ValueControls(Struct):
    """Adds the controls of the global values that a move has among its elements."""

    _cloud: Cloud
    _controls: Floats
    _rows: Ints
    _columns: Ints
    _first: int
    _second: int  # where the controls of the squares start, or zero
    _offered: Floats3
    _own_start: int

    def __init__(
        self,
        layout: Layout,
        cloud: Cloud,
        controls: NDArray,
        offered: NDArray | None,
        recorded: bool,
    ) -> None:
        self._cloud, self._controls, self._own_start = cloud, controls, layout.own_start
        self._rows = np.flatnonzero(np.isin(cloud.elements, layout.values))
        self._columns = np.searchsorted(layout.values, cloud.elements.reshape(-1)[self._rows])
        self._first, self._second = (0, layout.n_values) if recorded else (layout.n_features, 0)
        if offered is not None:
            self._offered = offered

    def __bool__(self) -> bool:
        return bool(self._rows.size)

    @routine
    def add(self) -> int:
        points, weights, controls = self._cloud.points, self._cloud.weights, self._controls
        for index in range(len(self._rows)):
            (group, i), column = divmod(self._rows[index], points.shape[1]), self._columns[index]
            picked, first, second = points[group, i, self._cloud.pick[group]], 0.0, 0.0
            for n in range(points.shape[2]):
                difference = weights[group, n] * (picked - points[group, i, n])
                first += difference
                second += difference * (picked + points[group, i, n])
            controls[self._first + column] += first
            if self._second:
                controls[self._second + column] += second
            for k in range(2 if len(self._offered) else 0):
                controls[self._own_start + 2 * column + k] = self._offered[group, i, k]
        return 0
