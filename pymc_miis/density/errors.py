"""Bring an exception from a user's code back to the user, from whatever process raised it.

Pickle rebuilds an exception by calling its class with its `args`. That fails, or garbles the
message, for most constructors that users write, and one attribute that cannot be pickled loses the
whole. So an exception travels in parts, and is put together without its constructor.
"""

import contextlib
import pickle
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.reduction import ForkingPickler
from typing import NamedTuple, NoReturn, cast

from pymc_miis import _compat
from pymc_miis.density import pickling

Reduced = tuple[Callable[..., BaseException], tuple[object, ...]]


class ParticleError(Exception):
    """The user's code raised `error` for the particle numbered `particle`."""

    def __init__(self, error: BaseException, particle: int) -> None:
        super().__init__(error, particle)
        self.error, self.particle = error, particle

    def __reduce__(self) -> Reduced:
        return _rebuild_particle_error, (_take_apart(self.error), self.particle)


class WorkerTraceback(Exception):
    """The text of a traceback in another process."""


def raise_at(error: BaseException, where: str) -> NoReturn:
    """Raise `error` with `where` in its message or, if it makes its own message, in a note."""
    given = error.args
    if not given or (len(given) == 1 and isinstance(given[0], str)):
        object.__setattr__(error, "args", ("\n".join([*given, where]),))
    if where not in _message(error):
        object.__setattr__(error, "args", given)
        _add_note(error, where)
    if _compat.is_chain_process():
        # PyMC sends the exception through a pipe, and then ends this process.
        ForkingPickler.register(type(error), lambda sent: (_rebuild, (_take_apart(sent),)))
    raise error from error.__cause__


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}({_message(error)!r})"


def _message(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return BaseException.__str__(error)


def _add_note(error: BaseException, note: str) -> None:
    vars(error).setdefault("__notes__", []).append(note)  # `add_note` fails on a frozen class


class _Part(NamedTuple):
    """A value if it survives the journey, and otherwise its description."""

    pickled: bytes
    description: str

    @classmethod
    def of(cls, value: object) -> "_Part":
        pickled, description = b"", object.__repr__(value)
        with contextlib.suppress(Exception):
            description = repr(value)
        with contextlib.suppress(Exception):
            pickled = pickling.dumps(value)
        return cls(pickled, description)

    def load(self) -> object:
        try:
            return pickle.loads(self.pickled)
        except Exception:
            return self.description


class _Class(NamedTuple):
    name: str
    address: int
    definition: _Part

    def find(self) -> object:
        """Prefer the class that this process has to a copy, which `except` would not match."""
        namesakes = {id(kind): kind for kind in _family(BaseException) if _name(kind) == self.name}
        if self.address in namesakes:  # a fork keeps addresses
            return namesakes[self.address]
        return namesakes.popitem()[1] if len(namesakes) == 1 else self.definition.load()


class _Parts(NamedTuple):
    classes: list[_Class]  # its own, and then those that it inherits from
    arguments: list[_Part]
    attributes: dict[str, _Part]
    message: str
    traceback: str


def _family(kind: type) -> Iterator[type]:
    yield kind
    children: list[type] = type.__subclasses__(kind)
    for child in children:
        yield from _family(child)


def _name(kind: type) -> str:
    # A spawned process imports the script under another name.
    return f"{kind.__module__.replace('__mp_main__', '__main__')}.{kind.__name__}"


def _built_in_base(kind: type[BaseException]) -> type[BaseException]:
    return next(x for x in kind.__mro__ if x.__module__ == "builtins" and issubclass(x, Exception))


def _take_apart(error: BaseException) -> _Parts:
    classes = [kind for kind in type(error).__mro__ if issubclass(kind, Exception)]
    # A built-in class may hold more than `args`, such as the file name of an OSError.
    _, arguments, *state = cast(tuple, _built_in_base(type(error)).__reduce__(error))
    attributes = dict(state[0] or {}) if state else {}
    if isinstance(own := object.__getstate__(error), tuple):
        attributes |= own[1]  # the slots
    return _Parts(
        [_Class(_name(kind), id(kind), _Part.of(kind)) for kind in classes],
        [_Part.of(value) for value in arguments],
        {name: _Part.of(value) for name, value in attributes.items()},
        _message(error),
        "".join(traceback.format_exception(error)),
    )


def _rebuild(parts: _Parts) -> BaseException:
    """Return an exception of the original class, or else of the nearest one that can be made."""
    arguments = [part.load() for part in parts.arguments]
    error: BaseException = Exception(parts.message)
    for described in parts.classes:
        kind = described.find()
        if isinstance(kind, type) and issubclass(kind, Exception):
            with contextlib.suppress(Exception):
                error = _instance(kind, arguments, parts.attributes)
                break
    if _message(error) != parts.message:
        object.__setattr__(error, "args", (parts.message,))
    if _name(type(error)) != parts.classes[0].name or _message(error) != parts.message:
        _add_note(error, f"It was raised as {parts.classes[0].name}: {parts.message}")
    object.__setattr__(error, "__cause__", WorkerTraceback(f"\n{parts.traceback}"))
    return error


def _instance(
    kind: type[Exception], arguments: list[object], attributes: dict[str, _Part]
) -> BaseException:
    base = _built_in_base(kind)
    error = base.__new__(kind, *arguments)
    base.__init__(error, *arguments)
    for name, part in attributes.items():
        object.__setattr__(error, name, part.load())
    str(error)  # a class whose message needs a lost attribute is of no use
    return error


def _rebuild_particle_error(parts: _Parts, particle: int) -> ParticleError:
    return ParticleError(_rebuild(parts), particle)
