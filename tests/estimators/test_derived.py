"""Contrasts, ratios and predictions: their precision, their sds and their intervals."""

import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import stats

import pymc_miis as miis
from pymc_miis.estimators import chain_rule
from tests.helpers import LARGEST_Z, assert_means, draws_of, sample, without_guards

N_GROUPS = 200  # too many for the whole gradient or the particles to be stored
Y = np.random.default_rng(0).normal(0, 1.3, N_GROUPS)
SCALES = np.linspace(0.3, 2, 2001)
# Given the scale, each effect is normal.
SHRUNK = SCALES**2 / (SCALES**2 + 0.25)
MASS = np.exp(stats.norm.logpdf(Y[:, None], 0, np.hypot(SCALES, 0.5)).sum(axis=0) - SCALES**2 / 2)
MASS /= MASS.sum()
GAP = Y[0] - Y[1]


def effect(p, index):
    return p["scale"] * p["z"].isel(z_dim_0=index)


F = {
    "contrast": lambda p: effect(p, 0) - effect(p, 1),
    "ratio": lambda p: np.exp(0.2 * effect(p, 0)) / np.exp(0.2 * effect(p, 1)),
    "prediction": lambda p: 3 + effect(p, [2, 3, 4]),
}
EXACT = {
    "contrast": MASS @ SHRUNK * GAP,
    "ratio": MASS @ np.exp(0.2 * SHRUNK * GAP + 0.04 * 0.25 * SHRUNK),
    "prediction": 3 + MASS @ SHRUNK * Y[2:5],
}


@pytest.fixture(scope="module")
def run():
    with pm.Model():
        pm.Normal("y", pm.HalfNormal("scale") * pm.Normal("z", shape=N_GROUPS), 0.5, observed=Y)
        return sample(miis.MIISGibbs(store="moments"), tune=300)


def test_functions_gain_as_their_variables_do(run):
    assert_means(run, EXACT, F, methods=["cv"], least_ess=30_000)


def test_a_derivative_at_each_draws_own_field_is_caught(run, monkeypatch):
    without_guards(monkeypatch)
    monkeypatch.setattr(chain_rule, "_given_by_pull", lambda *_: {"scale", "z"})
    square = {"square": lambda p: (effect(p, 0) - MASS @ SHRUNK * Y[0]) ** 2}
    exact = {"square": MASS @ (0.25 * SHRUNK + ((SHRUNK - MASS @ SHRUNK) * Y[0]) ** 2)}
    with pytest.raises(AssertionError, match="errors from"):
        assert_means(run, exact, square, methods=["cv"])
    monkeypatch.undo()
    without_guards(monkeypatch)
    assert_means(run, exact, square, methods=["cv"])


def test_kinks_jumps_and_noise_keep_their_means(run):
    sd, rng = np.sqrt(0.25 * SHRUNK), np.random.default_rng(0)
    level = float(draws_of(run, "z")[..., 0].mean())
    f = {
        "kink": lambda p: abs(effect(p, 0) - Y[0]),
        "jump": lambda p: 1.0 * (p["z"][..., 0] > level),
        "noise": lambda p: rng.normal(effect(p, 0)),
    }
    exact = {
        "kink": MASS @ stats.foldnorm.mean(abs(SHRUNK - 1) * abs(Y[0]) / sd, scale=sd),
        "jump": MASS @ stats.norm.sf(level * SCALES, SHRUNK * Y[0], sd),
        "noise": MASS @ SHRUNK * Y[0],
    }
    assert_means(run, exact, f, methods=["cv"])


def test_a_function_that_refuses_other_values_keeps_the_draws_precision(run):
    def strict(p):
        assert np.array_equal(p["z"], draws_of(run, "z"))
        return effect(p, 0)

    assert_means(run, {"f": MASS @ SHRUNK * Y[0]}, {"f": strict}, methods=["cv"])


def test_labels_that_switch_coefficients():
    y, x = np.array([1.2, 0.4, 1.1, 0.3]), np.linalg.qr(np.vander([1.0, 2, 3, 5]))[0][:, :2]
    with pm.Model():
        beta = pm.Bernoulli("used", 0.5, shape=2) * pm.Normal("slope", shape=2)
        pm.Normal("y", x @ beta, 0.5, observed=y)
        idata = sample(miis.MIISGibbs(), tune=300)
    odds = stats.norm.pdf(y @ x, 0, np.sqrt(1.25)) / stats.norm.pdf(y @ x, 0, 0.5)
    exact = {"f": odds / (1 + odds) * (y @ x) / 1.25}
    assert_means(idata, exact, {"f": lambda p: p["used"].values * p["slope"].values}, ["cv"])


def test_the_summary_has_the_sd_and_the_interval(run):
    table = miis.summary(run, "scale", f=F, ci_prob=0.9)
    assert list(table.index) == ["scale", *list(F)[:2], *(f"prediction[{n}]" for n in (2, 3, 4))]
    row, means, sds = table.loc["contrast"], SHRUNK * GAP, np.sqrt(0.5 * SHRUNK)
    assert row["mean"] == miis.estimate(run, F)["contrast"].sel(stat="mean")
    sd = np.sqrt(MASS @ (sds**2 + means**2) - EXACT["contrast"] ** 2)
    ess = min(row["ess_plain"], row["ess_tail"])
    assert ess > 400
    assert abs(row["sd"] / sd - 1) < LARGEST_Z / np.sqrt(2 * ess)
    levels = [MASS @ stats.norm.cdf(row[end], means, sds) for end in ("lower", "upper")]
    np.testing.assert_allclose(levels, [0.05, 0.95], atol=LARGEST_Z * np.sqrt(0.0475 / ess))
    found = miis.quantiles(run, [0.05, 0.95], f=F)
    assert list(found) == list(F)
    np.testing.assert_allclose(found["contrast"], row[["lower", "upper"]])


def test_an_events_sd_follows_from_its_chance(run):
    row = miis.summary(run, f={"more": lambda p: p["scale"] > 1.2}).loc["more"]
    assert row["sd"] == pytest.approx(np.sqrt(row["mean"] * (1 - row["mean"])))


def test_the_forest_shows_the_summary(run):
    (axes,), table = miis.plot_forest(run, "scale", f=F), miis.summary(run, "scale", f=F)
    assert [x.get_text() for x in axes.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose(axes.lines[0].get_xdata(), table["mean"])
    ends = np.array(axes.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    with pytest.warns(UserWarning, match="Showing 100 of the 200"):
        miis.plot_forest(run, f={"all": lambda p: 2 * p["z"]})
    pyplot.close("all")


def test_functions_in_place_of_names_are_told_where_to_go(run):
    with pytest.raises(ValueError, match="Pass functions as f="):
        miis.summary(run, F)
