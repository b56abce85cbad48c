"""No finished draw is lost or miscounted: after a kill, an interrupt, an error or a join."""

import logging
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from matplotlib import pyplot
from pymc.backends.zarr import ZarrTrace
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_miis as miis
from tests.helpers import assert_means, draws_of, sample, stat
from tests.record.test_kills import needs_zarr

MEANS = {"x": 2.0, "k": 0.25}

KILLED = """
import os, signal, sys
import pymc as pm, pymc_miis as miis
from pymc.backends.zarr import ZarrTrace

def kill(trace, draw):
    if draw.chain == 1 and draw.draw_idx == 450:
        os.kill(os.getpid(), signal.SIGKILL)

with pm.Model():
    pm.Gamma("x", 2, 1)
    pm.Bernoulli("k", 0.25)
    pm.sample(500, tune=130, chains=3, cores=1, step=miis.MIISGibbs(), trace=ZarrTrace(sys.argv[1]),
              callback=kill, random_seed=1, progressbar=False)
"""


def model():
    with pm.Model() as made:
        pm.Gamma("x", 2, 1)
        pm.Bernoulli("k", 0.25)
    return made


def used(idata):
    seen = []
    miis.estimate(idata, lambda p: seen.append(p["x"].values) or p["x"])
    return seen[0]


@needs_zarr
@pytest.mark.filterwarnings("ignore:The chains have")
def test_a_killed_run_is_recovered(tmp_path):
    variables = os.environ | {"PYTENSOR_FLAGS": "mode=FAST_COMPILE,cxx="}
    process = subprocess.run([sys.executable, "-c", KILLED, tmp_path], env=variables)
    assert process.returncode == -signal.SIGKILL
    idata = miis.recover(tmp_path)
    assert np.isfinite(draws_of(idata, "k")).sum(axis=1).tolist() == [500, 270]
    whole = sample(
        miis.MIISGibbs(model=(made := model())), 500, tune=130, chains=3, model=made, random_seed=1
    )
    np.testing.assert_allclose(draws_of(idata, "x")[1, :270], draws_of(whole, "x")[1, :270])
    with pytest.warns(UserWarning, match=r"500, 270 finished draws.*leaves out \d+ of them"):
        assert used(idata).size > 0.97 * 770
    assert_means(idata, MEANS)
    assert miis.summary(idata).notna().all(axis=None) and not any(miis.diagnose(idata)["advice"])
    assert (
        miis.particles(idata, "k")["value"].dtype.kind == "i" and miis.quantiles(idata)["x"].all()
    )
    for plot in (miis.plot_forest, miis.plot_gain, miis.plot_running, miis.plot_weights):
        plot(idata)
    pyplot.close("all")
    idata.to_netcdf(tmp_path / "saved.nc")
    assert_means(xr.open_datatree(tmp_path / "saved.nc"), MEANS)


def stopped(error, chain, at, folder):
    def stop(trace, draw):
        if (draw.chain, draw.draw_idx) == (chain, at):
            raise error

    with model():
        return sample(miis.MIISGibbs(), 400, tune=100, trace=ZarrTrace(folder), callback=stop)


@needs_zarr
def test_an_interrupt_keeps_all_the_draws_of_the_longer_chain(tmp_path):
    idata = stopped(KeyboardInterrupt, 1, 210, tmp_path)
    for result in (idata, miis.recover(tmp_path)):
        with pytest.warns(UserWarning, match="400, 100 finished draws.*leaves out none"):
            assert np.unique(used(result)).size > 450 and used(result).size == 500


@needs_zarr
def test_the_store_of_a_failed_run_counts_no_warm_up(tmp_path):
    with pytest.raises(RuntimeError):
        stopped(RuntimeError, 0, 310, tmp_path)
    assert draws_of(miis.recover(tmp_path), "x").shape == (1, 200)
    raw = xr.open_datatree(tmp_path, engine="zarr", consolidated=False, mask_and_scale=False)
    with pytest.warns(UserWarning, match="200, 0 finished draws"):
        np.testing.assert_array_equal(used(raw), draws_of(miis.recover(tmp_path), "x"))


@needs_zarr
def test_nothing_to_recover_is_said(tmp_path):
    with pytest.raises(ValueError, match="holds no Zarr trace"):
        miis.recover(tmp_path)
    with pytest.raises(RuntimeError):
        stopped(RuntimeError, 0, 150, tmp_path)
    with pytest.raises(ValueError, match="past its 100 warm-up steps"):
        miis.recover(tmp_path)


@pytest.mark.filterwarnings("error:The draws of k")
def test_runs_are_joined_or_refused_with_the_reason():
    def joined(*runs):
        groups = {
            x: [getattr(run[x], "dataset", run[x]) for run in runs]
            for x in ("posterior", "sample_stats")
        }
        return {
            x: xr.concat(y, "chain", join="outer").assign_coords(chain=[0, 1])
            for x, y in groups.items()
        }

    with model():
        long, short = (sample(miis.MIISGibbs(), n, chains=1, random_seed=n) for n in (400, 200))
        other = sample(miis.MIISGibbs(n_particles=8), 400, chains=1)
    with pytest.warns(UserWarning, match="400, 200 finished draws"):
        assert used(joined(long, short)).size == 600
    assert_means(joined(long, short), MEANS | {"square": 6}, {"square": lambda p: p["x"] ** 2})
    with pytest.raises(ValueError, match="different settings"):
        miis.estimate(joined(long, other))
    assert len(az.summary(short, ["~diverging"], group="sample_stats", kind="stats")) > 10


def failing_box(size=()):
    @wrap_py([pt.dscalar], [pt.dscalar])
    def solve(x):
        if x > 1:
            raise ArithmeticError("no solution")
        return np.array(-(x**2) / 2)

    with pm.Model() as made:
        solved = pt.vectorize(solve, "()->()")(pm.Flat("x", shape=size))
        # A NaN would not pass this comparison.
        pm.Potential("box", pt.switch(solved < 0, solved, 0.0))
    return made


@pytest.mark.parametrize(("size", "threads"), [((), False), ((), True), ((3,), False)])
def test_a_black_box_may_fail_at_some_points(size, threads, caplog):
    with failing_box(size), ThreadPoolExecutor(2) as pool, caplog.at_level(logging.WARNING, "pymc"):
        idata = sample(
            miis.MIISGibbs(on_error="reject", executor=pool if threads else None), 300, tune=100
        )
    assert_means(idata, {"x": stats.truncnorm(-np.inf, 1).mean()})
    (message,) = [x.message for x in caplog.records if "raised an error" in x.message]
    assert f"at {stat(idata, 'rejected').sum()} particles" in message
    assert "ArithmeticError('no solution') at x = " in message
    with pytest.warns(UserWarning, match="raised an error at"):
        miis.diagnose(idata)


def test_by_default_it_raises_and_names_both_ways_out():
    with failing_box(), pytest.raises(ArithmeticError, match=r'on_error="reject".*ZarrTrace'):
        sample(miis.MIISGibbs())
    with failing_box(), pytest.raises(ValueError, match='"raise" or "reject"'):
        miis.MIISGibbs(on_error="skip")
