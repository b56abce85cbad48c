"""`compact`: keep a run's answers, and drop the particles that they were computed from."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_miis.diagnostics.table import SHOWN, diagnose
from pymc_miis.estimators.engine import METHODS, Estimator
from pymc_miis.estimators.intervals import checked_probability
from pymc_miis.estimators.quantities import of_variable
from pymc_miis.estimators.selection import selected
from pymc_miis.estimators.tables import table_of
from pymc_miis.record.compacted import Notes, Table, is_compact, packed
from pymc_miis.record.format import STAT_PREFIX
from pymc_miis.record.reader import Posterior, Record, Result, group_of

_USUAL_PROBABILITIES = (0.5, 0.8, 0.89, 0.9, 0.94, 0.95, 0.99)


def _without_ours(stats: xr.Dataset) -> xr.Dataset:
    rest = stats.drop_vars([x for x in stats.data_vars if re.match(STAT_PREFIX, str(x))])
    used = {"chain", "draw", *(dim for values in rest.data_vars.values() for dim in values.dims)}
    return rest.drop_dims([dim for dim in rest.dims if dim not in used])


def _with_stats(idata: Any, added: dict[str, xr.DataArray]) -> Any:
    """Return a result of the same class, which shares all other arrays with `idata`."""
    is_tree = hasattr(idata, "children")
    groups = {
        name: group_of(idata, name) for name in (idata.children if is_tree else idata.groups())
    }
    groups |= {
        name: _without_ours(x) for name, x in groups.items() if name.endswith("sample_stats")
    }
    groups["sample_stats"] = groups["sample_stats"].assign(added)
    if not is_tree:
        return type(idata)(attrs=dict(idata.attrs), **{x: y.copy() for x, y in groups.items()})
    result = idata.copy()
    for name in (x for x in groups if x.endswith("sample_stats")):
        result[name].dataset = groups[name]
    return result


def compact(idata: Result, *, ci_prob: float | Sequence[float] | None = None) -> Any:
    """Return a result that saves to little more than its draws, and has the same `summary`.

    The MIIS sample stats give way to each variable's summary by all three methods, with its
    warnings, and to the tables of `diagnose`. So `summary`, `estimate`, `plot_forest`, `plot_band`
    of a continuous series, and `diagnose` answer as before. Whatever needs the particles, such as
    a function ``f`` or a selection of draws, raises an error. The draws and all other groups stay.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step. It is not changed.
    ci_prob : float or sequence of float, optional
        Intervals to keep, besides ArviZ's default and 0.5, 0.8, 0.89, 0.9, 0.94, 0.95 and 0.99.

    Returns
    -------
    InferenceData or DataTree
        Of the class of `idata`. A result that is compact already is returned as it is.

    Raises
    ------
    ValueError
        If the result has no MIIS stats.
    """
    if is_compact(idata) and ci_prob is None:
        return idata
    asked = map(checked_probability, [None, *np.atleast_1d(np.array(ci_prob, object))])
    record, probabilities = Record(idata), sorted({*_USUAL_PROBABILITIES, *asked})
    estimators = {method: Estimator(record, method) for method in METHODS}
    tables: dict[str, list[Table]] = {method: [] for method in METHODS}
    obstacles = {}
    for name in selected(record, None):
        weighted = of_variable(record, name)
        if weighted.missing_rao_blackwell:
            obstacles[name] = weighted.missing_rao_blackwell
        for method, estimator in estimators.items():
            quantity = of_variable(record, name, False) if method == "mc" else weighted
            tables[method].append(table_of(record, estimator, quantity, probabilities))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they are given when the table is asked for
        diagnoses = {show: diagnose(idata, show=show).to_dict("list") for show in SHOWN}
    doubts = {method: x.convergence.own for method, x in estimators.items()}
    general = estimators["cv"].convergence.general
    notes = Notes(probabilities, {}, general, doubts, obstacles, diagnoses)  # type: ignore[arg-type]
    return _with_stats(idata, packed(Posterior(group_of(idata, "posterior")), tables, notes))
