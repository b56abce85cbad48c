"""Spread the particles of a black box over a `concurrent.futures.Executor`."""

import copy
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.opaque import BatchFunction, ParticleError

# The functions that this process can run, by token: its own, and those it was sent as a worker.
_OWN: weakref.WeakValueDictionary[str, BatchFunction] = weakref.WeakValueDictionary()
_RECEIVED: OrderedDict[str, BatchFunction] = OrderedDict()
_PER_THREAD = threading.local()
_MOST_KEPT = 32


def _keep(cache: OrderedDict[str, BatchFunction], function: BatchFunction) -> None:
    cache[function.token] = function
    if len(cache) > _MOST_KEPT:
        cache.popitem(last=False)


def _run(token: str, payload: bytes | None, arguments: list[NDArray]) -> NDArray | None:
    """Evaluate one particle in a worker, or return None to ask for the function."""
    # A compiled PyTensor function keeps its intermediate values, so each thread needs its own.
    mine = _PER_THREAD.__dict__.setdefault("functions", OrderedDict())
    if token not in mine:
        function = _OWN.get(token) or _RECEIVED.get(token)
        if function is None:
            if payload is None:
                return None
            _keep(_RECEIVED, function := cloudpickle.loads(payload))
        _keep(mine, function.for_another_thread())
    return mine[token]([x.copy() for x in arguments])  # arrays off the wire may be unaligned


def _dask_address(executor: Any) -> str | None:
    client = getattr(executor, "_client", executor)
    is_dask = type(client).__module__.startswith("distributed")
    return client.scheduler.address if is_dask else None


class Workers:
    """An executor, with what it takes to make its like in one of PyMC's chain processes."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._process = executor, os.getpid()
        threaded = type(executor) is ThreadPoolExecutor
        self._n_threads = executor._max_workers if threaded else None
        self._address = _dask_address(executor)
        self._kind = type(executor).__name__
        self._payloads: dict[str, bytes] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_executor": None, "_process": None, "_payloads": {}}

    def check_chain_processes(self, start_method: str | None) -> None:
        """Refuse an executor that chain processes started in this way cannot reach."""
        if self._address is not None and start_method == "fork":
            raise ValueError(
                "A Dask client does not survive the fork that starts PyMC's chain processes. "
                'Pass cores=1, or mp_ctx="spawn", to pm.sample.'
            )
        if self._n_threads is None and self._address is None:
            raise ValueError(
                f"PyMC's chain processes can neither share nor start a {self._kind}. Pass cores=1 "
                "to pm.sample, or use a ThreadPoolExecutor or Dask as the executor."
            )

    def _current(self) -> Any:
        if self._process != os.getpid():
            self.check_chain_processes(None)
            if self._address is None:
                self._executor = ThreadPoolExecutor(self._n_threads)
            else:
                from distributed import Client

                self._executor = Client(self._address, set_as_default=False).get_executor()
            self._process = os.getpid()
        return self._executor

    def evaluate(self, function: BatchFunction, arguments: Sequence[NDArray]) -> NDArray:
        """Do as ``function(arguments)``, with one task per particle."""
        executor, token = self._current(), function.token
        _OWN[token] = function
        count = len(arguments[function.batched.index(True)])
        tasks = [
            [
                x[n : n + 1] if flag else x
                for x, flag in zip(arguments, function.batched, strict=True)
            ]
            for n in range(count)
        ]
        results: dict[int, NDArray] = {}
        # A worker gets the model only after it has said that it lacks it, so one that joins or
        # replaces another in mid-run is served in the same way.
        payload = None
        while waiting := [n for n in range(count) if n not in results]:
            asked = waiting if payload is None else waiting[:1]
            futures = {n: executor.submit(_run, token, payload, tasks[n]) for n in asked}
            for particle, future in futures.items():
                try:
                    result = future.result()
                except ParticleError as failure:
                    raise ParticleError(failure.error, particle) from None
                if result is not None:
                    results[particle] = result
            if len(results) < count and token not in self._payloads:
                self._payloads[token] = cloudpickle.dumps(copy.copy(function))
            payload = self._payloads.get(token) if payload is None else None
        return np.concatenate([results[n] for n in range(count)], axis=1)
