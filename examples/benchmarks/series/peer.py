"""PMMH and particle Gibbs by the `particles` package. It needs NumPy 1, and so its own Python.

Both start at the reference means, with the posterior's covariance for their random walks.

Usage: python -m examples.benchmarks.series.peer MODEL METHOD SECONDS FILE
FILE holds the covariance, and is overwritten with the draws and the CPU seconds.
"""

import sys
import time

import numpy as np
from numpy.typing import NDArray
from particles import distributions as dists
from particles import mcmc, state_space_models
from scipy import special, stats

from examples.benchmarks.series import data
from examples.benchmarks.series.data import FIRST_ILL, PEOPLE

PARTICLES = {"epidemic": 400, "population": 200, "growth": 800}
_GIBBS_PARTICLES, _N_METROPOLIS = 100, 10


class Day(dists.ProbDist):
    """The well, the ill and the new cases, given the first two on the day before."""

    dim, dtype = 3, np.int64

    def __init__(self, well: NDArray, ill: NDArray, contact: float, heal: float) -> None:
        self.well, self.ill, self.heal = well, ill, heal
        self.chance = -np.expm1(-contact * ill / PEOPLE)

    def rvs(self, size: int) -> NDArray:
        new = np.random.binomial(self.well, self.chance, size)
        gone = np.random.binomial(self.ill, self.heal, size)
        return np.column_stack([self.well - new, self.ill + new - gone, new])

    def logpdf(self, x: NDArray) -> NDArray:
        well, ill, new = x.T
        infections = stats.binom.logpmf(new, self.well, self.chance)
        total = infections + stats.binom.logpmf(self.ill + new - ill, self.ill, self.heal)
        return np.where(self.well - new == well, total, -np.inf)


class Epidemic(state_space_models.StateSpaceModel):
    prior = dists.StructDist(
        {
            "a": dists.Normal(-0.7, 0.5),
            "b": dists.LogitD(dists.Beta(4, 6)),
            "c": dists.LogitD(dists.Beta(20, 80)),
        }
    )

    def PX0(self) -> dists.ProbDist:
        return self.PX(0, np.array([[PEOPLE, FIRST_ILL]]))

    def PX(self, t: int, xp: NDArray) -> dists.ProbDist:
        return Day(xp[..., 0], xp[..., 1], np.exp(self.a), special.expit(self.c))

    def PY(self, t: int, xp: NDArray, x: NDArray) -> dists.ProbDist:
        return dists.Binomial(x[..., 2], special.expit(self.b))


class Population(state_space_models.StateSpaceModel):
    prior = dists.StructDist(
        {
            "a": dists.LogitD(dists.Beta(4, 1)),
            "b": dists.LogD(dists.Gamma(2, 0.3)),
            "c": dists.LogitD(dists.Beta(5, 5)),
        }
    )

    def PX0(self) -> dists.ProbDist:
        return dists.DiscreteUniform(0, 250)  # all that has mass

    def PX(self, t: int, xp: NDArray) -> dists.ProbDist:
        return dists.Poisson(special.expit(self.a) * xp + np.exp(self.b))

    def PY(self, t: int, xp: NDArray, x: NDArray) -> dists.ProbDist:
        return dists.Binomial(x, special.expit(self.c))


class Growth(state_space_models.StateSpaceModel):
    prior = dists.StructDist(
        {x: dists.LogD(dists.TruncNormal(0, sd, 0, 1e3)) for x, sd in (("a", 5), ("b", 2))}
    )

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(0, 3)

    def PX(self, t: int, xp: NDArray) -> dists.ProbDist:
        return dists.Normal(data.drift(xp, t), np.exp(self.a))

    def PY(self, t: int, xp: NDArray, x: NDArray) -> dists.ProbDist:
        return dists.Normal(x**2 / 20, np.exp(self.b))


class Gibbs(mcmc.ParticleGibbs):
    """Given the path, the parameters take some steps of a random walk, each of a random size."""

    root: NDArray
    rng = np.random.default_rng(1)

    def _log_density(self, point: NDArray, path: NDArray) -> float:
        values = dict(zip("abc", point, strict=False))
        model, later = self.ssm_cls(**values), np.arange(1, len(path))
        total = (
            model.PX0().logpdf(path[:1]).sum() + model.PX(later, path[:-1]).logpdf(path[1:]).sum()
        )
        return total + model.PY(0, None, path).logpdf(self.data).sum() + self.prior.logpdf(values)

    def update_theta(self, theta: NDArray, x: list) -> NDArray:
        path, point = np.array(x), np.array(theta.tolist())
        own = self._log_density(point, path)
        for scale in 10 ** self.rng.uniform(-1.3, 0, _N_METROPOLIS):
            other = point + scale * self.root @ self.rng.standard_normal(len(point))
            if (found := self._log_density(other, path)) - own > -self.rng.exponential():
                point, own = other, found
        return np.array(tuple(point), theta.dtype)


def main(name: str, method: str, seconds: str, path: str) -> None:
    kind, covariance = globals()[name.capitalize()], np.load(path)["covariance"]
    start = np.array([tuple(data.centre(name))], kind.prior.dtype)
    shared = {"niter": 10**5, "ssm_cls": kind, "prior": kind.prior, "theta0": start}
    shared["data"] = getattr(data, name)()
    if method == "PMMH":
        steps = covariance * 2.4**2 / len(covariance)
        chain = mcmc.PMMH(Nx=PARTICLES[name], adaptive=False, rw_cov=steps, **shared)
    else:
        chain = Gibbs(Nx=_GIBBS_PARTICLES, backward_step=True, **shared)
        chain.root = np.linalg.cholesky(covariance)
    chain.step0()
    begun, count = time.process_time(), 1
    while time.process_time() - begun < float(seconds):
        chain.step(count)
        count += 1
    draws = data.constrained(name, np.array(chain.chain.theta[:count].tolist()))
    np.savez(path, draws=draws, seconds=time.process_time() - begun)


if __name__ == "__main__":
    main(*sys.argv[1:])
