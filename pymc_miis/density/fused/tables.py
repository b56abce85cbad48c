"""Flatten a stage into a list of steps, and the columns that give each row its data."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.fused.schedule import Buffer, Expression, Stage
from pymc_miis.native import functions

LOG_DENSITY = "log density"  # a sum in which minus infinity overrules NaN and plus infinity

Place = tuple[str, int]  # the pointer that holds a buffer, and the buffer's first row in it


@dataclass(frozen=True)
class Step:
    """One operation of a loop's body. `arguments` are earlier steps, and `column` a table's.

    Besides the scalar functions there are "literal" and "table", and four that go through
    `pointer`: "load", "lookup", "store", and "reload", which reads what earlier rows stored.
    """

    function: str
    arguments: tuple[int, ...] = ()
    pointer: str = ""
    column: int = -1
    value: float = 0.0


@dataclass(frozen=True, eq=False)
class Table:
    """A stage without its expressions.

    Attributes
    ----------
    steps
        The stores come last. With `fold`, there is one, it alone uses the last column, and the rows
        are sorted by that column.
    starts
        For each step with a pointer, what to add to the positions in its column. Columns count
        from zero, so that reads of different buffers can share them.
    columns
        Positions as integers, and constants as doubles.
    """

    steps: tuple[Step, ...]
    starts: tuple[int, ...]
    columns: tuple[NDArray, ...]
    fold: str | None

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])

    @property
    def cost(self) -> int:
        """The work for one particle, in units of about 0.3 ns, which is six additions."""
        work = [functions.cost(x.function) for x in self.steps if x.arguments and not x.pointer]
        # Each particle looks up a place of its own.
        work += [12 if x.function == "lookup" else 1 for x in self.steps if x.pointer]
        return self.n_rows * sum(work) // 6 + 1

    @property
    def _accesses(self) -> list[tuple[Step, int]]:
        return list(zip([step for step in self.steps if step.pointer], self.starts, strict=True))

    def fingerprint(self, origin: int) -> Hashable:
        """Identify what the stage puts in a buffer that begins at `origin`."""
        starts = [x - origin * (step.function in ("store", "reload")) for step, x in self._accesses]
        return self.steps, self.fold, *starts, *(column.tobytes() for column in self.columns)

    @property
    def rows_are_independent(self) -> bool:
        if any(step.function == "reload" for step in self.steps):
            return False
        if self.fold:
            return True
        stores = [(step, start) for step, start in self._accesses if step.function == "store"]
        written = [self.columns[step.column] + start for step, start in stores]
        return bool(np.diff(np.sort(np.concatenate(written))).all())


def ordered(roots: list[Expression]) -> list[Expression]:
    """List the expressions behind `roots`, arguments first."""
    seen: dict[Expression, None] = {}

    def visit(expression: Expression) -> None:
        if expression not in seen:
            for argument in expression.arguments:
                visit(argument)
            seen[expression] = None

    for root in roots:
        visit(root)
    return list(seen)


class _Builder:
    """Numbers steps and columns, and gives equal ones the same number."""

    def __init__(self) -> None:
        self.steps: dict[tuple[Step, int], int] = {}
        self.columns: list[NDArray] = []
        self._known: dict[tuple[str, bytes], int] = {}

    def column(self, values: NDArray, shared: bool = True) -> int:
        key, number = (values.dtype.kind, values.tobytes()), len(self.columns)
        if shared:
            number = self._known.setdefault(key, number)
        if number == len(self.columns):
            self.columns.append(values)
        return number

    def step(self, step: Step, start: int = 0) -> int:
        return self.steps.setdefault((step, start), len(self.steps))

    def constant(self, values: NDArray) -> int:
        if np.all(values == values[0]):
            return self.step(Step("literal", value=float(values[0])))
        return self.step(Step("table", column=self.column(values.astype(np.float64))))

    def access(
        self,
        function: str,
        arguments: tuple[int, ...],
        place: Place,
        positions: NDArray,
        shared: bool = True,
    ) -> int:
        lowest = int(positions.min())
        column = self.column((positions - lowest).astype(np.int32), shared)
        return self.step(Step(function, arguments, place[0], column), place[1] + lowest)


def tabulate(stage: Stage, target: Buffer, places: dict[Buffer, Place]) -> Table:
    """Flatten one of the stages that fill `target`."""
    builder = _Builder()
    number: dict[Expression, int] = {}
    for expression in ordered([root for root, _ in stage.writes]):
        arguments, source = tuple(number[x] for x in expression.arguments), expression.buffer
        if source is not None:
            function = "reload" if source is target else expression.function
            step = builder.access(function, arguments, places[source], expression.table)
        elif expression.function == "table":
            step = builder.constant(expression.table)
        else:
            step = builder.step(Step(expression.function, arguments))
        number[expression] = step

    if stage.fold:
        ((root, positions),) = stage.writes
        value, rows, counts = number[root], np.arange(positions.size), None
        if stage.fold == LOG_DENSITY:
            rows, counts = _distinct_rows([positions, *builder.columns])
        order = np.argsort(positions[rows], kind="stable")
        builder.columns = [column[rows[order]] for column in builder.columns]
        if counts is not None:
            weights = builder.column(counts[order].astype(np.float64), shared=False)
            value = builder.step(Step("mul", (value, builder.step(Step("table", column=weights)))))
        builder.access("store", (value,), places[target], positions[rows[order]], shared=False)
    else:
        for root, positions in stage.writes:
            builder.access("store", (number[root],), places[target], positions)
    steps = tuple(step for step, _ in builder.steps)
    starts = tuple(start for step, start in builder.steps if step.pointer)
    return Table(steps, starts, tuple(builder.columns), stage.fold)


def _distinct_rows(columns: list[NDArray]) -> tuple[NDArray, NDArray | None]:
    """Count repeated observations instead of evaluating each, if that saves a tenth."""
    table = np.column_stack(columns).astype(np.float64, order="C")
    rows = table.view(np.dtype((np.void, 8 * len(columns)))).reshape(-1)
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    if first.size > 0.9 * rows.size:
        return np.arange(rows.size), None
    order = np.argsort(first)
    return first[order], counts[order]
