"""How much memory this process may use: a container or a job often gets less than the host has."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
# By the type of a control group's file system: version 1, and version 2.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_MEBIBYTE = 2**20


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _number(text: str) -> int:
    """Return 0, which stands for no limit, for anything but a whole number."""
    return int(text) if text.strip().isdecimal() else 0


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _own_groups() -> dict[str, PurePosixPath]:
    groups = {}
    for controllers, path in re.findall(r"^\d+:(.*?):(.+)$", _read(_PROCESS / "cgroup"), re.M):
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _of_control_groups() -> Iterator[int]:
    """Yield the limits of this process's groups, and of all their ancestors that it can see."""
    groups = _own_groups()
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) ", _read(_PROCESS / "mountinfo"), re.M
    )
    for root, mount_point, kind in mounts:
        if kind not in groups:
            continue
        # A container may see its own group as the mount, while its path is still the host's.
        group, root = groups[kind], _unescaped(root)
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for level in (below, *below.parents):
            folder = Path(_unescaped(mount_point), level)
            yield _number(_read(folder / _LIMIT_FILES[kind]))
            # Version 1 also tells the least limit of the ancestors that are out of sight.
            inherited = re.search(r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"))
            yield int(inherited[1]) if inherited else 0


def _of_resource_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield resource.getrlimit(kind)[0]


def _of_slurm() -> Iterator[int]:
    """Yield what the job asked for, which Slurm may enforce without a control group."""
    per_node, per_cpu, n_cpus = (
        _number(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    yield (per_node or per_cpu * n_cpus) * _MEBIBYTE


def memory_limit() -> int:
    """Return the bytes of memory that this process may use.

    Returns
    -------
    int
        The least of the host's memory, the limits of the process's control groups, its limits on
        address space and data, and the memory of its Slurm job.
    """
    limits = [*_of_control_groups(), *_of_resource_limits(), *_of_slurm()]
    return min([psutil.virtual_memory().total, *(limit for limit in limits if limit > 0)])
