"""Share one chain's work among threads. The draws never depend on how many there are."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from pymc_miis.native.calls import Call, from_python, series


class Threads:
    """The calling thread and `count - 1` helpers, which start on first use in each process."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def side_by_side(self, tasks: Sequence[list[Call]]) -> list[Call]:
        """Return calls that run independent tasks.

        Each thread has a fixed run of them, so that their data stay in its cache.
        """
        if min(self.count, len(tasks)) < 2:
            return [call for task in tasks for call in task]
        length = -(-len(tasks) // self.count)
        own, *others = (
            series(call for task in tasks[start : start + length] for call in task)
            for start in range(0, len(tasks), length)
        )

        def run_all() -> None:
            if self._pool is None or self._pool[0] != os.getpid():
                self._pool = (os.getpid(), ThreadPoolExecutor(self.count - 1))
            futures = [self._pool[1].submit(other) for other in others]
            try:
                own()
            finally:
                wait(futures)
            for future in futures:
                future.result()

        return [from_python(run_all)]
