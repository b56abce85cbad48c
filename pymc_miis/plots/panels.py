"""What the plots share."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.selection import element_labels
from pymc_miis.record.reader import Posterior

PLAIN_TEXT = {"parse_math": False, "usetex": False}  # a name may hold any characters


def panels(count: int, size: tuple[float, float] = (4.0, 2.8), columns: int = 3) -> NDArray:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install pymc-miis[plots].") from None
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = np.empty(count, dtype=object)
    axes[:] = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    return axes


def elements_of(record: Posterior, names: Sequence[str], most: int) -> list[tuple[str, int, str]]:
    """List (variable, flat index, label), the smallest variables first."""
    found = [
        (name, index, label)
        for name in sorted(names, key=lambda name: record.draws(name).size)
        for index, label in enumerate(element_labels(name, record.draws(name)))
    ]
    if len(found) > most:
        warnings.warn(f"Showing {most} of {len(found)} elements. Pass var_names.", stacklevel=3)
    return found[:most]
