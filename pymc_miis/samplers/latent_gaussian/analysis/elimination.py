"""Order a sparse symmetric matrix, and find the pattern of its Cholesky factor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_miis.native.calls import compiled

_LITTLE_FILL = 1.3
_MOST_REORDERED = 400_000  # entries; beyond, the search for a good order takes many seconds


@dataclass
class Pattern:
    """The entries below the diagonal, by column, of the factor of ``matrix[order][:, order]``."""

    order: NDArray
    edges: NDArray
    rows: NDArray

    @property
    def work(self) -> int:
        """The multiplications that factoring takes."""
        return int((np.diff(self.edges) ** 2).sum() // 2 + 2 * len(self.rows))


@compiled
def _count(edges: NDArray, columns: NDArray, most: int, starts: NDArray, rows: NDArray) -> NDArray:
    """Count each column's entries by climbing the elimination tree, and list them given `starts`.

    The first count is -1 if factoring would take over `most` multiplications.
    """
    size, work = len(edges) - 1, 0
    parent, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size, np.int64)
    for row in range(size):
        seen[row] = row
        for place in range(edges[row], edges[row + 1]):
            column = columns[place]
            while column < row and seen[column] != row:
                seen[column] = row
                if len(starts):
                    rows[starts[column] + counts[column]] = row
                counts[column] += 1
                work += counts[column]
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if work > most:
            counts[0] = -1
            break
    return counts


def _pattern(matrix: sparse.csr_array, order: NDArray, most: int) -> Pattern | None:
    ordered, nothing = matrix[order][:, order], np.empty(0, np.int64)
    given = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64), most
    if (counts := _count(*given, nothing, nothing))[0] < 0:
        return None
    edges, rows = np.append(0, np.cumsum(counts)), np.empty(counts.sum(), np.int64)
    _count(*given, edges, rows)
    return Pattern(order, edges, rows)


def _minimum_degree(matrix: sparse.csr_array) -> NDArray:
    """Borrow SuperLU's order, from a factorisation that drops everything."""
    dominant = -1e-9 * matrix.astype(float) + sparse.eye_array(matrix.shape[0])
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    found = spilu(sparse.csc_matrix(dominant), 1.0, 1, permc_spec="MMD_AT_PLUS_A", **options)
    return np.argsort(found.perm_c)


def eliminate(size: int, rows: NDArray, columns: NDArray, most: int) -> Pattern | None:
    """Return a pattern with little fill, unless it takes over `most` multiplications."""
    places = np.append(rows, columns), np.append(columns, rows)
    matrix = sparse.csr_array((np.ones(2 * len(rows), bool), places), shape=(size, size))
    degrees = np.diff(matrix.indptr)
    found = [_pattern(matrix, np.argsort(degrees, kind="stable"), most)]
    if found[0] is None or len(found[0].rows) > _LITTLE_FILL * matrix.nnz / 2:
        # A few full rows, such as an intercept's, would make the search quadratic.
        is_full = degrees > 10 * size**0.5
        inner = np.flatnonzero(~is_full)
        if inner.size and (rest := matrix[inner][:, inner]).nnz <= _MOST_REORDERED:
            order = np.append(inner[_minimum_degree(rest)], np.flatnonzero(is_full))
            found.append(_pattern(matrix, order, most))
    return min(filter(None, found), key=lambda pattern: pattern.work, default=None)
