"""Evaluate with PyTensor what the fused loops cannot: large factorisations and users' own Ops."""

import copy
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, vectorize_graph

from pymc_miis import _compat
from pymc_miis.density.errors import ParticleError
from pymc_miis.native.cache import despite_caches

_COMPILING = threading.Lock()  # PyTensor's configuration is global


class BatchFunction:
    """Maps values of `inputs` to `outputs`, flattened and stacked as (row, particle).

    The inputs flagged in `batched` have a leading particle axis. All particles go through one
    vectorised PyTensor call where that works, and through a loop where it does not.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        batched: Sequence[bool],
        outputs: Sequence[Variable],
        n_rows: int,
        options: dict[str, Any],
    ) -> None:
        self.token = uuid.uuid4().hex
        self.inputs, self.batched, self.n_rows = list(inputs), list(batched), n_rows
        self.outputs = _compat.checks_to_switches(outputs)
        self.is_black_box = _compat.has_black_box(self.outputs)
        self._options = options
        # A batched `ifelse` would evaluate the branch that the model means to avoid.
        lazy = any(type(op).__name__ == "IfElse" for op in _compat.operations(self.outputs))
        self._vectorises = any(batched) and not lazy
        self._compiled: dict[bool, Callable[..., list[Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": {}}

    def for_another_thread(self) -> "BatchFunction":
        """Return a copy that shares no compiled function, and no node, with this one."""
        twin = copy.copy(self)
        with _COMPILING:
            twin.outputs = clone_replace(self.outputs)
        return twin

    def _function(self, vectorised: bool) -> Callable[..., list[Any]]:
        if vectorised in self._compiled:
            return self._compiled[vectorised]
        with _COMPILING:
            inputs, outputs = self.inputs, self.outputs
            if vectorised:
                stacks = {
                    x: pt.TensorType(x.type.dtype, (None, *x.type.shape))(x.name)
                    for x, batched in zip(inputs, self.batched, strict=True)
                    if batched
                }
                inputs = [stacks.get(x, x) for x in inputs]
                outputs = list(vectorize_graph(outputs, stacks))  # type: ignore[arg-type]
                # One error in PyTensor's own loop would lose the values of the whole batch.
                if any(map(_compat.is_looped_black_box, _compat.operations(outputs))):
                    self._vectorises = False
                    raise NotImplementedError
            interpreted = self.is_black_box
            mode = _compat.interpreted_mode(outputs) if interpreted else _compat.compiled_mode()
            options = {"mode": mode} | self._options
            function = _compat.compile_function(inputs, outputs, options)
            self._compiled[vectorised] = function if interpreted else despite_caches(function)
        return self._compiled[vectorised]

    def __call__(self, arguments: Sequence[NDArray], failures: list[ParticleError]) -> NDArray:
        """Add each particle's error to `failures`, and leave NaN there."""
        count = max(
            (len(x) for x, flag in zip(arguments, self.batched, strict=True) if flag), default=1
        )
        n_before, is_suspect = len(failures), False
        with np.errstate(all="ignore"):
            if self._vectorises and count > 1:
                try:
                    results = self._function(True)(*arguments)
                    return np.concatenate([x.reshape(count, -1) for x in results], axis=1).T
                except Exception as error:
                    is_suspect = not isinstance(error, np.linalg.LinAlgError)
            columns = [self._single(arguments, n, failures) for n in range(count)]
        # If no particle is at fault then only batching fails, and the loop takes over.
        self._vectorises &= not is_suspect or len(failures) > n_before
        return np.column_stack(columns)

    def _single(
        self, arguments: Sequence[NDArray], particle: int, failures: list[ParticleError]
    ) -> NDArray:
        function = self._function(False)
        values = [
            x[particle, ...] if flag else x for x, flag in zip(arguments, self.batched, strict=True)
        ]
        try:
            return np.concatenate([np.ravel(x) for x in function(*values)])
        except Exception as error:
            if self.is_black_box or not isinstance(error, np.linalg.LinAlgError):
                failures.append(ParticleError(_compat.original_error(error), particle))
        return np.full(self.n_rows, np.nan)
