"""Delete the compiled functions on disk that are no longer used.

A process keeps what it has loaded in memory, so a deletion can cost another only a compilation.
"""

import contextlib
import functools
import re
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

_LONGEST_IDLE = 30 * 24 * 3600  # seconds
# Of one function. Two releases may share a folder, as containers with one path do.
_MOST_DIGESTS, _MOST_ENTRIES = 2, 16
_LONGEST_WRITE = 3600  # seconds, after which a draft is one that a killed process left

_FILE = re.compile(r"(.+)-miis-([0-9a-f]{8})-([0-9a-f]{12})\.nb[ic](\.[0-9a-f]{8})?")
_FILE_OF_RELEASE_0_2 = re.compile(r".+_[0-9a-f]{8}-\d+\.py\d+\w*(\.\d+)?\.nb[ic](\.tmp\.\w+)?")
_FOLDER_OF_INSTALL = re.compile(r".+_[0-9a-f]{40}")


def entry_name(function: str, digest: str, variant: str) -> str:
    return f"{function}-miis-{digest}-{variant}"


@dataclass
class _Entry:
    last_used: float = 0.0
    files: list[Path] = field(default_factory=list)


def _delete(files: Iterable[Path]) -> None:
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()


def _prune_folder(folder: Path) -> None:
    now = time.time()
    functions: dict[str, dict[tuple[str, str], _Entry]] = defaultdict(lambda: defaultdict(_Entry))
    for file in folder.iterdir():
        if (match := _FILE.fullmatch(file.name)) is None:
            continue
        function, digest, variant, is_draft = match.groups()
        try:
            modified = file.stat().st_mtime
        except OSError:  # another process has just moved it
            continue
        if not is_draft:
            entry = functions[function][digest, variant]
            entry.last_used = max(entry.last_used, modified)
            entry.files.append(file)
        elif now - modified > _LONGEST_WRITE:
            _delete([file])
    for entries in functions.values():
        newest_first = sorted(entries.items(), key=lambda item: -item[1].last_used)
        digests = list(dict.fromkeys(digest for (digest, _), _ in newest_first))
        for rank, ((digest, _), entry) in enumerate(newest_first):
            is_surplus = rank >= _MOST_ENTRIES or digest not in digests[:_MOST_DIGESTS]
            if is_surplus or now - entry.last_used > _LONGEST_IDLE:
                _delete(entry.files)


@functools.cache
def _prune_installs(root: Path) -> None:
    """Prune for every install that shares a cache, since one that was removed cannot."""
    for folder in root.iterdir():
        with contextlib.suppress(OSError):
            if _FOLDER_OF_INSTALL.fullmatch(folder.name) and any(folder.glob("*-miis-*")):
                _prune_folder(folder)
                folder.rmdir()  # which fails unless it is empty


def prune(folder: Path) -> None:
    """Delete our stale files in one of numba's folders, and those in the folders beside it."""
    _delete(x for x in folder.iterdir() if _FILE_OF_RELEASE_0_2.fullmatch(x.name))
    _prune_folder(folder)
    if _FOLDER_OF_INSTALL.fullmatch(folder.name):
        _prune_installs(folder.parent)
