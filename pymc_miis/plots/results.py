"""Pictures of the estimates themselves: effects side by side, and a series."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_miis.estimators.intervals import checked_probability, intervals
from pymc_miis.estimators.labelled import Names, estimate, selected
from pymc_miis.plots.panels import PLAIN_TEXT, elements_of, panels
from pymc_miis.record.reader import Record, Result

_MOST_ROWS, _MOST_LINES, _MOST_STATES = 100, 12, 8


def plot_forest(idata: Result, var_names: Names = None, *, ci_prob: float | None = None) -> NDArray:
    """Plot each element's precise mean, with its central half and its interval.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    var_names : str or list of str, optional
        By default, the smallest variables. At most 100 elements are shown.
    ci_prob : float, optional
        As for `summary`.

    Returns
    -------
    ndarray of one matplotlib.axes.Axes
    """
    record, probability = Record(idata), checked_probability(ci_prob)
    chosen = selected(record, var_names)
    shown = elements_of(record, chosen, _MOST_ROWS)
    shown.sort(key=lambda element: chosen.index(element[0]))
    names = list(dict.fromkeys(name for name, _, _ in shown))
    means, (axes,) = estimate(idata, var_names=names), panels(1, (6.0, 1.2 + 0.2 * len(shown)))
    rows = np.arange(len(shown))
    for share, width in ((probability, 1.2), (0.5, 3.5)):
        found = {name: intervals(record, name, share) for name in names}
        ends = np.array([(found[name].lower[n], found[name].upper[n]) for name, n, _ in shown]).T
        axes.hlines(rows, *ends, color="C0", linewidth=width, label=f"{100 * share:g}% interval")
    points = [means[name].values.reshape(-1, 3)[n, 0] for name, n, _ in shown]
    axes.plot(points, rows, "o", color="C0", markerfacecolor="white", markersize=5, label="mean")
    axes.set_yticks(rows, [label for _, _, label in shown], fontsize="small", **PLAIN_TEXT)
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
    record, probability = Record(idata), checked_probability(ci_prob)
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
        mean, ends = (
            estimate(idata, var_names=name)[name].values[..., 0],
            intervals(record, name, probability),
        )
        for panel, line, low, high in zip(
            axes, *map(by_series, (mean, ends.lower, ends.upper)), strict=True
        ):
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
