"""A PyMC distribution used as a proposal, moved to its variable's unconstrained scale."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import collect_default_updates
from pytensor import shared
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_miis import _compat
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node
from pymc_miis.graph.terms import Term


def is_distribution(candidate: object) -> bool:
    return isinstance(candidate, Variable) and _compat.is_draw(candidate)


class VariableDraws:
    """Draws of `distribution`, for the variable `name`. Without a distribution, it is the prior."""

    def __init__(self, graph: ModelGraph, name: str, distribution: Variable | None = None) -> None:
        self._graph, self.name = graph, name
        self._variable = graph.model[name]
        self._transform = graph.model.rvs_to_transforms[self._variable]
        source = self._variable if distribution is None else distribution
        # A fresh node is not taken for the model's own variable when those become values.
        self._distribution = source.owner.clone().outputs[source.index]

    def _unconstrain(self, value: Variable) -> Variable:
        """Map to the sampler's scale. A value outside the support becomes NaN."""
        if _compat.is_circular(self._transform):
            return pt.switch(abs(value) <= np.pi, value, np.nan)
        if self._transform is None:
            return value
        return self._transform.forward(value, *self._variable.owner.inputs)

    def draw(self, count: int, state: NDArray, rng: np.random.Generator) -> NDArray:
        """Return independent draws as (element, particle)."""
        graph, key = self._graph, ("draw", self, count)
        if key not in graph.functions:
            stack = change_dist_size(self._distribution, (count,), expand=True)
            draws = graph.freeze(
                graph.model.replace_rvs_by_values([self._unconstrain(stack)]), False
            )
            sources = {x: shared(np.random.default_rng()) for x in collect_default_updates(draws)}
            draws = clone_replace(draws, sources)
            names = sorted(graph.names_behind(draws[0]))
            options = {"mode": _compat.interpreted_mode(draws), "allow_input_downcast": True}
            function = _compat.compile_function([graph.inputs[x] for x in names], draws, options)
            graph.functions[key] = function, names, list(sources.values())
        function, names, generators = graph.functions[key]
        for generator in generators:
            generator.set_value(np.random.default_rng(rng.integers(2**63, size=2)), borrow=True)
        with np.errstate(all="ignore"):
            (values,) = function(*(graph.value(name, state) for name in names))
        return values.reshape(count, -1).T


class VariableProposal(VariableDraws):
    """The density, CDF and quantiles too. It may not depend on any variable of `block`."""

    def __init__(
        self,
        graph: ModelGraph,
        name: str,
        block: Collection[str],
        distribution: Variable | None = None,
    ) -> None:
        super().__init__(graph, name, distribution)
        model, variable = graph.model, self._variable
        self._value = model.rvs_to_values[variable]
        self._label = f"The {'prior' if distribution is None else 'proposal'} for {name!r}"
        self._check_inputs(block)
        self._fit_shape()
        self._constrained, jacobians = self._value, []
        if self._transform is not None:
            self._constrained = self._transform.backward(self._value, *variable.owner.inputs)
            jacobians = [self._transform.log_jac_det(self._value, *variable.owner.inputs)]
        density = pm.logp(self._distribution, self._constrained, warn_rvs=False)
        graphs = model.replace_rvs_by_values([density, *jacobians])
        graphs = [_compat.without_idle_draws(x) for x in graphs]
        if collect_default_updates(graphs):
            raise ValueError(
                f"{self._label} has a random parameter that is no variable of the model. "
                "Build it from the model's variables and from constants."
            )
        # Whole terms, constants included: a mixture needs normalised densities.
        self.terms = [Term(name, graph.lower(frozen)) for frozen in graph.freeze(graphs)]

    def _check_inputs(self, block: Collection[str]) -> None:
        graph, label = self._graph, self._label
        if graph.is_discrete(self.name) != (np.dtype(self._distribution.dtype).kind != "f"):
            kind = "discrete" if graph.is_discrete(self.name) else "continuous"
            raise ValueError(f"{label} must be {kind}, as the variable is. Choose such a one.")
        inputs = [x for x in self._distribution.owner.inputs if _compat.is_tensor(x)]
        if self._transform is not None:
            zeros = pt.zeros(graph.unknowns[self.name].shape)
            inputs.append(self._transform.backward(zeros, *self._variable.owner.inputs))
        for parameter in graph.freeze(graph.model.replace_rvs_by_values(inputs), False):
            if not graph.names_behind(parameter) & set(block):
                continue
            # A parameter may read no more than a variable's shape, which lowering removes.
            if own := sorted(graph.lower(parameter).variables & set(block)):
                raise ValueError(
                    f"{label} depends on {own[0]!r}, which is in its own block, and that would "
                    "bias the draws. Let it depend only on variables of other blocks, or use "
                    "MIISRandomWalk for local moves."
                )

    def _fit_shape(self) -> None:
        graph, distribution = self._graph, self._distribution
        wanted = graph.outputs[self.name].shape
        frozen = graph.freeze(graph.model.replace_rvs_by_values([distribution]), False)
        try:
            found = np.shape(_compat.evaluate(frozen, graph.start_values)[0])
        except NotImplementedError:
            raise ValueError(f"{self._label} cannot be drawn from. Use a proper one.") from None
        self._core = getattr(distribution.owner.op, "ndim_supp", 0)
        if found == () and wanted != ():
            self._distribution = change_dist_size(distribution, wanted)
        elif found != wanted:
            raise ValueError(
                f"{self._label} has shape {found}, and the variable has shape {wanted}. "
                f"Pass shape={wanted} to the distribution."
            )
        if wanted != graph.unknowns[self.name].shape and self._core == 0:
            raise ValueError(
                f"{self._label} draws its elements one by one, which cannot meet the variable's "
                "constraint. Use a multivariate distribution with the same support."
            )

    def _lower(self, build: Callable[[], Variable]) -> Node | None:
        if self._core:
            return None
        try:
            graphs = self._graph.model.replace_rvs_by_values([build()])
        except NotImplementedError:
            return None
        return self._graph.lower(self._graph.freeze(graphs)[0])

    @cached_property
    def cdf(self) -> Node | None:
        distribution, value = self._distribution, self._constrained
        return self._lower(lambda: pt.exp(pm.logcdf(distribution, value, warn_rvs=False)))

    @cached_property
    def quantile(self) -> Node | None:
        """The inverse CDF, as a node in which the variable's value stands for the probability."""
        if self._graph.is_discrete(self.name):
            return None
        distribution, probability = self._distribution, self._value
        return self._lower(
            lambda: self._unconstrain(pm.icdf(distribution, probability, warn_rvs=False))
        )

    @property
    def is_elementwise(self) -> bool:
        """Whether each constrained element follows from one unconstrained element."""
        reads = self._graph.dependence.of(self._graph.outputs[self.name])
        own = self._graph.elements([self.name])
        return reads[:, own].nnz == own.size
