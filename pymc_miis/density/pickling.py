"""Pickle models, with whatever a notebook or a function defined for them, for other processes."""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

from pymc_miis import _compat


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self, file: io.BytesIO, is_left_out: Callable[[object], bool], by_value: bool
    ) -> None:
        super().__init__(file)
        self._is_left_out, self._by_value = is_left_out, by_value
        self.left_out: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, value: object) -> int | None:
        if not self._is_left_out(value):
            return None
        return self.left_out.setdefault(id(value), (len(self.left_out), value))[0]

    def reducer_override(self, value: object) -> Any:
        if self._by_value and _compat.is_wrapped_function_without_home(value):
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, payload: bytes, left_out: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(payload))
        self._left_out = left_out

    def persistent_load(self, number: int) -> Any:
        return self._left_out[number]


def dumps(value: object) -> bytes:
    """Do as `cloudpickle.dumps`, but also take a `wrap_py` Op that cannot be imported."""
    return dumps_apart(value, lambda _: False)[0]


def dumps_apart(value: object, is_left_out: Callable[[object], bool]) -> tuple[bytes, list[Any]]:
    """Do as `dumps`, but leave out some objects, and return those for `loads`."""

    def dump(by_value: bool) -> tuple[bytes, list[Any]]:
        pickler = _Pickler(file := io.BytesIO(), is_left_out, by_value)
        pickler.dump(value)
        return file.getvalue(), [x for _, x in pickler.left_out.values()]

    try:
        return dump(by_value=True)
    except Exception as error:
        # A script's function may use something that cannot be pickled, such as a lock. Processes
        # that the script starts can still find the function by its name.
        try:
            return dump(by_value=False)
        except Exception:
            raise pickle.PicklingError(
                f"The model cannot be sent to another process: {error}. Create that object inside "
                "the function that uses it, or move the function to a module that can be imported."
            ) from error


def loads(payload: bytes, left_out: Sequence[Any]) -> Any:
    return _Unpickler(payload, left_out).load()
