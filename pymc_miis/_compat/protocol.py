"""What a step needs of `pm.sample` beyond its public hooks."""

import inspect
import multiprocessing
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state


@dataclass(frozen=True)
class SamplingCall:
    """The settings of a call of `pm.sample`.

    Attributes
    ----------
    copies_stats
        Whether it is certain that only PyMC's own trace, which copies them at once, gets the stats.
    """

    draws: int
    tune: int
    chains: int
    cores: int
    threads_per_chain: int | None
    start_method: str | None
    custom_trace: bool
    copies_stats: bool
    model: Any = field(default=None, compare=False)

    @property
    def parallel(self) -> bool:
        return self.cores > 1 and self.chains > 1


def is_chain_process() -> bool:
    """Say whether this may be one of PyMC's chain processes, which nothing public tells apart."""
    return multiprocessing.parent_process() is not None


def _locals_of_pymc() -> list[dict[str, Any]]:
    """Return the local variables of PyMC's functions that are calling us, the nearest first."""
    frame, found = inspect.currentframe(), []
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "pymc":
            found.append(frame.f_locals)
        frame = frame.f_back
    return found


def is_called_by_pymc() -> bool:
    return bool(_locals_of_pymc())


def sampling_call() -> SamplingCall | None:
    """Find the settings that no hook tells a step in time, such as the number of chains.

    This relies on the names of `pm.sample`'s arguments, and on no function's name or place. They
    are only hints: a step must be right, and warn, without them.
    """
    scopes = _locals_of_pymc()
    # Inner functions have a `draws` too, which counts the warm-up, but have no `cores` beside it.
    counts = ("draws", "chains", "cores")
    main = next((x for x in scopes if all(_is_count(x.get(name)) for name in counts)), None)
    if main is None:
        return None

    def setting(name: str) -> Any:
        return next((x[name] for x in (main, *scopes) if x.get(name) is not None), None)

    tune, context, model = setting("tune"), setting("mp_ctx"), setting("model")
    custom_trace = next((x["trace"] for x in (main, *scopes) if "trace" in x), None) is not None
    is_known = "trace" in main and "callback" in main
    return SamplingCall(
        main["draws"],
        tune if _is_count(tune) else 0,
        main["chains"],
        main["cores"],
        setting("num_blas_cores_per_worker"),
        context if isinstance(context, str | None) else context.get_start_method(),
        custom_trace,
        is_known and not custom_trace and main["callback"] is None,
        model if hasattr(model, "value_vars") else None,
    )


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer)


def other_step_classes() -> list[type]:
    """List the step classes of other packages and of the user, registered with PyMC or not."""
    # PyMC 5 reads the list at its root, which a plugin may have replaced.
    found = [*pm.step_methods.STEP_METHODS, *vars(pm).get("STEP_METHODS", ())]
    waiting = [BlockedStep]
    while waiting:
        children = waiting.pop().__subclasses__()
        found += children
        waiting += children
    own = ("pymc", "pymc_miis")
    return [x for x in dict.fromkeys(found) if x.__module__.partition(".")[0] not in own]


class LiveTypes(dict[str, Any]):
    """The stats' types, brought up to date whenever PyMC reads them.

    A `CompoundStep` asks its steps for them once, when it is built, and keeps the very object.
    Reading it in `pm.sample` is then the only notice that a run is about to start.
    """

    def __init__(self, current: Callable[[], dict[str, Any]]) -> None:
        super().__init__(current())
        self._current = current

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(super().items()),)

    def items(self) -> Any:
        if (types := self._current()) != self:
            self.clear()
            self.update(types)
        return super().items()


@dataclass_state
class StepState(StepMethodState):
    """PyMC's record of a step's variables and generator, with the chain's own record."""

    tune: bool
    n_sweeps: int
    chain: dict[str, Any] | None


_reported: set[tuple[str, str]] = set()


class _WarningOnce(SamplerWarning):
    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (*self.extra, self.message)


def _received(
    token: str, notes: dict[str, str], form: str, process: int, message: str
) -> SamplerWarning | None:
    if process == os.getpid():
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")
    return warning_once(token, notes, form)


def warning_once(token: str, notes: Mapping[str, str], form: str = "{}") -> SamplerWarning | None:
    """Return a stat that PyMC logs, with the notes whose keys are new to the run called `token`.

    PyMC has no hook at the end of a run, and only its main process hears from every chain. So the
    repeats are dropped there too, as they are unpickled.
    """
    new = {key: note for key, note in notes.items() if (token, key) not in _reported}
    if not new:
        return None
    _reported.update((token, key) for key in new)
    message, extra = form.format(" ".join(new.values())), (token, new, form, os.getpid())
    return _WarningOnce(WarningType.CONVERGENCE, message, "warn", extra=extra)
