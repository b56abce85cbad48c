"""The sparse Cholesky factor of a precision, for many values of its hyperparameters at once.

With ``P = L L'`` and the linear term b, a field's coordinates are ``y = L'^-1 (L^-1 b + u)``. If
the fit is exact, u is standard normal. A factor is stored as the precision was: the reciprocals of
the diagonal, then ``L^-1 b``, then the entries below the diagonal by column.

Each setting gives an invertible map, however poor. That is all that exactness needs.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.binding import Evaluation
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.native import simd
from pymc_miis.native.arrays import log_in_place
from pymc_miis.native.calls import Call, inner, routine, run
from pymc_miis.native.simd import WIDTH, get, put
from pymc_miis.native.structs import Floats, Floats2, Floats3, Places, Places2, Struct
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision

_LEAST_PIVOT = 1e-14  # of its diagonal entry; a smaller one is rounding noise
_MOST_SDS = 1e12  # from zero; beyond, a double cannot hold a coordinate's place within the fit


class Cholesky(Struct):
    """`compute` factors the precision at each column of `settings`, eight columns to a *batch*.

    Attributes
    ----------
    settings
        The values of the precision's inputs, as (input, setting).
    table, numbers
        The factors of the addends, and the Cholesky factor, as (batch, row, lane).
    log_volume
        Minus the log determinant of L, for each setting.
    shifting, origin, reach, shifts
        Some inputs, and how ``L^-1 b`` changes as each leaves its origin by up to its reach.
    faults
        How far the pivots of each setting had to be raised, relative to their diagonal entries.
    """

    settings: Floats2
    weights: Floats
    table: Floats3
    numbers: Floats3
    log_volume: Floats
    faults: Floats
    shifting: Places
    origin: Floats
    reach: Floats
    shifts: Floats2
    starts: Places
    rows: Places
    sum_targets: Places
    sum_sources: Places
    sum_weights: Floats
    _evaluate: Call
    _atoms: Floats2
    _atom_rows: Places
    _products: Places2
    _pairs: Places2
    _addend_starts: Places
    _row_starts: Places
    _row_entries: Places2  # the place and the column of each entry, by row
    _work: Floats2
    _logs: Floats2
    unsaved = (
        "table", "numbers", "starts", "rows", "_atoms", "_atom_rows", "_products", "_pairs",
        "_addend_starts", "_row_starts", "_row_entries", "_work", "_logs",
    )  # fmt: skip

    def __init__(self, precision: Precision, atoms: Evaluator, state: NDArray, count: int) -> None:
        factors, pattern, size = precision.factors, precision.pattern, len(precision.elements)
        n_batches, n_numbers = -(-count // WIDTH), 2 * size + len(pattern.rows)
        self.settings = np.zeros((precision.inputs.size, n_batches * WIDTH))
        self._atom_rows = np.concatenate([[], *(own for _, _, own in factors.atoms)])
        self._atoms = np.zeros((len(self._atom_rows), n_batches * WIDTH))
        self._evaluate = Evaluation(atoms, state, self.settings, self._atoms).evaluate
        self._products = np.reshape([(x, *pair) for pair, x in factors.products.items()], (-1, 3))
        self._pairs = np.column_stack([precision.left, precision.right])
        self._addend_starts = np.searchsorted(precision.places, np.arange(n_numbers + 1))
        self.weights = precision.exact.copy()
        self.table = np.ones((n_batches, factors.count, WIDTH))
        self.numbers = np.zeros((n_batches, n_numbers, WIDTH))
        self.log_volume, self.faults = np.zeros((2, n_batches * WIDTH))
        self.shifting, self.origin, self.reach = np.zeros((3, 0))
        self.shifts = np.zeros((0, size))
        self.starts, self.rows = pattern.edges, pattern.rows
        by_row = np.argsort(pattern.rows, kind="stable")
        columns = np.repeat(np.arange(size), np.diff(pattern.edges))
        self._row_entries = np.column_stack([by_row, columns[by_row]])
        self._row_starts = np.searchsorted(pattern.rows[by_row], np.arange(size + 1))
        self.sum_targets, self.sum_sources = precision.sum_targets, precision.sum_sources
        self.sum_weights = precision.sum_weights
        self._work, self._logs = np.zeros((size, WIDTH)), np.zeros((-(-size // 4), WIDTH))

    @routine
    def assemble(self) -> int:
        """Leave the first batch's precision in `numbers`, as it is."""
        if run(self._evaluate):
            return 1
        _assemble(self, 0)
        return 0

    @routine
    def compute(self) -> int:
        if run(self._evaluate):
            return 1
        for batch in range(len(self.table)):
            _assemble(self, batch)
            _decompose(self, batch)
            _shift_mean(self, batch)
            _measure(self, batch)
        return 0


