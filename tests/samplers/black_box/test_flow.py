import numpy as np
import pytest
from scipy import optimize, stats

from pymc_miis.samplers.black_box.fitting import Fitter
from pymc_miis.samplers.black_box.flow import Flow, identity_layers
from pymc_miis.samplers.black_box.learning import effective_share
from pymc_miis.samplers.black_box.loss import Batch, Sample
from pymc_miis.samplers.black_box.mixture import Mixture, Mode
from tests.helpers import LARGEST_Z, SEED


def random_flow(size, rng, spread=0.3):
    first, middle, last = (spread * rng.normal(size=x.shape) for x in identity_layers(size))
    middle *= np.arange(2 * size + 1) <= 2 * (np.arange(2 * size) // 2)[:, None]
    axes = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    return Flow(rng.normal(size=size), axes, (first, middle / 2, last))


@pytest.mark.parametrize("size", [1, 4])
def test_a_flow_has_the_inverse_and_the_jacobian_that_it_claims(size):
    rng = np.random.default_rng(SEED)
    flow, points = random_flow(size, rng), 3 * rng.normal(size=(20, size))
    latent, log_jacobians = flow.to_latent(points)
    np.testing.assert_allclose(flow.from_latent(latent), points, atol=1e-7)
    for point, claimed in zip(points, log_jacobians, strict=True):
        steps = 1e-6 * np.eye(size)
        jacobian = (flow.to_latent(point + steps)[0] - flow.to_latent(point - steps)[0]) / 2e-6
        assert np.linalg.slogdet(jacobian)[1] == pytest.approx(claimed, abs=1e-3)


def test_the_loss_has_the_slopes_that_it_claims():
    rng = np.random.default_rng(SEED)
    flow = random_flow(3, rng, 0.1)
    batches = [Batch(rng.normal(size=(9, 3)), *rng.normal(size=(2, 9))) for _ in range(3)]
    loss, parts = Sample(batches).loss_function(flow), [np.zeros((3, 4)), *flow.layers]
    edges, start = np.cumsum([x.size for x in parts]), np.concatenate([x.ravel() for x in parts])

    def at(vector):
        pieces = zip(np.split(vector, edges), parts, strict=False)
        return loss([x.reshape(y.shape) for x, y in pieces], True)

    is_free = (start != 0) | (np.arange(len(start)) < edges[0])
    numeric = optimize.approx_fprime(start, lambda x: at(x)[0], 1e-7)
    np.testing.assert_allclose(at(start)[1], numeric * is_free, atol=1e-3, rtol=1e-3)


def test_a_mixture_draws_from_its_own_density():
    rng, count = np.random.default_rng(SEED), 200_000
    modes = [Mode(random_flow(2, rng, 0.2), Flow(np.full(2, n), np.eye(2)), n) for n in range(2)]
    mixture = Mixture(tuple(modes))
    points = mixture.from_latent(*mixture.draw_latent(count, rng))
    weights = np.exp(stats.norm.logpdf(points).sum(axis=1) - mixture.log_density(points))
    for values, exact in (
        (weights, 1),
        (weights * points[:, 0], 0),
        (weights * points[:, 1] ** 2, 1),
    ):
        assert stats.sem(values) < 0.02
        assert abs(values.mean() - exact) < LARGEST_Z * stats.sem(values)


def test_a_gaussian_is_learnt_from_values_whose_weights_have_collapsed():
    rng, size = np.random.default_rng(SEED), 8
    root = np.diag(np.geomspace(0.2, 1, size)) @ stats.ortho_group.rvs(size, random_state=rng)
    law = stats.multivariate_normal(np.full(size, 0.3), root.T @ root)
    points = rng.normal(size=(6, 64, size))
    batches = [Batch(x, law.logpdf(x), -(x**2).sum(axis=1) / 2) for x in points]
    weighed = np.concatenate([x.log_densities - x.log_proposals for x in batches])
    assert effective_share(weighed) * len(weighed) < 2 * size  # for a fit of 44 numbers
    flow = Fitter(batches).improved(Flow(np.zeros(size), np.eye(size)), 200).flow
    latent = rng.normal(size=(4000, size))
    assert effective_share(law.logpdf(flow.from_latent(latent)) + (latent**2).sum(axis=1) / 2) > 0.7


def test_the_loss_does_not_depend_on_where_the_arrays_lie():
    rng = np.random.default_rng(SEED)
    flow, clutter, found = random_flow(3, rng, 0.1), [], set()
    batches = [Batch(rng.normal(size=(64, 3)), *rng.normal(size=(2, 64))) for _ in range(5)]
    for _ in range(300):
        clutter.append(np.empty(rng.integers(1, 1000)))
        clutter.append(loss := Sample(batches).loss_function(flow))
        value, slopes = loss([np.zeros((3, 4)), *flow.layers], True)
        found.add((value, slopes.tobytes()))
    assert len(found) == 1
