"""What PyMC's log density lacks of a normalised prior, and the priors that cannot be normalised."""

from collections.abc import Callable, Collection
from typing import NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_miis import _compat
from pymc_miis.comparison.posterior import Posterior
from pymc_miis.density.reference import Interpreter
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.ownership import is_flat_by_hand

_LEVELS = special.ndtr(np.linspace(-8, 8, 801))  # of the quantiles that make a grid
_N_COMPARED = 3  # draws of the parents


def flat_with_potentials(model: pm.Model) -> list[str]:
    """Name the flat variables whose prior a Potential may hold."""
    read = set(ancestors(model.potentials, blockers=model.basic_RVs))
    return [x.name for x in model.free_RVs if isinstance(x.owner.op, pm.Flat) and x in read]


def refuse_improper(model: pm.Model, excused: Collection[str]) -> None:
    for variable in (x for x in model.free_RVs if x.name not in excused):
        inner = ancestors(variable.owner.inputs, blockers=model.basic_RVs)
        parts = [variable, *(x for x in inner if x.owner and x not in model.basic_RVs)]
        is_flat = any(isinstance(x.owner.op, pm.Flat | pm.HalfFlat) for x in parts)
        if is_flat or is_flat_by_hand(model, variable):
            _refuse(
                variable,
                "is improper, in whole or in part",
                "Give it a proper one. If a Potential holds its density, make that a CustomDist.",
            )


def _refuse(variable: Variable, fault: str, remedy: str) -> NoReturn:
    raise ValueError(
        f"The prior of {variable.name!r} {fault}, so the evidence is not defined. {remedy}"
    )


def missing_constant(posterior: Posterior) -> float:
    """Return what must be added to the sum of the graph's densities."""
    model, graph = posterior.model, posterior.graph
    others = [x for x in model.observed_RVs + model.potentials if x.name not in graph.logps]
    total = sum(x.sum() for x in posterior.log_densities(others)) if others else 0.0
    states = posterior.draws.states(posterior.draws.thinned(4 * _N_COMPARED))
    states = np.vstack([posterior.state, states[np.isfinite(states).all(axis=1)][-_N_COMPARED:]])
    for variable in model.free_RVs + model.observed_RVs:
        total += _of_map(graph, variable) + _of_correlations(posterior, variable)
    for variable in (x for x in model.free_RVs if _compat.added_transforms(model, x)):
        masses = list(map(_Confinement(graph, variable).log_mass, states))
        if not np.ptp(masses) < 1e-4:
            _refuse(
                variable,
                "is cut off by its transform, by a share that depends on other unknowns",
                "Use pm.Truncated, or give ordered elements one and the same prior.",
            )
        total -= masses[0]
    return float(total)


def _fixed(graph: ModelGraph, variable: Variable, parameters: list[Variable]) -> list[NDArray]:
    frozen = graph.freeze(graph.model.replace_rvs_by_values(parameters), stabilize=False)
    if any(map(graph.names_behind, frozen)):
        _refuse(
            variable,
            "lacks a factor in PyMC that depends on other unknowns",
            "Give it fixed parameters, and multiply it by the unknown scale.",
        )
    return [np.asarray(_compat.dense(x), float) for x in _compat.evaluate(frozen, {})]


def _lkj_error(n: int, eta: float) -> float:
    """Return Lewandowski et al.'s (2009) constant, less PyMC's."""
    ranks = np.arange(1, n)
    halves = eta + (n - 1 - ranks) / 2
    log_volume = special.betaln(0.5, halves) @ (n - ranks)
    return float(-log_volume - _compat.evaluate([_compat.lkj_constant(n, eta)], {})[0])


def _of_correlations(posterior: Posterior, variable: Variable) -> float:
    if not (parameters := _compat.lkj_parameters(variable)) or abs(_lkj_error(3, 2.0)) < 1e-5:
        return 0.0
    n, eta = _fixed(posterior.graph, variable, parameters)
    return _lkj_error(int(n.item()), eta.item()) * posterior.log_densities([variable])[0].size


def _of_map(graph: ModelGraph, variable: Variable) -> float:
    """Return the constant that PyMC leaves out of a spatial law."""
    op = variable.owner.op
    if isinstance(op, pm.CAR):
        (links,) = _fixed(graph, variable, op.dist_params(variable.owner)[1:2])
        return float(np.log(links.sum(axis=-1) / (2 * np.pi)).sum() / 2)
    if not isinstance(op, pm.ICAR):
        return 0.0
    links, sd, _ = _fixed(graph, variable, op.dist_params(variable.owner))
    curvatures = np.linalg.eigvalsh(np.diag(links.sum(axis=1)) - links)[1:] / sd**2
    if curvatures[0] < 1e-9 * curvatures[-1]:
        _refuse(variable, "is improper, as its map has islands", "Link them, or give each its own.")
    # PyMC has normalised the sum, which is the root of the size times the last coordinate.
    return float((np.log(curvatures / (2 * np.pi)).sum() + np.log(len(links))) / 2)


