"""Autocorrelation times from jumps, against those of known linear chains."""

import numpy as np
import pytest

from pymc_miis.adaptation.mixing import Jumps, Mixing, watched_elements
from tests.helpers import SEED


def measured(moves, size, n_rounds=128):
    """Run moves of the form x -> A x + noise, each of which keeps a standard normal, in turns."""
    rng = np.random.default_rng(SEED)
    state = rng.normal(size=size)
    jumps = {key: Jumps(state, np.arange(size)) for key in range(len(moves))}
    roots = [np.linalg.cholesky(np.eye(size) * (1 + 1e-12) - x @ x.T) for x in moves]
    for _ in range(n_rounds):
        for key, matrix in enumerate(moves):
            jumps[key].open()
            state[:] = matrix @ state + roots[key] @ rng.normal(size=size)
            jumps[key].close()
    return jumps


@pytest.mark.parametrize("rho", [0.0, 0.8, 0.98])
def test_each_move_gets_its_own_time_beside_a_faster_one(rho):
    mixing = Mixing(measured([np.diag([0.0, rho]), np.zeros((2, 2))], 2))
    for repeats in (1, 2):
        exact = (1 + rho**repeats) / (1 - rho**repeats)
        assert mixing.autocorrelation_time([0] * repeats) == pytest.approx(exact, rel=0.5)
    assert mixing.autocorrelation_time([1]) < 1.5


def test_two_moves_that_are_slow_in_different_places_are_fast_together():
    mixing = Mixing(measured([np.diag([0.0, 1.0]), np.diag([1.0, 0.0])], 2))
    assert min(mixing.autocorrelation_time([key]) for key in (0, 1)) > 1000
    assert mixing.autocorrelation_time([0, 1]) < 2


def test_many_independent_elements_do_not_look_slow_by_chance():
    assert Mixing(measured([np.zeros((90, 90))], 90, 24)).autocorrelation_time([0]) < 2


def test_a_slow_drift_that_all_elements_share_is_seen():
    """It holds a third of each one's variance, so that each alone seems to have a time of two."""
    size, rho = 60, 0.99
    shared = np.full((size, size), 1 / size)
    jumps = measured([rho * shared, np.zeros((size, size))], size)
    for x in jumps.values():
        x.before[...], x.after[...] = (y + 4.5 * y @ shared for y in (x.before, x.after))
    exact = 2 / 3 + (1 + rho) / (1 - rho) / 3
    assert 0.4 < Mixing(jumps).autocorrelation_time([0]) / exact < 2


def test_an_element_that_never_moves_is_the_slowest():
    jumps = measured([np.zeros((3, 3))], 3)
    jumps[0].before[:, 1] = jumps[0].after[:, 1] = 0.1
    assert Mixing(jumps).autocorrelation_time([0]) > 1000


def test_small_variables_are_watched_whole():
    watched = watched_elements([np.arange(5000), np.array([5000]), np.arange(5001, 5011)])
    assert set(range(5000, 5011)) < set(watched) and 90 <= len(watched) <= 96
    assert len(watched_elements(list(np.arange(3000)[:, None]))) <= 192
