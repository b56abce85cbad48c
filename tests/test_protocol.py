"""Living inside pm.sample."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_miis as miis
from examples import targets
from pymc_miis.steps import plan
from tests.helpers import IS_PYMC_6, assert_means, draws_of, sample


class FromFunction(miis.Proposal):
    def __init__(self, draw):
        self._draw = draw

    def draw(self, retained, slot, auxiliary, conditional):
        return self._draw(conditional.rng, (*conditional.shape, conditional.n_particles))

    def log_density(self, points, auxiliary, conditional):
        return -(points**2).sum(axis=1) / 8


@pytest.fixture(scope="module")
def crowd():
    """A model with steps of many kinds, and its draws from one core."""
    model = targets.funnel().model
    with model:
        box = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: np.array(-(x**2)))
        pm.Potential("box", box(pm.Normal("boxed")))
        given, custom = pm.Normal("given"), pm.Normal("custom")
        proposals = {
            given: pm.Normal.dist(0, 2),
            custom: FromFunction(lambda r, s: r.normal(0, 2, s)),
        }
        first = miis.MIISGibbs(model.free_RVs, proposal=proposals, scheme="independent")
        steps = [first, miis.MIISRandomWalk([pm.Normal("walked", shape=3)])]
        return model, steps, sample(steps, 30, tune=40)


@pytest.mark.parametrize("method", [None, "fork", "spawn", "forkserver"])
def test_one_seed_gives_the_same_run_on_any_cores(crowd, method):
    model, steps, expected = crowd
    before = np.random.get_state()[1].copy()
    found = sample(steps, 30, tune=40, model=model, cores=2 if method else 1, mp_ctx=method)
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    for group in ("posterior", "sample_stats"):
        for name, values in expected[group].data_vars.items():
            np.testing.assert_array_equal(found[group][name], values)


def test_chains_and_draws_differ(crowd):
    idata = crowd[2]
    for name in ("tau", "given", "custom", "walked"):
        assert not np.any(draws_of(idata, name)[0, 10:] == draws_of(idata, name)[1, 10:])
    assert len(np.unique(miis.particles(idata, "tau")["value"][0, :, 1])) > 20


def test_beside_nuts_and_metropolis_with_the_bar_on():
    with pm.Model():
        a = pm.Normal("a", 1, shape=3)
        b, c, d = pm.Normal("b", a.sum(), shape=5), pm.Normal("c", 2), pm.Normal("d", 3)
        pm.Normal("e", a[0])
        steps = [pm.Metropolis([c, d]), miis.MIIS([a]), miis.MIISRandomWalk([b])]
        idata = pm.sample(1500, tune=300, step=steps, chains=2, cores=2, random_seed=1)
    assert_means(idata, {"a": 1, "b": 3, "e": 1}, least_ess=40)
    assert len(az.summary(idata)) == 11


def test_identical_steps_and_two_steps_on_one_variable():
    with pm.Model():
        pm.Gamma("x", 3, 1)
        idata = sample([miis.MIIS(), miis.MIIS(), miis.MIISRandomWalk()], 400)
    assert len(miis.diagnose(idata)) == 3
    assert_means(idata, {"x": 3})


def test_warm_up_is_left_out_of_estimates():
    with pm.Model():
        pm.Normal("x", 1e3, 0.01, initval=0.0)
        idata = sample(miis.MIIS(), 300, discard_tuned_samples=False)
    assert_means(idata, {"x": 1e3})


def test_an_interrupted_run_can_be_summarised():
    def interrupt(draw, **_):
        if draw.draw_idx == 500:
            raise KeyboardInterrupt

    with pm.Model():
        pm.Gamma("x", 3, 1)
        idata = sample(miis.MIIS(), chains=1, callback=interrupt)
    assert draws_of(idata, "x").size < 400
    assert_means(idata, {"x": 3})


@pytest.mark.skipif(not IS_PYMC_6, reason="PyMC 5's Zarr trace does not run with current codecs")
def test_zarr_trace():
    from pymc.backends.zarr import ZarrTrace

    with pm.Model():
        steps = [miis.MIIS([pm.Gamma(name, 3, 1, shape=n)]) for name, n in (("a", 3), ("b", 5))]
        idata = sample(steps, 200, tune=50, trace=ZarrTrace(draws_per_chunk=50))
    assert_means(idata, {"a": 3, "b": 3})


def test_data_changed_after_the_step_was_built():
    with pm.Model():
        data = pm.Data("data", np.zeros(2))
        pm.Normal("y", pm.Normal("x", shape=data.shape), observed=data)
        step = miis.MIISGibbs()
        for values in (np.array([2.0, 4.0]), np.arange(3.0)):
            pm.set_data({"data": values})
            assert_means(sample(step, 200), {"x": values / 2}, least_ess=100)


def test_threads_do_not_change_the_draws(monkeypatch):
    monkeypatch.setattr(plan, "_SHARD_SIZE", 10)
    with targets.strong_hierarchy().model:
        step = miis.MIISGibbs()
        one, two = (sample(step, 30, tune=30, chains=1, cores=cores) for cores in (1, 2))
    assert step._chain._threads._pool is not None
    np.testing.assert_array_equal(draws_of(one, "theta"), draws_of(two, "theta"))
    for name, values in one["sample_stats"].data_vars.items():
        np.testing.assert_array_equal(two["sample_stats"][name], values)


def test_importing_changes_nothing_in_pymc():
    assert not any("pymc_miis" in step.__module__ for step in pm.step_methods.STEP_METHODS)
