"""Small models with exact posterior means, for the calibration study and the tests."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import stats

import pymc_miis as miis


@dataclass
class Target:
    model: pm.Model
    means: dict[str, Any]
    functions: dict[str, Callable] = field(default_factory=dict)
    make_step: Callable[..., Any] = miis.MIISGibbs


def _pair(rho: float) -> pm.Model:
    with pm.Model() as model:
        x1 = pm.Normal("x1", 1, 1)
        pm.Normal("x2", rho * (x1 - 1), np.sqrt(1 - rho**2))
    return model


def _two_blocks(model: pm.Model) -> Any:
    return miis.MIISGibbs(blocks=[["x1"], ["x2"]], model=model)


def gaussian() -> Target:
    functions = {"product": lambda p: p["x1"].values * p["x2"].values}
    return Target(_pair(0.9), {"x1": 1.0, "product": 0.9}, functions, _two_blocks)


def tail_probability() -> Target:
    functions = {"tail": lambda p: p["x2"].values < -2.32}
    return Target(_pair(0.5), {"tail": stats.norm.cdf(-2.32)}, functions, _two_blocks)


def skewed() -> Target:
    with pm.Model() as model:
        rate = pm.Gamma("rate", 6, 2)
        pm.Gamma("x", 1.5, rate)
    return Target(model, {"rate": 3.0, "x": 1.5 * 2 / 5})


def heavy_tailed() -> Target:
    with pm.Model() as model:
        pm.StudentT("x", 5, mu=pm.StudentT("centre", 4, mu=1))
    return Target(model, {"centre": 1.0, "x": 1.0})


def random_walk() -> Target:
    target = skewed()
    return Target(target.model, target.means, make_step=miis.MIISRandomWalk)


def normal_hierarchy(values: NDArray, errors: NDArray, centred: bool = True) -> Target:
    """Group means with known errors. Integrating them and mu out leaves a quadrature over tau."""
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=len(values))
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=len(values)))
        pm.Normal("value", theta, errors, observed=values)
    grid = (np.arange(200_000) + 0.5) * 2e-4
    weights = 1 / (errors**2 + grid[:, None] ** 2)
    precision = weights.sum(axis=1) + 1 / 25
    centre = weights @ values / precision
    log_mass = np.log(weights).sum(axis=1) - np.log(precision) - grid**2 / 25
    log_mass = (log_mass + precision * centre**2 - weights @ values**2) / 2
    mass = np.exp(log_mass - log_mass.max())
    mass /= mass.sum()
    pooled = values + (centre[:, None] - values) * weights * errors**2
    return Target(model, {"mu": mass @ centre, "tau": mass @ grid, "theta": mass @ pooled})


def strong_hierarchy(centred: bool = True) -> Target:
    rng = np.random.default_rng(0)
    return normal_hierarchy(rng.normal(2, 3, 40), rng.uniform(0.3, 1.5, 40), centred)


def funnel(centred: bool = True) -> Target:
    """Rubin's eight schools."""
    values, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    return normal_hierarchy(np.array(values, float), np.array(errors, float), centred)


def labels() -> Target:
    """A two-component mixture with unknown means, summed over all 4,096 labellings."""
    values = np.array([-2.1, -1.4, -1.1, -0.6, -0.2, 0.1, 0.4, 0.9, 1.3, 1.6, 2.2, 2.8])
    priors = np.array([-1.5, 1.5])
    with pm.Model() as model:
        mean = pm.Normal("mean", priors, 0.7)
        label = pm.Bernoulli("label", 0.5, shape=len(values))
        pm.Normal("value", mean[label], 1, observed=values)
    states = np.array(list(itertools.product([0, 1], repeat=len(values))))
    members = np.stack([1 - states, states], axis=1)
    precision = members.sum(axis=2) + 1 / 0.49
    centre = (members @ values + priors / 0.49) / precision
    mass = np.exp((precision * centre**2 - np.log(precision)).sum(axis=1) / 2)
    mass /= mass.sum()
    # The first and the last label seldom change, and their fitted values jump when they do.
    fitted = mass @ np.take_along_axis(centre, states[:, [0, -1]], 1)
    functions = {
        "fitted": lambda p: np.take_along_axis(p["mean"].values, p["label"].values[..., [0, -1]], 2)
    }
    exact = {"mean": mass @ centre, "label": mass @ states, "fitted": fitted}
    return Target(model, exact, functions)


TARGETS: dict[str, Callable[[], Target]] = {
    "Gaussian": gaussian,
    "skewed": skewed,
    "heavy-tailed": heavy_tailed,
    "hierarchy, strong data": strong_hierarchy,
    "hierarchy, funnel": funnel,
    "discrete labels": labels,
    "random walk": random_walk,
    "tail probability": tail_probability,
}
