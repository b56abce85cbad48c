"""A compact result is small, gives the same answers, and refuses what it has lost."""

import copy
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot

import pymc_miis as miis
from pymc_miis import compaction
from pymc_miis.record import compacted
from tests.helpers import DATA, METHODS, sample


def model():
    with pm.Model(coords={"site": list("abcdefgh")}) as built:
        effect = pm.Normal("effect", pm.Normal("mu"), pm.HalfNormal("tau"), dims="site")
        pm.Normal("y", effect + pm.Bernoulli("odd", 0.2, dims="site"), observed=np.arange(8.0))
        pm.Deterministic("total", effect.sum())
    return built


@pytest.fixture(scope="module")
def full():
    with model():
        return sample(miis.MIISGibbs(), tune=300)


@pytest.fixture(scope="module")
def small(full):
    return miis.compact(full, ci_prob=0.68)


def saved(idata, path):
    idata.to_netcdf(path, engine="h5netcdf")
    return az.from_netcdf(path, engine="h5netcdf")


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = function(*arguments, **options)
    return found, [str(x.message) for x in caught if x.category is UserWarning]


def assert_same_answers(full, small):
    calls = [(miis.summary, {"method": x, "ci_prob": y}) for x in METHODS for y in (None, 0.95)]
    for function, options in [*calls, (miis.diagnose, {}), (miis.diagnose, {"show": "choice"})]:
        (ours, said), (theirs, expected) = (
            with_warnings(function, x, **options) for x in (small, full)
        )
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True, check_dtype=not ours.empty)
        assert said == expected


def test_a_saved_one_is_small_and_gives_the_same_answers(full, small, tmp_path):
    opened, plain = saved(small, tmp_path / "small.nc"), copy.deepcopy(full)
    assert type(small) is type(full)
    assert_same_answers(full, opened)
    xr.testing.assert_identical(miis.estimate(opened), miis.estimate(full))
    assert miis.summary(opened, ci_prob=0.68).equals(miis.summary(full, ci_prob=0.68))
    del plain["sample_stats"]
    sizes = [
        (saved(x, tmp_path / "x.nc").close(), (tmp_path / "x.nc").stat().st_size)[1]
        for x in (plain, full)
    ]
    assert (tmp_path / "small.nc").stat().st_size < 2 * sizes[0] < sizes[1]


@pytest.mark.parametrize("store", ["moments", "particles"])
def test_a_poor_run_keeps_its_warnings_and_loses_its_warm_up_stats(store):
    with model():
        full = sample(miis.MIISGibbs(store=store), 30, tune=5, discard_tuned_samples=False)
    assert with_warnings(miis.summary, full)[1]
    assert_same_answers(full, small := miis.compact(full))
    assert not [x for x in small["warmup_sample_stats"].data_vars if "miis" in x]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_results_of_every_format_compact(version):
    full = az.from_netcdf(DATA / f"format_{version}.nc", engine="h5netcdf")
    assert_same_answers(full, miis.compact(full))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", range(1, compacted.COMPACT_VERSION + 1))
def test_every_compact_format_opens(version):
    small = az.from_netcdf(DATA / f"compact_{version}.nc", engine="h5netcdf")
    table = miis.summary(small, ci_prob=0.95)
    exact = pd.Series({"rate": 3, "label": 0.7, "wide[0]": 0, "wide[1]": 0})
    assert np.all(abs(table["mean"] - exact[table.index]) < 4.5 * table["mcse_mean"] + 1e-9)
    assert miis.summary(small, "rate", method="mc")["mean"].item() == pytest.approx(
        small["posterior"]["rate"].values.mean()
    )
    assert len(miis.diagnose(small)) > 1


def test_a_later_format_is_refused(full, monkeypatch):
    monkeypatch.setattr(compaction, "Notes", lambda *x: compacted.Notes(*x, format=99))
    with pytest.raises(ValueError, match="Upgrade pymc_miis"):
        miis.summary(miis.compact(full))


def test_plots_arviz_and_predictions_still_work(small):
    assert miis.plot_forest(small, "effect").size and miis.plot_band(small, "effect").size
    pyplot.close("all")
    assert len(az.summary(small, var_names=["mu"])) == 1
    assert miis.compact(small) is small
    predicted = pm.sample_posterior_predictive(small, model(), progressbar=False)
    assert predicted["posterior_predictive"]["y"].shape == (2, 1000, 8)


@pytest.mark.parametrize(
    "ask",
    [
        lambda x: miis.summary(x, f={"twice": lambda p: 2 * p["mu"]}),
        lambda x: miis.summary(x, ci_prob=0.123),
        lambda x: miis.estimate(x, coefficients="obm"),
        lambda x: miis.particles(x, "mu"),
        lambda x: miis.compact(x, ci_prob=0.123),
        lambda x: miis.summary(x.isel(draw=slice(500))),
        lambda x: miis.estimate(x.isel(chain=[0])),
        lambda x: miis.diagnose(x.isel(chain=[1])),
        miis.quantiles,
        miis.control_coefficients,
        miis.plot_running,
    ],
)
def test_what_is_lost_says_so(small, ask):
    with pytest.raises(ValueError, match=r"made by pymc_miis.compact.*needs the full result"):
        ask(small)


def test_changed_and_added_draws_are_refused_by_name(small):
    posterior = compacted.group_of(small, "posterior")
    changed = posterior.assign(mu=posterior["mu"] + 1e-6, new=posterior["tau"])
    result = {"posterior": changed, "sample_stats": small["sample_stats"]}
    for name in ("mu", "new"):
        with pytest.raises(ValueError, match=f"summary of '{name}'"):
            miis.summary(result, name)
    assert miis.summary(result, "tau").equals(miis.summary(small, "tau"))


def test_a_selection_of_elements_is_followed(small):
    expected, sites = miis.summary(small).loc[["effect[c]", "effect[a]"]], {"site": ["c", "a"]}
    alone = {"posterior": small["posterior"].sel(sites), "sample_stats": small["sample_stats"]}
    for result in (small.sel(**sites), alone):
        assert miis.summary(result, "effect").equals(expected)
