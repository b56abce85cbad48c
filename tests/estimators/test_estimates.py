import zlib

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import signal, stats
from threadpoolctl import threadpool_limits

import pymc_miis as miis
from pymc_miis.estimators import errors, guard, regression
from pymc_miis.record import format as record
from tests.helpers import DATA, METHODS, assert_means, correlated_pair, draws_of, sample, stat

pytestmark = pytest.mark.filterwarnings("error:The draws of")


@pytest.fixture(scope="module")
def pair():
    with correlated_pair(0.9):
        return sample(miis.MIISGibbs(blocks=[["x1"], ["x2"]], strategies="importance"), 2000)


@pytest.fixture(scope="module")
def labelled():
    with pm.Model(coords={"site": ["north", "south"], "year": [2020, 2021, 2022]}):
        x = pm.Gamma("x", 3, 1, dims=("site", "year"))
        pm.Deterministic("total", x.sum())
        return sample(miis.MIISGibbs(), 400)


def test_results_keep_the_models_labels(labelled):
    found = miis.estimate(labelled)
    assert found["x"].dims == ("site", "year", "stat") and set(found) == {"x", "total"}
    assert list(found["stat"].values) == ["mean", "mcse", "ess"]
    assert list(miis.summary(labelled).index) == list(az.summary(labelled).index)
    assert list(miis.summary(labelled, "~x").index) == ["total"]
    cloud = miis.particles(labelled, "x")
    assert cloud["weight"].dims == ("chain", "draw", "particle", "site", "year")
    mean = (cloud["value"] * cloud["weight"]).sum("particle").mean(("chain", "draw"))
    np.testing.assert_allclose(
        mean, miis.estimate(labelled, var_names="x", method="rb")["x"][..., 0]
    )


def test_the_plain_method_agrees_with_arviz(pair):
    found = miis.summary(pair, method="mc")
    expected = az.mcse(pair, method="mean")["x1"].item()
    assert found.loc["x1", "mean"] == pytest.approx(draws_of(pair, "x1").mean())
    assert found.loc["x1", "mcse_mean"] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("coefficients", ["regression", "obm"])
def test_variances_covariances_and_tails_gain_too(pair, coefficients):
    functions = {"square": lambda p: p["x1"] ** 2, "product": lambda p: p["x1"] * p["x2"]}
    functions["tail"] = lambda p: p["x1"] < -1
    found = miis.estimate(pair, functions, coefficients=coefficients)
    plain = miis.estimate(pair, functions, method="mc")
    for name, exact, gain in (("square", 1, 5), ("product", 0.9, 5), ("tail", stats.norm.sf(1), 2)):
        mean, error, _ = found[name].values
        gain = gain if coefficients == "regression" else 1
        assert abs(mean - exact) < 4.5 * error < 4.5 * plain[name].values[1] / np.sqrt(gain)
    assert abs(miis.summary(pair).loc["x1", "sd"] - 1) < 0.01


@pytest.mark.parametrize("part", [{}, {"chain": [0], "draw": slice(1000)}])
def test_the_mean_of_a_linear_gaussian_sweep_is_exact(pair, part):
    mean, error, _ = miis.estimate(pair.isel(**part))["x1"].values
    assert abs(mean) < 1e-9 and error < 1e-9


def test_each_block_has_its_own_rao_blackwell_estimate(pair):
    product = {"product": lambda p: p["x1"] * p["x2"]}
    each = [miis.estimate(pair, product, method="rb", block=n)["product"][0] for n in (0, 1)]
    assert each[0] != each[1]
    assert miis.estimate(pair, product, method="rb")["product"][0] == pytest.approx(np.mean(each))


def test_user_controls_help_and_their_coefficients_are_reported(pair):
    f = {"cube": lambda p: p["x1"] ** 3}
    g = {"other": lambda p: p["x2"] ** 3} | f
    without, with_g = (miis.estimate(pair, f, controls=x)["cube"].values for x in (None, g))
    assert abs(with_g[0]) < 4.5 * with_g[1] < 4.5 * 0.7 * without[1]
    assert (
        miis.control_coefficients(pair, f, controls=g)["cube"].sel(control="other in block 1") > 1
    )
    # For this sweep the Poisson equation gives 1 / (1 - rho^2) for x1 and rho times that for x2.
    found = miis.control_coefficients(pair, var_names="x1")["x1"]
    own = found.sel(control=["itself in block 0", "value of x1"]).sum()
    np.testing.assert_allclose(
        [own, found.sel(control="value of x2")], [1 / 0.19, 0.9 / 0.19], 0.02
    )


