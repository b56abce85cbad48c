"""What runs in an executor's workers: find the function of a task, and evaluate it."""

import contextlib
import hashlib
import pickle
import sys
import threading
import time
import weakref
from collections import OrderedDict
from pathlib import Path
from typing import NamedTuple, TypeVar

from numpy.typing import NDArray

from pymc_miis.density.errors import ParticleError
from pymc_miis.density.opaque import BatchFunction

Kept = TypeVar("Kept")

# The functions that this process can run: its own, and those it was sent as a worker, by step.
OWN: weakref.WeakValueDictionary[str, BatchFunction] = weakref.WeakValueDictionary()
_RECEIVED: OrderedDict[str, dict[str, bytes]] = OrderedDict()
_PER_THREAD = threading.local()
_MOST_STEPS_KEPT = 16


class Token(NamedTuple):
    """Tells a worker which function to run, and in which file it may find it."""

    step: str
    function: str
    file: str | None
    attempt: str  # or Dask would answer a repeated task from its cache


class Lacking(NamedTuple):
    """The answer of a worker that does not have the function."""

    dask_address: str | None


class Answer(NamedTuple):
    """A failure is returned. Raised, it would go through the executor's own pickling of errors."""

    values: NDArray
    failures: list[ParticleError]
    seconds: float


def _kept_for(step: str, cache: OrderedDict[str, dict[str, Kept]]) -> dict[str, Kept]:
    """Return what `cache` holds for a step, and drop the step that has been idle for longest."""
    kept = cache.setdefault(step, {})
    with contextlib.suppress(KeyError):  # another thread has dropped it
        cache.move_to_end(step)
    if len(cache) > _MOST_STEPS_KEPT:
        cache.popitem(last=False)
    return kept


def receive(token: Token, payload: bytes) -> None:
    _kept_for(token.step, _RECEIVED)[token.function] = payload


def _read(file: str) -> bytes | None:
    """Return a file that is named after its hash. On another machine the path may be anyone's."""
    try:
        payload = Path(file).read_bytes()
    except OSError:
        return None
    return payload if hashlib.sha256(payload).hexdigest() == Path(file).name else None


def _find(token: Token, payload: bytes | None) -> BatchFunction | None:
    if (own := OWN.get(token.function)) is not None:
        return own.for_another_thread()
    payload = payload or _kept_for(token.step, _RECEIVED).get(token.function)
    if payload is None and token.file is not None:
        payload = _read(token.file)
    if payload is None:
        return None
    receive(token, payload)
    return pickle.loads(payload)


def _own_dask_address() -> str | None:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return distributed.get_worker().address
    return None


def run(token: Token, payload: bytes | None, arguments: list[NDArray]) -> Answer | Lacking:
    """Evaluate some particles in a worker."""
    # A compiled PyTensor function keeps its intermediate values, so each thread needs its own.
    mine = _kept_for(token.step, vars(_PER_THREAD).setdefault("functions", OrderedDict()))
    if token.function not in mine:
        if (function := _find(token, payload)) is None:
            return Lacking(_own_dask_address())
        mine[token.function] = function
    began, failures = time.perf_counter(), list[ParticleError]()
    values = mine[token.function]([x.copy() for x in arguments], failures)  # they may be unaligned
    return Answer(values, failures, time.perf_counter() - began)
