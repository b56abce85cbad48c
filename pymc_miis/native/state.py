"""Everything that changes in a tree of `Stateful` objects, as one flat record."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_miis.native.structs import Stateful

Record = dict[str, Any]


class Copied(Stateful):
    """Holds an object, such as a user's proposal, whose state is a deep copy of it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _fields(owner: object, path: str, seen: set[int]) -> Iterator[tuple[str, object, str]]:
    """Yield (path, owner, attribute) for each array, number, generator and copied object."""
    if isinstance(owner, list | dict):
        for key, item in owner.items() if isinstance(owner, dict) else enumerate(owner):
            yield from _fields(item, f"{path}[{key}]", seen)
    if not isinstance(owner, Stateful) or id(owner) in seen:
        return
    seen.add(id(owner))
    for name in sorted({*vars(owner), *owner.in_slots} - {*owner.unsaved}):
        value, kinds = getattr(owner, name), (np.ndarray, np.generic, np.random.Generator)
        if isinstance(value, (*kinds, int, float)) or isinstance(owner, Copied):
            yield f"{path}.{name}", owner, name
        else:
            yield from _fields(value, f"{path}.{name}", seen)


def save(root: Stateful) -> Record:
    return {path: copy.deepcopy(getattr(x, name)) for path, x, name in _fields(root, "", set())}


def restore(root: Stateful, record: Record) -> None:
    """Write a record back, in place wherever others may share the memory."""
    for path, owner, name in list(_fields(root, "", set())):
        held, saved = getattr(owner, name), record[path]
        if isinstance(held, np.random.Generator):
            held.bit_generator.state = saved.bit_generator.state
        elif isinstance(held, np.ndarray) and held.shape == np.shape(saved):
            held[...] = saved
        else:
            setattr(owner, name, copy.deepcopy(saved))
