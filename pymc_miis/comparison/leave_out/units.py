"""The rows of an observed variable, and the units in which they are left out."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis import _compat
from pymc_miis.comparison.posterior import Posterior
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.graph.checks import loosen_checks
from pymc_miis.graph.terms import split_terms, whole_rows


class Units:
    """
    Attributes
    ----------
    graph, term
        The model's graph, in which one term has a row for each of the variable's.
    of_row
        Each row's unit.
    members
        The same, as a matrix (unit, row).
    """

    def __init__(self, posterior: Posterior, name: str | None, group: Any) -> None:
        self._posterior, model, graph = posterior, posterior.model, posterior.graph
        self.name = name = _observed_name([x.name for x in model.observed_RVs], name)
        if name not in graph.logps:
            raise ValueError(f"{name!r} depends on no unknown, so there is nothing to validate.")
        density, *vetoes = map(graph.lower, loosen_checks(dict(graph.densities)[name], graph.lower))
        self._shape, (self.term, checks) = density.shape, whole_rows(name, density)
        checks += [term for x in vetoes for term in split_terms(name, x)]
        self.graph = graph.with_terms(
            [x for x in graph.terms if x.name != name] + [*checks, self.term]
        )
        rows = np.arange(density.size)
        self.of_row: NDArray
        self._labels: NDArray | None
        self.of_row, self._labels = (rows, None) if group is None else self._grouped(group)
        self.members = sparse.csr_array((np.ones(rows.size), (self.of_row, rows)))
        self.count = self.members.shape[0]
        if self.count < 2:
            raise ValueError(
                f"{name!r} would be left out whole, as it has one log density or one group. Write "
                "the model with a log density for each row, or use log_evidence."
            )
        self._elements = graph.elements([x for x in graph.unknowns if x in density.variables])
        requests = [(self.term.node, rows, rows)]
        self._rows = Evaluator(self.graph, self._elements, requests, rows.size)
        (exact,) = _compat.evaluate([dict(graph.densities)[name]], graph.start_values)
        if not np.allclose(
            self.log_likelihoods(posterior.state[None])[:, 0], self.members @ exact.ravel()
        ):
            self._rows = Evaluator(
                self.graph, self._elements, requests, rows.size, backend="pytensor"
            )

    def _grouped(self, group: Any) -> tuple[NDArray, NDArray]:
        labels, shape = np.asarray(group), self._shape
        if labels.shape == shape[: labels.ndim] and labels.ndim:
            labels = np.broadcast_to(
                labels.reshape(labels.shape + (1,) * (len(shape) - labels.ndim)), shape
            )
        if labels.size != np.prod(shape):
            raise ValueError(
                f"group has the shape {labels.shape}, and the rows of {self.name!r} have {shape}. "
                "Pass a label for each row."
            )
        numbers, distinct = pd.factorize(labels.reshape(-1), sort=True)
        if (numbers < 0).any():
            raise ValueError("group has missing labels. Give each such row a label of its own.")
        return numbers, distinct

    def log_likelihoods(self, states: NDArray) -> NDArray:
        """Map rows of states to (unit, state)."""
        rows = self._rows(self._posterior.state, np.ascontiguousarray(states[:, self._elements].T))
        return rows if self._labels is None else self.members @ rows

    def labelled(self, values: NDArray) -> xr.DataArray:
        if self._labels is not None:
            return xr.DataArray(values, {"group": self._labels}, ["group"])
        model = self._posterior.model
        named = [*model.named_vars_to_dims.get(self.name, ()), *[None] * len(self._shape)]
        dims = [named[n] or f"{self.name}_dim_{n}" for n in range(len(self._shape))]
        given = (model.coords.get(dim) for dim in dims)
        coords = [
            np.arange(length)
            if x is None or len(x) != length
            else np.array(pd.Index(x, tupleize_cols=False))
            for x, length in zip(given, self._shape, strict=True)
        ]
        return xr.DataArray(values.reshape(self._shape), dict(zip(dims, coords, strict=True)), dims)


def _observed_name(names: list[str], name: str | None) -> str:
    if name is None and len(names) == 1:
        return names[0]
    # PyMC renames the part of a variable that is not missing.
    for known in (name, f"{name}_observed"):
        if known in names:
            return known
    if not names:
        raise ValueError(
            "The model has no observed variable, and a Potential has no rows to leave out. "
            "Write the likelihood as a CustomDist with observed data."
        )
    raise ValueError(f"var_name is {name!r}. Pass one of the observed variables, {names}.")
