"""Dense linear algebra on stacks of matrices, by SciPy's BLAS and LAPACK, without Python.

Those read a row-major matrix as its transpose, so each routine is asked the transposed question.
A factorisation that fails gives NaN.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from pymc_miis.native import batched
from pymc_miis.native.calls import Call, call_pointer, inner, routine
from pymc_miis.native.structs import Floats, Floats2, Floats3, Places, Places2, Struct

_PANEL = 32  # columns that a blocked algorithm takes at a time


@functools.cache
def _address(library: str, name: str) -> int:
    return get_cython_function_address(f"scipy.linalg.cython_{library}", name)


def _by_reference(*arguments: int | str) -> NDArray:
    """Lay out Fortran's integers and letters, one to a row."""
    return np.array([[ord(x) if isinstance(x, str) else x] for x in arguments])


class Operation(Struct):
    """Fills `out` from `first` and `second`. An operand with one matrix serves the whole stack."""

    first: Floats3
    second: Floats3
    out: Floats3
    _function: int
    _substitution: int
    _given: Places2
    _constants: Floats  # one, zero and minus one
    _work: Floats
    _pivots: Places

    def __init__(self, operands: Sequence[NDArray], out: NDArray) -> None:
        self.first, self.second, self.out = operands[0], operands[-1], out
        self._constants = np.array([1.0, 0.0, -1.0])

    def _use(self, library: str, name: str, *arguments: int | str) -> None:
        self._function, self._given = _address(library, name), _by_reference(*arguments)

    def product(self, is_transposed: Sequence[bool]) -> Call:
        """Multiply. An operand that `is_transposed` is held that way."""
        _, n_rows, n_columns = self.out.shape
        left, right = ("NT"[x] for x in is_transposed)
        length = self.first[0].size // n_rows
        if min(n_rows, n_columns) > 1:
            widths = self.second.shape[2], self.first.shape[2]
            self._use("blas", "dgemm", right, left, n_columns, n_rows, length, *widths)
            return self._multiply_matrices
        if n_columns > 1:
            self.first, self.second, left = self.second, self.first, "TN"[is_transposed[1]]
        self._use("blas", "dgemv", "TN"[left == "T"], *self.first.shape[:0:-1], 1)
        return self._multiply_vector

    def cholesky(self) -> Call:
        self._use("lapack", "dpotrf", "U", self.out.shape[1], 0)
        return self._factor

    def cholesky_adjoint(self) -> Call:
        """From a factor and its adjoint, give that of the lower triangle which was factored."""
        self._use("blas", "dgemm", "N", "T", "L", "U", self.out.shape[1], 0, 0, 0)
        self._substitution = _address("blas", "dtrsm")
        return self._pull_back

    def solve_triangular(self, is_lower: bool) -> Call:
        _, size, n_columns = self.out.shape
        if n_columns == 1:
            self._use("blas", "dtrsv", "LU"[is_lower], "T", "N", size, 1)
            return self._substitute_vector
        self._use("blas", "dtrsm", "R", "LU"[is_lower], "N", n_columns, size)
        return self._substitute

    def solve(self) -> Call:
        _, size, n_columns = self.out.shape
        self._work, self._pivots = np.zeros(size * (size + n_columns)), np.zeros(size)
        self._use("lapack", "dgesv", size, n_columns, 0)
        return self._eliminate

    def log_determinant(self) -> Call:
        """Give the sign, and then the log of the size."""
        size = self.first.shape[1]
        self._work, self._pivots = np.zeros(size * size), np.zeros(size)
        self._use("lapack", "dgetrf", size, 0)
        return self._determine

    @routine
    def _multiply_matrices(self) -> int:
        x, one, zero = self._given, self._constants, self._constants[1:]
        for n in range(len(self.out)):
            left, right, out = (
                self.first[n % len(self.first)],
                self.second[n % len(self.second)],
                self.out[n],
            )
            arguments = (
                x[0],
                x[1],
                x[2],
                x[3],
                x[4],
                one,
                right,
                x[5],
                left,
                x[6],
                zero,
                out,
                x[2],
            )
            call_pointer(self._function, arguments, None)
        return 0

    @routine
    def _multiply_vector(self) -> int:
        x, one, zero = self._given, self._constants, self._constants[1:]
        for n in range(len(self.out)):
            matrix, vector, out = (
                self.first[n % len(self.first)],
                self.second[n % len(self.second)],
                self.out[n],
            )
            batched.clear(out.reshape(-1))  # some builds multiply what is there by the zero
            arguments = (x[0], x[1], x[2], one, matrix, x[1], vector, x[3], zero, out, x[3])
            call_pointer(self._function, arguments, None)
        return 0

    @routine
    def _factor(self) -> int:
        x = self._given
        for n in range(len(self.out)):
            out = self.out[n]
            for i in range(len(out)):
                batched.copy(out[i][: i + 1], self.first[n % len(self.first)][i])
                batched.clear(out[i][i + 1 :])
            call_pointer(self._function, (x[0], x[1], out, x[1], x[2]), None)
            if x[2, 0]:
                _spoil(out)
        return 0

    @routine
    def _pull_back(self) -> int:
        for n in range(len(self.out)):
            root, out = self.first[n % len(self.first)], self.out[n]
            batched.copy(out.reshape(-1), self.second[n % len(self.second)].reshape(-1))
            for stop in range(len(out), 0, -_PANEL):
                _pull_back_panel(self, root, out, max(stop - _PANEL, 0), stop)
        return 0

    @routine
    def _substitute_vector(self) -> int:
        x = self._given
        for n in range(len(self.out)):
            triangle, out = self.first[n % len(self.first)], self.out[n]
            batched.copy(out.reshape(-1), self.second[n % len(self.second)].reshape(-1))
            call_pointer(self._function, (x[0], x[1], x[2], x[3], triangle, x[3], out, x[4]), None)
        return 0

    @routine
    def _substitute(self) -> int:
        x, one = self._given, self._constants
        for n in range(len(self.out)):
            triangle, out = self.first[n % len(self.first)], self.out[n]
            batched.copy(out.reshape(-1), self.second[n % len(self.second)].reshape(-1))
            arguments = (x[0], x[1], x[2], x[2], x[3], x[4], one, triangle, x[4], out, x[3])
            call_pointer(self._function, arguments, None)
        return 0

    @routine
    def _eliminate(self) -> int:
        x, size = self._given, self.first.shape[1]
        matrix, columns = self._work[: size * size], self._work[size * size :]
        for n in range(len(self.out)):
            out = self.out[n]
            _transpose(matrix, self.first[n % len(self.first)])
            _transpose(columns, self.second[n % len(self.second)])
            arguments = (x[0], x[1], matrix, x[0], self._pivots, columns, x[0], x[2])
            call_pointer(self._function, arguments, None)
            _transpose(out.reshape(-1), columns.reshape((out.shape[1], size)))
            if x[2, 0]:
                _spoil(out)
        return 0

    @routine
    def _determine(self) -> int:
        x, size, matrix = self._given, self.first.shape[1], self._work
        for n in range(len(self.out)):
            batched.copy(matrix, self.first[n % len(self.first)].reshape(-1))
            call_pointer(self._function, (x[0], x[0], matrix, x[0], self._pivots, x[1]), None)
            sign, total = 1.0, 0.0
            for i in range(size):
                pivot = matrix[i * (size + 1)]
                sign *= np.sign(pivot) * (1.0 if self._pivots[i] == i + 1 else -1.0)
                total += math.log(abs(pivot))
            self.out[n, 0, 0], self.out[n, 0, 1] = sign, total
        return 0


