"""The stored particles themselves, and quantiles of them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_miis.estimators import ranks
from pymc_miis.estimators.intervals import source_of
from pymc_miis.estimators.quantities import Quantity, of_function
from pymc_miis.estimators.regression import time_last
from pymc_miis.estimators.selection import Functions, Names, named_functions, selected, with_labels
from pymc_miis.record.reader import Record, Result


def _particles(record: Record, name: str) -> xr.Dataset:
    block = source_of(record, name)
    if block is None:
        if any(name in x.header.outputs for x in record.blocks):
            raise ValueError(
                f'Only moments were stored for {name!r}. Sample with store="particles".'
            )
        stored = sorted({x for block in record.blocks for x in block.header.outputs})
        raise ValueError(
            f"There are no particles for {name!r}: no MIIS step updated it, or it is a "
            f"Deterministic that is large, costly or a mix of groups. Choose from {stored}."
        )
    shape = block.header.outputs[name]
    coords: dict[Any, Any] = {dim: record.posterior[dim] for dim in ("chain", "draw")}
    dims: list[Any] = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    values = block.output("value", name)
    if record.same_shape(name, shape):
        draws = record.draws(name)
        coords, dims, values = dict(draws.coords), list(draws.dims[2:]), values.astype(draws.dtype)
    if name in record.posterior and record.is_changed(name, block.step):
        warnings.warn(
            f"The posterior's {name!r} is no longer what the step left: a later step, a "
            "selection or a library such as Bambi has changed it. These particles are those "
            "of the PyMC model's variable.",
            stacklevel=3,
        )
    arrays = {"value": values, "weight": block["weight"][:, :, block.groups(name)]}
    full = (*values.shape[:2], values.shape[3], *shape)
    return xr.Dataset(
        {
            key: (("chain", "draw", "particle", *dims), array.swapaxes(2, 3).reshape(full))
            for key, array in arrays.items()
        },
        coords | {"particle": np.arange(values.shape[3])},
    )


def particles(idata: Result, name: str) -> xr.Dataset:
    """Return a variable's weighted particles.

    Each element has the weights of its own group, which sum to one over ``particle``. Particle n
    of one group has nothing to do with particle n of another, so use `estimate` for a function of
    several groups or variables.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    name : str
        A free variable, or a Deterministic that was stored with the particles.

    Returns
    -------
    xarray.Dataset
        ``value``, on the variable's own scale, and ``weight``. Both have the dims
        (chain, draw, particle, ...).

    Raises
    ------
    ValueError
        If no particles were stored for `name`.
    """
    return _particles(Record(idata), getattr(name, "name", name))


def quantiles(
    idata: Result,
    q: float | Sequence[float] = (0.03, 0.5, 0.97),
    var_names: Names = None,
    *,
    f: Functions = None,
) -> xr.Dataset:
    """Return posterior quantiles from all the weighted particles.

    Two quantiles give an equal-tailed interval: the default's outer pair holds 94%.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    q : float or sequence of float
        Probabilities between 0 and 1.
    var_names : str or list of str, optional
        With neither these nor `f`, every variable that has particles.
    f : dict of str to callable, optional
        Derived quantities, written as for `estimate`. Their quantiles are those of the draws.

    Returns
    -------
    xarray.Dataset
        One variable for each, with its dims and the dim ``quantile``.

    Raises
    ------
    ValueError
        If a variable has no particles, or has been changed since the step left it.
    """
    record, levels = Record(idata), np.atleast_1d(np.asarray(q, dtype=float))
    if levels.ndim != 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"q is {q!r}. Pass probabilities between 0 and 1.")
    names = selected(record, var_names) if var_names is not None or f is None else []
    if var_names is None:
        names = [x for x in names if source_of(record, x) and record.is_verified(x)] or names
    results = {}
    for name in names:
        if source_of(record, name) and not record.is_verified(name):
            raise ValueError(
                f"The posterior's {name!r} is no longer what the step left, so its particles may "
                "describe something else. Take quantiles of its draws instead."
            )
        cloud = _particles(record, name)
        count = int(np.prod(cloud["value"].shape[:3]))
        values, weights = (cloud[key].values.reshape(count, -1) for key in ("value", "weight"))
        found = np.quantile(values * 1.0, levels, axis=0, weights=weights, method="inverted_cdf")
        quantity = Quantity(name, record.draws(name))
        results[name] = with_labels(quantity, found.T, "quantile", levels.tolist())
    for name, function in named_functions(f, "f").items():
        quantity = of_function(record, name, function, with_means=False)
        ordered = np.sort(time_last(quantity.flat).reshape(quantity.flat.shape[2], -1), axis=1)
        found = ranks.of_sorted(ordered, levels, quantity.flat.dtype.kind != "f")
        found[np.isnan(ordered[:, -1])] = np.nan
        results[name] = with_labels(quantity, found, "quantile", levels.tolist())
    return xr.Dataset(results)
