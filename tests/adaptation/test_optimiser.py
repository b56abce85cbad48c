"""The one optimiser, under its local models, and the one rule for step sizes."""

import numpy as np
import pytest
from scipy import stats

from pymc_miis.adaptation import step_size
from pymc_miis.adaptation.newton import find_mode
from pymc_miis.adaptation.optimiser import maximise
from pymc_miis.adaptation.quasi_newton import QuasiNewtonModel
from pymc_miis.native.calls import routine
from pymc_miis.native.structs import Struct
from tests.helpers import SEED

SDS = np.array([1e-4, 1.0, 1e4])
PEAK = np.array([5.0, -3e4, 1e7])
PRECISION = np.linalg.inv(0.7 + 0.3 * np.eye(3)) / np.outer(SDS, SDS)


def test_values_alone_give_a_far_gaussians_peak_and_precision():
    def log_density(points):
        offsets = points - PEAK[:, None]
        return -np.einsum("gin,ij,gjn->gn", offsets, PRECISION, offsets) / 2

    found = find_mode(log_density, np.zeros((1, 3)), np.zeros((1, 3), bool))
    np.testing.assert_allclose((found.centre[0] - PEAK) / SDS, 0, atol=1e-3)
    np.testing.assert_allclose(found.root[0] @ found.root[0].T, PRECISION, rtol=1e-3)


def test_gradients_lead_into_its_bulk():
    def evaluate(x):
        gradient = -PRECISION @ (x - PEAK)
        return np.append(gradient @ (x - PEAK) / 2, gradient)

    model = QuasiNewtonModel(evaluate, np.ones(3), np.zeros(3, bool), np.random.default_rng(SEED))
    assert evaluate(maximise(model, np.zeros((1, 3))).centre[0])[0] > -25


def test_the_neck_of_a_funnel_does_not_win():
    """The density is highest at a log scale of -18, and that scale's marginal is N(0, 3)."""

    def log_density(points):
        effects = stats.norm.logpdf(points[:, 1:], 0, np.exp(points[:, :1])).sum(axis=1)
        return effects + stats.norm.logpdf(points[:, 0], 0, 3)

    found = find_mode(log_density, np.array([[1.0, 0.5, -0.5]]), np.array([[True, False, False]]))
    assert abs(found.centre[0, 0]) < 4


class Harness(Struct):
    steps: step_size.StepSizes
    surplus: float

    @routine
    def adapt(self):
        step_size.adapt(self.steps, 0, self.surplus)
        return 0


@pytest.mark.parametrize(
    ("first", "highest", "expected"), [(1e-2, 9, 0.5), (8, 9, 0.5), (0.1, 0.2, 0.2)]
)
def test_a_step_settles_where_its_acceptance_meets_the_target(first, highest, expected):
    harness, rng = Harness(), np.random.default_rng(SEED)
    harness.steps = step_size.StepSizes(first, highest=highest)
    for _ in range(3000):
        harness.surplus = (rng.random() < np.exp(-harness.steps.values[0])) - np.exp(-0.5)
        harness.adapt()
    assert harness.steps.values[0] == pytest.approx(expected, rel=0.35)