def test_quantiles(labelled):
    found = miis.quantiles(labelled, [0.05, 0.5, 0.95])["x"]
    assert found.dims == ("site", "year", "quantile")
    np.testing.assert_allclose(stats.gamma(3).cdf(found) - [0.05, 0.5, 0.95], 0, atol=0.004)


def test_what_cannot_be_given_is_said(labelled):
    with pm.Model():
        pm.Normal("x", shape=2)
        moments, other = sample(miis.MIIS(store="moments"), 200), sample(pm.Slice(), 10, tune=0)
    assert_means(moments, {"x": 0})
    square = {"square": lambda p: p["x"] ** 2}
    assert_means(moments, {"square": 1}, square, ["cv"])
    for call, message in [
        (lambda: miis.estimate(moments, square, method="rb"), 'store="particles"'),
        (lambda: miis.estimate(moments, controls=square), 'store="particles"'),
        (lambda: miis.particles(moments, "x"), 'store="particles"'),
        (lambda: miis.summary(labelled, "total", method="rb"), "mix of groups"),
        (lambda: miis.summary(other), "no MIIS sample stats"),
        (lambda: miis.particles(labelled["posterior"], "x"), "no MIIS stats"),
        (lambda: miis.summary(labelled, method="best"), "Unknown method"),
        (lambda: miis.estimate(labelled, coefficients="best"), "Unknown coefficients"),
        (lambda: miis.estimate(labelled, ["x"]), "var_names"),
        (lambda: miis.estimate(labelled, {"all": lambda p: p["x"].sum()}), "every chain and draw"),
        (lambda: miis.quantiles(labelled, 95), "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("store", ["particles", "moments"])
def test_a_posterior_changed_after_sampling_gets_right_answers(store):
    with pm.Model():
        pm.Gamma("x", 3, 1)
        idata = sample(miis.MIIS(store=store), 500)
    idata["posterior"]["x"].values[...] += 0.05
    assert_means(idata, {"x": 3.05}, methods=METHODS if store == "particles" else ["cv"])


def test_selections_of_chains_draws_and_coords(labelled):
    for part in (labelled.sel(chain=[1]), labelled.sel(draw=slice(50, None, 2))):
        assert_means(part, {"x": 3}, least_ess=50)
    assert_means(labelled.sel(site=["south"]), {"x": 3}, methods=["cv"])


def test_a_rare_event_is_estimated_from_the_particles(pair):
    found = miis.estimate(pair, {"rare": lambda p: p["x1"] > 4.2})["rare"].values
    assert 0 < found[0] < 1e-3 and found[1] > 0


def test_an_event_that_no_particle_meets_is_not_called_impossible():
    with pm.Model():
        pm.Normal("x", shape=40)
        idata = sample(miis.MIISGibbs(strategies="nuts", store="particles"), 500)
    assert_means(idata, {"x": 0}, methods=["mc"])
    # An event that never happened has an ESS of zero, so the floor above vouches for the run.
    event, exact = {"rare": lambda p: p["x"] > 4.2}, {"rare": stats.norm.sf(4.2)}
    assert_means(idata, exact, event, least_ess=-1)
    found = miis.estimate(idata, event)["rare"].values
    assert found[:, 0].min() == 0 and found[:, 1].max() < 0.01


def test_chains_that_disagree_widen_the_error_and_warn():
    with pm.Model():
        pm.NormalMixture("x", [0.5, 0.5], [-40, 40], 1)
        idata = sample(miis.MIISRandomWalk(cov=1), 300, initvals=[{"x": -40.0}, {"x": 40.0}])
    for method in METHODS:
        with pytest.warns(UserWarning, match="differ between chains"):
            assert miis.summary(idata, method=method).loc["x", "mcse_mean"] > 15


@pytest.mark.parametrize("draws", [1, 3, 20])
@pytest.mark.parametrize("coefficients", ["regression", "obm"])
def test_a_short_run_warns(pair, draws, coefficients):
    with pytest.warns(UserWarning, match="too few"):
        found = miis.estimate(pair.isel(draw=slice(draws)), coefficients=coefficients)
    assert np.isfinite(found["x1"][0])


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_errors_of_an_autoregression(memory):
    noise = np.random.default_rng(0).normal(size=(300, 4, 1000))
    found = errors.variance_of_mean(signal.lfilter([1], [1, -memory], noise))
    assert found.mean() * 4000 * (1 - memory) ** 2 == pytest.approx(1.07, abs=0.1)


def test_errors_allow_for_skewness():
    draws = np.random.default_rng(0).binomial(1, 0.004, (4000, 2, 1000)).astype(float)
    misses = np.abs(draws.mean(axis=(1, 2)) - 0.004) / 1.96
    assert np.mean(misses < np.sqrt(draws.var(axis=(1, 2)) / 2000)) < 0.92
    assert 0.93 < np.mean(misses < np.sqrt(errors.variance_of_mean(draws))) < 0.99


def test_errors_allow_for_excursions_that_a_run_has_not_seen():
    rng = np.random.default_rng(0)
    draws = rng.lognormal(0, 1.5, (4000, 2, 100)).repeat(5, axis=2)
    misses = np.abs(draws.mean(axis=(1, 2)) - np.exp(1.125)) / 1.96
    assert np.mean(misses < np.sqrt(5 * draws.var(axis=(1, 2)) / 1000)) < 0.9
    assert 0.93 < np.mean(misses < np.sqrt(errors.variance_of_mean(draws))) < 0.99


def evidence_of(draws):
    """Return draws without particles, whose errors have no floor."""
    own, plain = np.empty((1, 0, *draws.shape[1:])), errors.variance_of_mean(draws)
    return guard.Evidence(draws, plain, own, np.empty((1, 0)), np.empty(0), is_gaussian=True)


def test_one_excursion_does_not_take_the_whole_gain():
    control, noise = np.random.default_rng(0).normal(size=(2, 1, 2, 1000))
    noise[0, 0, 500:510] += 8
    draws, fits = control + 0.03 * noise, [regression.Regression(control[:0], control)]
    found = guard.control_variates(evidence_of(draws), fits, 1).variance
    assert found == pytest.approx(errors.variance_of_mean(0.03 * noise), rel=0.2)


@pytest.mark.parametrize(
    ("memory", "n_chains", "n_draws", "n_useless"),
    [(0.5, 1, 200, 20), (0.5, 1, 60, 100), (0.995, 1, 2000, 10), (0.95, 4, 200, 10)],
)
@threadpool_limits.wrap(limits=1)
def test_the_guard_keeps_useless_controls_from_doing_harm(memory, n_chains, n_draws, n_useless):
    rng, squares = np.random.default_rng(1), np.zeros(2)
    for _ in range(150):
        noise = rng.normal(size=(n_useless + 1, n_chains, n_draws + 1000))
        series = signal.lfilter([1], [1, -memory], noise)[..., 1000:]
        controls = noise[1:, :, 1000:]
        controls[0], controls[1] = 0.0, controls[2]  # one constant, and two collinear
        fits = [regression.Regression(series[1:], controls)]
        choice = guard.control_variates(evidence_of(series[:1]), fits, n_useless)
        squares += choice.mean[0] ** 2, series[0].mean() ** 2
    assert squares[0] < 1.2 * squares[1]


def test_the_netcdf_round_trip_is_exact(labelled, tmp_path):
    labelled.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    loaded = az.from_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    assert miis.estimate(loaded).identical(miis.estimate(labelled))
    assert miis.particles(loaded, "x").equals(miis.particles(labelled, "x"))


@pytest.mark.parametrize("version", range(1, record.FORMAT_VERSION + 1))
def test_every_released_format_opens(version):
    """`tests/data/make_saved_result.py` wrote these files, and has their exact means."""
    idata = az.from_netcdf(DATA / f"format_{version}.nc", engine="h5netcdf")
    exact = {"rate": 3, "wide": 0, "label": 0.7, "double": 6}
    assert_means(idata, exact, {"double": lambda p: 2 * p["rate"]}, least_ess=15)
    assert len(miis.diagnose(idata)) == 3 and miis.particles(idata, "rate")["weight"].size


def test_a_newer_format_is_refused(labelled):
    idata = labelled.copy(deep=True) if hasattr(labelled, "children") else labelled.copy()
    header = stat(idata, "header")
    text = zlib.compress(b'{"format":9}')
    header[..., : len(text)] = np.frombuffer(text, np.uint8)
    with pytest.raises(ValueError, match="Upgrade"):
        miis.summary(idata)
