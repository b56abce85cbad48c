"""Structs and calls: what the compiled sweep is made of."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import pymc_miis
from pymc_miis.native.calls import Call, from_python, routine, run, series
from pymc_miis.native.structs import Floats2, Ints, Struct


class Counter(Struct):
    table: Floats2
    count: int
    then: Call

    @routine
    def add(self):
        self.count += 1
        self.table[-1, 1] += self.table.shape[1]
        return run(self.then)


class Waiter(Struct):
    flags: Ints
    nothing: Call

    @routine
    def wait(self):
        self.flags[0] = 1
        while not self.flags[1]:
            run(self.nothing)
        return 0


def test_both_sides_see_the_same_fields():
    counter, seen = Counter(), []
    counter.then = from_python(lambda: seen.append(counter.count))
    for width in (2, 5):
        counter.table = table = np.zeros((3, width))
        series([counter.add, counter.add])()
        assert table[2, 1] == table.sum() == 2 * width
    assert seen == [1, 2, 3, 4]


def test_a_call_releases_the_lock():
    waiter = Waiter()
    waiter.flags, waiter.nothing = np.zeros(2, int), series([])
    thread = threading.Thread(target=waiter.wait)
    thread.start()
    while not waiter.flags[0]:
        pass
    assert thread.is_alive()
    waiter.flags[1] = 1
    thread.join()


def test_ctrl_c_in_a_callback_stops_the_series():
    later = []
    stop = from_python(lambda: signal.raise_signal(signal.SIGINT))
    # A process in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        series([stop, from_python(lambda: later.append(1))])()
    signal.signal(signal.SIGINT, before)
    assert not later


def test_a_read_only_install_samples(tmp_path):
    """Root ignores permissions, so plain files stand where the caches' folders would go."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pymc_miis.__file__).parent, tmp_path / "pymc_miis", ignore=ignore)
    for blocked in [x.parent / "__pycache__" for x in tmp_path.rglob("__init__.py")]:
        blocked.touch()
    (tmp_path / ".cache").mkdir()  # older ArviZ cannot be imported without it
    (tmp_path / ".cache" / "numba").touch()
    flags = f"base_compiledir={tmp_path / 'scratch'},mode=FAST_COMPILE,cxx="
    variables = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "PYTENSOR_FLAGS": flags}
    code = """
import os, pymc as pm, pymc_miis as miis
assert miis.__file__.startswith(os.getcwd())
with pm.Model():
    pm.Bernoulli("x", 0.25)
    idata = pm.sample(50, tune=0, chains=1, step=miis.MIISGibbs(), progressbar=False)
assert abs(miis.estimate(idata)["x"][0] - 0.25) < 1e-7  # PyMC 5 takes this logarithm in float32
"""
    subprocess.run([sys.executable, "-B", "-c", code], env=variables, cwd=tmp_path, check=True)
