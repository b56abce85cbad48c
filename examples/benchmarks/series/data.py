"""The simulated data, and what is known of each posterior. This needs NumPy alone."""

import numpy as np
from numpy.typing import NDArray

PEOPLE, FIRST_ILL = 2000, 10
# Each parameter's scale, and its posterior mean with the error of that, by importance sampling
# around a separate bootstrap filter.
REFERENCES = {
    "epidemic": {
        "contact": ("log", 0.4849, 0.0005),
        "seen": ("logit", 0.4056, 0.0003),
        "heal": ("logit", 0.2016, 0.0004),
    },
    "population": {
        "keep": ("logit", 0.8348, 0.0018),
        "arrive": ("log", 10.649, 0.094),
        "seen": ("logit", 0.4761, 0.0027),
    },
    "growth": {"step": ("log", 2.6079, 0.0054), "noise": ("log", 0.8597, 0.0027)},
}


def outbreak(
    rng: np.random.Generator, contact: float, heal: float, days: int, people: int = PEOPLE
) -> NDArray:
    """Return the infections and the recoveries of each day."""
    flows = np.zeros((2, days), int)
    for day in range(days):
        infected, recovered = flows.sum(axis=1)
        ill = FIRST_ILL + infected - recovered
        flows[0, day] = rng.binomial(people - infected, 1 - np.exp(-contact * ill / people))
        flows[1, day] = rng.binomial(ill, heal)
    return flows


def epidemic() -> NDArray:
    rng = np.random.default_rng(2)
    return rng.binomial(outbreak(rng, 0.5, 0.2, 40)[0], 0.4)


def population(length: int = 60) -> NDArray:
    rng, sizes = np.random.default_rng(1), np.full(length, 40)
    for t in range(1, length):
        sizes[t] = rng.poisson(0.9 * sizes[t - 1] + 6)
    return rng.binomial(sizes, 0.5)


def drift(x: NDArray, t: NDArray | int) -> NDArray:
    """Gordon, Salmond and Smith's (1993)."""
    return 0.5 * x + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t)


def growth(length: int = 100) -> NDArray:
    rng, states = np.random.default_rng(1), np.zeros(length)
    for t in range(1, length):
        states[t] = drift(states[t - 1], t) + rng.normal(0, np.sqrt(10))
    return states**2 / 20 + rng.normal(size=length)


def constrained(name: str, points: NDArray) -> NDArray:
    """Map rows of logs and log odds to parameters."""
    is_share = [scale == "logit" for scale, _, _ in REFERENCES[name].values()]
    return np.where(is_share, 1 / (1 + np.exp(-points)), np.exp(points))


def centre(name: str) -> NDArray:
    """Return the reference means as logs and log odds."""
    known = REFERENCES[name].values()
    return np.log([mean / (1 - mean) if scale == "logit" else mean for scale, mean, _ in known])
