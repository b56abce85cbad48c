"""Sum up the source that goes into a module's compiled code.

numba takes in other modules' functions and constants, and would not notice a change to them.
"""

import functools
import inspect
import sys
import zlib
from pathlib import Path

_FOLDER = __name__.rpartition(".")[0] + "."
_MARKERS = _FOLDER + "calls"  # which all compiled code imports, wherever it lives
_PACKAGE = __name__.partition(".")[0] + "."


def _imports(name: str) -> set[str]:
    """Return the package's modules that a module holds, or holds a function or a class of."""
    values = vars(sys.modules[name]).values()
    homes = (x.__name__ if inspect.ismodule(x) else getattr(x, "__module__", "") for x in values)
    return {home for home in homes if str(home).startswith(_PACKAGE)}


def _reached(name: str, found: set[str]) -> set[str]:
    found.add(name)
    for other in _imports(name):
        if other not in found:
            _reached(other, found)
    return found


def sources(name: str) -> list[str]:
    """Return the modules whose compiled code or constants a module may take in."""
    compiling = {name}
    for other in _reached(name, set()):
        if other.startswith(_FOLDER) or _MARKERS in _imports(other):
            compiling.add(other)
    # Compiled code reads constants as attributes of the modules that it imports whole.
    values = [x for other in compiling for x in vars(sys.modules[other]).values()]
    whole = {x.__name__ for x in values if inspect.ismodule(x)}
    return sorted(compiling | {x for x in whole if x.startswith(_PACKAGE)})


@functools.cache
def _text(name: str) -> bytes:
    return Path(sys.modules[name].__file__ or "").read_bytes()


def _numbers(name: str) -> bytes:
    """Return a module's numbers, among them those that it imported from any other by name."""
    found = vars(sys.modules[name]).items()
    numbers = [(key, x) for key, x in found if isinstance(x, int | float) and key[:2] != "__"]
    return repr(numbers).encode()


@functools.cache
def digest(name: str) -> str:
    """Return eight hex digits that change with a module's `sources`."""
    content = b"".join(_text(x) + _numbers(x) for x in sources(name))
    return f"{zlib.crc32(content):08x}"
