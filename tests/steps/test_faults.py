import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_miis as miis
from tests.helpers import assert_means, draws_of, sample, stat


@pytest.mark.parametrize("cores", [1, 2])
def test_nan_particles_get_no_weight_and_one_report(cores, caplog):
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("undefined", pt.switch(x > 1, np.nan, 0))
        idata = sample(miis.MIIS(), 500, cores=cores)
    assert ["NaN" in record.message for record in caplog.records].count(True) == 1
    assert stat(idata, "invalid").sum() > 100 and miis.particles(idata, "x")["value"].max() <= 1
    law = stats.truncnorm(-np.inf, 1)
    root = {"root": lambda p: np.sqrt(1 - p["x"])}
    assert_means(idata, {"x": law.mean(), "root": law.expect(lambda x: np.sqrt(1 - x))}, root)
    with pytest.warns(UserWarning, match="NaN density"):
        miis.diagnose(idata)


def test_a_cloud_with_no_valid_new_particle_stays_put():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("needle", pt.switch(pt.eq(x, 0), 0, np.nan))
        idata = sample(miis.MIIS(), 100, tune=100)
    assert not draws_of(idata, "x").any()
    with pytest.warns(UserWarning, match="never changed"):
        miis.summary(idata)


def test_plus_infinity_names_the_term():
    with pm.Model():
        pm.Potential("spike", pt.switch(pm.Normal("x") > 1, np.inf, 0))
        with pytest.raises(ValueError, match=r"'spike' is inf at a particle \(x = "):
            sample(miis.MIIS())


@pytest.mark.parametrize("observed", [5.0, -1.0])
def test_a_start_without_density_names_the_term(observed):
    with pm.Model():
        pm.Uniform("y", 0, pm.HalfNormal("top"), observed=observed)
        with pytest.raises(ValueError, match="'y' is -inf at the chain's start"):
            sample(miis.MIIS())


def test_random_densities_are_refused():
    data = np.arange(20.0)
    with pm.Model(), pytest.raises(ValueError, match="'y' is random"):
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(data, batch_size=5), total_size=20)
        miis.MIISGibbs()
    with pm.Model(), pytest.raises(ValueError, match="'y' is random"):
        pm.Simulator(
            "y", lambda rng, x, size: rng.normal(x, 1, size), pm.Normal("x"), observed=data
        )
        miis.MIISGibbs()


def test_a_draw_that_only_lends_its_shape_leaves_a_density_exact():
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1, shape=3)
        pm.Potential("y", pm.logp(pm.ZeroInflatedPoisson.dist(0.5, rate), [1, 2, 3]))
        assert_means(sample(miis.MIISGibbs()), {"rate": np.array([3, 4, 5]) / 2})


def test_storage_is_small_by_default_and_refused_when_it_cannot_fit(caplog):
    with pm.Model():
        pm.Normal("x", shape=5000)
        with caplog.at_level(logging.WARNING, "pymc_miis"):
            sizes = [miis.MIIS(n_particles=n)._sampler.recorder.bytes_per_draw for n in (10, 200)]
        assert "Storing weighted moments" in caplog.text
        assert sizes[0] < 130_000 and abs(sizes[1] - sizes[0]) < 10
        with pytest.raises(ValueError, match=r"GB of memory.*store=\"moments\""):
            sample(miis.MIIS(n_particles=200, store="particles"), 1_000_000)