@inner
def _transpose(out: Floats, matrix: Floats2) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j * matrix.shape[0] + i] = matrix[i, j]


@inner
def _spoil(matrix: Floats2) -> None:
    flat = matrix.reshape(-1)
    for i in range(len(flat)):
        flat[i] = np.nan


@inner
def _pull_back_panel(op: Operation, root: Floats2, out: Floats2, start: int, stop: int) -> None:
    """Undo one step of a blocked Cholesky factorisation (Murray, 2016, section 4.2)."""
    size, width, rest, x = len(out), stop - start, len(out) - stop, op._given
    factor, adjoint = root.reshape(-1), out.reshape(-1)
    # Where the panel's rows and the rows below them begin, and the same in the panel's columns.
    own, below = start * size, stop * size
    block, column = own + start, below + start
    if rest:
        x[5, 0], x[6, 0] = width, rest
        shape, one = (x[2], x[3], x[0], x[0], x[5], x[6]), op._constants
        arguments = (*shape, one, factor[block:], x[4], adjoint[column:], x[4])
        call_pointer(op._substitution, arguments, None)
        _subtract(op, adjoint[below:], adjoint[column:], 0, factor[own:], rest, start, width)
        _subtract(op, adjoint[block:], adjoint[column:], 1, factor[column:], width, width, rest)
    for j in range(stop - 1, start - 1, -1):
        for i in range(j + 1, stop):
            out[j, i] = out[i, j] = out[i, j] / root[j, j]
            out[j, j] -= root[i, j] * out[i, j]
            batched.add_multiple(out[i][start:j], -out[i, j], root[j][start:j])
            batched.add_multiple(out[j][start:j], -out[i, j], root[i][start:j])
        out[j, j] /= root[j, j]
        batched.add_multiple(out[j][start:j], -out[j, j], root[j][start:j])
    # The block now holds its adjoint plus that one's transpose.
    _subtract(op, adjoint[own:], adjoint[block:], 1, factor[own:], width, start, size - start)
    for j in range(start, stop):
        out[j, j] /= 2
        batched.clear(out[j][j + 1 :])


@inner
def _subtract(
    op: Operation, out: Floats, left: Floats, turned: int, right: Floats, m: int, n: int, k: int
) -> None:
    """Take from an (m, n) block the product of two others, the left one perhaps `turned`."""
    x, one, minus_one = op._given, op._constants, op._constants[2:]
    x[5, 0], x[6, 0], x[7, 0] = n, m, k
    shape = (x[0], x[turned], x[5], x[6], x[7])
    call_pointer(op._function, (*shape, minus_one, right, x[4], left, x[4], one, out, x[4]), None)
