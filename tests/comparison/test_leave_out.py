import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_miis as miis
from pymc_miis.comparison.leave_out import public
from pymc_miis.comparison.leave_out.integrals import Sampled
from pymc_miis.comparison.leave_out.pareto import Ratios
from tests.comparison.results import result_of, sampled
from tests.helpers import IS_PYMC_6, LARGEST_Z, SEED
from tests.models import evidences, left_out

pytestmark = pytest.mark.filterwarnings("ignore:The Pareto k")


def assert_right(idata, model, exact, group=None):
    found = miis.loo(idata, model, group=group, random_seed=SEED)
    errors = found.elpd_i.values - exact
    assert abs(errors.sum()) < 1 and np.abs(errors).max() < 0.25, f"scores are off by {errors}"
    assert found.pareto_k.max() < 0.7 and not found.warning
    return found


RECIPES = [
    (left_out.own_effects,),
    (left_out.own_effects, 80, True),
    (left_out.gamma_rates,),
    (left_out.random_walk,),
    (left_out.random_walk, 100, "summed"),
    (left_out.random_walk, 20, "dense"),
    (left_out.lattice, 6),
    (left_out.lattice, 6, "CAR"),
    (left_out.sites,),
    (left_out.sites, 30, True),
    (left_out.labels,),
    (left_out.unseen_counts,),
]


def name_of(recipe):
    return f"{recipe[0].__name__}{recipe[1:]}"


@pytest.mark.parametrize("recipe", RECIPES, ids=name_of)
def test_the_scores_are_those_of_exact_refits(recipe):
    assert_right(*sampled(*recipe))


@pytest.mark.parametrize("number", [0, 4, 6, 8, 10])
def test_scores_without_the_integrals_are_caught(number, monkeypatch):
    monkeypatch.setattr(public, "_integrated", lambda *_: ())
    with pytest.raises(AssertionError, match="scores are off"):
        assert_right(*sampled(*RECIPES[number]))


@pytest.mark.parametrize("recipe", [RECIPES[4], (left_out.lattice, 9)], ids=name_of)
def test_a_running_sum_or_a_soft_one_needs_no_pass_over_the_whole_model(recipe, monkeypatch):
    monkeypatch.setattr(public, "cavity_correction", lambda *_: None)
    assert_right(*sampled(*recipe))


def test_a_chain_of_labels_is_summed_out_whole():
    idata, model, exact = sampled(left_out.hidden_states)
    assert np.abs(assert_right(idata, model, exact).elpd_i - exact).max() < 0.06


@pytest.mark.parametrize(("is_divisor", "power"), [(False, 1), (True, -1)])
def test_an_integral_or_its_reciprocal_is_unbiased(is_divisor, power):
    rng = np.random.default_rng(SEED)
    values = np.log(rng.gamma(2, size=(4000, 50, 1)))

    def density(points):
        return 2 * points[:, :, 0] - np.exp(np.minimum(points[:, :, 0], 50))

    integral = Sampled(density, values[:32], np.zeros((50, 1), bool), is_divisor, rng)
    masses = np.exp(power * (integral(density, values) + density(values[..., None])[..., 0]))
    assert abs(masses.mean() - 1) < LARGEST_Z * stats.sem(masses, axis=None) < 0.002


def test_small_biases_that_add_up_are_warned_of():
    rng = np.random.default_rng(SEED)
    # Left alone, each row's ratios have a tail of shape 0.45.
    ratios = Ratios(3000, 4000, 1.0)
    for _ in range(8):
        ratios.add(0.45 * rng.standard_exponential((3000, 500)))
    found = ratios.estimates()
    assert 0.5 < found[2].sum() / (found[0] - np.log(0.55)).sum() < 2
    with pytest.warns(UserWarning, match="total is probably too high by about"):
        public._warn_of_tails(found, np.inf, "rows")


@pytest.fixture(scope="module")
def plain():
    idata, model, _ = sampled(evidences.regression)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        idata = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)
    return idata, model, az.loo(idata, pointwise=True)


def test_without_effects_it_agrees_with_arviz(plain):
    idata, model, theirs = plain
    ours = miis.loo(idata, model)
    assert type(ours) is type(theirs) and "elpd_loo" in str(ours)
    for name in ("elpd", "se", "p") if IS_PYMC_6 else ("elpd_loo", "se", "p_loo"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=0.01)
    own = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    np.testing.assert_allclose(ours.elpd_i, own, atol=1e-3)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=0.05)
    assert ours.elpd_i.dims == own.dims


def test_arviz_compares_it_with_its_own(plain):
    idata, model, theirs = plain
    table = az.compare({"ours": miis.loo(idata, model), "theirs": theirs})
    assert set(table.index) == {"ours", "theirs"} and table["elpd_diff"].abs().max() < 0.01


def test_an_outlier_that_no_effect_explains_is_warned_of():
    outcome = np.append(np.zeros(4), 30.0)
    draws = np.random.default_rng(SEED).normal(5, 6**-0.5, (2, 500))
    with pm.Model(), pytest.warns(UserWarning, match="Pareto k of . of 5 rows"):
        pm.Normal("y", pm.Normal("mean"), observed=outcome)
        assert miis.loo(result_of(mean=draws)).warning


def test_labels_and_dims():
    draws = result_of(mean=np.random.default_rng(SEED).normal(0, 18**-0.5, (2, 200)))
    with pm.Model(coords={"site": list("abcd"), "year": [1, 2, 3, 4]}):
        pm.Normal("y", mean := pm.Normal("mean"), observed=np.zeros((4, 4)), dims=("site", "year"))
        pm.Normal("other", mean, observed=0.0)
        assert miis.loo(draws, var_name="y").elpd_i.sel(site="b", year=3) < 0
        by_site = miis.loo(draws, var_name="y", group=["north", "south", "north", "east"])
        assert by_site.elpd_i["group"].values.tolist() == ["east", "north", "south"]
        for options, message in (
            ({}, r"Pass one of the observed variables, \['y', 'other'\]"),
            ({"var_name": "other"}, "would be left out whole"),
            ({"var_name": "y", "group": [1, 2, 3]}, "Pass a label for each row"),
            ({"var_name": "y", "group": [1, 2, 3, np.nan]}, "missing labels"),
        ):
            with pytest.raises(ValueError, match=message):
                miis.loo(draws, **options)
