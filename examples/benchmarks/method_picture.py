"""Draw the picture of proposals and carries for the method page, on a correlated Gaussian."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import stats

CORRELATION, RETAINED, FLOOR = 0.97, np.array([-1.0, -0.75]), -2.9
SPREAD = np.sqrt(1 - CORRELATION**2)
TARGET = stats.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]])


def panel(axes: Axes, title: str, x: NDArray, y: NDArray, weights: NDArray, end: float) -> None:
    """Draw particles by their weights, and the pick for one fixed uniform number."""
    grid = np.dstack(np.meshgrid(*[np.linspace(-3.2, 3.2, 200)] * 2))
    axes.contourf(
        *np.moveaxis(grid, 2, 0), TARGET.pdf(grid), [0.01, 0.1, 0.35, 1], cmap="Blues", alpha=0.4
    )
    weights = weights / weights.sum()
    pick = np.searchsorted(weights.cumsum(), 0.85)
    last = (x[pick], end if np.isfinite(end) else y[pick])
    axes.plot(x, y, color="0.6", linewidth=0.7, zorder=1)
    axes.scatter(x, y, 6 + 700 * weights, "0.25", label="Particles, by weight")
    axes.scatter(*RETAINED, 60, "white", marker="s", edgecolors="black", label="Current state")
    axes.scatter(
        *last, 170, "C1", marker="*", edgecolors="black", linewidths=0.5, label="Next state"
    )
    if np.isfinite(end):
        axes.annotate("", last, (x[pick], FLOOR), arrowprops={"arrowstyle": "->", "shrinkB": 8})
        axes.text(x[pick] + 0.1, -1.4, "drawn given\nthe pick")
    axes.set(title=title, xticks=[], yticks=[], xlabel="What the proposal moves")


def main(path: Path = Path(__file__).parents[1] / "docs" / "images" / "moves.png") -> None:
    figure, (stay, follow, summed) = pyplot.subplots(1, 3, figsize=(10, 3.9), layout="constrained")
    x = RETAINED[0] + 0.42 * np.arange(-3, 9)
    held, marginal = np.full_like(x, RETAINED[1]), stats.norm.pdf(x)
    panel(stay, "Stay", x, held, TARGET.pdf(np.column_stack([x, held])), np.nan)
    panel(follow, "Follow", x, held + CORRELATION * (x - RETAINED[0]), marginal, np.nan)
    panel(summed, "Sum out", x, np.full_like(x, FLOOR), marginal, CORRELATION * x[8] - SPREAD)
    stay.set_ylabel("What the carry moves")
    figure.legend(
        *follow.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
