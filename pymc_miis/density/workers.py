"""Spread the particles of a black box over a `concurrent.futures.Executor`.

A worker gets a function only after it has said that it lacks it, so one that joins or replaces
another in mid-run is served in the same way. An executor gives a task to any worker it likes, so a
task that carries the function may miss. Dask's workers are therefore served by their addresses, and
others through a file that they read once, if they can reach it.
"""

import contextlib
import hashlib
import math
import os
import shutil
import tempfile
import time
import uuid
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pymc_miis.density import pickling, remote
from pymc_miis.density.errors import ParticleError
from pymc_miis.density.executors import (
    count_workers,
    dask_annotations,
    dask_client,
    fresh_pool,
    is_dask_death,
    recipe_for,
)
from pymc_miis.density.opaque import BatchFunction
from pymc_miis.density.remote import Answer, Lacking, Token

Task = tuple[int, ...]  # its particles

# A task costs Dask some milliseconds, so quick calls go together. Time changes no draw by that.
_TASK_SECONDS = 1.5
_RECOUNT_SECONDS = 2.0
_USUAL_WORKERS = 16  # of an executor that does not tell
_MOST_DEATHS = 2  # of workers at one point, before the point is blamed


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
        self._n_workers: int | None = None
        self._has_answered = False
        self._counted_at, self._seconds_per_call = -math.inf, _TASK_SECONDS

    def __getstate__(self) -> dict[str, object]:
        state: dict[str, object] = self.__dict__.copy()
        state |= {"_executor": None, "_process": None, "_deliveries": {}, "_counted_at": -math.inf}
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

    @property
    def full_load(self) -> int:
        """The number of calls that keep all workers busy for long enough to be worth sending."""
        return (self._n_workers or _USUAL_WORKERS) * self._calls_per_task

    @property
    def _calls_per_task(self) -> int:
        return math.ceil(_TASK_SECONDS / max(self._seconds_per_call, 1e-3))

    def evaluate(
        self, function: BatchFunction, arguments: Sequence[NDArray], failures: list[ParticleError]
    ) -> NDArray:
        """Do as ``function(arguments, failures)``."""
        remote.OWN[function.token] = function
        count = len(arguments[function.batched.index(True)])
        self._recount(self._current())
        n_tasks = count
        if self._n_workers:
            n_tasks = min(count, self._n_workers * max(count // self.full_load, 1))
        answers = self._answers(function, arguments, np.array_split(np.arange(count), n_tasks))
        # A task that was lost is tried again point by point, to find the point at fault if any.
        lost = [n for n in range(count) if not any(n in particles for particles in answers)]
        for particle in lost:
            answers |= self._again(function, arguments, particle)
        columns: dict[int, NDArray] = {}
        for particles, answer in answers.items():
            columns |= dict(zip(particles, answer.values.T, strict=True))
            failures += [ParticleError(x.error, particles[x.particle]) for x in answer.failures]
        failures.sort(key=lambda failure: failure.particle)
        self._seconds_per_call = sum(x.seconds for x in answers.values()) / count
        return np.column_stack([columns[n] for n in range(count)])

    def _recount(self, executor: Executor) -> None:
        """A cluster may grow, but to ask it takes a while."""
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._n_workers, self._counted_at = count_workers(executor), time.monotonic()

    def _again(
        self, function: BatchFunction, arguments: Sequence[NDArray], particle: int
    ) -> dict[Task, Answer]:
        for _ in range(_MOST_DEATHS):
            if answers := self._answers(function, arguments, [np.array([particle])]):
                return answers
        failure = ParticleError(RuntimeError("Each worker that was given this point died."), 0)
        return {(particle,): Answer(np.full((function.n_rows, 1), np.nan), [failure], 0.0)}

    def _answers(
        self, function: BatchFunction, arguments: Sequence[NDArray], shares: list[NDArray]
    ) -> dict[Task, Answer]:
        """Run a task for each share of the particles. One whose worker died has no answer."""
        answers, waiting, payload = {}, [tuple(share.tolist()) for share in shares], None
        while waiting:
            delivery = self._deliveries.get(function.token)
            file = delivery.file if delivery else None
            token = Token(self._step, function.token, file, uuid.uuid4().hex)
            futures, lacking, executor = {}, {}, self._executor
            with self._annotated(), self._surviving(executor):
                for task in waiting:
                    pairs = zip(arguments, function.batched, strict=True)
                    own = [x[list(task)] if is_batched else x for x, is_batched in pairs]
                    futures[task] = executor.submit(remote.run, token, payload, own)
                    payload = None
            for task, future in futures.items():
                with self._surviving(executor):
                    if isinstance(answer := future.result(), Lacking):
                        lacking[task] = answer
                    else:
                        answers[task], self._has_answered = answer, True
            waiting = list(lacking)
            payload = self._serve(function, token, [*lacking.values()]) if lacking else None
        return answers

    @contextlib.contextmanager
    def _surviving(self, executor: Executor) -> Iterator[None]:
        """Let a worker die. Dask replaces it, and a pool of processes is replaced here."""
        try:
            yield
        except BrokenExecutor:
            if self._executor is executor:
                # A pool that has never answered would only break again.
                if not self._has_answered or (fresh := fresh_pool(executor)) is None:
                    raise
                weakref.finalize(self, fresh.shutdown, wait=False)
                self._executor = fresh
        except Exception as error:
            if not is_dask_death(error):
                raise

    def _serve(self, function: BatchFunction, token: Token, lacking: list[Lacking]) -> bytes | None:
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
                client.run(
                    remote.receive, token, delivery.payload, workers=[*fresh], on_error="ignore"
                )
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
