"""Show the waits of a step that is being made, and those of a call of `pm.sample`."""

import atexit
import contextlib
import logging
from collections.abc import Callable, Iterator

from pymc_miis import _compat, activity

# The reporter of the latest call, and the test of whether that call has ended.
_latest: tuple[activity.Reporter, Callable[[], bool]] | None = None


def _is_quiet(call: _compat.SamplingCall | None) -> bool:
    is_muted = max(logging.getLogger("pymc").level, logging.root.manager.disable + 1) > logging.INFO
    return is_muted or (call is not None and call.is_quiet)


def show_call(is_quiet: bool) -> str | None:
    """Report on the call of `pm.sample` that is running, if any. Return the file for its chains."""
    global _latest
    if (call := _compat.sampling_call()) is None or is_quiet or _is_quiet(call):
        return None
    if _latest is None or _latest[1]():
        _stop()
        is_over = _compat.end_of_sampling_call()
        _latest = activity.Reporter(is_over), is_over
        atexit.register(_stop)
        activity.set_background(
            "waiting for PyMC to compile its own functions and start the chains"
        )
    return _latest[0].board


def _stop() -> None:
    global _latest
    atexit.unregister(_stop)
    if _latest is not None:
        _latest[0].stop()
    _latest = None


@contextlib.contextmanager
def shown(is_quiet: bool) -> Iterator[None]:
    """Report on what is done meanwhile, as part of a call of `pm.sample` if one is running."""
    if _compat.sampling_call() is not None or is_quiet or _is_quiet(None):
        show_call(is_quiet)
        yield
        return
    _stop()
    with contextlib.ExitStack() as stack:
        stack.callback(activity.Reporter().stop)
        yield
