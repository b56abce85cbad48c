import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis
from tests.comparison.results import result_of, sampled
from tests.helpers import SEED, draws_of

Y = np.array([0.3, 1.2, 0.8, 2.0, 1.1, 0.4])


def model_of(outcome=Y, predictor=Y[::-1], mean=0.0, name="slope", size=()):
    with pm.Model() as model:
        slope = pm.Normal(name, mean, 0.3, shape=size).sum()
        pm.Normal("y", slope * pm.Data("x", predictor), pm.HalfNormal("sd"), observed=outcome)
    return (model,)


@pytest.mark.parametrize("function", [miis.log_evidence, miis.loo])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "other"}, "no draws of 'other'"),
        ({"size": 2}, r"'slope' has the shape \(\), and not \(2,\)"),
        ({"outcome": Y + 0.01}, "data for 'y' differ"),
        ({"predictor": Y}, "data for 'x' differ"),
        ({"mean": 0.5}, "draws of 'slope' do not follow"),
    ],
)
def test_the_result_of_another_model_is_refused(function, changes, message):
    with pytest.raises(ValueError, match=f"does not belong.*{message}"):
        function(sampled(model_of)[0], *model_of(**changes))


def test_draws_that_are_too_wide_are_refused():
    draws = np.random.default_rng(SEED).normal(0, 2, (2, 500))
    with pm.Model(), pytest.raises(ValueError, match="do not follow"):
        pm.Normal("x")
        miis.log_evidence(result_of(x=draws))


def test_draws_against_a_wall_are_not():
    draws = np.random.default_rng(SEED).exponential(size=(2, 500))
    with pm.Model():
        pm.Exponential("x", 1, default_transform=None)
        found = miis.log_evidence(result_of(x=draws), random_seed=SEED)
    assert abs(found["log_evidence"]) < 4.5 * found["mcse"] < 0.1


def test_bad_results_are_named():
    idata, model = sampled(model_of)
    with pytest.raises(TypeError, match="no posterior draws"):
        miis.loo({"slope": 1}, model)
    with pytest.raises(ValueError, match="20 draws, which is too few"):
        miis.log_evidence(idata.isel(draw=slice(10)), model)


def test_chains_that_were_cut_short_are_used_as_far_as_they_go():
    idata, model = sampled(model_of)
    draws = {name: draws_of(idata, name).copy() for name in ("slope", "sd")}
    for values in draws.values():
        values[1, 300:] = np.nan
    assert miis.loo(result_of(**draws), model).n_samples == 600
