"""A step of a fused program that BLAS or LAPACK makes, between its loops."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import prod

from numpy.typing import NDArray

from pymc_miis.density.fused.tables import Place
from pymc_miis.graph.nodes import Dense, Shape
from pymc_miis.native.calls import Call
from pymc_miis.native.lapack import Operation

# In a program's units of 0.3 ns: a call, a number that is read or written, and a multiplication.
_CALL_COST, _NUMBER_COST, _MULTIPLICATION_COST = 300, 0.5, 0.3
# Of n**3, besides a product of the operands. Factorisations go at a slower pace.
_FACTORING = {"cholesky": 0.4, "cholesky_adjoint": -0.5, "solve": 1.0, "log_determinant": 1.0}


@dataclass(frozen=True, eq=False)
class DenseStep:
    """Each of the `operands` lies in a buffer, or is a constant stack of matrices."""

    function: str
    shapes: tuple[Shape, ...]  # of the operands, and then of the result
    operands: tuple[Place | NDArray, ...]
    is_transposed: tuple[bool, ...]
    result: Place

    @classmethod
    def of(
        cls,
        node: Dense,
        operands: list[Place | NDArray],
        result: Place,
        constants: dict[Hashable, NDArray],
    ) -> "DenseStep":
        """`constants` lets a matrix and its transpose share their memory, and so the cache."""
        shapes = [(prod(x.shape[:-2]), *x.shape[-2:]) for x in (*node.inputs, node)]
        is_transposed = [False] * len(operands)
        for number, operand in enumerate(operands):
            if isinstance(operand, tuple):
                continue
            stack = operand.reshape(shapes[number])
            # BLAS is fastest along long rows.
            is_transposed[number] = node.function == "product" and stack.shape[1] > stack.shape[2]
            stack = (stack.swapaxes(1, 2) if is_transposed[number] else stack).copy()
            operands[number] = constants.setdefault((stack.shape, stack.tobytes()), stack)
        return cls(node.function, tuple(shapes), tuple(operands), tuple(is_transposed), result)

    @property
    def cost(self) -> int:
        (_, n_rows, length), (count, _, n_columns) = self.shapes[0], self.shapes[-1]
        products = float(n_rows * length * n_columns * (len(self.operands) > 1))
        products += _FACTORING.get(self.function, 0) * n_rows**3
        numbers = sum(prod(shape[1:]) for shape in self.shapes)
        return int(count * (_CALL_COST + _NUMBER_COST * numbers + _MULTIPLICATION_COST * products))

    def fingerprint(self, origin: int) -> Hashable:
        operands = (x if isinstance(x, tuple) else id(x) for x in self.operands)
        return self.function, self.shapes, self.is_transposed, *operands

    def bound(self, memory: Mapping[str, NDArray]) -> Call:
        """Return the call, given the arrays behind the pointers."""
        *operands, out = (
            memory[x[0]][x[1] : x[1] + prod(shape)].reshape(shape) if isinstance(x, tuple) else x
            for x, shape in zip((*self.operands, self.result), self.shapes, strict=True)
        )
        operation = Operation(operands, out)
        if self.function == "product":
            return operation.product(self.is_transposed)
        if self.function in ("solve_lower", "solve_upper"):
            return operation.solve_triangular(self.function == "solve_lower")
        return getattr(operation, self.function)()
