"""The limits of a container or a job, and the processor that numba is told of."""

import os
import resource
import subprocess
import sys
import types
from pathlib import Path

import pytest

import pymc_miis
from pymc_miis.native import memory

GIB = 2**30
HOST = 64 * GIB
NO_LIMIT = 9223372036854771712  # as version 1 of control groups writes it
V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that lays out the files of a machine without any other limit."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: types.SimpleNamespace(total=HOST))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def lay_out(groups, kind, root, files):
        point = str(tmp_path / "a mount").replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(groups + "\n")
        (tmp_path / "mountinfo").write_text(
            "22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
            f"30 22 0:26 {root} {point} rw,nosuid shared:4 - {kind} {kind} rw\n"
        )
        for name, content in files.items():
            file = tmp_path / "a mount" / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{content}\n")

    return lay_out


GROUPS = {
    "a container": ("0::/", "cgroup2", "/", {V2: 2 * GIB}, 2),
    "no limit": ("0::/a", "cgroup2", "/", {f"a/{V2}": "max"}, 64),
    "more than the host has": ("0::/", "cgroup2", "/", {V2: 99 * GIB}, 64),
    "an ancestor": (
        "0::/job/step/task",
        "cgroup2",
        "/",
        {f"job/{V2}": 3 * GIB, f"job/step/{V2}": 5 * GIB, f"other/{V2}": GIB},
        3,
    ),
    "version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/job\n0::/",
        "cgroup",
        "/",
        {V1: NO_LIMIT, f"job/{V1}": 4 * GIB, f"other/{V1}": GIB},
        4,
    ),
    "the host's path": ("4:memory:/docker/1", "cgroup", "/docker/1", {V1: 6 * GIB}, 6),
    "a hidden ancestor": (
        "4:memory:/pod/1",
        "cgroup",
        "/pod/1",
        {V1: NO_LIMIT, "memory.stat": f"cache 0\nhierarchical_memory_limit {7 * GIB}"},
        7,
    ),
    "garbage": ("0::/\nnonsense", "cgroup2", "/", {V2: "1e3 bytes"}, 64),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_limit_of_a_control_group(machine, name):
    *layout, expected = GROUPS[name]
    machine(*layout)
    assert memory.memory_limit() == expected * GIB


@pytest.mark.parametrize("limited", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_resource_limit(machine, monkeypatch, limited):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (GIB if kind == limited else -1, -1))
    assert memory.memory_limit() == GIB


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"MEM_PER_NODE": "2048"}, 2),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "3"}, 3),
        ({"MEM_PER_NODE": "0"}, 64),
        ({"MEM_PER_CPU": "1024"}, 64),
    ],
)
def test_the_memory_of_a_job(machine, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.memory_limit() == expected * GIB


ON_ANOTHER_PROCESSOR = """
import sys
import llvmlite.binding as llvm
import numpy as np
from scipy import special

targets, create = [], llvm.Target.create_target_machine
def noted(target, **options):
    targets.append((options["cpu"], options["features"]))
    return create(target, **options)
llvm.Target.create_target_machine = noted

from tests.native.test_vector_math import evaluate

x = np.linspace(0.01, 30, 1001)
exact = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "floor": np.floor}
exact |= {"sigmoid": special.expit, "scipy.special.gammaln": special.gammaln}
for name, function in exact.items():
    np.testing.assert_allclose(evaluate(name, x), function(x), rtol=1e-13, atol=1e-14)
assert len(targets) > 5 and set(targets) == {("generic", sys.argv[1])}, targets
"""


@pytest.mark.parametrize("features", [None, "+sse2" if os.uname().machine == "x86_64" else "+neon"])
def test_the_fused_loops_are_for_numba_s_processor(features):
    variables = {name: x for name, x in os.environ.items() if name != "NUMBA_CPU_FEATURES"}
    variables["NUMBA_CPU_NAME"] = "generic"
    if features is not None:
        variables["NUMBA_CPU_FEATURES"] = features
    command = [sys.executable, "-c", ON_ANOTHER_PROCESSOR, features or ""]
    subprocess.run(command, env=variables, cwd=Path(pymc_miis.__file__).parents[1], check=True)
