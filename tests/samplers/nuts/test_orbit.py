"""One update of NUTS from exact draws, at steps that are far too long or short."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.native.calls import series
from pymc_miis.samplers.nuts.proposer import NoUTurn
from tests.helpers import LARGEST_Z, SEED, chain_of, sabotage, sample

SHAPES = np.array([0.6, 2.0, 30.0])


def lone_move(model, step_size, **options):
    step = miis.MIIS(model=model, strategies="nuts", adapt=False, **options)
    sample(step, 1, tune=0, chains=1, model=model)
    (move,) = chain_of(step).running()
    move.proposer.metric.reset(np.ones(move.cloud.elements.size))
    move.proposer.step.values[...] = step_size
    return move


def check_invariance(step_size, n_particles, rank=0, count=20_000):
    with pm.Model() as model:
        pm.Gamma("x", SHAPES, 1)
    move = lone_move(model, step_size, n_particles=n_particles)
    if rank:
        metric = move.proposer.metric
        metric.basis, metric.variances = np.array([[0.6, 0.8, 0.0]]), np.array([5.0])
    update, cloud = series(move.calls(learning=False)), move.cloud
    starts = np.log(np.random.default_rng(SEED).gamma(SHAPES, size=(count, 3)))
    picked, weighted = np.zeros((2, count, 2, 3))
    for n, cloud.state[:] in enumerate(starts):
        update()
        picked[n] = cloud.state, cloud.state**2
        weighted[n] = np.array([cloud.points[0], cloud.points[0] ** 2]) @ cloud.weights[0]
    assert np.mean(picked[:, 0] != starts) > 0.25
    mean = special.digamma(SHAPES)
    exact = np.array([mean, mean**2 + special.polygamma(1, SHAPES)])
    for found in (picked, weighted):
        z = (found.mean(axis=0) - exact) / stats.sem(found)
        assert np.abs(z).max() < LARGEST_Z, f"{z} errors from the exact moments"


@pytest.mark.parametrize(
    ("step_size", "n_particles", "rank"),
    [(0.03, 8, 0), (0.3, 8, 0), (0.4, 8, 1), (0.3, 2, 0), (0.35, 5, 1)],
)
def test_the_pick_and_the_weights_keep_the_law(step_size, n_particles, rank):
    check_invariance(step_size, n_particles, rank)


def test_segments_without_their_weights_are_caught(monkeypatch):
    def level(nuts):
        cloud = nuts.cloud
        is_filled = np.isfinite(cloud.log_correction)
        cloud.log_correction[is_filled] = -cloud.log_density[is_filled]

    sabotage(monkeypatch, NoUTurn, level)
    with pytest.raises(AssertionError, match="errors from"):
        check_invariance(0.4, 8)


@pytest.mark.parametrize("step_size", [0.01, 0.1, 0.2, 0.39, 0.78])
def test_an_orbit_of_a_gaussian_ends_within_a_period(step_size):
    with pm.Model() as model:
        pm.Normal("x", shape=200)
    move = lone_move(model, step_size)
    move.cloud.state[:] = np.random.default_rng(SEED).normal(size=200)
    update, counts = series(move.calls(learning=False)), []
    for _ in range(100):
        update()
        counts.append(move.proposer.orbit.n_steps)
    assert np.pi / 2 < np.median(counts) * step_size < 3 * np.pi


def test_the_gradient_at_the_pick_is_remembered():
    with pm.Model() as model:
        pm.Gamma("x", SHAPES, 1)
    move = lone_move(model, 0.1)
    for _ in range(20):
        series(move.calls(learning=False))()
        np.testing.assert_array_equal(move.gradient.here, move.gradient.at(move.cloud.state))
