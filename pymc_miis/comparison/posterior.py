"""A model and its draws, checked against each other."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_miis import _compat
from pymc_miis.adaptation.costs import density_cost
from pymc_miis.comparison.draws import Draws, refuse
from pymc_miis.density.conditional import Target, check_density
from pymc_miis.density.store import Densities
from pymc_miis.density.workers import Workers
from pymc_miis.estimators.errors import variance_of_mean
from pymc_miis.graph.model import ModelGraph
from pymc_miis.samplers.black_box.calls import Calls
from pymc_miis.steps.arguments import checked_executor
from pymc_miis.structure.ownership import owners
from pymc_miis.structure.transforms import angle_elements, integer_elements

_MOST_CHECKED = 16  # elements
_CHECKING_COST = 3e8  # nanoseconds
_FEWEST_CHECKS, _MOST_CHECKS = 64, 512  # draws
_SURE, _MATERIAL = 6.0, 0.3  # standard errors, and sds
ANOTHER_MODEL = (
    "Pass the model that was sampled, with the same priors. If it is, the chains have not "
    "converged. With Bambi, use Model(center_predictors=False)."
)


class Posterior:
    """`state` is a draw at which the density is finite."""

    def __init__(
        self, idata: Any, model: pm.Model | None, executor: Any = None, on_error: str = "raise"
    ) -> None:
        if on_error not in ("raise", "reject"):
            raise ValueError(f'on_error is {on_error!r}. Pass "raise" or "reject".')
        self.model = pm.modelcontext(model)
        for name, reason in owners(self.model).items():
            raise ValueError(f"{name!r} {reason}, so the model's density is not known. Use az.loo.")
        self.draws = Draws(idata, self.model)
        tried = self.draws.numbers.reshape(-1)[:_FEWEST_CHECKS]
        first = int(np.isfinite(self.draws.states(tried)).all(axis=1).argmax())
        names = [x.name for x in self.model.free_RVs]
        self.graph = ModelGraph(self.model, names, self.draws.point(first), {})
        self.graph.rejections.is_on, self.state = on_error == "reject", self.graph.start
        self.workers = None if executor is None else Workers(checked_executor(executor))
        self.densities = Densities(self.graph, self.workers)
        check_density(self.graph, self.state, "at a draw of the result", ANOTHER_MODEL)

    @cached_property
    def joint(self) -> Target:
        return self.densities.target(np.arange(self.graph.size)[None])

    def log_densities(self, variables: Sequence[Any]) -> list[NDArray]:
        """Return PyMC's own pointwise log densities at `state`."""
        frozen = self.graph.freeze(self.model.logp(list(variables), sum=False))
        return _compat.evaluate(frozen, self.graph.start_values)

    def check_draws(self) -> None:
        """Refuse draws that are plainly not from the model's posterior.

        Under the posterior, Metropolis steps of any size to the left and to the right are accepted
        equally often, from any place between their ends. That needs no gradient, holds at walls,
        and does not mind what share of the draws each mode has.
        """
        graph = self.graph
        by_size = sorted(graph.unknowns.values(), key=lambda x: x.size)
        ranks = np.concatenate([np.arange(x.size) for x in by_size])
        elements = graph.elements([x.name for x in by_size])[np.argsort(ranks, kind="stable")]
        elements = elements[:_MOST_CHECKED]
        each = density_cost(self.joint.density.cost, 2 * len(elements) + 1)
        numbers = self.draws.thinned(
            np.clip(int(_CHECKING_COST / each), _FEWEST_CHECKS, _MOST_CHECKS)
        )
        states = self.draws.states(numbers)
        states[~np.isfinite(states).all(axis=1)] = self.state
        steps = self._step_sizes(states, elements)
        chances = np.exp(np.minimum(self._rises(states, elements, steps), 0))
        places = states[:, elements] - states[:, elements].mean(axis=0)
        middles = np.array([places + steps / 2, places - steps / 2])
        middles = np.where(angle_elements(graph)[elements], np.sin(middles), middles)
        shift = chances[0] - chances[1]
        stretch = chances[0] * middles[0] - chances[1] * middles[1]
        series = np.hstack([shift, stretch]).T.reshape(-1, *numbers.shape)
        gaps = np.abs(series.mean(axis=(1, 2)))
        # A short chain in one place may show hardly any spread.
        scales = np.append(np.ones(len(steps)), steps + places.std(axis=0))
        errors = np.sqrt(np.fmax(variance_of_mean(series), (2 * scales / numbers.size) ** 2))
        is_off = (gaps > _SURE * errors) & (gaps > _MATERIAL * series.std(axis=(1, 2)))
        if is_off.any():
            (name,) = graph.names_of(elements[is_off.argmax() % len(elements), None])
            refuse(f"its draws of {name!r} do not follow the model's posterior", ANOTHER_MODEL)

    def _step_sizes(self, states: NDArray, elements: NDArray) -> NDArray:
        """Return about the elements' sds given all others."""
        steps, is_integer = states[:, elements].std(axis=0), integer_elements(self.graph)[elements]
        steps = np.where(steps > 0, steps, 1e-3)
        for _ in range(3):
            steps = np.where(is_integer, np.ceil(steps), steps)
            falls = -self._rises(states[:: len(states) // 5], elements, steps).sum(axis=0)
            steps /= np.sqrt(np.clip(np.median(falls, axis=0), 1, 100))
        return np.where(is_integer, np.ceil(steps), steps)

    def _rises(self, states: NDArray, elements: NDArray, steps: NDArray) -> NDArray:
        """Return the changes of the log density, as (to the right or left, state, element)."""
        moves = np.zeros((2 * len(elements) + 1, self.graph.size))
        moves[np.arange(1, len(moves)), np.tile(elements, 2)] = np.append(steps, -steps)
        with np.errstate(all="ignore"):
            values = [Calls(self.joint, x, x).overlooking(x + moves) for x in states]
            rises = np.array([x[1:] - x[0] for x in values])
        return np.where(rises < np.inf, rises, -np.inf).reshape(len(states), 2, -1).swapaxes(0, 1)
