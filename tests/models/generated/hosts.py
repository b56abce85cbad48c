"""Hosts: the blocks and fields that a core is set inside.

Given at most one scale or label, each host's vector x is Gaussian. A core acts on one projection u
of x, so two nested quadratures give every mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

Rng = np.random.Generator
_NODES = np.linspace(-9, 9, 181)  # of a standard normal, for a log scale


@dataclass
class Host:
    """Arrays start with an axis over the values of the scale or label, of length one if none.

    Attributes
    ----------
    write
        Adds the variables to the model in context, and returns x.
    outer
        The values of the scale or label, by its name.
    start
        The model's initial x.
    is_repeated
        Whether the elements are independent, and the core acts on each of them.
    add
        Adds variables that depend on u, and returns for each the factor from u's mean to its own.
    """

    write: Callable[[], Any]
    log_weights: NDArray
    means: NDArray
    covariances: NDArray
    start: NDArray
    outer: dict[str, NDArray] = field(default_factory=dict)
    is_repeated: bool = False
    add: Callable[[Any], dict[str, float]] = lambda u: {}


def _fixed(write: Callable[[], Any], mean: NDArray, covariance: NDArray, **more: Any) -> Host:
    return Host(write, np.zeros(1), mean[None], covariance[None], more.pop("start", mean), **more)


def _rotated(rng: Rng, size: int) -> tuple[NDArray, NDArray]:
    """Return a mean and a root of a covariance, with axes and units that differ widely."""
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(-0.7, 0.7, size)
    units = 10 ** rng.uniform(-2, 2, size)
    return 3 * units * rng.normal(size=size), units[:, None] * axes


def _dense(rng: Rng, size: int) -> Host:
    mean, root = _rotated(rng, size)
    covariance = root @ root.T
    lower = np.linalg.cholesky(covariance)

    def as_potential() -> Any:
        x = pm.Flat("x", shape=size, initval=mean)
        pm.Potential("law", -pt.sum((np.linalg.inv(root) @ (x - mean)) ** 2) / 2)
        return x

    write = as_potential if rng.random() < 0.5 else lambda: pm.MvNormal("x", mean, chol=lower)
    return _fixed(write, mean, covariance)


def small_block(rng: Rng) -> Host:
    return _dense(rng, int(rng.integers(1, 7)))


def large_block(rng: Rng) -> Host:
    return _dense(rng, int(rng.choice([12, 25, 60])))


def funnel(rng: Rng) -> Host:
    """One value, and two more that follow it and whose spread grows with it."""
    mean, sd, slope, growth = (
        rng.normal(),
        10 ** rng.uniform(-2, 2),
        rng.normal(),
        rng.uniform(1, 3),
    )

    def add(u: Any) -> dict[str, float]:
        pm.Normal("partner", slope * u, pt.exp(growth * pt.arctan(u / 3)), shape=2)
        return {"partner": slope}

    moments = np.array([mean]), np.array([[sd**2]])
    return _fixed(lambda: pm.Normal("x", mean, sd, shape=1), *moments, add=add)


def regression(rng: Rng) -> Host:
    size = int(rng.choice([3, 8, 30, 180]))
    design = rng.normal(size=(2 * size + 10, size)) + 0.5 * rng.normal(size=(2 * size + 10, 1))
    y = design @ rng.normal(size=size) + rng.normal(size=len(design))
    covariance = np.linalg.inv(design.T @ design + np.eye(size))

    def write() -> Any:
        x = pm.Normal("x", shape=size)
        pm.Normal("y", design @ x, observed=y)
        return x

    return _fixed(write, covariance @ design.T @ y, covariance, start=np.zeros(size))


def groups(rng: Rng) -> Host:
    size = int(rng.choice([6, 40, 200]))
    mean, sd = rng.normal(size=size), 10 ** rng.uniform(-1, 1, size)
    log_scales = 0.2 * _NODES

    def write() -> Any:
        x = pm.Normal("x", mean, sd)
        pm.Deterministic("scaled", pm.LogNormal("scale", 0, 0.2) * x)
        return x

    means, covariances = np.tile(mean, (len(_NODES), 1)), np.diag(sd**2)[None]
    outer, is_repeated = {"scale": np.exp(log_scales)}, bool(rng.random() < 0.5)
    return Host(write, -(_NODES**2) / 2, means, covariances, mean, outer, is_repeated)


def _with_data(priors: NDArray, centres: NDArray, y: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the log evidence, mean and covariance after seeing each element with unit noise."""
    totals = priors + np.eye(len(y))
    gains, misses = priors @ np.linalg.inv(totals), y - centres
    squares = np.einsum("ki,ki->k", misses, np.linalg.solve(totals, misses[..., None])[..., 0])
    evidence = -(squares + np.linalg.slogdet(totals)[1]) / 2
    return evidence, centres + np.einsum("kij,kj->ki", gains, misses), gains


def _field(rng: Rng, root: NDArray, writers: list[Callable[[Any], Any]]) -> Host:
    size, scales = len(root), np.exp(0.5 * _NODES)
    y = root @ rng.normal(size=size) + rng.normal(size=size)
    priors = scales[:, None, None] ** 2 * (root @ root.T)
    evidence, means, covariances = _with_data(priors, np.zeros((1, size)), y)
    of_scale = writers[rng.integers(len(writers))]

    def write() -> Any:
        x = of_scale(pm.LogNormal("scale", 0, 0.5))
        pm.Normal("y", x, observed=y)
        return x

    log_weights = evidence - _NODES**2 / 2
    return Host(write, log_weights, means, covariances, np.zeros(size), {"scale": scales})


def hierarchy(rng: Rng) -> Host:
    size = int(rng.choice([8, 30, 120]))
    writers = [
        lambda scale: pm.Normal("x", 0, scale, shape=size),
        lambda scale: pm.Deterministic("x", scale * pm.Normal("z", shape=size)),
    ]
    return _field(rng, np.eye(size), writers)


def walk(rng: Rng) -> Host:
    size = int(rng.choice([20, 100]))
    writers = [
        lambda scale: pm.Deterministic("x", pm.Normal("z", 0, scale, shape=size).cumsum()),
        lambda scale: pm.Deterministic("x", scale * pm.Normal("z", shape=size).cumsum()),
    ]
    return _field(rng, np.tril(np.ones((size, size))), writers)


def regimes(rng: Rng) -> Host:
    size, chances = int(rng.integers(1, 6)), rng.dirichlet(np.ones(3))
    centres, y = rng.normal(size=(3, size)), rng.normal(size=size)
    evidence, means, covariances = _with_data(np.tile(np.eye(size), (3, 1, 1)), centres, y)

    def write() -> Any:
        x = pm.Normal("x", pt.as_tensor(centres)[pm.Categorical("regime", chances)], shape=size)
        pm.Normal("y", x, observed=y)
        return x

    start, outer = centres[chances.argmax()], {"regime": np.arange(3.0)}
    return Host(write, evidence + np.log(chances), means, covariances, start, outer)


# With their shares of the models. In those of FIXED, u is standard normal whatever the scale is.
FIXED = {small_block: 3, large_block: 2, funnel: 1.5, regression: 1.5, groups: 2}
HOSTS = FIXED | {hierarchy: 2, walk: 1.5, regimes: 1}
