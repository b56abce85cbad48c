"""Large linear algebra runs inside the fused loops, and agrees with PyTensor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_miis import _compat
from pymc_miis.density.conditional import Target
from pymc_miis.density.gradient import gradient_of
from pymc_miis.graph.model import ModelGraph
from tests.density.differential import own_functions
from tests.helpers import interpreted

SIZE = 14
RNG = np.random.default_rng(0)
TALL, PLACES = RNG.normal(size=(300, SIZE)), np.linspace(0, 3, SIZE)
SKEWED = RNG.normal(size=(SIZE, SIZE))


def covariance(x):
    distances = np.subtract.outer(PLACES, PLACES) ** 2
    return pt.exp(x[0] - pt.exp(x[1]) * distances) + pt.diag(pt.sigmoid(x))


def root(x, lower=True):
    return pt.linalg.cholesky(covariance(x), lower=lower)


def general(x):
    return SKEWED + pt.outer(x, x[::-1])


CASES = {
    "matrix times vector": lambda x, y: TALL @ x,
    "vector times matrix": lambda x, y: pt.tanh(TALL @ x) @ TALL * y,
    "matrices": lambda x, y: pt.tanh(TALL @ general(x)) @ general(y)[:, :9],
    "wide constant": lambda x, y: general(x)[:3] @ TALL.T,
    "stacks": lambda x, y: pt.stack([general(x), general(y)]) @ general(x + y),
    "cholesky": lambda x, y: root(x) @ y,
    "upper cholesky": lambda x, y: root(x, lower=False) @ y,
    "lower solve": lambda x, y: pt.linalg.solve_triangular(root(x), y, lower=True),
    "upper solve": lambda x, y: pt.linalg.solve_triangular(root(x).T, general(y)[:, :5]),
    "cholesky solve": lambda x, y: pt.linalg.cho_solve((root(x), True), y),
    "positive solve": lambda x, y: pt.linalg.solve(covariance(x), y, assume_a="pos"),
    "general solve": lambda x, y: pt.linalg.solve(general(x), general(y)[:, :3]),
    "inverse": lambda x, y: pt.linalg.inv(general(x)) * y,
    "determinant": lambda x, y: pt.linalg.det(general(x) / 2) * y,
    "log determinant": lambda x, y: pt.linalg.slogdet(general(x))[1] * y,
    "rows of a normal": lambda x, y: pm.logp(pm.MvNormal.dist(y, covariance(x)), TALL[:5]),
}


def graph_of(function):
    with pm.Model() as model:
        result = function(pm.Normal("x", shape=SIZE), pm.Normal("y", shape=SIZE)).ravel()
        pm.Potential("result", result * pt.cos(pt.arange(result.size)))
    return model, ModelGraph(model, ["x", "y"], _compat.initial_point(model), interpreted())


@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_are_pytensors(case):
    model, graph = graph_of(CASES[case])
    logp, dlogp = own_functions(model, ["x", "y"])
    states = np.random.default_rng(1).normal(0, 0.5, (2 * SIZE, 5))
    point = {"x": states[:SIZE, 0], "y": states[SIZE:, 0]}
    gradient = gradient_of(graph, ["x", "y"])
    assert gradient.native is not None
    found = gradient(states[:, 0], states[:, :1])[:, 0]
    # PyTensor 2 cannot differentiate every solve.
    exact = np.append(logp(point), dlogp(point) if dlogp else [])
    np.testing.assert_allclose(found[: len(exact)], exact, rtol=1e-8, atol=1e-9)
    # With particles of one variable, what reads only the other is computed once for all.
    for name in ("x", "y"):
        elements = graph.elements([name])
        density = Target(graph, elements[None], None).density
        exact = np.array([logp(point | {name: column}) for column in states[elements].T])
        found = density(states[:, 0], states[None, elements])[0]
        assert density.native is not None
        np.testing.assert_allclose(found - found[0], exact - exact[0], rtol=1e-8, atol=1e-8)


def test_a_failed_factorisation_spoils_only_its_own_particle():
    _, graph = graph_of(lambda x, y: pt.linalg.cholesky(pt.diag(x) + 0.1) @ y)
    points = np.ones((1, SIZE, 3))
    points[0, 5, 1] = -1
    found = Target(graph, graph.elements(["x"])[None], None).density(np.ones(2 * SIZE), points)
    assert np.isfinite(found[0]).tolist() == [True, False, True]


@pytest.mark.parametrize("size", [32, 33, 75])
def test_the_gradient_through_a_factorisation_of_several_panels(size):
    places, data = np.linspace(0, 9, size), np.random.default_rng(size).normal(size=size)
    with pm.Model() as model:
        x, y = pm.Normal("x", shape=SIZE), pm.Normal("y", shape=size)
        matrix = pt.exp(-pt.exp(x[0]) * np.abs(places - places[:, None])) + pt.diag(pt.exp(y))
        pm.MvNormal("z", pt.linalg.cholesky(matrix) @ y, matrix, observed=data)
    graph = ModelGraph(model, ["x", "y"], _compat.initial_point(model), interpreted())
    state = np.random.default_rng(1).normal(0, 0.5, SIZE + size)
    exact = own_functions(model, ["x", "y"])[1]({"x": state[:SIZE], "y": state[SIZE:]})
    found = gradient_of(graph, ["x", "y"])(state, state[:, None])[1:, 0]
    np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-9)
