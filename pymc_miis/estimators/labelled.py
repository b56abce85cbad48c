"""`estimate`, `summary` and `control_coefficients`: estimates with the model's labels."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.estimators.engine import Estimator
from pymc_miis.estimators.intervals import checked_probability, intervals
from pymc_miis.estimators.quantities import Function, Quantity, of_function, of_variable
from pymc_miis.record.reader import Record, Result

Names = str | Sequence[str] | None
Functions = Mapping[str, Function] | Sequence[Function] | Function | None


def selected(record: Record, var_names: Names) -> list[str]:
    """Resolve names as ArviZ does: all by default, and all but those that start with "~"."""
    known = [str(x) for x, values in record.posterior.items() if values.dtype.kind in "biuf"]
    listed = (
        known if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    names = [getattr(name, "name", name) for name in listed]
    excluded = [name[1:] for name in names if name.startswith("~") and name not in known]
    for name in excluded or names:
        record.draws(name)
    return [name for name in known if name not in excluded] if excluded else names


def _named(functions: Functions, argument: str) -> dict[str, Function]:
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
    functions, with_means = _named(f, "f"), method != "mc"
    names = selected(record, var_names) if var_names is not None or f is None else []
    found = [of_variable(record, name, with_means) for name in names]
    found += [of_function(record, name, x, with_means) for name, x in functions.items()]
    if block is not None:
        count = len(list(record.blocks))
        if method != "rb" or block not in range(count):
            raise ValueError(f'block needs method="rb" and a number from 0 to {count - 1}.')
        for quantity in found:
            quantity.means = [mean for mean in quantity.means if mean.block == block]
    for quantity in found:
        if method == "rb" and quantity.obstacle and not quantity.means + quantity.hints:
            message = (
                f"There is no Rao-Blackwell estimate of {quantity.name!r}: {quantity.obstacle}."
            )
            if var_names is not None or f is not None:
                raise ValueError(message)
            warnings.warn(f"{message} Its plain mean is shown.", stacklevel=3)
    return found


def _estimator(record: Record, method: str, coefficients: str, controls: Functions) -> Estimator:
    functions = _named(controls, "controls")
    if functions and method != "cv":
        raise ValueError(f'controls have no effect with method={method!r}. Use method="cv".')
    extra = [of_function(record, name, function) for name, function in functions.items()]
    for quantity in extra:
        if not quantity.means + quantity.hints:
            cause = quantity.obstacle or "it reads nothing that MIIS updated. Choose another"
            raise ValueError(f"There is no control variate for {quantity.name!r}: {cause}.")
    return Estimator(record, method, coefficients, extra)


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


def estimate(
    idata: Result,
    f: Functions = None,
    *,
    var_names: Names = None,
    method: str = "cv",
    controls: Functions = None,
    coefficients: str = "regression",
    block: int | None = None,
) -> xr.Dataset:
    """Estimate posterior means, each with its Monte Carlo standard error.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    f : dict of str to callable, optional
        Functions of a mapping of `DataArray` with the dims (chain, draw, ...). Each must treat
        every draw on its own.
    var_names : str or list of str, optional
        Variables of the posterior. With neither `f` nor these, all of them.
    method : {"cv", "rb", "mc"}
        Control variates, the Rao-Blackwell mean of all particles, or the plain mean of the draws.
    controls : dict of str to callable, optional
        Functions g, written as for `f`. Each adds the controls "g at the picked particle minus
        its weighted mean", and they need stored particles. They work as a set, so include `f`
        itself if the others depend on it.
    coefficients : {"regression", "obm"}
        How to fit the controls: a cross-validated regression that falls back on a simpler
        estimate where it does not help, or the paper's overlapping batch means.
    block : int, optional
        With ``method="rb"``, use only this block, numbered as in `diagnose`. By default the
        estimate is the average over the blocks that move the quantity.

    Returns
    -------
    xarray.Dataset
        One variable per quantity, with its dims and the dim ``stat``: "mean", "mcse", and "ess"
        (the posterior variance over the square of "mcse").

    Raises
    ------
    ValueError
        If the result has no MIIS stats, or they cannot give the estimate asked for.

    Warns
    -----
    UserWarning
        If the run is too short, or mixes too badly, to judge an error from.
    """
    record = Record(idata)
    estimator, results = _estimator(record, method, coefficients, controls), {}
    for quantity in quantities(record, f, var_names, method, block):
        found = estimator(quantity)
        stats = np.column_stack([found.mean, np.sqrt(found.variance_of_mean), found.ess])
        results[quantity.name] = with_labels(quantity, stats, "stat", ["mean", "mcse", "ess"])
    estimator.convergence.warn()
    return xr.Dataset(results)


def control_coefficients(
    idata: Result,
    f: Functions = None,
    *,
    var_names: Names = None,
    controls: Functions = None,
    coefficients: str = "regression",
) -> xr.Dataset:
    """Return the coefficient of each control in the estimates of ``method="cv"``.

    The estimate is the plain mean minus the sum of coefficients times mean controls. The
    regression also corrects for the chain's ends, and its coefficients are averages over folds.

    Parameters
    ----------
    idata, f, var_names, controls, coefficients
        As for `estimate`.

    Returns
    -------
    xarray.Dataset
        One variable per quantity, with its dims and the dim ``control``. Collinear controls share
        their coefficient.
    """
    record = Record(idata)
    estimator, results = _estimator(record, "cv", coefficients, controls), {}
    assert estimator.shared is not None
    count = len(list(record.blocks))
    labels = [f"itself in block {number}" for number in range(count)] + estimator.shared.labels
    for quantity in quantities(record, f, var_names, "cv"):
        found = estimator(quantity)
        own = np.zeros((len(found.mean), count))
        own[:, [mean.block for mean in quantity.means]] = found.own
        values = np.hstack([own, found.shared])
        results[quantity.name] = with_labels(quantity, values, "control", labels)
    return xr.Dataset(results)


def summary(
    idata: Result, var_names: Names = None, *, method: str = "cv", ci_prob: float | None = None
) -> pd.DataFrame:
    """Tabulate posterior means, standard deviations and intervals, with variance reduction.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    var_names : str or list of str, optional
        By default, all variables of the posterior.
    method : {"cv", "rb", "mc"}
        As for `estimate`.
    ci_prob : float, optional
        The probability of the interval. By default, ArviZ's ``rcParams["stats.ci_prob"]``.

    Returns
    -------
    pandas.DataFrame
        A row per element, with ``mean``, ``sd``, ``mcse_mean``, ``ess_mean``, ``gain`` (the
        variance of the plain mean over that of this estimate), the rank-normalised ``r_hat``,
        ``ess_plain`` and ``ess_tail`` of the draws themselves, and the equal-tailed interval from
        ``lower`` to ``upper``. That comes from the weighted particles where they are stored,
        unless `method` is "mc", and otherwise from the draws.

    Raises
    ------
    ValueError
        If the result has no MIIS stats, or they cannot give the estimate asked for.

    Warns
    -----
    UserWarning
        If the run is too short, or mixes too badly, to judge an error from.
    """
    record = Record(idata)
    estimator, probability, tables = Estimator(record, method), checked_probability(ci_prob), []
    for quantity in quantities(record, None, var_names, method):
        found = estimator(quantity)
        ranked = intervals(record, quantity.name, probability, method != "mc")
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = {
                "mean": found.mean,
                "sd": estimator.standard_deviation(quantity, found),
                "mcse_mean": np.sqrt(found.variance_of_mean),
                "ess_mean": found.ess,
                "gain": found.plain_variance_of_mean / found.variance_of_mean,
                "r_hat": ranked.r_hat,
                "ess_plain": found.plain_ess,
                "ess_tail": ranked.ess_tail,
                "lower": ranked.lower,
                "upper": ranked.upper,
            }
        tables.append(pd.DataFrame(columns, element_labels(quantity.name, quantity.draws)))
    estimator.convergence.warn()
    return pd.concat(tables) if tables else pd.DataFrame()
