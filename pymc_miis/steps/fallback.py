"""Go on by a plainer path when one of our analyses or faster paths fails.

This is the one place that catches such failures. A step hands over what it is about to do, whether
building or sweeping, and on a failure does it again without some `Shortcut`s, until that works.
"""

import dis
import os
from collections.abc import Callable, Iterator
from itertools import takewhile
from types import TracebackType
from typing import NamedTuple, TypeVar

from numba.core.errors import NumbaError

from pymc_miis import _versions
from pymc_miis.density import errors, workers
from pymc_miis.density.verification import SplitWrongly
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.base.proposal import Kernel, Proposal
from pymc_miis.samplers.registry import STRATEGIES

Result = TypeVar("Result")
SWITCH = "PYMC_MIIS_FALLBACK"  # in the environment: "0" lets every failure through

_PLAIN = frozenset({Shortcut.LABELS, Shortcut.FIELDS, Shortcut.FUSED, Shortcut.ANALYSIS})
# What to give up, in the order of trying. Each goes alone first, so that little is lost.
_PATHS = (
    frozenset({Shortcut.STRATEGIES}),
    frozenset({Shortcut.LABELS}),
    frozenset({Shortcut.FIELDS}),
    frozenset({Shortcut.GRADIENT}),
    frozenset({Shortcut.SEARCHES}),
    frozenset({Shortcut.FUSED}),
    _PLAIN - {Shortcut.ANALYSIS},
    _PLAIN,
    _PLAIN | {Shortcut.GRADIENT},
    frozenset(Shortcut),
)
# A failure in these modules has its shortcut tried first. Another path might only put it off.
_HOMES = {
    "samplers.importance.mode_search": Shortcut.SEARCHES,
    "audit": Shortcut.SEARCHES,
    "sweep.scores": Shortcut.SEARCHES,
    "sweep.traps": Shortcut.SEARCHES,
    "density.fused": Shortcut.FUSED,
    "density.gradient": Shortcut.GRADIENT,
}


def _home_of(module: str) -> Iterator[Shortcut]:
    """Yield what to give up for a failure in a module: for a strategy, one in its folder."""
    for home, shortcut in _HOMES.items():
        if f"{module}.".startswith(f"pymc_miis.{home}."):
            yield shortcut
    for strategy in STRATEGIES:
        folder = type(strategy).__module__.rpartition(".")[0]
        if strategy.shortcut and module.startswith(f"{folder}."):
            yield strategy.shortcut


class Notice(NamedTuple):
    """What to tell the user, and a key that is the same for the same failure in any chain."""

    key: str
    text: str


class Fallback:
    """Remembers which path a step is on.

    Parameters
    ----------
    has_labels
        Whether the step samples any discrete variable.

    Attributes
    ----------
    without
        What has been given up.
    """

    def __init__(self, has_labels: bool) -> None:
        # This is read once, so that it holds in the chains' processes too.
        self._is_on = os.environ.get(SWITCH) != "0"
        self._has_labels = has_labels
        self._said: set[str] = set()
        self.without = frozenset[Shortcut]()

    def attempt(
        self, action: Callable[[], Result], again: Callable[[], Result]
    ) -> tuple[Result, Notice | None]:
        """Do `action` or, if that fails by our fault, `again` on each plainer path in turn."""
        try:
            return action(), None
        except Exception as error:
            if not _is_our_fault(error):
                raise
            first = error
        before = self.without
        for path in self._plainer_paths(first):
            self.without = path
            try:
                return again(), self._notice(first)
            except BaseException as error:
                self.without = before
                if not _is_our_fault(error):
                    raise
        if _is_moved_name(first):
            _versions.refuse(first)
        raise first

    def _plainer_paths(self, error: Exception) -> list[frozenset[Shortcut]]:
        if not self._is_on:
            return []
        if isinstance(error, SplitWrongly):  # on other paths, it would only go unchecked
            return [self.without | x for x in _PATHS if Shortcut.ANALYSIS in x]
        suspects = [{x} for entry in reversed(_entries(error)) for x in _home_of(_module(entry))]
        idle = self.without if self._has_labels else self.without | {Shortcut.LABELS}
        if not any(x.shortcut is Shortcut.STRATEGIES for x in STRATEGIES):
            idle |= {Shortcut.STRATEGIES}
        paths = (self.without | x for x in (*suspects, *_PATHS) if not x <= idle)
        return list(dict.fromkeys(paths))

    def _notice(self, error: Exception) -> Notice | None:
        last = _entries(error)[-1]
        key = f"{type(error).__name__} in {_module(last)}, line {last.tb_lineno}"
        if key in self._said:
            return None
        self._said.add(key)
        lost = ", ".join(x.value for x in Shortcut if x in self.without)
        reason = str(error).strip().partition("\n")[0][:200]
        return Notice(
            key,
            f"A part of pymc_miis failed on this model ({key}: {reason}), so the step goes on "
            f"without {lost}, and gives up more if that is not enough. It samples the same "
            "posterior, but may be slower or less precise. Please report the model, with the "
            f"traceback that {SWITCH}=0 in the environment gives. {_versions.describe()}",
        )


