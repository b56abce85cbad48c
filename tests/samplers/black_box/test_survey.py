import copy

import numpy as np
import pytest

from pymc_miis.samplers.black_box.learning import Learner, effective_share
from pymc_miis.samplers.black_box.modes import N_PRIOR_DRAWS
from pymc_miis.samplers.black_box.survey import Survey
from tests.helpers import SEED
from tests.models import black_boxes


def survey_of(size, prior_sd, start_sd=1.0):
    rng = np.random.default_rng(SEED)
    return Survey(
        start_sd * rng.uniform(-1, 1, size), prior_sd * rng.normal(size=(N_PRIOR_DRAWS, size)), SEED
    )


def finish(survey, log_density):
    """Return the number of calls."""
    count = 0
    with np.errstate(all="ignore"):
        while not survey.is_done:
            points = survey.asked()[:50]
            survey.answer(log_density(points))
            count += len(points)
    return count


def evenness(survey, log_density):
    mixture = survey.learner.mixture
    points = mixture.from_latent(*mixture.draw_latent(4000, np.random.default_rng(SEED)))
    with np.errstate(all="ignore"):
        values = np.nan_to_num(log_density(points), nan=-np.inf, neginf=-np.inf)
        return effective_share(values - mixture.log_density(points))


SCALES = np.geomspace(0.01, 10, 10)
GAUSSIAN = black_boxes.gaussian(10)


def scaled(points):
    return GAUSSIAN.log_density(points / SCALES)


def noisy(points):
    return scaled(points) + 0.3 * np.sin(1e7 * points.sum(axis=1))


def failing(points):
    means, sds = GAUSSIAN.moments
    gaps = (points[:, 0] / SCALES[0] - means[0]) / sds[0]
    return np.where(gaps * np.sign(means[0]) > 1, np.nan, scaled(points))


@pytest.mark.parametrize("log_density", [scaled, noisy, failing])
def test_the_bulk_is_found_from_a_vague_prior(log_density):
    survey = survey_of(10, 100 * SCALES, np.append(0.0, np.ones(9)))  # a start must not fail
    assert finish(survey, log_density) < 15_000
    assert len(survey.learner.mixture.modes) == 1
    assert evenness(survey, log_density) > 0.6


@pytest.mark.parametrize("make", [black_boxes.skewed, black_boxes.curved])
def test_a_flow_follows_a_skewed_or_curved_posterior(make):
    posterior, survey = make(4), survey_of(4, 10.0)
    finish(survey, posterior.log_density)
    assert evenness(survey, posterior.log_density) > 0.6


def test_separated_modes_are_found_and_weighed():
    posterior, survey = black_boxes.ThreeModes(10), survey_of(10, 5.0)
    finish(survey, posterior.log_density)
    masses = np.exp([mode.log_mass for mode in survey.learner.mixture.modes])
    np.testing.assert_allclose(masses / masses.sum(), posterior.SHARES, atol=0.05)


def test_a_copy_goes_on_as_the_original_does():
    survey = survey_of(10, 1.0)
    for _ in range(12):
        survey.answer(scaled(survey.asked()[:15]))
    twin = copy.deepcopy(survey)
    assert finish(twin, scaled) == finish(survey, scaled)
    axes = [x.learner.mixture.modes[0].flow.axes for x in (survey, twin)]
    np.testing.assert_array_equal(*axes)


def test_a_funnel_is_fitted_where_its_mass_is_and_not_at_its_peak():
    def log_density(points):
        first, squares = points[:, 0], (points[:, 1:] ** 2).sum(axis=1)
        return -(first**2 + 11 * first + squares * np.exp(-first)) / 2

    survey = survey_of(12, 3.0)
    finish(survey, log_density)
    assert abs(survey.learner.mixture.modes[0].plain.centre[0]) < 0.5  # the peak is at -5.5
    assert evenness(survey, log_density) > 0.5


def test_patches_cover_what_one_flow_cannot(monkeypatch):
    def star(points):
        turned = (points @ [1, 1j])[:, None] * np.exp(np.arange(3) * np.pi / 3 * 1j)
        return np.logaddexp.reduce(-(turned.real**2) / 2 - 200 * turned.imag**2, axis=1)

    finish(survey := survey_of(2, 3.0), star)
    assert sum(not mode.is_patch for mode in survey.learner.mixture.modes) == 1
    monkeypatch.setattr(Learner, "gap", lambda _: None)
    finish(unpatched := survey_of(2, 3.0), star)
    assert evenness(unpatched, star) < 0.5 < evenness(survey, star)
