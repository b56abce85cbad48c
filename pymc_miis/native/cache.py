"""Keep compiled functions on disk, so that no fault of the disk costs more than a compilation.

numba chooses the folder and turns machine code into bytes. Its own files cannot be trusted: it
raises if one is damaged or cannot be written, and runs a damaged one that still unpickles. So an
entry here is a data file and an index file that holds the data's hash, and whatever does not
match is compiled and written again. All of numba's private API for caches is in this file.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import Cache, FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from pymc_miis.activity import doing
from pymc_miis.native import pruning
from pymc_miis.native.sources import digest

_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)


def _seal(file: Path, data: bytes) -> bytes:
    # With the name in it, one entry cannot pass for another.
    return hashlib.sha256(file.name.encode() + data).hexdigest().encode()


def _write(file: Path, data: bytes) -> None:
    """Replace a file in one step, so that another process reads all of it or none."""
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex[:8]}")
    try:
        draft.write_bytes(data)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


class _Entries:
    """The files of one function: a pair for each signature, processor and set of versions."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        module = function.__module__.rpartition(".")[2]
        self._folder = folder
        self._function = f"{module}.{function.__qualname__}".replace("<locals>.", "")
        self._digest = digest(function.__module__)

    def _files(self, key: object) -> tuple[Path, Path]:
        variant = hashlib.sha256(repr((key, _VERSIONS)).encode()).hexdigest()[:12]
        name = pruning.entry_name(self._function, self._digest, variant)
        return self._folder / f"{name}.nbi", self._folder / f"{name}.nbc"

    def load(self, key: object) -> Any:
        index_file, data_file = self._files(key)
        data = data_file.read_bytes()
        if index_file.read_bytes() != _seal(data_file, data):
            return None
        # Pruning goes by the time of the last use.
        with contextlib.suppress(OSError):
            os.utime(index_file)
        return pickle.loads(data)

    def save(self, key: object, compiled: object) -> None:
        index_file, data_file = self._files(key)
        data = dumps(compiled)
        try:
            _write(data_file, data)
            _write(index_file, _seal(data_file, data))
        finally:
            pruning.prune(self._folder)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), function)
        self._compiling = contextlib.ExitStack()  # numba does that between a miss and a save

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        self._compiling.enter_context(doing("compiling the sampler, once for this machine"))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._compiling.close()
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def _cache_of(function: Callable[..., Any]) -> Any:
    try:
        return _Cache(function)
    except Exception:  # no folder can be written, or the source cannot be read
        return NullCache()


def note_source(function: Callable[..., Any]) -> None:
    """Read the source now. An upgrade may replace it before `function` is first compiled."""
    with contextlib.suppress(Exception):
        digest(function.__module__)


def cached_njit(function: Callable[..., Any], **options: Any) -> Any:
    """Do as `numba.njit` with ``cache=True``."""
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _cache_of(function)
    return dispatcher


def cached_cfunc(
    function: Callable[..., Any], arguments: Sequence[Any], result: Any, **options: Any
) -> Any:
    """Do as `numba.cfunc` with ``cache=True``."""
    compiled: Any = CFunc(function, (tuple(arguments), result), locals={}, options=options)
    compiled._cache = _cache_of(function)
    compiled.compile()
    return compiled


def _is_of_a_cache(error: BaseException | None) -> bool:
    if error is None:
        return False
    frames = traceback.walk_tb(error.__traceback__)
    modules = {frame.f_globals.get("__name__") for frame, _ in frames}
    return Cache.__module__ in modules or _is_of_a_cache(error.__cause__ or error.__context__)


@contextlib.contextmanager
def _forgiving_every_cache() -> Iterator[None]:
    """Let numba's own caches start afresh where they fail, while no other thread compiles."""

    def load_or_empty(cache: Any, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return load(cache, *arguments)
        with contextlib.suppress(Exception):
            cache.flush()
        return None

    def save_if_possible(cache: Any, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            save(cache, *arguments)

    patched: Any = Cache
    with global_compiler_lock:
        load, save = patched.load_overload, patched.save_overload
        patched.load_overload, patched.save_overload = load_or_empty, save_if_possible
        try:
            yield
        finally:
            patched.load_overload, patched.save_overload = load, save


def despite_caches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a pure function that compiles through another library's cache, as PyTensor's do."""

    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            if not _is_of_a_cache(error):
                raise
        with _forgiving_every_cache():
            return function(*arguments)

    return call
