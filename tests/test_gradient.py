"""The gradient is PyMC's, and the signature shows every jump."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.gradient import disconnected_grad, grad_clip, zero_grad
from scipy import stats

from pymc_miis.density.gradient import gradient_of
from tests.graphs import BACKENDS, graph_of


def gradient_with(term, backend="auto"):
    """Return the gradient of a pair x with a Potential, and its signature as a function of x[0]."""
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal("x", shape=2)))
    graph = graph_of(model, backend)
    gradient = gradient_of(graph, ["x"])
    return gradient, lambda x: gradient(graph.start, np.array([[x], [0.3]]))[1, 0]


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
    assert (gradient.native is not None) == (backend == "auto" and rows == 30)
    assert gradient.is_smooth and not gradient.is_black_box
    scale = np.exp(point[-1])
    residual = (y - design @ point[:-1]) / scale
    value = stats.norm.logpdf(np.append(residual, point)).sum() - rows * point[-1]
    slopes = np.append(design.T @ residual / scale, residual @ residual - rows) - point
    np.testing.assert_allclose(gradient(graph.start, point[:, None])[:, 0], [value, 0, *slopes])
    assert gradient.verify(graph.start, point[:, None])


def running(step, x):
    return pytensor.scan(step, [x], [pt.zeros((), "float64")], return_updates=False)


# Each jumps, or ends, as x[0] passes 1.
JUMPS = {
    "switch": lambda x: pt.switch(x[0] > 1, x[0], -x[0]),
    "edge": lambda x: pm.logp(pm.Exponential.dist(), 1 - x[0]),
    "moving support": lambda x: pm.logp(pm.Uniform.dist(x[0], 5), 1.0),
    "floor": lambda x: pt.floor(x),
    "sign": lambda x: pt.sign(x - 1),
    "cast": lambda x: pt.as_tensor([0.0, 3.0])[x.astype("int64")],
    "remainder": lambda x: x % 1,
    "plateau": lambda x: pt.eq(pt.maximum(x, 1), 1) * 2.0,
    "pole": lambda x: pt.arctan(1 / (x - 1)),
    "angle": lambda x: pt.arctan2(x[0] - 1, -x[1]),
    "crossed clip": lambda x: pt.clip(x, 1, 0),
}
CONTINUOUS = {
    "kinks": lambda x: abs(x - 1) + pt.maximum(x, 1) + pt.clip(x, -1, 1),
    "joined pieces": lambda x: pt.switch(x > 1, x**2, x),
    "checks": lambda x: pm.logp(pm.Gamma.dist(pt.exp(x), 1 + pt.sigmoid(x)), 2.0),
    "normal tail": lambda x: pm.logcdf(pm.Normal.dist(x, 1), 0.0),
    "mixture": lambda x: pm.logp(pm.NormalMixture.dist([0.5, 0.5], x, 1), 0.7),
    "scan": lambda x: running(lambda item, last: pt.tanh(item + last), x),
}
HIDDEN = {
    "zero_grad": lambda x: zero_grad(x) ** 2,
    "disconnected_grad": lambda x: x * disconnected_grad(x),
    "grad_clip": lambda x: grad_clip(x, -1, 1) ** 2,
    "argmax": lambda x: x[::-1][pt.argmax(x * [1, 2])],
    "argsort": lambda x: x * pt.argsort(x),
    "comparison in a scan": lambda x: running(lambda item, last: last + item * (item > 1), x),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_changes_the_signature(name):
    for backend in BACKENDS:
        gradient, signature = gradient_with(JUMPS[name], backend)
        assert gradient.is_smooth
        assert signature(0.1) == signature(0.9) != signature(1.1) == signature(1.9)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_density_keeps_its_signature(name):
    gradient, signature = gradient_with(CONTINUOUS[name])
    assert gradient.is_smooth
    assert {signature(x) for x in (-30, -2, 0.5, 1.5, 30)} == {0}


@pytest.mark.parametrize("name", HIDDEN)
def test_what_the_signature_cannot_show_is_not_smooth(name):
    assert not gradient_with(HIDDEN[name])[0].is_smooth


def test_integers_and_black_boxes_without_one_have_no_gradient():
    with pm.Model() as model:
        pm.Poisson("count", 3)
        pm.Potential("box", wrap_py([pt.dscalar], [pt.dscalar])(np.cos)(pm.Normal("x")))
    graph = graph_of(model)
    assert gradient_of(graph, ["count"]) is None
    assert gradient_of(graph, ["x"]) is None
