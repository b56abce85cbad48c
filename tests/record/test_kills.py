"""`recover` gives the right draws or none, at whichever write to its store a run was killed."""

import os
import shutil
import sys
import types
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_miis as miis
from tests.helpers import sample

VERSION = tuple(map(int, pm.__version__.split(".")[:2]))
needs_zarr = pytest.mark.skipif(VERSION < (6, 5), reason="Earlier Zarr traces need zarr 2")
# Set MIIS_TEST_EVERY_KILL to try all the moments, which takes some minutes.
N_KILLS = sys.maxsize if os.environ.get("MIIS_TEST_EVERY_KILL") else 9
CHUNK = 4


class Journal:
    """Every change that a run makes to its store, so that any moment of it can be rebuilt."""

    def __init__(self, monkeypatch, store):
        from zarr.storage import LocalStore

        self.changes = []
        write, delete = LocalStore.set, LocalStore.delete_dir

        async def noted_write(local, key, value):
            self.changes.append((key, value.to_bytes()))
            await write(local, key, value)

        async def noted_delete(local, prefix):
            # A file system lists a folder in any order.
            files = sorted(x for x in (store / prefix).rglob("*") if x.is_file())
            files = files[:: 1 if len(self.changes) % 2 else -1]
            self.changes += [(str(x.relative_to(store)), None) for x in files]
            await delete(local, prefix)

        monkeypatch.setattr(LocalStore, "set", noted_write)
        monkeypatch.setattr(LocalStore, "set_if_not_exists", self._if_absent(store, noted_write))
        monkeypatch.setattr(LocalStore, "delete_dir", noted_delete)

    @staticmethod
    def _if_absent(store, write):
        async def write_if_absent(local, key, value):
            if not (store / key).exists():
                await write(local, key, value)

        return write_if_absent

    def apply(self, folder, moment, share=1.0):
        key, data = self.changes[moment]
        file = folder / key
        touched = [x for x in file.parents if not x.exists()]
        file.parent.mkdir(parents=True, exist_ok=True)
        if data is None:
            file.unlink(missing_ok=True)
        else:
            file.write_bytes(data[: int(share * len(data))])
        for path in [*touched, *(x.parent for x in touched), file.parent, file]:
            if path.exists():
                os.utime(path, (moment, moment))

    def first(self, start):
        return next(n for n, (key, _) in enumerate(self.changes) if key.startswith(start))

    def replay(self, folder, moments):
        """Yield each of `moments`, with the store as it was just before."""
        for moment in range(max(moments) + 1):
            if moment in moments:
                yield moment
            if moment < len(self.changes):
                self.apply(folder, moment)


def run(folder, draws, tune, chains):
    from pymc.backends.zarr import ZarrTrace

    with pytest.MonkeyPatch.context() as patch, pm.Model(coords={"site": ["north", "south"]}):
        journal = Journal(patch, folder)
        x = pm.Gamma("x", 2, 1, dims="site")
        # Chunks of zeros are not stored, and so look like lost ones.
        pm.Deterministic("rare", (x[0] > 3).astype("int64"))
        trace = ZarrTrace(folder, draws_per_chunk=CHUNK, include_transformed=True)
        sample(miis.MIIS(), draws, tune=tune, chains=chains, trace=trace)
    return journal, xr.open_datatree(folder, engine="zarr", mask_and_scale=False).load()


def assert_part_of(found, whole):
    """Check that all that was recovered is of the whole run, and return the chains' lengths."""
    stats = [x for x in found["sample_stats"].values() if x.dtype.kind == "f"]
    finished = stats[0].notnull().values.reshape(*stats[0].shape[:2], -1).all(axis=2)
    for group in ("posterior", "sample_stats", "unconstrained_posterior"):
        for name, values in found[group].items():
            part = whole[group][name].sel(chain=values.chain, draw=values.draw)
            assert values.dims == part.dims and set(values.coords) == set(part.coords)
            np.testing.assert_array_equal(values.values[finished], part.values[finished], name)
    return finished.sum(axis=1)


