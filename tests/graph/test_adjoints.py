"""Our own reverse mode agrees with differences, and keeps a NaN out of a branch not taken."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_miis.density.fused.program import Program
from pymc_miis.density.fused.schedule import Scheduler
from pymc_miis.density.gradient import gradient_of
from pymc_miis.graph import algebra, derivatives
from pymc_miis.graph.nodes import Node, Unknown
from tests.graphs import graph_of

STEP = 1e-6
PARTIALS = [
    (name, place)
    for name, rules in derivatives.RULES.items()
    for place, rule in enumerate(rules)
    if rule is not None
]


@pytest.mark.parametrize(("name", "place"), PARTIALS)
def test_each_rule_matches_differences(name, place):
    rules, rows = derivatives.RULES[name], np.arange(1)
    given = [Unknown((1,), name=f"x{n}", start=n) for n in range(len(rules))]
    value = algebra.apply(name, *given)
    partial = rules[place](*given, value)
    partial = partial if isinstance(partial, Node) else algebra.apply("add", partial, 0.0)
    scheduler = Scheduler(np.arange(len(given)), len(given), frozenset(x.name for x in given))
    requests = [(value, rows, rows), (algebra.apply("add", partial, value), rows, rows + 1)]
    program = Program(scheduler, requests, 2, False)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (len(given), 8)) + (name == "arccosh")
    shift = STEP * (np.arange(len(given)) == place)[:, None]
    here, above, below = (program(np.zeros(len(given)), points + x) for x in (0, shift, -shift))
    differences = (above[0] - below[0]) / (2 * STEP)
    np.testing.assert_allclose(here[1] - here[0], differences, rtol=1e-6, atol=1e-7)


def found_and_differences(total, point):
    with pm.Model() as model:
        pm.Potential("total", total(pt, pm.Flat("x", shape=len(point))))
    graph = graph_of(model)
    gradient = gradient_of(graph, ["x"])
    assert gradient.native is not None and not gradient._partials
    steps = STEP * np.eye(len(point))
    with np.errstate(all="ignore"):
        differences = [(total(np, point + h) - total(np, point - h)) / (2 * STEP) for h in steps]
    return gradient(graph.start, point[:, None])[1:, 0], differences


WEIGHTS = np.array([0.3, -1.2, 2.0, 0.7, -0.4, 1.1])
TOTALS = {
    "repeated index": lambda xp, x: xp.sin(x[np.array([0, 0, 3, 5, 3, 0])]) @ WEIGHTS,
    "unread elements": lambda xp, x: xp.exp(x[1] * x[4]),
    "broadcast": lambda xp, x: xp.tanh(x[:2, None] * x[2:] + x[0]).sum(),
    "product with a zero": lambda xp, x: x.reshape((2, 3)).prod(axis=1) @ WEIGHTS[:2],
    "extremes": lambda xp, x: x.max() * x[:3].min() + xp.maximum(x, 0.2) @ WEIGHTS,
    "root in the other branch": lambda xp, x: xp.where(x > 0.1, xp.sqrt(x), x**2) @ WEIGHTS,
    "branch by data": lambda xp, x: xp.where(WEIGHTS == 2, xp.log(x), x).sum(),
    "joined": lambda xp, x: xp.cos(xp.concatenate([x[4:] ** 2, x[::-1][:4]])) @ WEIGHTS,
}


@pytest.mark.parametrize("case", TOTALS)
def test_a_total_matches_differences(case):
    point = np.array([0.5, -0.8, 1.3, 0.0, -0.3, 0.9])
    np.testing.assert_allclose(*found_and_differences(TOTALS[case], point), atol=1e-7)
