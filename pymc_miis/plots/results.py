"""Pictures of the estimates themselves: effects side by side, and a series."""

import warnings
from collections import Counter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_miis.estimators.intervals import checked_probability
from pymc_miis.estimators.labelled import estimate
from pymc_miis.estimators.selection import Functions, Names, element_labels, selected
from pymc_miis.estimators.tables import tables
from pymc_miis.plots.panels import PLAIN_TEXT, elements_of, panels
from pymc_miis.record.compacted import posterior_of
from pymc_miis.record.reader import Result

_MOST_ROWS, _MOST_LINES, _MOST_STATES = 100, 12, 8


def plot_forest(
    idata: Result, var_names: Names = None, *, f: Functions = None, ci_prob: float | None = None
) -> NDArray:
    """Plot each element's precise mean, with its central half and its interval.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    var_names : str or list of str, optional
        With neither these nor `f`, the smallest variables. At most 100 elements are shown.
    f : dict of str to callable, optional
        Derived quantities, written as for `estimate`. At most 100 elements of each are shown.
    ci_prob : float, optional
        As for `summary`.

    Returns
    -------
    ndarray of one matplotlib.axes.Axes
    """
    record, shares = posterior_of(idata), (checked_probability(ci_prob), 0.5)
    chosen = selected(record, var_names) if var_names is not None or f is None else []
    counts = Counter(name for name, _, _ in elements_of(record, chosen, _MOST_ROWS))
    shown, means, ends = [], [], []
    for number, table in enumerate(
        tables(idata, f, [x for x in chosen if counts[x]], "cv", shares)
    ):
        labels = element_labels(table.name, table.draws)
        count = counts[table.name] if number < len(counts) else _MOST_ROWS
        if number >= len(counts) and len(labels) > count:
            warnings.warn(f"Showing {count} of the {len(labels)} of {table.name}.", stacklevel=2)
        shown += labels[:count]
        means.append(table.columns["mean"][:count])
        ends.append(table.ends[..., :count])
    rows, (axes,) = np.arange(len(shown)), panels(1, (6.0, 1.2 + 0.2 * len(shown)))
    for share, pair, width in zip(shares, np.concatenate(ends, axis=2), (1.2, 3.5), strict=True):
        axes.hlines(rows, *pair, color="C0", linewidth=width, label=f"{100 * share:g}% interval")
    points = np.concatenate(means)
    axes.plot(points, rows, "o", color="C0", markerfacecolor="white", markersize=5, label="mean")
    axes.set_yticks(rows, shown, fontsize="small", **PLAIN_TEXT)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.grid(axis="x", alpha=0.3)
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return np.array([axes])


def plot_band(
    idata: Result, name: str, x: ArrayLike | None = None, *, ci_prob: float | None = None
) -> NDArray:
    """Plot a series along its longest dim: its precise mean, and its interval as a band.

    For labels with up to eight states, plot each state's probability instead, as a stack.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    name : str
        A variable with at least one dim. Any further dims give a panel each, up to 12.
    x : array_like, optional
        The places along the horizontal axis. By default, that dim's coordinates.
    ci_prob : float, optional
        As for `summary`.

    Returns
    -------
    ndarray of matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the variable is a scalar or has too many series, or `x` has another length.
    """
    record, probability = posterior_of(idata), checked_probability(ci_prob)
    draws = record.draws(name := getattr(name, "name", name))
    template = draws.isel(chain=0, draw=0, drop=True)
    if not template.ndim or template.size > _MOST_LINES * max(template.shape):
        raise ValueError(
            f"{name!r} has the shape {template.shape}, and a band needs 1 to {_MOST_LINES} series. "
            "Use plot_forest, or add a Deterministic that holds the series."
        )
    axis = int(np.argmax(template.shape))
    dim, length = template.dims[axis], template.shape[axis]
    if (places := np.asarray(template[dim] if x is None else x)).shape != (length,):
        raise ValueError(
            f"x has the shape {places.shape}. Pass {length} places, one for each {dim}."
        )
    order = np.arange(length) if places.dtype.kind in "OUS" else np.argsort(places, kind="stable")

    def by_series(values: NDArray) -> NDArray:
        return np.moveaxis(values.reshape(template.shape), axis, -1).reshape(-1, length)[:, order]

    axes = panels(template.size // length, (8.0, 2.8), 1)
    states = np.unique(draws) if draws.dtype.kind in "biu" else np.empty(0)
    if 0 < states.size <= _MOST_STATES:
        functions = {str(k): lambda p, k=k: p[name] == k for k in states}
        found = estimate(idata, functions).sel(stat="mean")
        stacks = np.stack([by_series(found[key].values) for key in functions], axis=1)
        for panel, stack in zip(axes, stacks, strict=True):
            colours = [f"C{n}" for n in range(len(states))][::-1]
            panel.stackplot(
                places[order],
                stack[::-1],
                labels=[*functions][::-1],
                colors=colours,
                step="mid",
                alpha=0.7,
                linewidth=0,
            )
            panel.set(ylim=(0, 1), ylabel="probability")
    else:
        (table,) = tables(idata, None, name, "cv", [probability])
        lines = map(by_series, (table.columns["mean"], *table.ends[0]))
        for panel, line, low, high in zip(axes, *lines, strict=True):
            panel.plot(places[order], line, label="mean")
            panel.fill_between(
                places[order],
                low,
                high,
                alpha=0.25,
                linewidth=0,
                label=f"{100 * probability:g}% interval",
            )
    others = [template[other].values for other in template.dims if other != dim]
    for panel, index in zip(axes, np.ndindex(*map(len, others)), strict=True):
        labels = [str(values[n]) for values, n in zip(others, index, strict=True)]
        panel.set_title(f"{name}[{', '.join(labels)}]" if labels else name, **PLAIN_TEXT)
        panel.margins(x=0)
    axes[-1].set_xlabel(
        str(getattr(x, "name", None) or ("" if x is not None else dim)), **PLAIN_TEXT
    )
    axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return axes
