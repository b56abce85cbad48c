"""Living inside pm.sample."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import CompoundStep
from pymc.step_methods.state import equal_dataclass_values
from pytensor.compile.ops import wrap_py

import pymc_miis as miis
from pymc_miis.samplers.base import blocks
from tests.helpers import IS_PYMC_6, assert_means, chain_of, draws_of, sample
from tests.models import structured, targets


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
        idata = sample(steps, 500, tune=50, trace=ZarrTrace(draws_per_chunk=50))
    assert_means(idata, {"a": 3, "b": 3})


@pytest.mark.parametrize("wrap", [list, CompoundStep])
def test_a_model_that_changed_after_the_step_was_built(wrap, caplog):
    with pm.Model():
        data = pm.Data("data", np.zeros(2))
        x, other = pm.Normal("x", shape=data.shape), pm.Normal("other")
        pm.Normal("y", x, observed=data)
        step = wrap([miis.MIISGibbs([x]), miis.MIISGibbs([other])])
        for values in (np.array([2.0, 4.0]), np.arange(3.0)):
            pm.set_data({"data": values})
            assert_means(sample(step, 200), {"x": values / 2}, least_ess=100)
        data.get_value(borrow=True)[:] = 10
        assert_means(sample(step, 200), {"x": 5}, least_ess=100)
        pm.Normal("late", other, observed=[5.0] * 4)
        pm.Potential("undefined", pt.switch(other < 0, np.nan, 0))
        assert_means(sample(step, 200, initvals={"other": 1.0}), {"other": 4}, least_ess=100)
        pm.Potential("often undefined", pt.switch(other < 3.5, np.nan, 0))
        caplog.clear()
        sample(step, 20, initvals={"other": 4.0})
    assert caplog.text.count("was NaN") == 1


def test_a_step_from_a_nested_model_sees_the_outer_terms():
    with pm.Model():
        with pm.Model("inner"):
            x = pm.Normal("x")
            step = miis.MIISGibbs()
        pm.Normal("y", x, observed=[5.0] * 4)
        assert_means(sample(step, 200), {"inner::x": 4})


def many_moves():
    with targets.funnel().model as model:
        pm.Poisson("k", model["tau"] + 1)
        pm.Bernoulli("label", 0.3, shape=6)
        wide, given = pm.Normal("wide", shape=45), pm.Normal("given", model["mu"])
        pm.Normal("total", wide.sum(), observed=1.0)
        return model, miis.MIISGibbs(proposal={given: miis.Defensive()}, rng=1)


STRUCTURES = ["weak_counts", "hidden_chain", "selection", "n_mixture", "two_modes"]


@pytest.mark.parametrize(
    ("n_sweeps", "name"), [(n, None) for n in (0, 10, 100, 150)] + [(100, x) for x in STRUCTURES]
)
def test_restoring_the_sampling_state_replays_the_chain(n_sweeps, name):
    def build():
        if name is None:
            return many_moves()
        return (model := getattr(structured, name)().model), miis.MIISGibbs(model=model, rng=1)

    def run(step, point, first, count):
        for number in range(first, first + count):
            if number == 140:
                step.stop_tuning()
            point, (stats,) = step.step(point)
        return point, stats

    model, step = build()
    start = miis._compat.initial_point(model)
    point = run(step, start, 0, n_sweeps)[0] if n_sweeps else start
    state = (
        pickle.loads(pickle.dumps(step.sampling_state)) if n_sweeps == 0 else step.sampling_state
    )
    assert equal_dataclass_values(state.rng, step.sampling_state.rng)
    expected = run(step, point, n_sweeps, 45)
    for target in (step, step, build()[1]):
        target.sampling_state = state
        np.testing.assert_equal(run(target, point, n_sweeps, 45), expected)


def test_the_state_of_another_model_is_refused():
    steps = []
    for size in (2, 60):
        with pm.Model() as model:
            pm.Potential("total", -(pm.Normal("x", shape=size).sum() ** 2))
            steps.append(miis.MIISGibbs())
        steps[-1].step({"x": np.zeros(size)})
    steps[1].sampling_state = steps[0].sampling_state
    with model, pytest.raises(ValueError, match="another step or model"):
        steps[1].step({"x": np.zeros(60)})


def test_threads_do_not_change_the_draws(monkeypatch, no_fields):
    monkeypatch.setattr(blocks, "_SHARD_SIZE", 10)
    with targets.strong_hierarchy().model:
        step = miis.MIISGibbs()
        one, two = (sample(step, 30, tune=30, chains=1, cores=cores) for cores in (1, 2))
    assert chain_of(step).threads._pool is not None
    np.testing.assert_array_equal(draws_of(one, "theta"), draws_of(two, "theta"))
    for name, values in one["sample_stats"].data_vars.items():
        np.testing.assert_array_equal(two["sample_stats"][name], values)


def test_importing_changes_nothing_in_pymc():
    assert not any("pymc_miis" in step.__module__ for step in pm.step_methods.STEP_METHODS)
