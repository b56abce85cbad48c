"""`estimate` and `control_coefficients`: estimates with the model's labels."""

import numpy as np
import xarray as xr

from pymc_miis.estimators.engine import Estimator
from pymc_miis.estimators.quantities import of_function
from pymc_miis.estimators.selection import (
    Functions,
    Names,
    label_estimate,
    named_functions,
    quantities,
    with_labels,
)
from pymc_miis.estimators.tables import recalled
from pymc_miis.record.compacted import Compacted, is_compact
from pymc_miis.record.reader import Record, Result


def _estimator(record: Record, method: str, coefficients: str, controls: Functions) -> Estimator:
    functions = named_functions(controls, "controls")
    if functions and method != "cv":
        raise ValueError(f'controls have no effect with method={method!r}. Use method="cv".')
    extra = [of_function(record, name, function) for name, function in functions.items()]
    for quantity in extra:
        if not quantity.means + quantity.hints:
            cause = quantity.obstacle or "it reads nothing that MIIS updated. Choose another"
            raise ValueError(f"There is no control variate for {quantity.name!r}: {cause}.")
    return Estimator(record, method, coefficients, extra)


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
    if is_compact(idata) and (controls, coefficients, block) == (None, "regression", None):
        columns = ("mean", "mcse_mean", "ess_mean")
        kept = recalled(Compacted(idata), f, var_names, method, [])
        return xr.Dataset(
            {x.name: label_estimate(x.name, x.draws, [x.columns[y] for y in columns]) for x in kept}
        )
    record = Record(idata)
    estimator, results = _estimator(record, method, coefficients, controls), {}
    for quantity in quantities(record, f, var_names, method, block):
        found = estimator(quantity)
        stats = [found.mean, np.sqrt(found.variance_of_mean), found.ess]
        results[quantity.name] = label_estimate(quantity.name, quantity.draws, stats)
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
