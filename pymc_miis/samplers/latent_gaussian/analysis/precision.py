"""The precision and the linear term of a field's Gaussian fit, as sums over pairs of factors.

The fit is a sum of ``weight * left * right`` over rows of forms. Multiplied out, all the rows that
share two columns become one *addend*, so a particle costs the addends and not the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.nodes import Node
from pymc_miis.samplers.latent_gaussian.analysis.elimination import eliminate
from pymc_miis.samplers.latent_gaussian.analysis.forms import Form, Forms
from pymc_miis.samplers.latent_gaussian.analysis.pieces import NoField, Pieces, source_of

_MOST_ADDENDS, _MOST_PAIRS = 12_000_000, 4e9
_SHORT_ROW = 8

Matrix: TypeAlias = sparse.csr_array  # (row, column), for the columns that any form uses


@dataclass
class SiteRows:
    """A site, with each predictor as it is and times the site's factor."""

    body: Node
    predictors: dict[Node, Matrix]
    givens: dict[Node, Matrix]
    factor: Matrix
    scaled: list[Matrix]


class Precision:
    """Of the variables `names`, whose factor may take `most` multiplications.

    The fit's numbers are laid end to end: the diagonal, the linear term, and what is below the
    diagonal in the order of `pattern`.

    Attributes
    ----------
    elements
        The field's places in the flat state, in the order of the factor.
    inputs, shaping
        The other unknowns that the fit reads, and which of them do more than shift its mean.
    column_factors, column_coordinates
        For each column of the matrices in `sites`. The last coordinate is the constant.
    left, right, places
        The two factors of each addend, and the number to which it adds.
    exact
        Each addend's weight from the products alone.
    """

    def __init__(
        self, graph: ModelGraph, names: Sequence[str], pieces: Sequence[Pieces], most: int
    ) -> None:
        self.names, elements = list(names), graph.elements(names)
        self.size = size = elements.size
        forms = Forms([graph.unknowns[name] for name in names], lambda: _ranks(graph, elements))
        products = [x for term in pieces for x in term.products]
        sites = [(x, term.predictors(x)) for term in pieces for x in term.sites]
        moving = [x for one in products for x in (one.left, one.right)]
        forms.settle(moving + [source_of(x) for _, leaves in sites for x in leaves])
        with nodes.deep_recursion():
            pairs = [
                (forms.times(forms.of(x.factor), forms.of(x.right)), forms.of(x.left))
                for x in products
            ]
            listed = []
            for site, predictors in sites:
                leaves = {x: forms.of(source_of(x)) for x in site.leaves}
                factor = forms.of(site.factor)
                listed.append(
                    (leaves, factor, [forms.times(factor, leaves[x]) for x in predictors])
                )
        used = [x for pair in pairs for x in pair]
        used += [
            x for leaves, factor, scaled in listed for x in (*leaves.values(), factor, *scaled)
        ]
        self._keys = np.unique(np.concatenate([np.unique(x.indices) for x in used]))
        self.factors, (self.column_factors, coordinates) = forms.factors, forms.split(self._keys)
        self._is_constant = coordinates == size
        self.sites = [
            SiteRows(
                site.body,
                {x: self._matrix(leaves[x]) for x in predictors},
                {x: self._matrix(form) for x, form in leaves.items() if x not in predictors},
                self._matrix(factor),
                [self._matrix(x) for x in scaled],
            )
            for (site, predictors), (leaves, factor, scaled) in zip(sites, listed, strict=True)
        ]
        self.n_entries = sum(x.nnz for x in used)
        exact = [self._pairs(self._matrix(x), None, self._matrix(y)) for x, y in pairs]
        possible = [keys for keys, _ in exact]
        for rows in self.sites:
            left = sum(map(abs, rows.scaled), abs(rows.factor))
            first, *others = (abs(x) for x in rows.predictors.values())
            possible.append(self._pairs(left, None, sum(others, first))[0])
        # Asked for counts, NumPy sorts. Its hashing takes many times as long on millions of keys.
        self._addends = np.unique(np.concatenate(possible), return_counts=True)[0]
        if not 0 < len(self._addends) <= _MOST_ADDENDS:
            raise NoField
        self._lay_out(coordinates, most)
        self.exact = self._weights(exact)
        self.elements, rank = elements[self.pattern.order], self._rank
        self.column_coordinates = rank[coordinates]
        none = [np.empty(0, int)]
        self.sum_targets = rank[np.concatenate(none + [x.targets for x in forms.changes])]
        self.sum_sources = rank[np.concatenate(none + [x.sources for x in forms.changes])]
        self.sum_weights = np.concatenate(none + [x.weights for x in forms.changes])
        read = frozenset().union(*(node.variables for node, _, _ in self.factors.atoms))
        self.inputs = graph.elements([name for name in graph.unknowns if name in read])
        self.shaping = np.isin(self.inputs, graph.elements(self._shaping_names()))

    def _lay_out(self, coordinates: NDArray, most: int) -> None:
        size, (first, second) = self.size, np.divmod(self._addends, len(self._keys))
        i, j = coordinates[first], coordinates[second]
        below = (i != j) & (np.maximum(i, j) < size)
        if (pattern := eliminate(size, i[below], j[below], most)) is None:
            raise NoField
        self.pattern, self._rank = pattern, np.append(np.argsort(pattern.order), size)
        row, column = (f(self._rank[i], self._rank[j]) for f in (np.maximum, np.minimum))
        entries = np.repeat(np.arange(size), np.diff(pattern.edges)) * size + pattern.rows
        below = 2 * size + np.searchsorted(entries, column * size + row)
        places = np.select([row == column, row == size], [column, size + column], below)
        self._order = np.argsort(places, kind="stable")
        # The log density is ``b'x - x'Px / 2``.
        self._signs = np.select([row == column, row == size], [-2.0, 1.0], -1.0)
        self.places = places[self._order]
        self.left, self.right = (self.column_factors[x][self._order] for x in (first, second))

    def _matrix(self, form: Form) -> Matrix:
        columns = np.searchsorted(self._keys, form.indices)
        return sparse.csr_array((form.data, columns, form.indptr), (form.shape[0], len(self._keys)))

    def _pairs(self, left: Matrix, weights: NDArray | None, right: Matrix) -> tuple[NDArray, ...]:
        """Multiply out a sum over rows. Return the pairs of columns, and their weights."""
        lengths = np.diff(left.indptr)
        if weights is not None:
            data = left.data * np.repeat(weights, lengths)
            left = sparse.csr_array((data, left.indices, left.indptr), left.shape)
        n_pairs = lengths.astype(float) @ np.diff(right.indptr)
        if n_pairs > _MOST_PAIRS:
            raise NoField
        if n_pairs > 500 * len(lengths) and (found := _dense_product(left, right)) is not None:
            first, second, values = found
        else:
            product = (left.T @ right).tocoo()
            first, second, values = product.row, product.col, product.data
        kept = ~(self._is_constant[first] & self._is_constant[second])
        low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
        return (low * len(self._keys) + high)[kept], values[kept]

    def _weights(self, parts: Sequence[tuple[NDArray, ...]]) -> NDArray:
        total = np.zeros(len(self._addends))
        for keys, values in parts:
            total += np.bincount(np.searchsorted(self._addends, keys), values, len(total))
        return (total * self._signs)[self._order]

    def weights(self, fits: Sequence[tuple[NDArray, NDArray]]) -> NDArray:
        """Return the addends' weights if each site's body is ``b'z - z'Wz / 2``, given (b, W)."""
        parts = []
        for rows, (linear, curvature) in zip(self.sites, fits, strict=True):
            for i, right in enumerate(rows.predictors.values()):
                parts.append(self._pairs(rows.factor, linear[:, i], right))
                for j, left in enumerate(rows.scaled[: i + 1]):
                    parts.append(self._pairs(left, curvature[:, i, j] / (-1 - (i == j)), right))
        return self.exact + self._weights(parts)

    @property
    def work(self) -> int:
        """The multiplications that one setting of the scales takes."""
        return self.pattern.work + 2 * (len(self.places) + self.factors.count) + 24 * self.size

    def _shaping_names(self) -> list[str]:
        size, used = len(self.elements), np.zeros(self.factors.count, bool)
        inside = (self.places < size) | (self.places >= 2 * size)
        used[self.left[inside]] = used[self.right[inside]] = True
        for pair, product in reversed(self.factors.products.items()):
            used[list(pair)] |= used[product]
        read = {x for node, _, own in self.factors.atoms if used[own].any() for x in node.variables}
        return sorted(read)


def _ranks(graph: ModelGraph, elements: NDArray) -> NDArray:
    """Order the elements so that those which share a short row of a term are near."""
    rows = graph.incidence_by_column[:, elements].tocsr()
    rows = rows[np.flatnonzero(np.diff(rows.indptr) <= _SHORT_ROW)]
    return np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(rows.T @ rows), True))


def _dense_product(left: Matrix, right: Matrix) -> tuple[NDArray, NDArray, NDArray] | None:
    """Return the entries of ``left.T @ right`` by BLAS, if the columns in use are fairly full."""
    mine, theirs = (np.flatnonzero(np.bincount(x.indices)) for x in (left, right))
    if min(left.nnz / len(mine), right.nnz / len(theirs)) < left.shape[0] / 4:
        return None
    product = left[:, mine].toarray().T @ right[:, theirs].toarray()
    first, second = np.nonzero(product)
    return mine[first], theirs[second], product[first, second]
