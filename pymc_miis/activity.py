"""Say what a long wait is for.

Slow work is marked by `doing`. Each process appends its marks to one file, and a thread of the
user's own process reads it. Only that thread prints, so the lines reach a notebook's cell, come
once for all chains, and do not tear PyMC's progress bar.
"""

import contextlib
import functools
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator

_PATIENCE, _FIRST_REMINDER, _POLL = 1.5, 10.0, 0.2  # seconds
_BACKGROUND = "background"

_marks: list[str] = []  # what this process is doing, the innermost last
_board: str | None = None
_printing = threading.Lock()
_last_wait = (0.0, 0.0)  # when its silence began, and when it ended


def post_to(board: str | None) -> None:
    """Send this process's marks to a reporter's file, or to none."""
    global _board
    _board = board


def _post(key: object, text: str) -> None:
    if _board is not None:
        # The file is gone once its reporter has ended.
        with contextlib.suppress(OSError):
            file = os.open(_board, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(file, f"{key} {text}\n".encode())
            finally:
                os.close(file)


@contextlib.contextmanager
def doing(text: str) -> Iterator[None]:
    """Mark work that may be slow, in words that can follow "still"."""
    depth = len(_marks)
    _marks.append(text)
    _post(os.getpid(), text)
    try:
        yield
    finally:
        del _marks[depth:]
        _post(os.getpid(), "".join(_marks[-1:]))


def set_background(text: str) -> None:
    """Name the work that goes on while no process has marked any, or "" for none."""
    _post(_BACKGROUND, text)


class Narration:
    """Decide what to say and when, from the marks and the time."""

    def __init__(self, now: float) -> None:
        self.silent_since = self._busy_since = now
        self._current: dict[str, str] = {}
        self._said, self._reminder = set[str](), _FIRST_REMINDER

    def _texts(self) -> list[str]:
        keys = sorted(self._current, key=lambda key: key == _BACKGROUND)
        texts = [self._current[key] for key in keys if self._current[key]]
        return texts[:-1] if len(texts) > 1 and self._current.get(_BACKGROUND) else texts

    def hear(self, line: str, now: float) -> None:
        if self._current and not self._texts():
            # Until now, the progress bar was moving.
            self.silent_since = self._busy_since = now
        key, _, text = line.rstrip("\r\n").partition(" ")
        self._current[key] = text

    def line(self, now: float) -> str | None:
        texts, silence = self._texts(), now - self.silent_since
        is_known = not self._said.isdisjoint(texts)
        if not texts or silence < (self._reminder if is_known else _PATIENCE):
            return None
        self.silent_since = now
        self._said.add(texts[0])
        if is_known:
            self._reminder *= 2
            return f"MIIS: still {texts[0]} ({now - self._busy_since:.0f} s)..."
        self._reminder = _FIRST_REMINDER
        return f"MIIS: {texts[0]}..."


@functools.cache
def _guard_forks() -> None:
    """A child must not inherit the lock of a stream that the thread is writing to."""
    if hasattr(os, "register_at_fork"):
        release = _printing.release
        os.register_at_fork(
            before=_printing.acquire, after_in_parent=release, after_in_child=release
        )


class Reporter:
    """Prints the marks that last, until it is stopped or `is_over` says so.

    Attributes
    ----------
    board
        The file for `post_to`, or None if no file can be written.
    """

    def __init__(self, is_over: Callable[[], bool] = lambda: False) -> None:
        self._stopped, self.board = threading.Event(), None
        self._thread = threading.Thread(target=self._follow, args=(is_over,), daemon=True)
        began, ended = _last_wait
        # One wait that follows another is a single wait to the user.
        now = time.monotonic()
        self._narration = Narration(began if now - ended < _POLL else now)
        with contextlib.suppress(OSError):
            file, self.board = tempfile.mkstemp(prefix="pymc_miis_")
            self._file = os.fdopen(file, encoding="utf-8")
            _guard_forks()
            self._thread.start()
        post_to(self.board)

    def _follow(self, is_over: Callable[[], bool]) -> None:
        # A stream that is closed must not cost the user a run.
        with contextlib.suppress(OSError, ValueError), self._file:
            while not (self._stopped.wait(_POLL) or is_over()):
                with _printing:
                    for line in self._file.readlines():
                        self._narration.hear(line, time.monotonic())
                    if text := self._narration.line(time.monotonic()):
                        print(text, file=sys.stderr, flush=True)
        with contextlib.suppress(OSError):
            os.unlink(self.board or "")

    def stop(self) -> None:
        global _last_wait
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()
            _last_wait = self._narration.silent_since, time.monotonic()
        post_to(None)
