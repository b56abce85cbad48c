"""A gradient computes repeated observations once, and is still PyTensor's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_miis.density.gradient import gradient_of
from pymc_miis.graph import repeats
from tests.density.differential import own_functions
from tests.graphs import graph_of

RNG = np.random.default_rng(0)
N_ROWS, SIZE = 3000, 12
GROUP, OTHER, LEVEL = RNG.integers(4, size=(3, N_ROWS))
DESIGN = RNG.normal(size=(9, SIZE))[RNG.integers(9, size=N_ROWS)]
LIKELIHOODS = {
    "groups": lambda x: pm.Bernoulli("y", logit_p=x[GROUP] - x[4 + OTHER], observed=LEVEL > 1),
    "design": lambda x: pm.Poisson("y", pt.exp(DESIGN @ x / 4), observed=LEVEL),
    "cut points": lambda x: pm.OrderedLogistic(
        "y", eta=x[GROUP], cutpoints=pt.cumsum(pt.exp(x[4:7])), observed=LEVEL, compute_p=False
    ),
    "censoring": lambda x: pm.Censored(
        "y", pm.Exponential.dist(pt.exp(x[GROUP])), None, 3, observed=np.minimum(LEVEL + 1.0, 3)
    ),
    # A sum of the same numbers in another order is another sum, once they are weighted.
    "order": lambda x: pm.Potential(
        "y", pt.sin(pt.stack([x[GROUP], x[OTHER]], axis=1) @ np.array([1.0, 3.0]))
    ),
    "only a function repeats": lambda x: pm.Normal(
        "y", pt.tanh(pt.exp(x[GROUP] * x[OTHER])), observed=np.sin(np.arange(N_ROWS))
    ),
    "a bound": lambda x: pm.Uniform("y", -4 - x[GROUP] ** 2, 9, observed=LEVEL),
}


def model_of(case):
    with pm.Model() as model:
        LIKELIHOODS[case](pm.Normal("x", shape=SIZE))
    return model


@pytest.mark.parametrize("case", LIKELIHOODS)
def test_values_and_gradients_are_unchanged_and_cost_less(case, monkeypatch):
    model, x = model_of(case), np.random.default_rng(1).normal(0, 0.5, SIZE)
    logp, dlogp = own_functions(model, ["x"])
    gradient = gradient_of(graph_of(model), ["x"])
    exact = np.append(logp({"x": x}), dlogp({"x": x}))
    np.testing.assert_allclose(gradient(x, x[:, None])[:, 0], exact, rtol=1e-9, atol=1e-9)
    monkeypatch.setattr(repeats, "merged", list)
    assert gradient.cost < 0.5 * gradient_of(graph_of(model), ["x"]).cost


def test_a_repeated_check_still_rules_a_point_out():
    with pm.Model() as model:
        x = pm.Normal("x", shape=SIZE, initval=np.ones(SIZE))
        pm.Poisson("y", x[GROUP], observed=LEVEL)
    point = np.append(-1.0, np.ones(SIZE - 1))
    assert gradient_of(graph_of(model), ["x"])(point, point[:, None])[0, 0] == -np.inf
