"""Particle marginal Metropolis-Hastings, with a bootstrap filter in numba for each model."""

import math
from collections.abc import Callable

import numba
import numpy as np
from numpy.typing import NDArray

from examples.benchmarks.series import data
from examples.benchmarks.series.data import FIRST_ILL, PEOPLE

PARTICLES = {"epidemic": 400, "population": 100, "growth": 600}
_LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(10_000)])
_DEGREES = 6
_drift = numba.njit(data.drift)


@numba.njit
def _seen(y: int, count: int, log_seen: float, log_missed: float) -> float:
    if not y <= count < len(_LOG_FACTORIALS):
        return -np.inf
    ways = _LOG_FACTORIALS[count] - _LOG_FACTORIALS[y] - _LOG_FACTORIALS[count - y]
    return ways + y * log_seen + (count - y) * log_missed


@numba.njit
def _resample(logs: NDArray, ancestors: NDArray, rng: np.random.Generator) -> float:
    """Resample systematically, and return the log of the mean weight."""
    highest = logs.max()
    if highest == -np.inf:
        return highest
    totals, offset, chosen = np.exp(logs - highest).cumsum(), rng.random(), 0
    gap = totals[-1] / len(logs)
    for n in range(len(logs)):
        while totals[chosen] < (n + offset) * gap and chosen < len(logs) - 1:
            chosen += 1
        ancestors[n] = chosen
    return highest + math.log(gap)


@numba.njit
def epidemic(theta: NDArray, y: NDArray, count: int, rng: np.random.Generator) -> float:
    contact, seen, heal = theta
    total = -2 * (math.log(contact) + 0.7) ** 2 + 4 * math.log(seen) + 6 * math.log1p(-seen)
    total += 20 * math.log(heal) + 80 * math.log1p(-heal)
    well, ill = np.full(count, PEOPLE), np.full(count, FIRST_ILL)
    logs, ancestors = np.zeros(count), np.arange(count)
    for cases in y:
        well, ill = well[ancestors], ill[ancestors]
        for n in range(count):
            new = rng.binomial(well[n], -math.expm1(-contact * ill[n] / PEOPLE))
            well[n] -= new
            ill[n] += new - rng.binomial(ill[n], heal)
            logs[n] = _seen(cases, new, math.log(seen), math.log1p(-seen))
        total += _resample(logs, ancestors, rng)
    return total


@numba.njit
def population(theta: NDArray, y: NDArray, count: int, rng: np.random.Generator) -> float:
    keep, arrive, seen = theta
    total = 4 * math.log(keep) + math.log1p(-keep) + 2 * math.log(arrive) - 0.3 * arrive
    total += 5 * math.log(seen) + 5 * math.log1p(-seen)
    # Under a flat prior, the first size is drawn exactly given its count.
    sizes = y[0] + rng.negative_binomial(y[0] + 1, seen, count)
    logs, ancestors = np.zeros(count), np.arange(count)
    for seen_now in y[1:]:
        sizes = sizes[ancestors]
        for n in range(count):
            sizes[n] = rng.poisson(keep * sizes[n] + arrive)
            logs[n] = _seen(seen_now, sizes[n], math.log(seen), math.log1p(-seen))
        total += _resample(logs, ancestors, rng)
    return total - math.log(seen)


@numba.njit
def growth(theta: NDArray, y: NDArray, count: int, rng: np.random.Generator) -> float:
    step, noise = theta
    total = math.log(step) - step**2 / 50 + (1 - len(y)) * math.log(noise) - noise**2 / 8
    x, ancestors = rng.normal(0, 3, count), np.arange(count)
    for t in range(len(y)):
        if t:
            x = _drift(x[ancestors], t) + rng.normal(0, step, count)
        total += _resample(-0.5 * ((y[t] - x * x / 20) / noise) ** 2, ancestors, rng)
    return total


def sample(name: str, n_draws: int, is_independent: bool, rng: np.random.Generator) -> NDArray:
    """Start at the reference means. Warm-up fits a random walk, or a Student t."""
    y, estimate = getattr(data, name)(), globals()[name]

    def log_density(point: NDArray) -> float:
        return estimate(data.constrained(name, point), y, PARTICLES[name], rng)

    points = data.centre(name)[None]
    root = 0.1 * np.eye(points.shape[1])
    for length in (n_draws // 20, n_draws // 10):
        points = _chain(log_density, points[-1], None, root, length, rng)
        root = np.linalg.cholesky(np.cov(points.T) + 1e-6 * np.eye(len(root)))
    centre = points.mean(axis=0) if is_independent else None
    return data.constrained(name, _chain(log_density, points[-1], centre, root, n_draws, rng))


def _chain(
    log_density: Callable[[NDArray], float],
    point: NDArray,
    centre: NDArray | None,
    root: NDArray,
    length: int,
    rng: np.random.Generator,
) -> NDArray:
    size, inverse = len(point), np.linalg.inv(root)

    def log_weight(x: NDArray) -> float:
        square = 0.0 if centre is None else ((inverse @ (x - centre)) ** 2).sum()
        return log_density(x) + (_DEGREES + size) / 2 * math.log1p(square / _DEGREES)

    steps, own, drawn = rng.standard_normal((length, size)) @ root.T, log_weight(point), []
    for step, square in zip(steps, rng.chisquare(_DEGREES, length) / _DEGREES, strict=True):
        other = point + step * 2.4 / size**0.5 if centre is None else centre + step / square**0.5
        if (found := log_weight(other)) - own > -rng.exponential():
            point, own = other, found
        drawn.append(point)
    return np.array(drawn)
