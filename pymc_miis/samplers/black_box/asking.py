"""Searches that ask for the density in batches, and can be paused between any two calls.

A search is a generator. It yields points, as rows, and is sent their log densities, which are
finite or minus infinity.
"""

from collections.abc import Generator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_miis.adaptation.optimiser import finite_or_lowest

Result = TypeVar("Result")
Search = Generator[NDArray[np.float64], NDArray[np.float64], Result]


def together(searches: Sequence[Search[Result]]) -> Search[list[Result]]:
    """Run searches side by side, so that their points go out in one batch."""
    results: dict[int, Result] = {}
    answers: dict[int, NDArray | None] = dict.fromkeys(range(len(searches)))
    while True:
        asked = {}
        for number, answer in answers.items():
            try:
                asked[number] = searches[number].send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in range(len(searches))]
        values = yield np.vstack(list(asked.values()))
        edges = np.cumsum([len(points) for points in asked.values()])
        answers = dict(zip(asked, np.split(values, edges[:-1]), strict=True))


class Paused:
    """A search, `run`, that its caller answers piece by piece.

    A generator cannot be copied. So a copy holds the answers so far, and replays them when it is
    next asked. `run` must therefore begin by setting all that it changes.
    """

    def __init__(self) -> None:
        self.is_done = False
        self._answers: list[tuple[NDArray, NDArray]] = []  # the points' sums, and their values
        self._search: Search[None] | None = None

    def run(self) -> Search[None]:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_search": None}

    def asked(self) -> NDArray:
        """Return the points whose log densities it waits for."""
        if self._search is None:
            self._search = self.run()
            self._points, self._values = next(self._search), np.empty(0)
            answers, self._answers = self._answers, []
            for sums, values in answers:
                # Another machine may round otherwise, and then goes its own way from here.
                if self.is_done or not np.array_equal(sums, self._sums(len(values))):
                    break
                self.answer(values)
        return self._points[len(self._values) :]

    def _sums(self, count: int) -> NDArray:
        return self.asked()[:count].sum(axis=1)

    def answer(self, values: NDArray) -> None:
        """Take the log densities of the first of the points that were asked for."""
        self._answers.append((self._sums(len(values)), values))
        self._values = np.append(self._values, finite_or_lowest(values))
        if self._search is not None and len(self._values) == len(self._points):
            try:
                self._points, self._values = self._search.send(self._values), np.empty(0)
            except StopIteration:
                self.stop()

    def stop(self) -> None:
        self.is_done, self._answers, self._search = True, [], None
