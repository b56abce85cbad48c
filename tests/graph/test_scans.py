"""The gradient through a scan is that of the same steps in NumPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_miis.density.gradient import gradient_of
from pymc_miis.graph import nodes
from pymc_miis.graph.model import ModelGraph
from tests.graphs import graph_of

N = 30
WEIGHTS = np.random.default_rng(0).normal(size=(N + 3, 2))
ARMS = np.random.default_rng(0).integers(-3, 3, size=(N, 2))


def scan(step, x, a, first=None):
    return pytensor.scan(step, x, first, non_sequences=a, return_updates=False)


def lags(xp, a, x):
    """Two taps, the older of which skips a step."""

    def step(shock, old, last, a):
        return a[0] * xp.tanh(old) + a[1] * last * xp.cos(last) + shock

    if xp is pt:
        path = scan(step, x, a, {"initial": a[2:5], "taps": [-3, -1]})
        return path @ WEIGHTS[:N, 0]
    path = list(a[2:5])
    for shock in x:
        path.append(step(shock, path[-3], path[-1], a))
    return np.array(path[3:]) @ WEIGHTS[:N, 0]


def coupled(xp, a, x):
    """A vector and a scalar that read each other, and an output that nothing carries."""

    def step(shock, pair, level, a):
        mixed = xp.tanh(a[:4].reshape((2, 2)) @ pair) + level
        return mixed, xp.where(shock > 0, xp.sin(pair.sum()), a[4] * level), pair.max() * shock

    if xp is pt:
        pairs, _, extra = scan(step, x, a, [a[:2] ** 2, a[3], None])
        return (pairs * WEIGHTS[:N]).sum() + (extra**2).sum()
    pair, level, total = a[:2] ** 2, a[3], 0
    for shock, weights in zip(x, WEIGHTS, strict=False):
        pair, level, extra = step(shock, pair, level, a)
        total += pair @ weights + extra**2
    return total


def running(xp, a, x):
    return (xp.cumsum(x * a[0]) + xp.cumprod(1 + x / 10)) @ WEIGHTS[:N, 1]


def uncoupled(xp, a, x):
    return (scan(lambda y, a: pt.exp(a[0] * y), x, a) if xp is pt else np.exp(a[0] * x)).sum()


def masked(xp, a, x):
    """Rows that a mask picks are overwritten and raised, as a Kalman filter treats missing data."""

    def step(shock, state, a):
        mask, state = state[:, 0] > shock, xp.sin(state + a[:2])
        if xp is pt:
            return state[mask].set(a[2:4])[state < 0].inc(a[4])
        return np.where(mask[:, None], a[2:4], state) + (state < 0) * a[4]

    if xp is pt:
        return scan(step, x, a, pt.as_tensor(WEIGHTS[:3])).sum()
    path = [WEIGHTS[:3]]
    for shock in x:
        path.append(step(shock, path[-1], a))
    return np.sum(path[1:])


def indexed(xp, a, x):
    """Each learner updates the value of the arm that the data says it chose."""
    learners = np.arange(2)

    def step(shock, arms, values, a):
        change = a[0] * xp.sin(shock - values[learners, arms])
        if xp is pt:
            raised = values[learners, arms].inc(change)
            return raised[0, arms[1]].set(a[1] * raised[1, arms[0]])
        raised = values.copy()
        raised[learners, arms] += change
        raised[0, arms[1]] = a[1] * raised[1, arms[0]]
        return raised

    path = [xp.outer(a[:2], a[2:])]
    if xp is pt:
        return (scan(step, [x, pt.as_tensor(ARMS)], a, path[0]) ** 2).sum()
    for shock, arms in zip(x, ARMS, strict=True):
        path.append(step(shock, arms, path[-1], a))
    return np.square(path[1:]).sum()


def squared(xp, a, x):
    """A product that would go to BLAS if it were outside the scan."""
    first = xp.outer(x[:13], x[13:26]) / 4

    def step(shock, matrix, a):
        return a[0] * matrix @ matrix.T + shock

    if xp is pt:
        return scan(step, x[:2], a, first)[-1].sum()
    return step(x[1], step(x[0], first, a), a).sum()


def all_or_nothing(xp, a, x):
    """A switch on a reduction, which must not be mistaken for the two-sided test of a count."""
    return xp.where(xp.all(x > 0), 0.0, a[0] * x.sum())


@pytest.mark.parametrize(
    "total", [lags, coupled, running, uncoupled, masked, indexed, squared, all_or_nothing]
)
def test_the_gradient_matches_differences(total):
    with pm.Model() as model:
        pm.Potential("total", total(pt, pm.Flat("a", shape=5), pm.Flat("x", shape=N)))
    graph = graph_of(model)
    gradient = gradient_of(graph, ["a", "x"])
    assert gradient.native is not None and not gradient._partials
    point = np.random.default_rng(1).normal(0, 0.5, 5 + N)

    def value(point):
        return total(np, point[:5], point[5:])

    slopes = [(value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.eye(5 + N)]
    found = gradient(graph.start, point[:, None])[:, 0]
    np.testing.assert_allclose(found, [value(point), *slopes], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("write", "is_opaque"),
    [
        (lambda x, start: x.cumsum(), False),
        (lambda x, start: scan(lambda item, last: last - 2 * item, x, [], start), False),
        # Its products leave the integers that a double holds.
        (lambda x, start: scan(lambda item, last: (last * 2**40 + item) % 999, x, [], start), True),
    ],
)
def test_running_counts_are_written_out_unless_they_could_lose_digits(write, is_opaque):
    with pm.Model() as model:
        x = pm.Poisson("x", 3, shape=200)
        pm.Potential("total", -write(x, pt.constant(5, dtype="int64")) / 10)
    graph = ModelGraph(model, ["x"], model.initial_point(), {})
    assert any(nodes.contains(term.node, nodes.Opaque) for term in graph.terms) == is_opaque
