"""Pickle models, with whatever a notebook or a function defined for them, for other processes."""

import io
import pickle
from typing import Any

import cloudpickle

from pymc_miis import _compat


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if _compat.is_wrapped_function_without_home(value):
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


def dumps(value: object) -> bytes:
    """Do as `cloudpickle.dumps`, but also take a `wrap_py` Op that cannot be imported."""
    try:
        _Pickler(file := io.BytesIO()).dump(value)
    except Exception as error:
        # A script's function may use something that cannot be pickled, such as a lock. Processes
        # that the script starts can still find the function by its name.
        try:
            return cloudpickle.dumps(value)
        except Exception:
            raise pickle.PicklingError(
                f"The model cannot be sent to another process: {error}. Create that object inside "
                "the function that uses it, or move the function to a module that can be imported."
            ) from error
    return file.getvalue()
