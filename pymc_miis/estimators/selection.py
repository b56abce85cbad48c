"""Choose variables and functions by a user's arguments, and label what is found of them."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.estimators.convergence import warn_user
from pymc_miis.estimators.quantities import Function, Quantity, of_function, of_variable
from pymc_miis.record.reader import Posterior, Record

Names = str | Sequence[str] | None
Functions = Mapping[str, Function] | Sequence[Function] | Function | None


def selected(record: Posterior, var_names: Names) -> list[str]:
    """Resolve names as ArviZ does: all by default, and all but those that start with "~"."""
    if callable(var_names) or (
        isinstance(var_names, Mapping) and any(map(callable, var_names.values()))
    ):
        raise ValueError("var_names takes the names of variables. Pass functions as f=.")
    known = [str(x) for x, values in record.posterior.items() if values.dtype.kind in "biuf"]
    listed = (
        known if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    names = [getattr(name, "name", name) for name in listed]
    excluded = [name[1:] for name in names if name.startswith("~") and name not in known]
    for name in excluded or names:
        record.draws(name)
    return [name for name in known if name not in excluded] if excluded else names


def named_functions(functions: Functions, argument: str) -> dict[str, Function]:
    if functions is None:
        return {}
    if callable(functions):
        functions = {argument: functions}
    elif isinstance(functions, list | tuple):
        functions = {f"{argument}{number}": x for number, x in enumerate(functions)}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise ValueError(
            f"{argument} must be a dict from names to functions, such as "
            '{"tail": lambda p: p["x"] < 0}. To choose variables, pass var_names=.'
        )
    return dict(functions)


def quantities(
    record: Record, f: Functions, var_names: Names, method: str, block: int | None = None
) -> list[Quantity]:
    functions, with_means = named_functions(f, "f"), method != "mc"
    names = selected(record, var_names) if var_names is not None or f is None else []
    found = [of_variable(record, name, with_means) for name in names]
    found += [of_function(record, name, x, with_means) for name, x in functions.items()]
    if block is not None:
        count = len(list(record.blocks))
        if method != "rb" or block not in range(count):
            raise ValueError(f'block needs method="rb" and a number from 0 to {count - 1}.')
        for quantity in found:
            quantity.means = [mean for mean in quantity.means if mean.block == block]
    is_asked_for = var_names is not None or f is not None
    for quantity in found if method == "rb" else ():
        report_obstacle(quantity.name, quantity.missing_rao_blackwell, is_asked_for)
    return found


def report_obstacle(name: str, obstacle: str | None, is_asked_for: bool) -> None:
    if obstacle:
        message = f"There is no Rao-Blackwell estimate of {name!r}: {obstacle}."
        if is_asked_for:
            raise ValueError(message)
        warn_user(f"{message} Its plain mean is shown.")


def with_labels(
    quantity: Quantity, values: NDArray, dim: str, labels: Sequence[Any]
) -> xr.DataArray:
    """Label an array (element, entry) with the quantity's dims and then `dim`."""
    template = quantity.draws.isel(chain=0, draw=0, drop=True)
    if dim in template.dims:
        raise ValueError(f"{quantity.name!r} has a dim named {dim!r}. Rename that dim first.")
    shaped = values.reshape(*template.shape, len(labels))
    return xr.DataArray(shaped, {**template.coords, dim: list(labels)}, (*template.dims, dim))


def element_labels(name: str, draws: xr.DataArray) -> list[str]:
    """Name each element as `arviz.summary` does."""
    axes = [map(str, draws[dim].values) for dim in draws.dims if dim not in ("chain", "draw")]
    return [f"{name}[{', '.join(x)}]" if axes else name for x in itertools.product(*axes)]


def label_estimate(name: str, draws: xr.DataArray, stats: Sequence[NDArray]) -> xr.DataArray:
    """Label the mean, its error and its ESS."""
    return with_labels(
        Quantity(name, draws), np.column_stack(stats), "stat", ["mean", "mcse", "ess"]
    )
