"""The summary's intervals and rank statistics, and the pictures of them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import pymc_miis as miis
from pymc_miis.estimators import ranks
from tests.helpers import draws_of, sample
from tests.models import structured


@pytest.fixture(scope="module")
def run():
    with pm.Model():
        x = pm.Gamma("x", [2.0, 9.0], 1)
        pm.Poisson("k", 4)
        pm.Deterministic("total", x.sum())
        return sample(miis.MIISGibbs(), 1001)


@pytest.mark.parametrize("length", [50, 51])
@pytest.mark.parametrize("kind", ["walk", "ties", "spreads", "binary"])
def test_r_hat_and_the_tail_ess_are_arviz_s(kind, length):
    noise = np.random.default_rng(0).normal(size=(5, 3, 8 * length + length % 2))
    series = {
        "walk": noise.cumsum(axis=2),
        "ties": np.rint(noise),
        "spreads": noise * np.array([[1], [1], [2]]),
        "binary": 1.0 * (noise > [[0], [0.3], [0]]),
    }[kind]
    draws = xr.Dataset({"x": (("element", "chain", "draw"), series)}).transpose(
        "chain", "draw", ...
    )
    np.testing.assert_allclose(ranks.rank_r_hat(series), az.rhat(draws)["x"], rtol=1e-9)
    found = ranks.tail_ess(series, np.sort(series.reshape(5, -1), axis=1))
    np.testing.assert_allclose(found, az.ess(draws, method="tail")["x"], rtol=0.1)


@pytest.mark.parametrize(("setting", "given"), [(None, 0.5), (0.98, 0.5), (0.6, 0.99)])
def test_the_tail_ess_follows_what_arviz_s_summary_follows(setting, given):
    with pm.Model():
        pm.Normal("x", shape=3)
        idata = sample(miis.MIISRandomWalk(cov=0.3, n_particles=2), 1500, tune=50)
    option = "hdi_prob" if az.__version__.startswith("0.") else "ci_prob"
    with az.rc_context({"stats.ci_prob": setting} if setting else {}):
        theirs = az.summary(idata, round_to="none", **{option: given})["ess_tail"]
        ours = miis.summary(idata, ci_prob=given)["ess_tail"]
    np.testing.assert_allclose(ours, theirs.astype(float), rtol=0.03)


def test_every_variable_has_an_interval(run):
    table = miis.summary(run, ci_prob=0.9)
    ends = table[["lower", "upper"]]
    exact = np.array([stats.gamma(shape).interval(0.9) for shape in (2, 9, 11)])
    np.testing.assert_allclose(ends.loc[["x[0]", "x[1]"]], exact[:2], rtol=0.02)
    np.testing.assert_array_equal(ends.loc["k"], stats.poisson(4).interval(0.9))
    np.testing.assert_allclose(
        ends.loc[["x[0]", "x[1]"]], miis.quantiles(run, [0.05, 0.95], "x")["x"]
    )
    # A sum over groups has no particles.
    np.testing.assert_allclose(ends.loc["total"], np.quantile(draws_of(run, "total"), [0.05, 0.95]))
    assert table.loc["total", "r_hat"] == pytest.approx(
        az.rhat(run, var_names="total")["total"].item()
    )
    assert table["ess_tail"].min() > 1000


def test_the_default_probability_is_arviz_s(run):
    given = miis.summary(run, ci_prob=az.rcParams["stats.ci_prob"])
    assert miis.summary(run).equals(given)
    with pytest.raises(ValueError, match="between 0 and 1"):
        miis.summary(run, ci_prob=95)


def test_the_forest_shows_the_summary(run):
    (axes,) = miis.plot_forest(run, ["x", "k"], ci_prob=0.8)
    table = miis.summary(run, ["x", "k"], ci_prob=0.8)
    assert [label.get_text() for label in axes.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose(axes.lines[0].get_xdata(), table["mean"])
    ends = np.array(axes.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    with pytest.raises(ValueError, match="plot_forest"):
        miis.plot_band(run, "k")
    pyplot.close("all")


def test_a_band_shows_a_series_or_the_probabilities_of_states():
    level, chain = structured.local_level(), structured.hidden_chain("index", 3)
    runs = [sample(miis.MIISGibbs(model=x.model), 300, model=x.model) for x in (level, chain)]
    (axes,) = miis.plot_band(runs[0], "level", x=-np.arange(60))
    np.testing.assert_allclose(axes.lines[0].get_ydata()[::-1], level.means["level"], atol=0.01)
    panels = miis.plot_band(runs[1], "state")
    assert [x.get_title() for x in panels] == ["state[0]", "state[1]", "state[2]"]
    heights = panels[1].collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(heights[:, None] - chain.means["state"][1]).min(axis=0).max() < 0.01
    with pytest.raises(ValueError, match="Pass 60 places"):
        miis.plot_band(runs[0], "level", x=[1, 2])
    pyplot.close("all")
