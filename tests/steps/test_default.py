"""`default_step`, by itself and under other libraries."""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc import sample as imported_earlier
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_miis as miis
from pymc_miis import _compat
from tests.helpers import IS_PYMC_6, SEED, assert_means, draws_of, sample, stat

Y = np.array([0.3, 1.1, 2.0, 1.4])
EXACT = {"x": Y.sum() / 5}
QUICK = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": SEED}


def model():
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("data", Y))
    return built


def sampled(idata):
    return set(", ".join(miis.diagnose(idata)["variables"]).split(", "))


def pymc_state():
    return pm.sample, [list(x) for x in _compat.step_registries()]


def test_it_gives_the_draws_of_a_step_made_by_hand():
    with model():
        by_hand = sample(miis.MIISGibbs(n_particles=6), 200, initvals={"x": 3.0})
        with miis.default_step(n_particles=6):
            idata = sample(None, 200, initvals={"x": 3.0})
    np.testing.assert_array_equal(draws_of(idata, "x"), draws_of(by_hand, "x"))


def test_it_reaches_a_frozen_copy_through_an_earlier_import():
    with miis.default_step():
        idata = imported_earlier(model=freeze_dims_and_data(model()), target_accept=0.9, **QUICK)
    assert_means(idata, EXACT)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "pymc"])
def test_another_nuts_is_overruled(sampler):
    with model(), miis.default_step():
        assert_means(sample(None, nuts_sampler=sampler, nuts={"target_accept": 0.9}), EXACT)


def test_other_settings_of_nuts_are_named():
    with model(), miis.default_step(), pytest.warns(UserWarning, match="ignores max_treedepth"):
        sample(None, 10, max_treedepth=12)


def test_target_accept_shortens_the_steps_of_nuts():
    def step_size(inner, **outer):
        steps = []
        with pm.Model(), miis.default_step(strategies="nuts", **outer):
            pm.Normal("x", shape=30)
            sample(None, 2, chains=1, callback=lambda **_: steps.append(running_step()), **inner)
        (move,) = (x for x in steps[-1]._run.chain.running() if hasattr(x.proposer, "orbit"))
        return move.proposer.step.values[0]

    def running_step():
        frame = sys._getframe()
        while "step" not in frame.f_locals:
            frame = frame.f_back
        return frame.f_locals["step"]

    short = step_size({"target_accept": 0.99})
    assert short < 0.6 * step_size({})
    assert short == step_size({"target_accept": 0.6}, target_accept=0.99)


def test_leaving_undoes_it_after_an_error_too():
    before = pymc_state()
    with pytest.raises(KeyError), miis.default_step():
        kept = pm.sample
        raise KeyError
    assert pymc_state() == before
    with model(), pytest.raises(ValueError, match="no MIIS sample stats"):
        miis.summary(kept(10, tune=10, nuts_sampler="pymc", **QUICK))


def test_a_registry_that_a_plugin_copied_meanwhile_is_cleaned(monkeypatch):
    with miis.default_step():
        monkeypatch.setattr(
            pm.sampling.mcmc, "STEP_METHODS", [*pm.step_methods.STEP_METHODS], False
        )
    assert not [y for x in pymc_state()[1] for y in x if y.__module__.startswith("pymc_miis")]


def test_the_inner_block_wins_until_it_ends():
    with model(), miis.default_step(n_particles=4):
        with miis.default_step(n_particles=6):
            assert stat(sample(None, 5, tune=5), "weight").shape[-1] == 6
        assert stat(sample(None, 5, tune=5), "weight").shape[-1] == 4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_given_steps_and_vars_are_respected():
    with model() as built:
        pm.Poisson("n", 3)
        with miis.default_step():
            assert sampled(sample(None, 50)) == {"x", "n"}
            assert sampled(sample(pm.Metropolis([built["n"]]), 50)) == {"x"}
        with miis.default_step(vars=["n"]):
            assert sampled(sample(None, 50, target_accept=0.9)) == {"n"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_particle": 3}, "Did you mean 'n_particles'"),
        ({"store": "all"}, "Unknown store"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"strategies": "nutz"}, "nutz"),
        ({"model": None}, "whichever model"),
    ],
)
def test_bad_options_are_refused_on_entry(options, message):
    before = pymc_state()
    with pytest.raises(ValueError, match=message), miis.default_step(**options):
        pass
    assert pymc_state() == before


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bart_keeps_its_step():
    bart = pytest.importorskip("pymc_bart")
    rng = np.random.default_rng(SEED)
    x = rng.uniform(-1, 1, 60)
    with pm.Model(), miis.default_step():
        f = bart.BART("f", x[:, None], y := np.sin(3 * x) + rng.normal(0, 0.3, 60), m=20)
        pm.Normal("y", f, pm.HalfNormal("sigma"), observed=y)
        idata = pm.sample(100, tune=100, target_accept=0.9, **QUICK)
    assert sampled(idata) == {"sigma"}
    assert np.std(draws_of(idata, "f").mean(axis=(0, 1)) - np.sin(3 * x)) < 0.25


@pytest.mark.skipif(not IS_PYMC_6, reason="Bambi needs PyMC 6")
@pytest.mark.parametrize("method", [{}, {"inference_method": "nutpie"}])
def test_bambi_with_nutpie_installed(method):
    import bambi
    import nutpie  # noqa: F401

    rng = np.random.default_rng(SEED)
    table = pd.DataFrame({"x": rng.normal(size=40)})
    table["y"] = 2 * table["x"] + rng.normal(size=40)
    priors = {"x": bambi.Prior("Normal", mu=0, sigma=1), "sigma": 1}
    with miis.default_step():
        formula = bambi.Model("y ~ 0 + x", table, priors=priors)
        idata = formula.fit(nuts={"target_accept": 0.9}, **method, **QUICK)
    assert_means(idata, {"x": table["x"] @ table["y"] / (1 + table["x"] @ table["x"])})
