"""Record, for each element of a field, how far its conditional mean lies from the draw.

The *pull* is the covariance of the field's fit times the gradient. The fit does not read the
field, so the pull has mean zero given the scales, and so has the change that it makes to any
output that is affine in the field. If the fit is exact, draw plus pull is the conditional mean.
The elements of the gradient that have failed the audit count as zero.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.binding import Evaluation
from pymc_miis.density.evaluator import Values
from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.structs import Floats, Places, Singles, Struct
from pymc_miis.samplers.base.plans import Plan
from pymc_miis.samplers.latent_gaussian.split_hmc import SplitHMC
from pymc_miis.structure.pieces import Degrees

_SPARE_ROWS = 2000  # for Deterministics, beyond as many as the fields have elements


class Pulled:
    """The outputs that have a pull. A variable that a transform bends has that of its value."""

    def __init__(self, graph: ModelGraph, plan: Plan) -> None:
        names = {name for x in plan.extras if x.field for name in x.field.precision.names}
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


class _Share(Struct):
    _orbit: SplitHMC
    _shifted: Floats
    _elements: Places
    _shares: Floats
    _trusted: Floats

    def __init__(
        self, orbit: SplitHMC, shifted: NDArray, n_fields: NDArray, trusted: NDArray
    ) -> None:
        self._orbit, self._shifted, self._elements = orbit, shifted, orbit.field.elements
        self._shares, self._trusted = 1 / n_fields[self._elements], trusted

    @routine
    def load_gradient(self) -> int:
        orbit, elements = self._orbit, self._elements
        for i in range(len(elements)):
            orbit.pull[i] = self._trusted[elements[i]] * orbit.gradient.at_draw[orbit.rows[i]]
        return 0

    @routine
    def add(self) -> int:
        pull, shifted, elements = self._orbit.pull, self._shifted, self._elements
        for i in range(len(elements)):
            shifted[elements[i]] += self._shares[i] * pull[i]
        return 0


class Pulls(Struct):
    _state: Floats
    _shifted: Floats
    _before: Floats
    _after: Floats
    _pulls: Singles

    def __init__(self, pulled: Pulled, state: NDArray, pulls: NDArray) -> None:
        self._evaluator, self._state, self._pulls = pulled.values.evaluator, state, pulls
        self._shifted, (self._before, self._after) = state.copy(), np.zeros((2, len(pulls)))

    def calls(self, orbits: Sequence[SplitHMC], trusted: NDArray) -> list[Call]:
        calls, elements = [self._begin], np.concatenate([x.field.elements for x in orbits])
        for orbit in orbits:
            share = _Share(orbit, self._shifted, np.bincount(elements), trusted)
            calls += [orbit.field.settle, orbit.gradient.at_state, share.load_gradient]
            calls += [orbit.find_pull, share.add]
        for state, out in ((self._state, self._before), (self._shifted, self._after)):
            calls.append(
                Evaluation(self._evaluator, state, np.zeros((0, 1)), out[:, None]).evaluate
            )
        return [*calls, self._write]

    @routine
    def _begin(self) -> int:
        batched.copy(self._shifted, self._state)
        return 0

    @routine
    def _write(self) -> int:
        for row in range(len(self._pulls)):
            self._pulls[row] = self._after[row] - self._before[row]
        return 0
