"""Count the work that warm-up's fits do from Python, so that one can be given up."""

import math
from collections.abc import Iterator
from contextlib import contextmanager


class OverBudget(Exception):
    """A fit has spent what it was allowed."""


class Meter:
    """The unit is an estimated nanosecond. Nothing is timed, so a seed gives the same draws."""

    def __init__(self) -> None:
        self.spent, self._limit = 0.0, math.inf

    def add(self, cost: float) -> None:
        self.spent += cost
        if self.spent > self._limit:
            raise OverBudget

    @contextmanager
    def within(self, limit: float) -> Iterator[None]:
        """Count from zero, and raise `OverBudget` beyond the limit."""
        self.spent, self._limit = 0.0, limit
        try:
            yield
        finally:
            self._limit = math.inf
