"""What must hold when PyMC changes its insides."""

import subprocess
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import CompoundStep

import pymc_miis as miis
from pymc_miis import _compat, _versions
from tests.helpers import IS_PYMC_6, ROOT, assert_means, sample


@pytest.fixture
def blind(monkeypatch):
    """Let nothing be learnt from the call stack."""
    monkeypatch.setattr(_compat.protocol, "_frames_of_pymc", lambda frame: [])


@pytest.fixture
def renamed(monkeypatch):
    monkeypatch.setattr(pm.sample, "__code__", pm.sample.__code__.replace(co_name="_sample_steps"))


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("change", ["renamed", "blind"])
def test_faults_are_still_reported_once(change, cores, request, caplog):
    request.getfixturevalue(change)
    with pm.Model():
        pm.Potential("undefined", pt.switch(pm.Normal("x") > 1, np.nan, 0))
        pm.Normal("narrow", 0, 1e-6)
        step = miis.MIISGibbs(proposal={"narrow": pm.Normal.dist()}, scheme="independent")
        for _ in range(2):
            caplog.clear()
            sample(step, 130, tune=30, cores=cores, mp_ctx="fork")
            assert caplog.text.count("was NaN") == caplog.text.count("rarely move") == 1


def test_faults_are_reported_beside_a_population_sampler(caplog):
    with pm.Model():
        pm.Potential("undefined", pt.switch(pm.Normal("x") > 1, np.nan, 0))
        sample([miis.MIIS(), pm.DEMetropolis()], 30, tune=30, chains=4)
    assert caplog.text.count("was NaN") == 1


def test_the_memory_guard_outlives_a_renaming(renamed):
    with pm.Model(), pytest.raises(ValueError, match="GB of memory"):
        pm.Normal("x", shape=5000)
        sample(miis.MIIS(n_particles=200, store="particles"), 1_000_000)


@pytest.mark.skipif(not IS_PYMC_6, reason="PyMC 5 has no hook that gives a chain's length")
def test_the_memory_guard_works_from_the_hook_alone():
    with pm.Model(), pytest.warns(UserWarning, match="GB of memory"):
        pm.Normal("x")
        miis.MIIS().setup_chain(1, 0, 10**13)


@pytest.mark.parametrize("wrap", [list, CompoundStep])
def test_changes_to_the_model_are_seen_without_the_stack(wrap, blind):
    with pm.Model() as model:
        with pm.Model("inner"):
            x = pm.Normal("x")
            step = wrap([miis.MIISGibbs()])
        data = pm.Data("data", np.zeros(4))
        pm.Normal("y", x, observed=data)
    for value in (5.0, 10.0):
        data.get_value(borrow=True)[:] = value
        assert_means(sample(step, 200, model=model), {"inner::x": 0.8 * value})


def test_an_executor_is_checked_without_the_stack(blind):
    with pm.Model(), ProcessPoolExecutor(1) as pool, pytest.raises(Exception) as caught:
        pm.Normal("x")
        sample(miis.MIIS(executor=pool), 5, tune=5, cores=2, mp_ctx="fork")
    assert "can neither share nor start" in f"{caught.value} {caught.value.__cause__}"


def test_a_name_that_is_missed_late_names_the_supported_versions(monkeypatch):
    with pm.Model(), pytest.raises(ImportError, match=f"Truncated.*supports {_versions.SUPPORTED}"):
        pm.Poisson("k", 3)
        monkeypatch.delattr(pm, "Truncated")
        miis.MIISGibbs()


MOVED = """
import arviz, pymc, pytensor.link.utils, pytest
del pytensor.link.utils.raise_with_op
from pymc_miis import *
import pymc_miis
idata = arviz.from_netcdf("tests/data/format_2.nc")
assert len(summary(idata)) and len(estimate(idata)) and len(diagnose(idata))
plot_forest(idata), plot_weights(idata)
class Mine(Proposal): pass
for kind in (MIIS, MIISGibbs, MIISRandomWalk, Mine):
    with pytest.raises(ImportError, match="raise_with_op.*supports pymc>=.*This is PyMC"):
        kind()
"""


def test_results_can_be_read_when_a_private_name_has_moved():
    subprocess.run([sys.executable, "-c", MOVED], cwd=ROOT, check=True)


def test_the_supported_versions_are_those_that_are_installed_on_any_python():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert [x for x in project["dependencies"] if x.startswith("pymc")] == [_versions.SUPPORTED]
