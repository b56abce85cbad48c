"""Write predictors as sparse *forms*: for each row, a sum of number * factor * coordinate.

The coordinates start as the field's elements, and a last one that is always one. A running sum or
a long sum would make the forms dense, so its addends are replaced by their partial sums. A walk
written with `cumsum`, or a zero sum, is then banded.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.graph import nodes
from pymc_miis.graph.algebra import apply
from pymc_miis.graph.nodes import Constant, Map, Node, Reduce, Running, Take, Unknown
from pymc_miis.samplers.latent_gaussian.analysis.factors import ONE, Factors
from pymc_miis.samplers.latent_gaussian.analysis.pieces import NoField
from pymc_miis.structure.degrees import checked_value

_LONG_SUM, _MOST_CHANGES = 24, 8
_FEW_ATOMS = 64  # of a node that is then taken whole, and not multiplied out
_MOST_ENTRIES = 40_000_000
_KEYS = 2**62

# A row has an entry in the column ``factor * n_coordinates + coordinate`` for each of its addends.
Form: TypeAlias = sparse.csr_array


@dataclass
class PartialSums:
    """In turn, ``y[target] = weight * y[target] + y[source]``. A source of -1 adds nothing."""

    targets: NDArray
    sources: NDArray
    weights: NDArray


class _Dense(Exception):
    def __init__(self, remedy: PartialSums) -> None:
        self.remedy = remedy


def _ranks(counts: NDArray) -> NDArray:
    """Number the members of groups that lie end to end, each group from zero."""
    if counts.sum() > _MOST_ENTRIES:
        raise NoField
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _rows(form: Form) -> NDArray:
    return np.repeat(np.arange(form.shape[0]), np.diff(form.indptr))


def _form(n_rows: int, rows: NDArray, keys: NDArray, values: NDArray) -> Form:
    """Add up the entries. What cancels but for rounding is dropped."""
    both = sparse.csr_array((values + 1j * np.abs(values), (rows, keys)), shape=(n_rows, _KEYS))
    kept = np.where(np.abs(both.data.real) > 1e-12 * both.data.imag, both.data.real, 0.0)
    form = sparse.csr_array((kept, both.indices, both.indptr), shape=both.shape)
    form.eliminate_zeros()
    return form


class Forms:
    """The forms of nodes that are affine in `field`.

    `ranks` gives, on demand, an order of the field's elements in which neighbours are near.

    Attributes
    ----------
    changes
        What turns the field's elements, in place, into the coordinates.
    basis
        The matrix that turns them back.
    """

    def __init__(self, field: Sequence[Unknown], ranks: Callable[[], NDArray]) -> None:
        starts = np.cumsum([0, *(x.size for x in field)]).tolist()
        self._starts = {x.name: start for x, start in zip(field, starts, strict=False)}
        self.size, self._ranks = starts[-1], ranks
        self.changes: list[PartialSums] = []
        self.basis = sparse.eye_array(self.size, format="csr")
        self._start_afresh()

    def _start_afresh(self) -> None:
        self.factors, self._known = Factors(), dict[Node, Form]()

    def settle(self, predictors: Sequence[Node]) -> None:
        """Choose the coordinates, so that these nodes are sparse."""
        while True:
            try:
                with nodes.deep_recursion():
                    for node in predictors:
                        self.of(node)
                return
            except _Dense as dense:
                if len(self.changes) == _MOST_CHANGES:
                    raise NoField from None
                self._change(dense.remedy)

    def _change(self, sums: PartialSums) -> None:
        diagonal, later = np.ones(self.size), sums.sources >= 0
        diagonal[sums.targets] = 1 / sums.weights
        places = (sums.targets[later], sums.sources[later])
        earlier = sparse.csr_array((1 / sums.weights[later], places), shape=self.basis.shape)
        self.basis = self.basis @ (sparse.diags_array(diagonal) - earlier)
        self.changes.append(sums)
        self._start_afresh()

    def split(self, keys: NDArray) -> tuple[NDArray, NDArray]:
        """Return the factors and the coordinates of some columns."""
        return np.divmod(keys, self.size + 1)

    def of(self, node: Node) -> Form:
        if node not in self._known:
            self._known[node] = self._new(node)
        return self._known[node]

    def _given(self, factors: NDArray, values: NDArray) -> Form:
        keys = factors * (self.size + 1) + self.size
        return _form(
            len(values), np.arange(len(values)), keys, np.where(np.isfinite(values), values, 0)
        )

    def _new(self, node: Node) -> Form:
        moves, function = not node.variables.isdisjoint(self._starts), node.function
        if isinstance(node, Constant):
            return self._given(np.full(node.size, ONE), node.values)
        if (value := checked_value(node)) is not None:
            return self.of(value)
        if isinstance(node, Take):
            return self._gathered(node)
        if moves and isinstance(node, Unknown):
            own = self.basis[self._starts[node.name] + np.arange(node.size)]
            return _form(node.size, _rows(own), own.indices, own.data)
        if moves and isinstance(node, Running):
            return self._running(self.of(node.inputs[0]), node.length)
        if moves and isinstance(node, Reduce):
            return self._summed(self.of(node.inputs[0]), node.edges)
        is_linear = isinstance(node, Map) and function in ("add", "sub", "neg", "mul", "div")
        if moves or (is_linear and self.factors.classes(node).max() >= _FEW_ATOMS):
            return self._mapped(node)
        return self._given(self.factors.of(node), np.ones(node.size))

    def _gathered(self, node: Take) -> Form:
        parts = node.split(np.arange(node.size))
        forms = [self.of(source) for source, _, _ in parts]
        lengths = (np.diff(x.indptr)[part[2]].sum() for x, part in zip(forms, parts, strict=True))
        if sum(lengths) > _MOST_ENTRIES:
            raise NoField
        taken = [x[inner] for x, (_, _, inner) in zip(forms, parts, strict=True)]
        if len(parts) == 1:
            return taken[0]
        order = np.concatenate([np.flatnonzero(mask) for _, mask, _ in parts])
        return sparse.vstack(taken, format="csr")[np.argsort(order)]

    def _mapped(self, node: Node) -> Form:
        first, last = node.inputs[0], node.inputs[-1]
        match node.function:
            case "neg":
                return -self.of(first)
            case "add":
                return self.of(first) + self.of(last)
            case "sub":
                return self.of(first) - self.of(last)
            case "mul":
                return self.times(self.of(first), self.of(last))
            case "div":
                inverse = apply("div", 1, last) if not last.variables else apply("reciprocal", last)
                return self.times(self.of(first), self.of(inverse))
        chosen = apply("ne", first, 0)
        yes = self.times(self.of(chosen), self.of(node.inputs[1]))
        return yes + self.times(self.of(apply("not", chosen)), self.of(last))

    def times(self, left: Form, right: Form) -> Form:
        """Multiply row by row. One of the two must not read the field."""
        widths = np.diff(right.indptr)
        counts = np.diff(left.indptr) * widths
        ranks, rows = _ranks(counts), np.repeat(np.arange(len(counts)), counts)
        mine, theirs = np.divmod(ranks, widths[rows])
        mine, theirs = mine + left.indptr[rows], theirs + right.indptr[rows]
        (a, i), (b, j) = self.split(left.indices[mine]), self.split(right.indices[theirs])
        keys = self.factors.times(a, b) * (self.size + 1) + np.minimum(i, j)
        return _form(len(counts), rows, keys, left.data[mine] * right.data[theirs])

    def _summed(self, items: Form, edges: NDArray) -> Form:
        owners = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        form = _form(len(edges) - 1, owners[_rows(items)], items.indices, items.data)
        if np.diff(form.indptr).max() > _LONG_SUM and not self._is_design(form):
            factors, coordinates = self.split(form.indices)
            moving = np.flatnonzero(coordinates < self.size)
            chains = (_rows(form) * self.factors.count + factors)[moving]
            order = self._ranks()[coordinates[moving]]
            self._refuse(chains, order, coordinates[moving], form.data[moving])
        return form

    def _is_design(self, form: Form) -> bool:
        """Say whether the rows share their coordinates, as those of a regression do."""
        return form.nnz > 2 * np.unique(self.split(form.indices)[1]).size

    def _refuse(self, chains: NDArray, order: NDArray, targets: NDArray, weights: NDArray) -> None:
        """Ask for the partial sums of each long chain of addends, if no two share a coordinate."""
        _, which, lengths = np.unique(chains, return_inverse=True, return_counts=True)
        long = np.flatnonzero(lengths[which] > _LONG_SUM)
        long = long[np.lexsort((order[long], chains[long]))]
        if long.size and np.unique(targets[long]).size == long.size:
            goes_on = np.append(False, np.diff(chains[long]) == 0)
            sources = np.where(goes_on, np.roll(targets[long], 1), -1)
            raise _Dense(PartialSums(targets[long], sources, weights[long]))

    def _running(self, items: Form, length: int) -> Form:
        """Each column's running total lasts from one of its entries to the next in that line."""
        rows = _rows(items)
        order = np.lexsort((rows, items.indices, rows // length))
        rows, keys, values = rows[order], items.indices[order], items.data[order]
        is_first = np.append(True, (np.diff(keys) != 0) | (np.diff(rows // length) != 0))
        is_last, first = np.append(is_first[1:], True), np.flatnonzero(is_first)
        sizes = np.diff(np.append(first, len(rows)))
        totals, bulk = values.copy(), np.abs(values)
        for rank in range(1, sizes.max(initial=0)):
            at = first[sizes > rank] + rank
            totals[at] += totals[at - 1]
            bulk[at] += bulk[at - 1]
        lasts = np.where(is_last, (rows // length + 1) * length, np.roll(rows, -1)) - rows
        lasts[np.abs(totals) <= 1e-12 * bulk] = 0
        factors, coordinates = self.split(keys)
        fresh = np.flatnonzero(is_last & (lasts > 0) & (coordinates < self.size))
        chains = (rows // length * self.factors.count + factors)[fresh]
        self._refuse(chains, rows[fresh], coordinates[fresh], totals[fresh])
        spread = 1 + _ranks(lasts) + np.repeat(rows, lasts)
        return _form(1 + items.shape[0], spread, np.repeat(keys, lasts), np.repeat(totals, lasts))