def _entries(error: BaseException) -> list[TracebackType]:
    entry, found = error.__traceback__, []
    while entry is not None:
        found.append(entry)
        entry = entry.tb_next
    return found


def _module(entry: TracebackType) -> str:
    return str(entry.tb_frame.f_globals.get("__name__"))


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "pymc_miis"


def _is_our_fault(error: BaseException) -> bool:
    """Tell an accident from a refusal, from the user's own error, and from a lack of memory."""
    # A warning is raised only if the user's filter asks for that.
    if not isinstance(error, Exception) or isinstance(error, MemoryError | Warning):
        return False
    if isinstance(error, NumbaError):  # PyMC itself may well evaluate the model without numba
        return True
    entries = _entries(error)
    return not (_is_meant(error, entries) or _is_from_users_object(entries))


def _is_meant(error: Exception, entries: list[TracebackType]) -> bool:
    """Say whether our own `raise` statement gave a refusal, or passed on an error of the model.

    Every ValueError that the package raises itself is a refusal. One from NumPy is an accident.
    """
    for entry in entries:
        instruction = dis.opname[entry.tb_frame.f_code.co_code[entry.tb_lasti]]
        if _is_ours(_module(entry)) and instruction == "RAISE_VARARGS":
            passes_on = entry.tb_next is not None or _module(entry) == errors.__name__
            return passes_on or isinstance(error, ValueError)
    return False


def _is_from_users_object(entries: list[TracebackType]) -> bool:
    """Say whether an executor, or the user's proposal or kernel, failed outside our densities."""
    if any(_module(entry) == workers.__name__ for entry in entries):
        return True
    for entry in reversed(entries):
        if _module(entry).startswith(("pymc_miis.density", "pymc_miis.graph")):
            return False
        code = entry.tb_frame.f_code
        owner = entry.tb_frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
        if isinstance(owner, Proposal | Kernel) and not _is_ours(type(owner).__module__):
            return True
    return False


def _is_moved_name(error: Exception) -> bool:
    """Say whether our code asked PyMC or PyTensor for a name that it does not have."""
    if isinstance(error, ImportError):
        home = error.name
    elif isinstance(error, AttributeError) and error.obj is not None:
        home = getattr(error.obj, "__module__", None) or getattr(error.obj, "__name__", None)
    else:
        return False
    is_library = str(home).partition(".")[0] in ("pymc", "pytensor")
    # The error itself may come from a module's `__getattr__`.
    askers = [*takewhile(lambda x: x.tb_frame.f_code.co_name != "__getattr__", _entries(error))]
    return is_library and _is_ours(_module(askers[-1]))
