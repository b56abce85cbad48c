"""A model for each kind of block, whose data lie at `centre` with a spread of `scale`.

The priors are vague. The exact means are known, or the scales are summed over a grid.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import special

import pymc_miis as miis
from tests.models.targets import Target

VAGUE = 1e9


def _mean_sd(residual: float, freedom: int) -> float:
    """The posterior mean of a normal's sd, under a flat prior on it and on the mean."""
    halves = special.gammaln([freedom / 2 - 1, freedom / 2 - 0.5])
    return float(np.sqrt(residual / 2) * np.exp(halves[0] - halves[1]))


def _regression(centre: float, scale: float, design: NDArray, **options: Any) -> Target:
    rng = np.random.default_rng(0)
    values = centre + scale * (
        design @ rng.normal(size=design.shape[1]) + rng.normal(size=len(design))
    )
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 1e3 * VAGUE, shape=design.shape[1])
        pm.Normal("y", design @ beta, pm.HalfNormal("sigma", VAGUE, **options), observed=values)
    fit = np.linalg.lstsq(design, values - centre)[0]
    sigma = _mean_sd(((values - centre - design @ fit) ** 2).sum(), len(design) - len(fit))
    return Target(model, {"beta": fit + centre * (np.arange(len(fit)) == 0), "sigma": sigma})


def _design(n_rows: int, n_columns: int, offset: float = 0.0) -> NDArray:
    columns = np.random.default_rng(1).normal(offset, 1, (n_rows, n_columns - 1))
    return np.column_stack([np.ones(n_rows), columns])


def small_block(centre: float, scale: float) -> Target:
    return _regression(centre, scale, _design(60, 4, offset=1000.0), initval=1.0)


def walk(centre: float, scale: float) -> Target:
    target = _regression(centre, scale, _design(60, 2))
    return Target(target.model, target.means, make_step=miis.MIISRandomWalk)


def wide_block(centre: float, scale: float) -> Target:
    return _regression(centre, scale, _design(300, 50), initval=1.0)


def wide_block_from_the_prior(centre: float, scale: float) -> Target:
    return _regression(centre, scale, _design(300, 50, offset=3.0))


def _hierarchy(centre: float, scale: float, centred: bool) -> Target:
    rng, n_groups, size = np.random.default_rng(0), 20, 6
    values = 2 * rng.normal(size=(n_groups, 1)) + rng.normal(size=(n_groups, size))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, VAGUE), pm.HalfNormal("tau", VAGUE, initval=1.0)
        if centred:
            effect = pm.Normal("effect", mu, tau, shape=(n_groups, 1))
        else:
            effect = mu + tau * pm.Normal("z", shape=(n_groups, 1))
        sigma = pm.HalfNormal("sigma", VAGUE, initval=1.0)
        pm.Normal("y", effect, sigma, observed=centre + scale * values)
    taus, sigmas = np.meshgrid(np.linspace(0.005, 8, 800), np.linspace(0.5, 2, 400))
    between, means = taus**2 + sigmas**2 / size, values.mean(axis=1)
    log_mass = -(n_groups - 1) * np.log(between) - n_groups * means.var() / between
    log_mass -= (
        2 * n_groups * (size - 1) * np.log(sigmas)
        + values.size * values.var(axis=1).mean() / sigmas**2
    )
    mass = special.softmax(log_mass / 2)
    exact = {"tau": scale * (mass * taus).sum(), "sigma": scale * (mass * sigmas).sum()}
    return Target(model, exact | {"mu": centre + scale * means.mean()})


def centred(centre: float, scale: float) -> Target:
    return _hierarchy(centre, scale, True)


def non_centred(centre: float, scale: float) -> Target:
    return _hierarchy(centre, scale, False)


def series(centre: float, scale: float) -> Target:
    """A random walk, which is coloured."""
    values, steps = np.sin(np.arange(40) / 4), np.diff(np.eye(40), axis=0)
    with pm.Model() as model:
        level = pm.GaussianRandomWalk(
            "level", 0, scale, init_dist=pm.Normal.dist(0, VAGUE), steps=39
        )
        pm.Normal("y", level, scale, observed=centre + scale * values)
    return Target(
        model, {"level": centre + scale * np.linalg.solve(steps.T @ steps + np.eye(40), values)}
    )


def covariance(centre: float, scale: float) -> Target:
    """The mean and the covariance of vectors of unlike sizes."""
    spread = [[900, 100, 10], [100, 49, 5], [10, 5, 4]]
    values = np.random.default_rng(0).multivariate_normal(np.zeros(3), spread, 40)
    values = scale * values / 10 + [centre, centre / 25, 0]
    with pm.Model() as model:
        chol, *_ = pm.LKJCholeskyCov(
            "chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(50 * max(scale, 1))
        )
        pm.MvNormal("y", pm.Normal("mu", 0, VAGUE, shape=3), chol=chol, observed=values)
    return Target(model, {"mu": values.mean(axis=0)})


def counts(centre: float, scale: float) -> Target:
    means = np.round(centre) + np.arange(6) * (spread := max(scale, 2.0))
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteUniform("k", -(10**9), 10**9, shape=6), spread, observed=means)
    return Target(model, {"k": means})


def rate(centre: float, scale: float) -> Target:
    """A positive parameter near the larger of the two numbers, under a Gamma(0.001, 0.001)."""
    exposure = 400 / max(centre, scale)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1e-3, 1e-3) * exposure, observed=400)
    return Target(model, {"rate": 400.001 / (exposure + 1e-3)})


KINDS: dict[str, Callable[[float, float], Target]] = {
    kind.__name__: kind
    for kind in (
        small_block, walk, wide_block, wide_block_from_the_prior, centred, non_centred, series,
        covariance, counts, rate,
    )
}  # fmt: skip