@inner
def _assemble(factor: Cholesky, batch: int) -> None:
    table, atoms = factor.table[batch], factor._atoms
    products, pairs = factor._products, factor._pairs
    for row in range(len(atoms)):
        for lane in range(WIDTH):
            # A branch that is not taken may be undefined, and must not undo the map.
            value = atoms[row, batch * WIDTH + lane]
            table[factor._atom_rows[row], lane] = value if abs(value) < np.inf else 0.0
    for row in range(len(products)):
        put(table, products[row, 0], get(table, products[row, 1]) * get(table, products[row, 2]))
    numbers, starts, weights = factor.numbers[batch], factor._addend_starts, factor.weights
    zero = get(table, 0) * 0.0
    for place in range(len(numbers)):
        total = zero
        for n in range(np.uint64(starts[place]), np.uint64(starts[place + 1])):
            total = total + get(table, pairs[n, 0]) * weights[n] * get(table, pairs[n, 1])
        put(numbers, place, total)


@inner
def _decompose(factor: Cholesky, batch: int) -> None:
    """Work column by column, subtracting the earlier columns that have an entry in this row."""
    numbers, work, starts, rows = factor.numbers[batch], factor._work, factor.starts, factor.rows
    size, entries, row_starts = len(work), factor._row_entries, factor._row_starts
    below, one = numbers[2 * size :], get(factor.table[batch], 0)
    faults = one * 0.0
    for j in range(size):
        first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
        for place in range(first, last):
            put(work, rows[place], get(below, place))
        pivot, linear = get(numbers, j), get(numbers, size + j)
        diagonal = simd.absolute(pivot) + 1e-140
        for n in range(np.uint64(row_starts[j]), np.uint64(row_starts[j + 1])):
            own, column = entries[n, 0], entries[n, 1]
            entry = get(below, own)
            if simd.is_zero(entry):  # as for a coefficient that is switched off
                continue
            pivot = pivot - entry * entry
            linear = linear - entry * get(numbers, size + column)
            for place in range(np.uint64(own + 1), np.uint64(starts[column + 1])):
                put(work, rows[place], get(work, rows[place]) - entry * get(below, place))
        raised = simd.larger(simd.absolute(pivot), diagonal * _LEAST_PIVOT)
        faults = faults + (raised - pivot) / diagonal
        inverse = one / simd.sqrt(raised)
        put(numbers, j, inverse)
        put(numbers, size + j, linear * inverse)
        for place in range(first, last):
            put(below, place, get(work, rows[place]) * inverse)
    put(factor.faults, batch, faults)


@inner
def _shift_mean(factor: Cholesky, batch: int) -> None:
    linear, distances = factor.numbers[batch][len(factor._work) :], factor._work[0]
    for k in range(len(factor.shifting)):
        given = factor.settings[factor.shifting[k]]
        reach, shifts = factor.reach[k], factor.shifts[k]
        for lane in range(WIDTH):
            distances[lane] = min(
                max(given[batch * WIDTH + lane] - factor.origin[k], -reach), reach
            )
        distance = get(distances, 0)
        for j in range(len(shifts)):
            put(linear, j, get(linear, j) + distance * shifts[j])


