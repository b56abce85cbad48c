"""The evidence of hidden series, against the forward algorithm."""

import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis
from tests.helpers import LARGEST_Z, SEED, sample
from tests.models import series


def assert_evidence(model, exact, most_error=0.05):
    with model:
        found = miis.log_evidence(sample(miis.MIISGibbs(), 500, tune=100), random_seed=SEED)
    assert abs(found["log_evidence"] - exact) < LARGEST_Z * np.hypot(found["mcse"], 1e-3)
    assert found["mcse"] < most_error


@pytest.mark.filterwarnings("error:The evidence includes")
def test_counts():
    assert_evidence(series.population("scan"), series.population_exact("scan").log_evidence)


def test_uniform_priors_count_and_are_named():
    uniforms = -2 * len(series.CASES) * np.log(series.PEOPLE + 1)
    with pytest.warns(UserWarning, match=f"includes {uniforms:.4f} from the uniform priors"):
        assert_evidence(series.epidemic("sums"), series.epidemic_exact().log_evidence + uniforms)


def test_a_series_without_parameters():
    assert_evidence(series.epidemic("loop", contact=0.9), series.epidemic_given(0.9)[1])


def test_a_flat_series_whose_law_is_a_potential():
    assert_evidence(series.squared(), series.squared_exact().log_evidence)


def test_a_flat_series_without_a_start_is_refused():
    with pm.Model():
        x = pm.Flat("x", shape=24)
        pm.Potential("change", pm.logp(pm.Normal.dist(x[:-1], 1), x[1:]))
        pm.Normal("y", x, 1, observed=series.LEVELS)
        idata = sample(miis.MIISGibbs(), 50, tune=20)
        with pytest.raises(ValueError, match="'x' is improper"):
            miis.log_evidence(idata)
