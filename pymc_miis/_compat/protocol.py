"""What a step needs of `pm.sample` beyond its public hooks."""

import inspect
import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state


@dataclass(frozen=True)
class SamplingCall:
    """The settings of a call of `pm.sample`."""

    draws: int
    tune: int
    chains: int
    cores: int
    threads_per_chain: int | None
    start_method: str | None
    custom_trace: bool
    has_callback: bool
    model: Any = field(default=None, compare=False)

    @property
    def parallel(self) -> bool:
        return self.cores > 1 and self.chains > 1


def is_chain_process() -> bool:
    return multiprocessing.current_process().name.startswith("worker_chain")


def sampling_call() -> SamplingCall | None:
    """Find the `pm.sample` that is calling us: PyMC tells a step none of this in time."""
    frame = inspect.currentframe()
    while frame is not None:
        module, name = frame.f_globals.get("__name__"), frame.f_code.co_name
        if (module, name) == ("pymc.sampling.mcmc", "sample"):
            found = frame.f_locals
            counts = [found.get(key) for key in ("draws", "chains", "cores")]
            if not all(isinstance(count, int | np.integer) for count in counts):
                return None
            context = found.get("mp_ctx")
            return SamplingCall(
                found["draws"],
                found.get("tune") or 0,
                found["chains"],
                found["cores"],
                found.get("num_blas_cores_per_worker"),
                context.get_start_method() if hasattr(context, "get_start_method") else context,  # type: ignore[union-attr]
                found.get("trace") is not None,
                found.get("callback") is not None,
                found.get("model"),
            )
        frame = frame.f_back
    return None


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
        if sampling_call() is not None and (types := self._current()) != self:
            self.clear()
            self.update(types)
        return super().items()


@dataclass_state
class StepState(StepMethodState):
    """PyMC's record of a step's variables and generator, with the chain's own record."""

    tune: bool
    chain: dict[str, Any] | None


_reported: set[str] = set()


def _first_of(token: str, message: str) -> SamplerWarning | None:
    is_new = token not in _reported
    _reported.add(token)
    return SamplerWarning(WarningType.CONVERGENCE, message, "warn") if is_new else None


class _WarningOnce(SamplerWarning):
    def __reduce__(self) -> tuple[Any, ...]:
        return _first_of, (self.extra, self.message)


def warning_once(token: str, message: str) -> SamplerWarning:
    """Return a stat that PyMC logs, and only once for all the chain processes that share `token`.

    PyMC has no hook at the end of a run, and only its main process hears from every chain. So the
    repeats are dropped there, as they are unpickled.
    """
    kind = _WarningOnce if is_chain_process() else SamplerWarning
    return kind(WarningType.CONVERGENCE, message, "warn", extra=token)
