"""No fault of the compile cache costs more than a compilation, and it does not grow for ever."""

import importlib.util
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest

import pymc_miis
from pymc_miis import kernel
from pymc_miis.native import batched, cache, pruning, sources
from pymc_miis.samplers.importance import tukey

SOURCE = """
def scaled(x):
    return {factor} * x
"""
DAY = 24 * 3600


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "scaling.py").write_text(SOURCE.format(factor=3))
    yield tmp_path
    sys.modules.pop("scaling", None)


def imported(folder):
    """Return the function as a new process would have it."""
    sources.digest.cache_clear()
    sources._text.cache_clear()
    specification = importlib.util.spec_from_file_location("scaling", folder / "scaling.py")
    sys.modules["scaling"] = module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    cache.note_source(module.scaled)
    return module.scaled


def by_njit(function):
    compiled = cache.cached_njit(function)
    return compiled(2), sum(compiled.stats.cache_hits.values())


def by_cfunc(function):
    compiled = cache.cached_cfunc(function, [numba.int64], numba.int64)
    return compiled.ctypes(2), compiled.cache_hits


both_kinds = pytest.mark.parametrize("use", [by_njit, by_cfunc])


def files(folder, pattern="*.nb?"):
    return sorted((folder / "cache").rglob(pattern))


def flipped(data):
    return data[: len(data) // 3] + bytes([data[len(data) // 3] ^ 4]) + data[len(data) // 3 + 1 :]


DAMAGES = [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: bytes(len(x)), flipped, None]


@both_kinds
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_entry_heals(folder, use, pattern):
    """The hits also pin numba's private API: if that moved, nothing would ever be loaded."""
    assert use(imported(folder)) == (6, 0)
    for damage in DAMAGES:
        (file,) = files(folder, pattern)
        file.unlink() if damage is None else file.write_bytes(damage(file.read_bytes()))
        assert [use(imported(folder)) for _ in range(2)] == [(6, 0), (6, 1)]


def test_one_signature_s_files_cannot_pass_for_another_s(folder):
    compiled = cache.cached_njit(imported(folder))
    assert (compiled(2), compiled(0.5)) == (6, 1.5)
    contents = [x.read_bytes() for x in files(folder)]
    for file, content in zip(files(folder), contents[2:] + contents[:2], strict=True):
        file.write_bytes(content)
    compiled = cache.cached_njit(imported(folder))
    assert (compiled(2), compiled(0.5)) == (6, 1.5) and not compiled.stats.cache_hits


@both_kinds
@pytest.mark.parametrize("room", [0, 200])
def test_a_full_disk(folder, use, room):
    function, before = imported(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        found = use(function)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert found == (6, 0) and not files(folder, "*.nb*")
    assert [use(imported(folder)) for _ in range(2)] == [(6, 0), (6, 1)]


@both_kinds
def test_files_that_can_be_neither_read_nor_replaced(folder, use):
    """Root ignores permissions, so folders stand where the files would go."""
    use(imported(folder))
    for file in files(folder):
        file.unlink()
        file.mkdir()
    assert use(imported(folder)) == (6, 0)


@both_kinds
def test_a_process_that_outlives_an_upgrade_does_not_spoil_the_new_release(folder, use):
    old = imported(folder)
    (folder / "scaling.py").write_text(SOURCE.format(factor=1000))
    assert use(old) == (6, 0)
    assert use(imported(folder)) == (2000, 0)


def test_two_releases_share_a_folder_and_older_ones_go(folder):
    for factor, hits in [(3, 0), (4, 0), (3, 1), (4, 1), (5, 0), (6, 0), (7, 0), (6, 1)]:
        (folder / "scaling.py").write_text(SOURCE.format(factor=factor))
        for file in files(folder):
            os.utime(file, (file.stat().st_mtime - 10,) * 2)
        assert by_cfunc(imported(folder)) == (2 * factor, hits)
    assert len(files(folder)) == 4


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_another_library_s_damaged_cache_heals(folder, pattern):
    def compiled():
        inner = numba.njit(cache=True)(imported(folder))
        return inner, numba.njit(lambda x: inner(x))

    assert compiled()[1](2) == 6
    files(folder, pattern)[0].write_bytes(b"")
    with pytest.raises(EOFError):
        compiled()[1](2)
    assert cache.despite_caches(compiled()[1])(2) == 6
    inner, outer = compiled()
    assert outer(2) == 6 and inner.stats.cache_hits


def test_other_errors_are_not_tried_again():
    calls = []
    with pytest.raises(ZeroDivisionError):
        cache.despite_caches(lambda: calls.append(1) or 1 / 0)()
    assert calls == [1]


def planted(folder, name, age):
    folder.mkdir(exist_ok=True)
    (file := folder / name).touch()
    os.utime(file, (time.time() - age,) * 2)
    return file


def test_what_is_stale_goes_and_nothing_else(tmp_path):
    own, removed, other = (tmp_path / f"native_{digit * 40}" for digit in "123")
    names = [pruning.entry_name("calls.f", "0" * 8, f"{n:012x}") for n in range(20)]
    fresh = [planted(own, f"{name}.nbc", n) for n, name in enumerate(names)]
    kept = [
        *fresh[:16],
        planted(own, f"{names[0]}.nbc.0123abcd", 5),
        planted(own, "calls.cpython-312.pyc", 99 * DAY),
        planted(other, f"{names[0]}.nbi", 29 * DAY),
        planted(other, "theirs.f_0123abcd-7.py312.nbi", 99 * DAY),
    ]
    planted(own, f"{names[1]}.nbc.0123abcd", DAY)
    planted(own, "calls._enter_0123abcd-107.py311.1.nbc", 5)
    planted(removed, f"{names[0]}.nbi", 31 * DAY)
    pruning.prune(own)
    assert set(tmp_path.glob("*/*")) == set(kept) and not removed.exists()


def test_the_digest_covers_compiled_code_and_constants_wherever_they_live():
    from pymc_miis.samplers.importance import independence as fitted

    used = sources.sources(fitted.__name__)
    assert {x.__name__ for x in (fitted, kernel, tukey, batched)} <= set(used)
    assert not any("graph" in name for name in used)


RACER = """
import os, sys
from pathlib import Path
from pymc_miis.native import calls

def race(number):
    for file in Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nb?") if number % 2 else ():
        file.write_bytes(b"")
    seen = []
    calls.series([calls.from_python(lambda: seen.append(number))] * 2)()
    return seen == [number] * 2

for _ in range(2):
    children = []
    for number in range(3):
        if not (child := os.fork()):
            os._exit(0 if race(number) else 1)
        children.append(child)
    assert not any([os.waitpid(child, 0)[1] for child in children])
"""


def test_processes_that_write_and_damage_one_cache_at_once(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    root = Path(pymc_miis.__file__).parents[1]
    subprocess.run([sys.executable, "-c", RACER], env=variables, cwd=root, check=True)
    assert len(list(tmp_path.rglob("*.nb*"))) == 6
