"""`summary`, and the table of one quantity that it and the plots are made from."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_miis.estimators.convergence import warn_of
from pymc_miis.estimators.engine import Estimator, check_method
from pymc_miis.estimators.intervals import checked_probability, intervals
from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.selection import (
    Functions,
    Names,
    element_labels,
    quantities,
    report_obstacle,
    selected,
)
from pymc_miis.record.compacted import Compacted, Table, is_compact
from pymc_miis.record.reader import Record, Result, lost


def table_of(
    record: Record, estimator: Estimator, quantity: Quantity, probabilities: Sequence[float]
) -> Table:
    found = estimator(quantity)
    ranked = intervals(record, quantity, probabilities, estimator.name != "mc")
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
        }
    return Table(quantity.name, quantity.draws, columns, ranked.ends)


def recalled(
    stored: Compacted, f: Functions, var_names: Names, method: str, probabilities: Sequence[float]
) -> list[Table]:
    """Return what a compact result has kept, with the warnings that the full one would give."""
    check_method(method)
    if f is not None:
        raise lost("estimates of functions", "For the precision of plain draws, apply it to them.")
    names = selected(stored, var_names)
    found = [stored.table(name, method, probabilities) for name in names]
    for name in names if method == "rb" else ():
        report_obstacle(name, stored.notes.obstacles.get(name), var_names is not None)
    own = {name: x for name in names if (x := stored.notes.doubts[method].get(name))}
    warn_of(stored.notes.general, own)
    return found


def tables(
    idata: Result, f: Functions, var_names: Names, method: str, probabilities: Sequence[float]
) -> list[Table]:
    if is_compact(idata):
        return recalled(Compacted(idata), f, var_names, method, probabilities)
    record = Record(idata)
    estimator = Estimator(record, method)
    chosen = quantities(record, f, var_names, method)
    found = [table_of(record, estimator, quantity, probabilities) for quantity in chosen]
    estimator.convergence.warn()
    return found


def summary(
    idata: Result,
    var_names: Names = None,
    *,
    f: Functions = None,
    method: str = "cv",
    ci_prob: float | None = None,
) -> pd.DataFrame:
    """Tabulate posterior means, standard deviations and intervals, with variance reduction.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    var_names : str or list of str, optional
        Variables of the posterior. With neither these nor `f`, all of them.
    f : dict of str to callable, optional
        Derived quantities, such as contrasts, ratios and predictions, written as for `estimate`.
        Their rows follow those of `var_names`.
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
        ``lower`` to ``upper``. That comes from a variable's weighted particles where they are
        stored, unless `method` is "mc", and otherwise from the draws.

    Raises
    ------
    ValueError
        If the result has no MIIS stats, or they cannot give the estimate asked for.

    Warns
    -----
    UserWarning
        If the run is too short, or mixes too badly, to judge an error from.
    """
    frames = []
    for table in tables(idata, f, var_names, method, [checked_probability(ci_prob)]):
        ends = dict(zip(("lower", "upper"), table.ends[0], strict=True))
        frames.append(pd.DataFrame(table.columns | ends, element_labels(table.name, table.draws)))
    return pd.concat(frames) if frames else pd.DataFrame()
