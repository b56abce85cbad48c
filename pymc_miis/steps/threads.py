"""Share one chain's work among threads. The draws never depend on how many there are."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """The calling thread and `count - 1` helpers, which start on first use in each process."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pool": None}

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        if self._pool is None or self._pool[0] != os.getpid():
            self._pool = (os.getpid(), ThreadPoolExecutor(self.count - 1))
        return self._pool[1].submit(function, *arguments)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Give each thread a fixed run of the items, so that their data stay in its cache."""
        length = -(-len(items) // self.count)

        def run(start: int) -> list[Result]:
            return [function(item) for item in items[start : start + length]]

        others = [self.submit(run, start) for start in range(length, len(items), length)]
        return run(0) + [result for future in others for result in future.result()]
