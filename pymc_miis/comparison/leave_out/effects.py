"""Find the effects that each unit informs, and the sets of units whose effects are independent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.adaptation.newton import LARGEST_FITTED_GROUP
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.transforms import integer_elements

_MOST_READERS = 8  # units; an effect that more of them read changes little without one
_LONGEST_ROW = 24  # in the units or the elements that it ties together


class Batch(NamedTuple):
    """Units that no row ties together, and their effects as (unit, coordinate)."""

    units: NDArray
    elements: NDArray


def independent_batches(graph: ModelGraph, members: sparse.csr_array) -> Iterator[Batch]:
    """`members` is (unit, row) for the last of the graph's terms."""
    n_units, n_observed = members.shape
    rows, hub_of = graph.incidence.astype(np.float32), graph.dependence.hub_of[: graph.size]
    own_rows = sparse.hstack([sparse.csr_array((n_units, rows.shape[0] - n_observed)), members])
    effects = _effects(graph, rows, sparse.csr_array(own_rows))

    def touched() -> sparse.csr_array:
        return effects @ rows[:, : graph.size].T

    # A row that reads a variable as a whole, or the effects of very many units, ties them all.
    is_long = np.diff(touched().tocsc().indptr) > _LONGEST_ROW
    is_free = (rows.sum(axis=0)[hub_of] == 0) & (is_long @ rows[:, : graph.size] == 0)
    effects = _trimmed(sparse.csr_array(effects * is_free), integer_elements(graph))
    sizes = np.diff(effects.indptr)
    if not (units := np.flatnonzero(sizes)).size:
        return
    ties = sparse.csr_array(touched() + own_rows)[units]
    is_integer = integer_elements(graph)[effects.indices[effects.indptr[units]]]
    keys = np.column_stack([_colours(sparse.csr_array(ties @ ties.T)), sizes[units], is_integer])
    _, numbers = np.unique(keys, axis=0, return_inverse=True)
    for own in (units[numbers == x] for x in range(numbers.max() + 1)):
        yield Batch(own, effects[own].indices.reshape(len(own), -1).astype(int))


def _effects(
    graph: ModelGraph, rows: sparse.csr_array, own_rows: sparse.csr_array
) -> sparse.csr_array:
    """Return a matrix (unit, element), whose entries count each effect's readers."""
    plain = rows[:, : graph.size]
    read = (own_rows @ plain > 0).astype(np.float32)
    counts = read.sum(axis=0)
    found = sparse.csr_array(read * (counts * (counts <= min(_MOST_READERS, read.shape[0] / 4))))
    found.eliminate_zeros()
    # The parent of one unit's effects alone is its own too, as in nested levels.
    short = plain[np.flatnonzero(np.diff(plain.indptr) <= _LONGEST_ROW)]
    unread = sparse.csr_array(short * (counts == 0))
    unread.eliminate_zeros()
    near = (found @ short.T @ unread > 0).astype(np.float32)
    return sparse.csr_array(found + near * (near.sum(axis=0) == 1))


def _trimmed(effects: sparse.csr_array, is_integer: NDArray) -> sparse.csr_array:
    """Leave each unit its integers if it has any, and of too many effects the least shared."""
    effects.eliminate_zeros()
    units, elements = effects.tocoo().coords
    has_integer = np.bincount(units, is_integer[elements], effects.shape[0]) > 0
    order = np.lexsort((effects.data, ~is_integer[elements], units))
    is_kept = np.arange(len(order)) - effects.indptr[units] < LARGEST_FITTED_GROUP
    kept = order[is_kept & (is_integer[elements] == has_integer[units])[order]]
    return sparse.csr_array((np.ones(kept.size), (units[kept], elements[kept])), effects.shape)


def _colours(conflicts: sparse.csr_array) -> NDArray:
    colours = np.where(np.diff(conflicts.indptr) > 1, -1, 0)
    for unit in np.flatnonzero(colours):
        taken = set(
            colours[conflicts.indices[conflicts.indptr[unit] : conflicts.indptr[unit + 1]]].tolist()
        )
        colours[unit] = next(x for x in range(len(colours)) if x not in taken)
    return colours
