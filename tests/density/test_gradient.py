"""The gradient is PyMC's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph import Apply, Op
from scipy import stats

from pymc_miis.density.gradient import gradient_of
from tests.graphs import graph_of


@pytest.mark.parametrize(("backend", "rows"), [("auto", 30), ("pytensor", 30), ("auto", 3000)])
def test_value_and_slopes_of_a_regression(backend, rows):
    rng = np.random.default_rng(0)
    design, y, point = rng.normal(size=(rows, 20)), rng.normal(size=rows), rng.normal(size=21) / 5
    with pm.Model() as model:
        scale, beta = pm.LogNormal("scale"), pm.Normal("beta", shape=20)
        pm.Normal("y", design @ beta, scale, observed=y)
    graph = graph_of(model, backend)
    gradient = gradient_of(graph, ["beta", "scale"])
    assert gradient is gradient_of(graph, ["beta", "scale"])
    assert (gradient.native is not None) == (backend == "auto")
    assert not gradient.is_black_box
    scale = np.exp(point[-1])
    residual = (y - design @ point[:-1]) / scale
    value = stats.norm.logpdf(np.append(residual, point)).sum() - rows * point[-1]
    slopes = np.append(design.T @ residual / scale, residual @ residual - rows) - point
    np.testing.assert_allclose(gradient(graph.start, point[:, None])[:, 0], [value, *slopes])
    assert gradient.verify(graph.start, point[:, None])


def test_integers_and_black_boxes_without_one_have_no_gradient():
    with pm.Model() as model:
        pm.Poisson("count", 3)
        pm.Potential("box", wrap_py([pt.dscalar], [pt.dscalar])(np.cos)(pm.Normal("x")))
    graph = graph_of(model)
    assert gradient_of(graph, ["count"]) is None
    assert gradient_of(graph, ["x"]) is None


def test_a_users_gradient_may_declare_a_wrong_shape():
    class Slopes(Op):
        def make_node(self, x, weights):
            return Apply(self, [x, weights], [weights.type()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = -inputs[0] * inputs[1].sum()

    class Bowl(Op):
        def make_node(self, x):
            return Apply(self, [x], [pt.tensor(shape=(5,))])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.full(5, -(inputs[0] ** 2).sum() / 2)

        def pullback(self, inputs, outputs, gradients):
            return [Slopes()(inputs[0], gradients[0])]

        L_op = pullback

    with pm.Model() as model:
        pm.Potential("bowl", Bowl()(pt.stack([pm.Flat("a"), pm.Flat("b")])) * np.arange(5))
    point = np.array([1.0, 2.0])
    found = gradient_of(graph_of(model), ["a", "b"])(point, point[:, None])[:, 0]
    np.testing.assert_allclose(found, [-25, -10, -20])


def test_a_model_of_many_scalars():
    """Their shares are summed by a loop, and the calls of all loops fill several functions."""
    data = np.linspace(-1, 1, 60)
    with pm.Model() as model:
        mean = pm.Flat("mean")
        pm.Normal("y", pt.stack([pm.Normal(f"x{n}", mean) for n in range(60)]), observed=data)
    graph, point = graph_of(model), np.cos(np.arange(61))
    found = gradient_of(graph, list(graph.unknowns))(point, point[:, None])[:, 0]
    gaps, errors = point[1:] - point[0], data - point[1:]
    value = stats.norm.logpdf([gaps, errors]).sum()
    np.testing.assert_allclose(found, [value, gaps.sum(), *(errors - gaps)], atol=1e-12)
