"""Pictures of how well the sampler and the estimates work."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from pymc_miis.diagnostics.advice import group_label
from pymc_miis.estimators.labelled import estimate
from pymc_miis.estimators.selection import Names, selected
from pymc_miis.estimators.tables import summary
from pymc_miis.estimators.weighted import particles
from pymc_miis.plots.panels import PLAIN_TEXT, elements_of, panels
from pymc_miis.record.reader import Record, Result

_METHODS = {"mc": "plain", "rb": "Rao-Blackwell", "cv": "control variates"}
_MOST_PANELS, _MOST_BARS = 12, 40


def plot_running(idata: Result, var_names: Names = None) -> NDArray:
    """Plot the three estimates of each mean against the number of draws, with 95% bands.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    var_names : str or list of str, optional
        By default, the smallest variables. At most 12 elements are shown.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
    """
    record = Record(idata)
    elements = elements_of(record, selected(record, var_names), _MOST_PANELS)
    names, total = list(dict.fromkeys(x[0] for x in elements)), record.posterior.sizes["draw"]
    lengths = np.unique(np.geomspace(min(max(total // 20, 40), total), total, 10).round()).astype(
        int
    )
    axes = panels(len(elements))
    for colour, (method, title) in enumerate(_METHODS.items()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the early estimates are short by design
            runs = [estimate(record.head(n, names), method=method) for n in lengths]
        for panel, (name, index, _) in zip(axes, elements, strict=True):
            mean, error, _ = np.array([run[name].values.reshape(-1, 3)[index] for run in runs]).T
            panel.plot(lengths, mean, color=f"C{colour}", label=title)
            band = mean - 1.96 * error, mean + 1.96 * error
            panel.fill_between(lengths, *band, color=f"C{colour}", alpha=0.2, linewidth=0)
    for panel, (_, _, label) in zip(axes, elements, strict=True):
        panel.set_title(label, **PLAIN_TEXT)
        panel.set_xlabel("draws per chain")
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def plot_gain(idata: Result, var_names: Names = None) -> NDArray:
    """Plot how many times smaller each estimate's variance is than the plain mean's.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    var_names : str or list of str, optional
        By default, the smallest variables. At most 40 elements are shown.

    Returns
    -------
    ndarray of one matplotlib.axes.Axes
    """
    record = Record(idata)
    elements = elements_of(record, selected(record, var_names), _MOST_BARS)
    part = record.head(record.posterior.sizes["draw"], list(dict.fromkeys(x[0] for x in elements)))
    labels, rows = [label for _, _, label in elements], np.arange(len(elements))
    axes = panels(1, (6.0, 1.3 + 0.28 * len(elements)))
    for colour, method in ((1, "rb"), (2, "cv")):
        gain = summary(part, method=method)["gain"].to_numpy()[: len(labels)]
        axes[0].plot(np.minimum(gain, 1e9), rows, "o", color=f"C{colour}", label=_METHODS[method])
    axes[0].axvline(1, color="C0", label=_METHODS["mc"])
    axes[0].set_yticks(rows, labels, **PLAIN_TEXT)
    axes[0].set(xscale="log", xlabel="variance of the plain mean / variance of the estimate")
    axes[0].invert_yaxis()
    axes[0].grid(axis="y", alpha=0.3)
    axes[0].figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return axes


def plot_weights(idata: Result) -> NDArray:
    """Plot, for each block, every group's mean weight ESS and its move rate.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
    """
    record = Record(idata)
    blocks = list(record.blocks)
    axes = panels(len(blocks), (4.5, 3.2))
    for panel, block in zip(axes, blocks, strict=True):
        ess, rates = block["ess"].mean(axis=(0, 1)), block["moved"].mean(axis=(0, 1))
        count, worst = block.header.n_particles, int(rates.argmin())
        panel.plot(ess, rates, "o", alpha=max(0.15, len(ess) ** -0.25), markersize=5)
        panel.plot(count, 1 - 1 / count, "k+", markersize=10, label="even weights")
        panel.annotate(
            "worst: " + group_label(record, block, worst),
            (ess[worst], rates[worst]),
            (0.96, 0.22),
            textcoords="axes fraction",
            horizontalalignment="right",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "grey"},
            **PLAIN_TEXT,
        )
        panel.set_title(", ".join(block.header.variables), **PLAIN_TEXT)
        panel.set(xlim=(0, 1.05 * count), ylim=(-0.03, 1.03), ylabel="move rate")
        panel.set_xlabel(f"weight ESS of {count} particles")
    axes[0].legend(frameon=False, loc="upper left", fontsize="small")
    return axes


def plot_density(idata: Result, name: str) -> NDArray:
    """Plot a variable's density from all its weighted particles, over that of its draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` with a MIIS step.
    name : str
        A variable with stored particles. At most 12 elements are shown.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
    """
    record, cloud = Record(idata), particles(idata, name)
    draws, count = record.draws(name).values, int(np.prod(cloud["value"].shape[:3]))
    draws = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    values, weights = (cloud[key].values.reshape(count, -1) for key in ("value", "weight"))
    elements = elements_of(record, [name], _MOST_PANELS)
    axes = panels(len(elements))
    for panel, (_, index, label) in zip(axes, elements, strict=True):
        value, weight = values[:, index] * 1.0, weights[:, index] / len(draws)
        low, high = np.quantile(value, [0.001, 0.999], weights=weight, method="inverted_cdf")
        if values.dtype.kind == "f":
            edges = np.linspace(low, max(high, np.nextafter(low + 1e-12, np.inf)), 241)
            mass, style, coarse = np.histogram(value, edges, weights=weight)[0], "-", edges[::6]
            mass = gaussian_filter1d(mass, 3)
        else:
            coarse = edges = np.arange(
                low - 0.5, high + 1 + (high - low) // 60, 1 + (high - low) // 60
            )
            mass, style = np.histogram(value, edges, weights=weight)[0], "o"
        heights = np.histogram(draws[:, index] * 1.0, coarse)[0] / len(draws) / np.diff(coarse)
        panel.stairs(heights, coarse, fill=True, alpha=0.3, label="draws")
        panel.plot(
            (edges[1:] + edges[:-1]) / 2, mass / np.diff(edges), style, label="all particles"
        )
        panel.set_title(label, **PLAIN_TEXT)
    axes[0].legend(frameon=False, fontsize="small")
    return axes