def recovered(folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = miis.recover(folder)
    return found, " ".join(str(x.message) for x in caught if "killed" in str(x.message))


def check(folder, whole, tune, counts, most_lost=1):
    """`counts` are the sweeps that each chain has reported."""
    expected = [count - tune for count in counts if count > tune]
    if not expected:
        with pytest.raises(ValueError, match=r"no Zarr trace|got past"):
            miis.recover(folder)
        return
    found, warning = recovered(folder)
    lengths = assert_part_of(found, whole)
    lost = [f"{x}/{name}" for x in found.children for name in whole[x] if name not in found[x]]
    assert len(lost) <= most_lost and all(name in warning for name in lost)
    if lengths.tolist() != expected:
        assert f"{sum(expected) - lengths.sum()} of the {sum(expected)} draws" in warning


def counts_at(journal, moment, total, chains):
    keys = [key for key, _ in journal.changes[:moment]]
    flushes = [keys.count(f"_sampling_state/draw_idx/c/{chain}") - 1 for chain in range(chains)]
    return [min(count * CHUNK, total) for count in flushes]


@needs_zarr
@pytest.mark.parametrize(
    ("draws", "tune", "chains"), [(9, 3, 2), (6, 6, 1), (5, 9, 2), (6, 0, 2)], ids=str
)
def test_a_kill_at_any_write(tmp_path, draws, tune, chains):
    journal, whole = run(tmp_path / "run", draws, tune, chains)
    rng, end = np.random.default_rng(draws + tune), len(journal.changes) + 1
    split = journal.first("warmup_posterior")
    moments = {
        *rng.permutation(split)[: N_KILLS // 3],
        *rng.permutation(range(split, end))[:N_KILLS],
    }
    folder = tmp_path / "killed"
    for moment in journal.replay(folder, moments):
        check(folder, whole, tune, counts_at(journal, moment, tune + draws, chains))


@pytest.fixture(scope="module")
def even_run(tmp_path_factory):
    """With as many draws as warm-up steps, the warm-up has the shape of the posterior."""
    return run(tmp_path_factory.mktemp("run"), 8, 8, 2)


def moments_of(journal, array):
    start = journal.first(f"warmup_{array}/")
    own = (f"{array}/", f"warmup_{array}/")
    return {
        n + 1 for n, (key, _) in enumerate(journal.changes) if n >= start and key.startswith(own)
    }


@needs_zarr
def test_a_kill_at_each_write_of_one_array_s_split(even_run, tmp_path):
    journal, whole = even_run
    for _ in journal.replay(tmp_path, moments_of(journal, "posterior/x")):
        check(tmp_path, whole, 8, [16, 16])


@needs_zarr
def test_a_copy_without_the_files_times_loses_more_and_is_still_right(even_run, tmp_path):
    journal, whole = even_run
    moments = sorted(moments_of(journal, "posterior/rare"))[::3]
    for moment in journal.replay(tmp_path / "run", {*moments, len(journal.changes) - 60}):
        copy = shutil.copytree(tmp_path / "run", tmp_path / str(moment), copy_function=shutil.copy)
        check(copy, whole, 8, [16, 16], most_lost=99)


@needs_zarr
def test_a_file_that_was_cut_short(even_run, tmp_path):
    journal, whole = even_run
    last = {key: n for n, (key, data) in enumerate(journal.changes) if data is not None}
    count = last["_sampling_state/draw_idx/c/1"]
    others = ("posterior/x/zarr.json", "posterior/x/c/1/1/0", "_sampling_state/sampling_time/c")
    for moment in journal.replay(tmp_path, {count - 1, count, *(last[key] for key in others)}):
        journal.apply(tmp_path, moment, share=0.5)
        check(tmp_path, whole, 8, [16, 12 if moment < count else 16])


@needs_zarr
@pytest.mark.filterwarnings("ignore:The draws of")
def test_estimates_survive_a_torn_header_and_name_a_lost_stat(even_run, tmp_path):
    journal, whole = even_run
    for stat in ("header", "weight_ess"):
        (name,) = [x for x in whole["sample_stats"].data_vars if x.endswith("_" + stat)]
        moment = max(moments_of(journal, f"sample_stats/{name}")) - 1
        list(journal.replay(tmp_path / stat, {moment - 1}))
        found, _ = recovered(tmp_path / stat)
        if stat == "header":
            assert miis.summary(found).equals(miis.summary(whole))
        else:
            with pytest.raises(ValueError, match="weight_ess' is missing"):
                miis.summary(found)


def test_the_versions_that_are_needed_are_named(tmp_path, monkeypatch):
    for name in ("_sampling_state", "posterior", "sample_stats"):
        Path(tmp_path, name).mkdir()
    for module in (None, types.SimpleNamespace(__version__="2.18.7")):
        monkeypatch.setitem(sys.modules, "zarr", module)
        with pytest.raises(ImportError, match="needs zarr 3"):
            miis.recover(tmp_path)
    (tmp_path / ".zgroup").touch()
    with pytest.raises(ValueError, match=r"PyMC 6\.5 or later"):
        miis.recover(tmp_path)
