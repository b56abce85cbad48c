"""Other samplers for black boxes. Each maps a posterior, a seed and a length to means and sds.

nautilus and pocoMC stop by their own rules. They are not installed with the examples:
``pip install ".[peers]"``.
"""

import emcee
import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import special

from examples.benchmarks import study
from tests.models.black_boxes import Posterior


def _log_likelihood(posterior: Posterior, points: NDArray) -> NDArray:
    """Neither nautilus nor pocoMC takes a NaN."""
    return np.nan_to_num(posterior.counted(points), nan=-1e100, neginf=-1e100)


def _moments(points: NDArray, weights: NDArray | None = None) -> NDArray:
    points = points.reshape(-1, points.shape[-1])
    means = np.average(points, axis=0, weights=weights)
    return np.array([means, np.sqrt(np.average((points - means) ** 2, axis=0, weights=weights))])


def with_nautilus(posterior: Posterior, seed: int, _: int) -> NDArray:
    """It has a quarter of its default live points and networks, or a run would take hours."""
    import nautilus

    def from_cube(shares: NDArray) -> NDArray:
        pairs = zip(posterior.priors, np.moveaxis(shares, -1, 0), strict=True)
        return np.stack([law.ppf(x) for law, x in pairs], axis=-1)

    sampler = nautilus.Sampler(
        from_cube,
        lambda x: _log_likelihood(posterior, x),
        posterior.size,
        n_live=500,
        n_networks=1,
        vectorized=True,
        seed=seed,
    )
    sampler.run()
    points, log_weights, _ = sampler.posterior()
    return _moments(points, special.softmax(log_weights))


def with_pocomc(posterior: Posterior, seed: int, _: int) -> NDArray:
    """From 20 parameters on it has a smaller flow, or a run would take hours."""
    import pocomc

    sampler = pocomc.Sampler(
        pocomc.Prior(posterior.priors),
        lambda x: _log_likelihood(posterior, x),
        vectorize=True,
        flow="nsf6" if posterior.size < 20 else "maf3",
        random_state=seed,
        pytorch_threads=1,
    )
    sampler.run(progress=False)
    points, weights, *_ = sampler.posterior()
    return _moments(points, weights)


def with_emcee(posterior: Posterior, seed: int, n_calls: int) -> NDArray:
    """Four walkers for each parameter start from the prior. The first third is burn-in."""
    rng, count = np.random.default_rng(seed), 4 * posterior.size
    starts = np.column_stack([law.rvs(count, rng) for law in posterior.priors])
    sampler = emcee.EnsembleSampler(count, posterior.size, posterior.log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(starts, n_calls // count)
    return _moments(sampler.get_chain(discard=sampler.iteration // 3))


def with_de_metropolis(posterior: Posterior, seed: int, n_calls: int) -> NDArray:
    """Two chains, of which the first third is tuning.

    PyMC's step evaluates its current point again with each offer. Only the offers are counted.
    """
    with posterior.model() as model:
        length = n_calls // 6
        idata = study.sample(
            pm.DEMetropolisZ(), model, 2 * length, 2, tune=length, random_seed=seed
        )
    posterior.n_calls = 6 * length
    return _moments(idata["posterior"]["x"].values)


PEERS = {
    "nautilus": with_nautilus,
    "pocoMC": with_pocomc,
    "emcee": with_emcee,
    "DEMetropolisZ": with_de_metropolis,
}
