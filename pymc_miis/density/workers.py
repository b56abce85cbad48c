"""Spread the particles of a black box over a `concurrent.futures.Executor`.

A worker gets a function only after it has said that it lacks it, so one that joins or replaces
another in mid-run is served in the same way. An executor gives a task to any worker it likes, so a
task that carries the function may miss. Dask's workers are therefore served by their addresses, and
others through a file that they read once, if they can reach it.
"""

import contextlib
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pymc_miis.density import pickling
from pymc_miis.density.errors import Failures, ParticleError
from pymc_miis.density.executors import dask_annotations, dask_client, recipe_for
from pymc_miis.density.opaque import BatchFunction

Kept = TypeVar("Kept")

# The functions that this process can run: its own, and those it was sent as a worker, by step.
_OWN: weakref.WeakValueDictionary[str, BatchFunction] = weakref.WeakValueDictionary()
_RECEIVED: OrderedDict[str, dict[str, bytes]] = OrderedDict()
_PER_THREAD = threading.local()
_MOST_STEPS_KEPT = 16


class _Token(NamedTuple):
    """Tells a worker which function to run, and in which file it may find it."""

    step: str
    function: str
    file: str | None
    attempt: str  # or Dask would answer a repeated task from its cache


class _Lacking(NamedTuple):
    """The answer of a worker that does not have the function."""

    dask_address: str | None


def _kept_for(step: str, cache: OrderedDict[str, dict[str, Kept]]) -> dict[str, Kept]:
    """Return what `cache` holds for a step, and drop the step that has been idle for longest."""
    kept = cache.setdefault(step, {})
    with contextlib.suppress(KeyError):  # another thread has dropped it
        cache.move_to_end(step)
    if len(cache) > _MOST_STEPS_KEPT:
        cache.popitem(last=False)
    return kept


def _receive(token: _Token, payload: bytes) -> None:
    _kept_for(token.step, _RECEIVED)[token.function] = payload


def _read(file: str) -> bytes | None:
    """Return a file that is named after its hash. On another machine the path may be anyone's."""
    try:
        payload = Path(file).read_bytes()
    except OSError:
        return None
    return payload if hashlib.sha256(payload).hexdigest() == Path(file).name else None


def _find(token: _Token, payload: bytes | None) -> BatchFunction | None:
    if (own := _OWN.get(token.function)) is not None:
        return own.for_another_thread()
    payload = payload or _kept_for(token.step, _RECEIVED).get(token.function)
    if payload is None and token.file is not None:
        payload = _read(token.file)
    if payload is None:
        return None
    _receive(token, payload)
    return pickle.loads(payload)


def _own_dask_address() -> str | None:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return distributed.get_worker().address
    return None


def _run(
    token: _Token, payload: bytes | None, arguments: list[NDArray]
) -> NDArray | ParticleError | _Lacking:
    """Evaluate one particle in a worker."""
    # A compiled PyTensor function keeps its intermediate values, so each thread needs its own.
    mine = _kept_for(token.step, vars(_PER_THREAD).setdefault("functions", OrderedDict()))
    if token.function not in mine:
        if (function := _find(token, payload)) is None:
            return _Lacking(_own_dask_address())
        mine[token.function] = function
    try:
        # Arrays off the wire may be unaligned.
        return mine[token.function]([x.copy() for x in arguments])
    except ParticleError as failure:
        return failure  # raised, it would go through the executor's own way of pickling errors


@dataclass
class _Delivery:
    """A pickled function, and the ways in which it has been offered."""

    payload: bytes
    file: str | None = None
    dask_addresses: set[str] = field(default_factory=set)