@inner
def _measure(factor: Cholesky, batch: int) -> None:
    numbers, logs, size = factor.numbers[batch], factor._logs, len(factor._work)
    for row in range(len(logs)):
        product = get(numbers, 4 * row)
        for j in range(4 * row + 1, min(4 * row + 4, size)):
            product = product * get(numbers, j)
        put(logs, row, product)
    log_in_place(logs)
    total = get(logs, 0)
    for row in range(1, len(logs)):
        total = total + get(logs, row)
    put(factor.log_volume, batch, total)


@inner
def solve_batch(factor: Cholesky, batch: int, values: Floats2, coarseness: Floats) -> None:
    """Multiply each lane of `values` by its ``L'^-1``.

    A lane's coarseness is above one if its results are too large for their sds.
    """
    numbers, starts, rows = factor.numbers[batch], factor.starts, factor.rows
    size = len(factor._work)
    below, most = numbers[2 * size :], get(factor.table[batch], 0) * 0.0
    for j in range(size - 1, -1, -1):
        total = get(values, j)
        for place in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total = total - get(below, place) * get(values, rows[place])
        most = simd.larger(simd.absolute(total), most)
        put(values, j, total * get(numbers, j))
    put(coarseness, 0, most / _MOST_SDS)


@inner
def batch_to_elements(factor: Cholesky, values: Floats2) -> None:
    targets, sources, weights = factor.sum_targets, factor.sum_sources, factor.sum_weights
    for n in range(len(targets) - 1, -1, -1):
        put(values, targets[n], (get(values, targets[n]) - get(values, sources[n])) / weights[n])


# The rest works on one setting's `numbers`. Vectors have one more entry than the field, a zero.


@inner
def to_coordinates(factor: Cholesky, values: Floats) -> None:
    targets, sources, weights = factor.sum_targets, factor.sum_sources, factor.sum_weights
    for n in range(len(targets)):
        values[targets[n]] = weights[n] * values[targets[n]] + values[sources[n]]


@inner
def whiten(factor: Cholesky, numbers: Floats, values: Floats) -> None:
    """Turn the field's coordinates into u."""
    starts, rows, size = factor.starts, factor.rows, len(values) - 1
    below = numbers[2 * size :]
    for j in range(size):
        total = values[j] / numbers[j] - numbers[size + j]
        for place in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total += below[place] * values[rows[place]]
        values[j] = total


@inner
def unwhiten(factor: Cholesky, numbers: Floats, values: Floats) -> None:
    """Turn a change of u into that of the field's elements."""
    starts, rows, size = factor.starts, factor.rows, len(values) - 1
    below = numbers[2 * size :]
    for j in range(size - 1, -1, -1):
        total = values[j]
        for place in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total -= below[place] * values[rows[place]]
        values[j] = total * numbers[j]
    targets, sources, weights = factor.sum_targets, factor.sum_sources, factor.sum_weights
    for n in range(len(targets) - 1, -1, -1):
        values[targets[n]] = (values[targets[n]] - values[sources[n]]) / weights[n]


@inner
def pull_back(factor: Cholesky, numbers: Floats, values: Floats) -> None:
    """Turn a gradient in the field's elements into that in u: the transpose of `unwhiten`."""
    starts, rows, size = factor.starts, factor.rows, len(values) - 1
    targets, sources, weights = factor.sum_targets, factor.sum_sources, factor.sum_weights
    for n in range(len(targets)):
        values[targets[n]] /= weights[n]
        values[sources[n]] -= values[targets[n]]
    below, values[size] = numbers[2 * size :], 0.0
    for j in range(size):
        own = values[j] = values[j] * numbers[j]
        for place in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            values[rows[place]] -= below[place] * own


@inner
def copy_lane(factor: Cholesky, setting: int, numbers: Floats) -> None:
    source, lane = factor.numbers[setting // WIDTH], np.uint64(setting % WIDTH)
    for place in range(len(numbers)):
        numbers[place] = source[place, lane]
