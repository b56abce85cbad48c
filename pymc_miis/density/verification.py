"""Compare a fused density with PyMC's own log density at some of its particles."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.reference import Reference
from pymc_miis.graph.model import WIDEST_ANGLE, ModelGraph

_PLAUSIBLE = 50  # how far below its group's best a particle's log density may be
_WEIGHTLESS = 1000  # and from where on it is as good as minus infinity
_MOST_CALLS = 4_000  # of NumPy in one comparison, unless three columns take more
_MOST_COLUMNS = 9
NOISE_MARGIN = 100


def tolerance(size: NDArray) -> NDArray:
    """Return a difference that needs no explaining, in a sum of addends of this total size."""
    return 1e-8 + 1e-11 * size


def agrees(
    graph: ModelGraph,
    names: Sequence[str],
    elements: NDArray,
    state: NDArray,
    points: NDArray,
    found: NDArray,
) -> bool:
    """Say whether `found` is the log density of `names` at `points`, up to a constant per group.

    Independent groups can all move at once, so a column of one particle from each group takes one
    evaluation of PyMC's density.
    """
    key = ("reference", *names)
    if key not in graph.functions:
        densities = dict(graph.densities)
        graph.functions[key] = Reference(graph, [densities[name] for name in names])
    reference = graph.functions[key]
    usable = np.isfinite(points)
    if graph.angles.size:  # whose density PyMC repeats for ever
        usable &= ~np.isin(elements, graph.angles)[..., None] | (np.abs(points) <= WIDEST_ANGLE)
    count = np.clip(_MOST_CALLS // (reference.n_calls + 1), 3, _MOST_COLUMNS)
    groups = np.arange(len(elements))
    first = None
    for column in _columns(points, found, usable.all(axis=1))[:count]:
        moved, ours = state.copy(), found[groups, column]
        moved[elements] = points[groups, :, column]
        if (rows := reference(moved)) is None:
            continue
        theirs, size = rows.sum(), np.abs(rows).sum()
        if first is None:
            if not np.isfinite(theirs + ours.sum()):
                continue
            first = moved, ours, theirs, size
        drops, drop = ours - first[1], theirs - first[2]
        if np.isfinite(drops.sum() + drop):
            gap = abs(drops.sum() - drop) - tolerance(size + first[3])
        else:
            # One side gives no weight, which is a fault only if the other gives some.
            gap = float(
                -_WEIGHTLESS < drop < np.inf or -_WEIGHTLESS < drops.min() <= drops.max() < np.inf
            )
        if gap > 0 and gap > NOISE_MARGIN * sum(
            reference.noise(x).sum() for x in (moved, first[0])
        ):
            return False
    return True


def _columns(points: NDArray, found: NDArray, usable: NDArray) -> list[NDArray]:
    """List choices of one particle for each group: the best first, and then the most extreme."""
    finite = np.isfinite(found) & usable
    values = np.where(finite, found, -np.inf)
    groups, best = np.arange(len(found)), values.argmax(axis=1)
    offsets = points - points[groups, :, best][..., None]
    above, below = offsets.max(axis=1), -offsets.min(axis=1)
    distance = np.maximum(above, below)
    plausible = finite & (values > values.max(axis=1, keepdims=True) - _PLAUSIBLE)

    def most(score: NDArray, among: NDArray) -> NDArray:
        return np.where(among, score, -np.inf).argmax(axis=1)

    columns = [best, most(distance, finite), most(above, plausible), most(below, plausible)]
    # A particle without weight would hide all the others of its column, so it goes alone.
    void = np.argwhere(usable & ~finite)
    void = void[np.argsort(distance[tuple(void.T)], kind="stable")]
    columns += [np.where(groups == group, n, best) for group, n in (*void[:2], *void[-1:])]
    columns += [most(-values, finite), most(above, finite), most(below, finite)]
    columns += [np.where(finite[:, n], n, best) for n in range(min(found.shape[1], _MOST_COLUMNS))]
    distinct = {column.tobytes(): column for column in columns}.values()
    return [column for column in distinct if usable[groups, column].all()]


def report(graph: ModelGraph, names: Sequence[str], what: str) -> None:
    """Warn that the fused loops are wrong for these terms, unless that has been said."""
    said = graph.functions.setdefault("reported", set())
    if not said.issuperset(names):
        said.update(names)
        warnings.warn(
            f"The fused {what} of {', '.join(map(repr, names))} differs from PyMC's own, so "
            'PyTensor evaluates it from now on, which is slower. Pass backend="pytensor" to use '
            "PyTensor from the start, and please report the model as a fault of pymc_miis.",
            stacklevel=2,
        )


class SplitWrongly(RuntimeError):
    """Even PyTensor's sum of our terms differs from PyMC's log density."""