class _Confinement:
    """A prior that a transform confines to some bounds, or to an order."""

    def __init__(self, graph: ModelGraph, variable: Variable) -> None:
        self._graph, self._variable, model = graph, variable, graph.model
        self._shape = graph.outputs[variable.name].shape
        added = _compat.added_transforms(model, variable)
        self._order = next((x for x in added if isinstance(x, Ordered)), None)
        others = [x for x in added if x is not self._order]
        if variable.owner.op.ndim_supp or any(getattr(x, "ndim_supp", 0) for x in others):
            self._refuse()
        self._law = variable.owner.clone().outputs[variable.index]
        # The transform takes a vector of equal, huge values to the ends of its range.
        transform, value = model.rvs_to_transforms[variable], pt.tensor(shape=self._shape)
        backward = self._function(value, transform.backward(value, *variable.owner.inputs))
        self._ends = lambda x: [backward(np.full(self._shape, y), x) for y in (-1e150, 1e150)]
        self._is_bounded = bool(others) or bool(getattr(self._order, "positive", False))

    def _refuse(self) -> NoReturn:
        _refuse(
            self._variable,
            "is cut off by its transform, by a share that cannot be computed",
            "Leave the transform out. Components that can swap are allowed for without it.",
        )

    def _function(self, value: Variable, output: Variable) -> Callable[[NDArray, NDArray], NDArray]:
        """Return a function of `value` and the state."""
        graph = self._graph
        frozen = graph.freeze(graph.model.replace_rvs_by_values([output]), stabilize=False)
        # Freezing copies the graph, and keeps its inputs.
        run = Interpreter([value, *graph.inputs.values()], frozen)
        return lambda x, state: run([x, *(graph.value(name, state) for name in graph.inputs)])[0]

    def _of_law(self, build: Callable[..., Variable]) -> Callable[[NDArray, NDArray], NDArray]:
        values = pt.tensor(shape=(None, *self._shape))
        try:
            return self._function(values, build(self._law, values, warn_rvs=False))
        except NotImplementedError:
            self._refuse()

    @np.errstate(all="ignore")
    def log_mass(self, state: NDArray) -> float:
        low, high = np.sort(self._ends(state), axis=0)
        low, high = np.where(low < -1e100, -np.inf, low), np.where(high > 1e100, np.inf, high)
        if self._order is not None:
            low, high = low.min(axis=-1, keepdims=True), high.max(axis=-1, keepdims=True)
            if not self._is_bounded and self._are_alike(state):
                return -np.prod(self._shape[:-1]) * float(special.gammaln(self._shape[-1] + 1))
        log_cdf = self._of_law(pm.logcdf)

        def cdf(values: NDArray) -> NDArray:
            values = np.broadcast_to(np.clip(values, low, high), (len(values), *self._shape))
            return np.where(np.isinf(values), values > 0, np.exp(log_cdf(values, state)))

        if self._order is None:
            return float(np.log(np.diff(cdf(np.array([low, high])), axis=0)).sum())
        grid = np.sort(np.concatenate(np.moveaxis(_quantiles(cdf, self._shape), -1, 0)), axis=0)
        steps = np.diff(cdf(grid[..., None]), axis=0)
        return _log_chance_of_order(
            steps if getattr(self._order, "ascending", True) else steps[::-1]
        )

    def _are_alike(self, state: NDArray) -> bool:
        own = _compat.evaluate(
            [self._graph.lift(self._graph.outputs[self._variable.name])], self._graph.start_values
        )[0]
        tried = np.moveaxis(own.reshape(self._shape), -1, 0)[..., None]
        values = self._of_law(pm.logp)(np.broadcast_to(tried, (len(tried), *self._shape)), state)
        return bool(np.allclose(values, values[..., :1], rtol=1e-12, atol=1e-12))


def _quantiles(cdf: Callable[[NDArray], NDArray], shape: tuple[int, ...]) -> NDArray:
    """Bisect, on a scale that reaches the smallest and the largest numbers."""
    levels = _LEVELS.reshape(-1, *(1,) * len(shape))
    middle, reach = np.zeros((len(levels), *shape)), 256.0
    for _ in range(50):
        reach /= 2
        middle += np.where(cdf(1e-50 * np.sinh(middle)) < levels, reach, -reach)
    return 1e-50 * np.sinh(middle)


def _log_chance_of_order(steps: NDArray) -> float:
    """Given each element's mass in each cell, as (cell, ..., element), by the trapezoid rule."""
    below = np.ones((len(steps) + 1, *steps.shape[1:-1]))
    for own in np.moveaxis(steps, -1, 0):
        sums = np.cumsum(own * (below[1:] + below[:-1]) / 2, axis=0)
        below = np.concatenate([np.zeros_like(sums[:1]), sums])
    return float(np.log(below[-1]).sum())
