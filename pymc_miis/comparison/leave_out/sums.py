"""Soft constraints on a variable's sum, as in an ICAR prior.

Such a term ties all effects together, and lets the others tell where a left-out one lies. So as an
effect moves by d, all n elements shift by -d / n, which keeps the sum. So small a shift needs no
pass over the model for each unit: the log density is taken as a parabola in it, which is exact for
Gaussian rows and else off by the order of 1 / n**2.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_miis.comparison.leave_out.integrals import LogDensity
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.terms import Term
from pymc_miis.structure.degrees import Degrees

_FEWEST = 64  # elements

# From states, and points (state, unit, coordinate, point), to logs (state, unit, point).
Local = Callable[[NDArray, NDArray], NDArray]


def _summed(graph: ModelGraph, terms: list[Term], elements: NDArray) -> Evaluator:
    requests = [(x.node, np.arange(x.node.size), np.zeros(x.node.size, int)) for x in terms]
    return Evaluator(graph, elements, requests, 1, as_log_density=True)


class SoftSum:
    """Of the variable with these `elements`. The `graph` lacks the constraint."""

    def __init__(self, graph: ModelGraph, elements: NDArray, pilots: NDArray) -> None:
        self._elements, self._total = elements, _summed(graph, graph.terms, elements)
        self._step = pilots[:, elements].std(axis=0).mean() / elements.size

    def kept_in(
        self, cavity: Local, whole: Local, states: NDArray, effects: NDArray
    ) -> list[LogDensity]:
        """Return the two densities at `states`, along the paths that keep the sum."""
        step, is_member = self._step, np.isin(effects, self._elements)[..., None]
        values, shifts = states[:, effects, None], np.array([-step, 0, step])
        shifted = states + shifts[:, None, None] * np.isin(
            np.arange(states.shape[1]), self._elements
        )
        totals = [self._total(x, x[self._elements, None] + shifts) for x in states]
        of_cavity, of_whole = (
            np.array(
                [density(x, values + y * is_member) for x, y in zip(shifted, shifts, strict=True)]
            )
            for density in (cavity, whole)
        )
        others = np.moveaxis(np.array(totals), 2, 0)[..., None] - of_whole

        def along(density: Local, own: NDArray, points: NDArray) -> NDArray:
            n_steps = -((points - values) * is_member).sum(axis=2) / (self._elements.size * step)
            logs = density(states, points)
            rises = density(shifted[2], points + step * is_member) - logs + others[2] - others[1]
            low, middle, high = others + own
            return logs + n_steps * rises + n_steps * (n_steps - 1) * ((high + low) / 2 - middle)

        return [partial(along, cavity, of_cavity), partial(along, whole, of_whole)]


def _is_soft_sum(graph: ModelGraph, term: Term, state: NDArray) -> bool:
    names = term.node.variables
    if not (term.node.size == len(names) == 1 and Degrees(names)(term.node) == 2):
        return False
    if (elements := graph.elements(list(names))).size < _FEWEST:
        return False
    values = np.random.default_rng(0).normal(size=(elements.size, 4))
    values += np.array([1, 1, 2, 2]) - values.mean(axis=0)
    logs = _summed(graph, [term], elements)(state, values).reshape(2, 2)
    return bool(np.abs(logs[:, 0] - logs[:, 1]).max() < 1e-10 * np.ptp(logs))


def without_soft_sum(graph: ModelGraph, pilots: NDArray) -> tuple[ModelGraph, SoftSum | None]:
    """Take out the constraint on the largest variable, whose elements are the likeliest effects."""
    found = [x for x in graph.terms if _is_soft_sum(graph, x, pilots[0])]
    if not found:
        return graph, None
    sizes = [graph.elements(list(x.node.variables)).size for x in found]
    term = found[np.argmax(sizes)]
    graph = graph.with_terms([x for x in graph.terms if x is not term])
    return graph, SoftSum(graph, graph.elements(list(term.node.variables)), pilots)
