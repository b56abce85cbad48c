"""Remember what a model's black boxes have returned, so that no point is paid for twice."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable, equal_computations

from pymc_miis.density.errors import ParticleError
from pymc_miis.graph.model import ModelGraph

_MOST_BYTES = 32_000_000
_ENTRY_BYTES, _ERROR_BYTES = 300, 30_000  # an error keeps the frames of its traceback

Key = tuple[int, bytes]
Evaluate = Callable[[NDArray, list[ParticleError]], NDArray]


class Output(NamedTuple):
    """A value that PyTensor computes: its number in the memo, what it reads, and its rows."""

    number: int
    elements: NDArray
    rows: slice


class Memo:
    """All of a step's functions share it. It drops what has been idle for longest.

    Attributes
    ----------
    n_calls
        The points that have been evaluated since it was cleared.
    """

    def __init__(self) -> None:
        self._variables: list[Variable] = []
        self.clear()

    def clear(self) -> None:
        self._entries: OrderedDict[Key, NDArray | BaseException] = OrderedDict()
        self._n_bytes = self.n_calls = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_entries": OrderedDict(), "_n_bytes": 0}

    def number_of(self, variable: Variable) -> int:
        """Give copies of one graph the same number."""
        for number, known in enumerate(self._variables):
            if known is variable or equal_computations([known], [variable]):
                return number
        self._variables.append(variable)
        return len(self._variables) - 1

    def values(
        self, outputs: Sequence[Output], states: NDArray, evaluate: Evaluate
    ) -> tuple[NDArray, list[ParticleError]]:
        """Return the outputs as (row, state), with NaN and an error for each state that fails."""
        by_output = ([(x.number, row.tobytes()) for row in states[:, x.elements]] for x in outputs)
        keys = list(zip(*by_output, strict=True))
        new = {own: n for n, own in enumerate(keys) if not all(x in self._entries for x in own)}
        if new:
            self.n_calls += len(new)
            failed: list[ParticleError] = []
            found = evaluate(states[list(new.values())], failed)
            errors = {failure.particle: failure.error for failure in failed}
            for n, own in enumerate(new):
                for key, output in zip(own, outputs, strict=True):
                    if key not in self._entries:
                        self._add(key, errors.get(n, found[output.rows, n].copy()))
        values, failures = np.full((outputs[-1].rows.stop, len(states)), np.nan), {}
        for n, own in enumerate(keys):
            for key, output in zip(own, outputs, strict=True):
                self._entries.move_to_end(key)
                if isinstance(entry := self._entries[key], BaseException):
                    failures[n] = ParticleError(entry, n)
                else:
                    values[output.rows, n] = entry
        # The last batch stays whatever its size: it holds the point that the chain will keep.
        while self._n_bytes > _MOST_BYTES and len(self._entries) > len(keys) * len(outputs):
            self._n_bytes -= _bytes_of(*self._entries.popitem(last=False))
        return values, list(failures.values())

    def _add(self, key: Key, entry: NDArray | BaseException) -> None:
        self._entries[key] = entry
        self._n_bytes += _bytes_of(key, entry)


def _bytes_of(key: Key, entry: NDArray | BaseException) -> int:
    held = _ERROR_BYTES if isinstance(entry, BaseException) else entry.nbytes
    return _ENTRY_BYTES + len(key[1]) + held


def memo_of(graph: ModelGraph) -> Memo:
    return graph.joint.functions.setdefault("memo", Memo())
