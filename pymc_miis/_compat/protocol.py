"""What a step needs of `pm.sample` beyond its public hooks."""

import inspect
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import FrameType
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
    is_quiet: bool = False
    model: Any = field(default=None, compare=False)

    @property
    def parallel(self) -> bool:
        return self.cores > 1 and self.chains > 1


def is_chain_process() -> bool:
    """Say whether this may be one of PyMC's chain processes, which nothing public tells apart."""
    return multiprocessing.parent_process() is not None


def _frames_of_pymc(frame: FrameType | None) -> list[FrameType]:
    """Return the frames of PyMC's functions that are calling `frame`, the nearest first."""
    found = []
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "pymc":
            found.append(frame)
        frame = frame.f_back
    return found


def is_called_by_pymc() -> bool:
    return bool(_frames_of_pymc(inspect.currentframe()))


def sampling_call() -> SamplingCall | None:
    """Find the settings that no hook tells a step in time, such as the number of chains.

    This relies on the names of `pm.sample`'s arguments, and on no function's name or place. They
    are only hints: a step must be right, and warn, without them.
    """
    scopes = [frame.f_locals for frame in _frames_of_pymc(inspect.currentframe())]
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
        bool(main.get("quiet")) or not main.get("progressbar", True),
        model if hasattr(model, "value_vars") else None,
    )


def end_of_sampling_call() -> Callable[[], bool]:
    """Return a test, for any thread, of whether the PyMC function that is calling us has ended."""
    outermost, thread = [_frames_of_pymc(inspect.currentframe())[-1]], threading.get_ident()

    def is_over() -> bool:
        if set(outermost).isdisjoint(_frames_of_pymc(sys._current_frames().get(thread))):
            outermost.clear()  # the frame holds all the draws
        return not outermost

    return is_over


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer)


def step_registries() -> list[list[type]]:
    """Return the lists from which `pm.sample` may choose steps. A plugin may have replaced one."""
    modules = pm, pm.step_methods, pm.sampling.mcmc
    found = [vars(module).get("STEP_METHODS") for module in modules]
    return list({id(x): x for x in found if isinstance(x, list)}.values())


def other_step_classes() -> list[type]:
    """List the step classes of other packages and of the user, registered with PyMC or not."""
    found = [step for registry in step_registries() for step in registry]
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
