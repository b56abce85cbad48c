"""States that a run never visits, and that only the weights know of."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from tests.helpers import draws_of, sample
from tests.models import targets

LENGTH = 200


def stretches_without(idata, is_visit):
    """Return the parts of a run in which no draw is a visit."""
    parts = [slice(x, x + LENGTH) for x in range(0, is_visit.shape[1], LENGTH)]
    return [idata.isel(draw=x) for x in parts if not is_visit[:, x].any()]


def assert_calibrated(parts, f, exact):
    """Errors of short runs have heavy tails, so judge the root mean square of their z-scores."""
    assert len(parts) >= 8
    found = np.array([miis.estimate(part, {"f": f})["f"].values for part in parts])
    mean, error, ess = np.moveaxis(found, -1, 0)
    assert np.sqrt(np.mean(((mean - exact) / error) ** 2, axis=0)).max() < 3
    assert np.median(ess) > LENGTH


@pytest.fixture(scope="module")
def mixture():
    target = targets.labels()
    idata = sample(miis.MIISGibbs(model=target.model), 60 * LENGTH, chains=1, model=target.model)
    return target, idata, stretches_without(idata, draws_of(idata, "label")[..., -1] == 0)


def test_a_label_that_never_changed_does_not_bias_the_others(mixture):
    target, _, parts = mixture
    assert_calibrated(parts, lambda p: p["label"], target.means["label"])


def test_a_visit_in_the_first_draw_alone_is_no_proof_of_a_control(mixture):
    target, idata, _ = mixture
    away = draws_of(idata, "label")[0, :, -1] == 0
    starts = [x for x in np.flatnonzero(away[:-LENGTH]) if not away[x + 1 : x + LENGTH].any()]
    parts = [idata.isel(draw=slice(x, x + LENGTH)) for x in starts]
    assert_calibrated(parts, lambda p: p["label"], target.means["label"])


def test_a_function_keeps_the_share_of_a_state_that_was_never_drawn(mixture):
    target, _, parts = mixture
    assert_calibrated(parts, target.functions["fitted"], target.means["fitted"])


def test_a_function_of_a_seldom_drawn_state_keeps_its_gain(mixture):
    """A label's control is subtracted whole, since a few visits cannot fit its coefficient."""
    target, idata, _ = mixture
    parts = [idata.isel(draw=slice(x, x + LENGTH)) for x in range(0, 60 * LENGTH, LENGTH)]

    def error(method):
        found = [miis.estimate(x, target.functions, method=method)["fitted"] for x in parts]
        means = np.array([x.sel(stat="mean") for x in found])
        return np.sqrt(np.mean((means - target.means["fitted"]) ** 2, axis=0))

    assert (error("cv") < 0.15 * error("rb")).all()
    assert_calibrated(parts, target.functions["fitted"], target.means["fitted"])


def test_a_third_state_that_was_never_drawn_keeps_its_probability():
    slopes, grid = np.array([0.0, 0.6, -0.8]), np.linspace(-8, 8, 2001)
    odds = np.log([1, 1, 0.004]) + slopes * grid[:, None]
    chances = special.softmax(stats.norm.logpdf(grid)) @ special.softmax(odds, axis=1)
    with pm.Model():
        x = pm.Normal("x")
        pm.Categorical("state", logit_p=np.log([1, 1, 0.004]) + slopes * x)
        idata = sample(miis.MIISGibbs(), 40 * LENGTH, chains=1)
    parts = stretches_without(idata, draws_of(idata, "state") == 2)
    assert_calibrated(parts, lambda p: p["state"].values[..., None] == np.arange(3), chances)


@pytest.mark.parametrize("is_count", [False, True])
def test_a_function_keeps_a_jump_that_only_the_particles_meet(is_count):
    law, edge = (stats.poisson(0.3), 2) if is_count else (stats.norm(), 2.7)
    with pm.Model():
        pm.Poisson("x", 0.3) if is_count else pm.Normal("x")
        idata = sample(miis.MIISGibbs(), 40 * LENGTH, chains=1)
    parts = stretches_without(idata, draws_of(idata, "x") > edge)
    exact = law.mean() + 20 * law.sf(edge)
    assert_calibrated(parts, lambda p: p["x"] + 20 * (p["x"] > edge), exact)
