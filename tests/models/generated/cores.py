"""Cores: what a generated model does to one value u, which is otherwise about standard normal.

Each core has a log factor in NumPy, for the quadrature, and several ways to write it in PyMC.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy import special, stats

Rng = np.random.Generator
Writer = Callable[[Any], Any]


@dataclass
class Core:
    """`means` has the conditional mean, given u, of each variable that the core adds."""

    label: str
    log_factor: Callable[[NDArray], NDArray]
    writers: dict[str, Writer]
    place: float = 0.0  # where the quadrature must be finest
    means: dict[str, Callable[[NDArray], NDArray]] = field(default_factory=dict)


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _potential(term: Writer) -> Writer:
    return lambda u: pm.Potential("core", term(u))


def _ones(value: Any) -> NDArray:
    return np.ones(value.shape.eval(), int)


_POSITIVE_PARTS: dict[str, Writer] = {
    "maximum": lambda t: pt.maximum(t, 0),
    "switch": lambda t: pt.switch(t > 0, t, 0),
    "abs": lambda t: (t + abs(t)) / 2,
    "clip": lambda t: pt.clip(t, 0, np.inf),
}


def wall(rng: Rng) -> Core:
    at, steepness = rng.uniform(0.2, 4.2), _log_uniform(rng, 1, 1e9)
    shape = rng.choice(["quadratic", "linear", "logistic", "probit", "exponential"])

    def depth(u: Any) -> Any:
        return steepness * (u - at)

    def of_part(power: int) -> dict[str, Writer]:
        return {
            name: _potential(lambda u, part=part: -(part(depth(u)) ** power))
            for name, part in _POSITIVE_PARTS.items()
        }

    log_factor, writers = {
        "quadratic": (lambda t: -(np.maximum(t, 0) ** 2), of_part(2)),
        "linear": (lambda t: -np.maximum(t, 0), of_part(1)),
        "logistic": (
            lambda t: special.log_expit(-t),
            {
                "Bernoulli": lambda u: pm.Bernoulli("core", logit_p=-depth(u), observed=_ones(u)),
                "softplus": _potential(lambda u: -pt.softplus(depth(u))),
                "sigmoid": _potential(lambda u: pt.log(pt.sigmoid(-depth(u)))),
            },
        ),
        "probit": (
            lambda t: special.log_ndtr(-t),
            {
                "logcdf": _potential(lambda u: pm.logcdf(pm.Normal.dist(), -depth(u))),
                "Censored": lambda u: pm.Censored(
                    "core", pm.Normal.dist(depth(u)), lower=0, observed=0.0 * _ones(u)
                ),
            },
        ),
        "exponential": (
            lambda t: -np.exp(np.minimum(t, 700)),
            {
                "Poisson": lambda u: pm.Poisson("core", pt.exp(depth(u)), observed=0 * _ones(u)),
                "exp": _potential(lambda u: -pt.exp(depth(u))),
            },
        ),
    }[shape]
    label = f"{shape} wall of steepness {steepness:.2g} at {at:.2f}"
    return Core(label, lambda u: log_factor(depth(u)), writers, at)


def jump(rng: Rng) -> Core:
    at, height = rng.uniform(0.2, 3.5), rng.choice([-1, 1]) * _log_uniform(rng, 0.01, 3)
    steps: dict[str, Writer] = {
        "switch": lambda t: pt.switch(t > 0, 1.0, 0.0),
        "comparison": lambda t: t > 0,
        "sign": lambda t: pt.sign(t) / 2,
        "root": lambda t: t / pt.sqrt(t**2) / 2,
        "tanh": lambda t: pt.tanh(1e9 * t) / 2,
        "ceil": lambda t: pt.ceil(pt.clip(t, -0.5, 0.5)),
        "arctan": lambda t: (pt.arctan(t) + pt.arctan(1 / t)) / np.pi,
    }
    writers = {x: _potential(lambda u, y=y: height * y(u - at)) for x, y in steps.items()}
    return Core(f"jump of {height:.2g} at {at:.2f}", lambda u: height * (u > at), writers, at)


def kink(rng: Rng) -> Core:
    at, slope = rng.uniform(0, 2), _log_uniform(rng, 0.3, 10)
    writers = {
        "abs": _potential(lambda u: -slope * abs(u - at)),
        "minimum": _potential(lambda u: slope * pt.minimum(u - at, at - u)),
        "Laplace": lambda u: pm.Laplace("core", u, 1 / slope, observed=at * _ones(u)),
    }
    return Core(f"kink of {slope:.2g} at {at:.2f}", lambda u: -slope * abs(u - at), writers, at)


def truncation(rng: Rng) -> Core:
    at = rng.uniform(0.2, 4.2)
    writers = {
        "switch": _potential(lambda u: pt.switch(u < at, 0, -np.inf)),
        "log": _potential(lambda u: pt.log(1.0 * (u < at))),
        "Uniform": lambda u: pm.Uniform("core", u, u + 1e3, observed=at * _ones(u)),
        "root": _potential(lambda u: 1e-200 * pt.sqrt(at - u)),
    }
    return Core(f"truncation at {at:.2f}", lambda u: np.where(u < at, 0, -np.inf), writers, at)


def heavy_tail(rng: Rng) -> Core:
    freedom = rng.uniform(3, 8)
    writers = {
        "StudentT": _potential(lambda u: pm.logp(pm.StudentT.dist(freedom), u) + u**2 / 2),
        "log1p": _potential(lambda u: u**2 / 2 - (freedom + 1) / 2 * pt.log1p(u**2 / freedom)),
    }
    label = f"Student tail with {freedom:.1f} degrees of freedom"
    return Core(label, lambda u: stats.t.logpdf(u, freedom) + u**2 / 2, writers)


def _second_component(label: str, mass: float, centre: float, sd: float) -> Core:
    weights = np.array([1 - mass, mass])

    def odds(u: Any) -> Any:
        return np.log(mass / (1 - mass) / sd) - ((u - centre) / sd) ** 2 / 2 + u**2 / 2

    mixture = pm.NormalMixture.dist(weights, [0, centre], [1, sd])
    writers = {
        "NormalMixture": _potential(lambda u: pm.logp(mixture, u) + u**2 / 2),
        "softplus": _potential(lambda u: pt.softplus(odds(u))),
        "logaddexp": _potential(lambda u: pt.logaddexp(0, odds(u))),
    }
    label = f"{label} of mass {mass:.2g} at {centre:.1f}, sd {sd:.1f}"
    return Core(label, lambda u: np.logaddexp(0, odds(u)), writers, centre)


def rare_mode(rng: Rng) -> Core:
    mass, centre = _log_uniform(rng, 1e-4, 0.03), _log_uniform(rng, 5, 25)
    return _second_component("mode", mass, centre, rng.uniform(0.5, 1.5))


def far_tail(rng: Rng) -> Core:
    """A thin, wide shelf on one side, as where a hidden state of an MMPP is seldom visited."""
    mass, sd = _log_uniform(rng, 0.002, 0.02), rng.uniform(2.5, 6)
    return _second_component("far tail", mass, 1.5 * sd, sd)


def hidden_label(rng: Rng) -> Core:
    chance, shift, seen = _log_uniform(rng, 1e-3, 0.5), rng.uniform(1, 4), rng.uniform(-1, 2)

    def parts(u: NDArray) -> NDArray:
        laws = [stats.norm.logpdf(seen, u + x * shift) for x in (0, 1)]
        return np.array([np.log(1 - chance) + laws[0], np.log(chance) + laws[1]])

    def written(of_label: Writer, law: Writer) -> Writer:
        return lambda u: pm.Normal("core", u + of_label(law(_ones(u))), observed=seen * _ones(u))

    def flag(ones: NDArray) -> Any:
        return pm.Bernoulli("hidden", chance, shape=ones.shape)

    def category(ones: NDArray) -> Any:
        return pm.Categorical("hidden", [1 - chance, chance], shape=ones.shape)

    writers = {
        "product": written(lambda z: shift * z, flag),
        "switch": written(lambda z: pt.switch(z, shift, 0), flag),
        "index": written(lambda z: pt.as_tensor([0, shift])[z], category),
    }
    means = {"hidden": lambda u: special.softmax(parts(u), axis=0)[1]}
    label = f"label of chance {chance:.2g}"
    return Core(label, lambda u: special.logsumexp(parts(u), axis=0), writers, means=means)


def hidden_count(rng: Rng) -> Core:
    seen, share, slope = int(rng.integers(0, 12)), rng.uniform(0.3, 0.8), rng.uniform(0.1, 0.6)
    level = (seen + 1) / share

    def thinned(u: Any) -> Any:
        count = pm.Poisson("hidden", level * pt.exp(slope * u), initval=(seen + 1) * _ones(u))
        return pm.Binomial("core", count, share, observed=seen * _ones(u))

    def rate(u: NDArray) -> NDArray:
        return level * np.exp(np.minimum(slope * u, 100))

    return Core(
        f"count of which {seen} were seen",
        lambda u: seen * slope * u - share * rate(u),
        {"Binomial": thinned},
        means={"hidden": lambda u: seen + (1 - share) * rate(u)},
    )


# With their shares of the models. Those in REPLACING take the place of u's normal law.
CORES = {wall: 8, jump: 3, kink: 1, truncation: 2, hidden_label: 1.5, hidden_count: 0.5}
REPLACING = {heavy_tail: 2, rare_mode: 2.5, far_tail: 2.5}