class Workers:
    """An executor, with what it takes to make its like in one of PyMC's chain processes."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self._process = executor, os.getpid()
        self._recipe = recipe_for(executor)
        client = dask_client(executor)
        self._address = None if client is None else client.scheduler.address
        self._annotations: dict[str, Any] = {}  # those of the process that sent this copy
        self._kind = type(executor).__name__
        self._step = uuid.uuid4().hex
        self._deliveries: dict[str, _Delivery] = {}

    def __getstate__(self) -> dict[str, object]:
        state: dict[str, object] = self.__dict__.copy()
        state |= {"_executor": None, "_process": None, "_deliveries": {}}
        if self._address is not None:
            state["_annotations"] = self._annotations | dask_annotations()
        if self._pickling_error() is not None:
            state["_recipe"] = None
        return state

    def _pickling_error(self) -> Exception | None:
        try:
            cloudpickle.dumps(self._recipe)
        except Exception as error:
            return error
        return None

    def _check_recipe(self) -> None:
        if self._recipe is None:
            raise ValueError(
                f"PyMC's chain processes can neither share nor start this {self._kind}. Pass "
                "cores=1 to pm.sample, or use a ThreadPoolExecutor, a Dask client or its "
                "get_executor() as the executor."
            )

    def check_chain_processes(self, start_method: str | None) -> None:
        """Refuse an executor that chain processes started in this way cannot reach."""
        self._check_recipe()
        if self._address is not None and self._address.startswith("inproc://"):
            raise ValueError(
                "This Dask cluster has an inproc:// address, which PyMC's chain processes cannot "
                'reach. Pass cores=1 to pm.sample, or start the cluster with protocol="tcp".'
            )
        if self._address is not None and start_method == "fork":
            raise ValueError(
                "A Dask client does not survive the fork that starts PyMC's chain processes. "
                'Pass cores=1, or mp_ctx="spawn", to pm.sample.'
            )
        if start_method != "fork" and (error := self._pickling_error()):
            raise ValueError(
                f"The options of this {self._kind} cannot be sent to PyMC's chain processes: "
                f"{error}. Pass cores=1 to pm.sample, or use options that can be pickled."
            )

    def _current(self) -> Executor:
        if self._process != os.getpid():
            self._check_recipe()
            assert self._recipe is not None
            self._executor = self._recipe()
            self._process = os.getpid()
        return self._executor

    def _annotated(self) -> contextlib.AbstractContextManager[None]:
        if not self._annotations:
            return contextlib.nullcontext()
        import dask

        return dask.annotate(**self._annotations)

    def evaluate(
        self, function: BatchFunction, arguments: Sequence[NDArray], failures: Failures = None
    ) -> NDArray:
        """Do as ``function(arguments, failures)``, with one task per particle."""
        executor = self._current()
        _OWN[function.token] = function
        count = len(arguments[function.batched.index(True)])
        tasks = [
            [
                x[n : n + 1] if flag else x
                for x, flag in zip(arguments, function.batched, strict=True)
            ]
            for n in range(count)
        ]
        results: dict[int, NDArray] = {}
        payload = None
        while waiting := [n for n in range(count) if n not in results]:
            delivery = self._deliveries.get(function.token)
            file = delivery.file if delivery else None
            token = _Token(self._step, function.token, file, uuid.uuid4().hex)
            with self._annotated():
                futures = [
                    executor.submit(_run, token, payload if n == waiting[0] else None, tasks[n])
                    for n in waiting
                ]
            lacking = []
            for particle, future in zip(waiting, futures, strict=True):
                answer = future.result()
                if isinstance(answer, ParticleError) and failures is not None:
                    failures.append(ParticleError(answer.error, particle))
                    answer = np.full((function.n_rows, 1), np.nan)
                if isinstance(answer, ParticleError):
                    for other in futures:
                        other.cancel()
                    raise ParticleError(answer.error, particle)
                if isinstance(answer, _Lacking):
                    lacking.append(answer)
                else:
                    results[particle] = answer
            payload = self._serve(function, token, lacking) if lacking else None
        return np.concatenate([results[n] for n in range(count)], axis=1)

    def _serve(
        self, function: BatchFunction, token: _Token, lacking: list[_Lacking]
    ) -> bytes | None:
        """Get the function to the workers that lack it, or return it for a task to carry."""
        is_first = not self._deliveries
        if function.token not in self._deliveries:
            self._deliveries[function.token] = _Delivery(pickling.dumps(function))
        delivery, client = self._deliveries[function.token], dask_client(self._executor)
        if client is not None:
            fresh = {x.dask_address for x in lacking if x.dask_address} - delivery.dask_addresses
            if fresh:
                delivery.dask_addresses |= fresh
                # A worker that has died in the meantime needs nothing.
                client.run(_receive, token, delivery.payload, workers=[*fresh], on_error="ignore")
                return None
        # The first task to carry a function cannot miss, because no worker has one yet.
        elif not is_first and delivery.file is None:
            with contextlib.suppress(OSError):
                delivery.file = self._write(delivery.payload)
                return None
        return delivery.payload

    def _write(self, payload: bytes) -> str:
        """Keep `payload` in a folder that only this user can read, while the step lives."""
        folder = tempfile.mkdtemp(prefix="pymc_miis_")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        file = Path(folder, hashlib.sha256(payload).hexdigest())
        file.write_bytes(payload)
        return str(file)
