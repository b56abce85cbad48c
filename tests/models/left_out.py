"""Models with effects, and their exact leave-out scores from a grid of hyperparameters."""

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import special, stats

from tests.models import evidences
from tests.models.evidences import grid_over

Known = tuple[pm.Model, NDArray]


def scores(log_priors: NDArray, log_joints: NDArray, log_predictives: NDArray) -> NDArray:
    """Given the units' predictive densities as (grid point, unit), and the data's joint density."""
    log_posterior = special.log_softmax(log_priors + log_joints)
    return -special.logsumexp(log_posterior[:, None] - log_predictives, axis=0)


def _two_scales(first: tuple, second: tuple) -> tuple[NDArray, NDArray, NDArray]:
    (a, of_a), (b, of_b) = (grid_over(stats.halfnorm, *x, 50) for x in (first, second))
    return *(x.ravel() for x in np.meshgrid(a, b, indexing="ij")), np.add.outer(of_a, of_b).ravel()


def gaussian_scores(
    outcome: NDArray, covariance: NDArray, scales: NDArray, noises: NDArray, log_priors: NDArray
) -> NDArray:
    """For ``scale**2 * covariance + noise**2``, by Sundararajan and Keerthi's (2001) rule."""
    loads, turn = np.linalg.eigh(covariance)
    variances = scales[:, None] ** 2 * np.maximum(loads, 0) + noises[:, None] ** 2
    joints = stats.norm.logpdf(outcome @ turn, 0, np.sqrt(variances)).sum(axis=1)
    precisions, pulls = 1 / variances @ turn.T**2, outcome @ turn / variances @ turn.T
    return scores(log_priors, joints, stats.norm.logpdf(pulls / precisions, 0, precisions**-0.5))


def own_effects(n_rows: int = 80, centred: bool = False) -> Known:
    """Counts with a log-normal effect for each."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(1.5, 1.2, n_rows)))
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 1, 1), pm.HalfNormal("sd")
        effect = pm.Normal("u", *((mean, sd) if centred else (0, 1)), shape=n_rows)
        pm.Poisson("y", pm.math.exp(effect if centred else mean + sd * effect), observed=counts)
    (means, of_means), (sds, of_sds) = (
        grid_over(stats.norm(1), 0, 3, 60),
        grid_over(stats.halfnorm, 0.6, 2.4, 60),
    )
    logs, (distinct, which) = np.linspace(-9, 9, 1801), np.unique(counts, return_inverse=True)
    priors = stats.norm.pdf(logs, means[:, None, None], sds[:, None]).reshape(-1, len(logs))
    rows = np.log(priors @ stats.poisson.pmf(distinct, np.exp(logs)[:, None]) * 0.01)[:, which]
    return model, scores(np.add.outer(of_means, of_sds).ravel(), rows.sum(axis=1), rows)


def gamma_rates() -> Known:
    model, _ = evidences.gamma_rates()
    counts = model.rvs_to_values[model["y"]].eval()
    shapes, masses = grid_over(stats.lognorm(0.3, scale=np.exp(0.5)), 0, 6, 3000)
    rows = stats.nbinom.logpmf(counts, shapes[:, None], 0.4)
    return model, scores(masses, rows.sum(axis=1), rows)


def random_walk(length: int = 100, form: str = "centred") -> Known:
    """The noise is small and known, so each row all but fixes its level."""
    rng = np.random.default_rng(1)
    outcome = rng.normal(0, 1, length).cumsum() + rng.normal(0, 0.3, length)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        if form == "centred":
            level = pm.GaussianRandomWalk(
                "level", 0, tau, init_dist=pm.Normal.dist(0, tau), shape=length
            )
        elif form == "summed":
            level = (tau * pm.Normal("z", shape=length)).cumsum()
        else:
            level = tau * (np.tri(length) @ pm.Normal("z", shape=length))
        pm.Normal("y", level, 0.3, observed=outcome)
    times, (taus, masses) = np.arange(1, length + 1), grid_over(stats.halfnorm, 0, 3, 600)
    return model, gaussian_scores(
        outcome, np.minimum.outer(times, times), taus, 0 * taus + 0.3, masses
    )


def lattice(side: int = 7, law: str = "ICAR", noise: float = 0.2) -> Known:
    """A map of squares, with an intercept."""
    line, size, rng = np.eye(side, k=1) + np.eye(side, k=-1), side**2, np.random.default_rng(2)
    links = (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)).astype(int)
    degrees = np.diag(links.sum(axis=1))
    precision = (
        degrees - links + 1 / (0.001 * size) ** 2 if law == "ICAR" else degrees - 0.9 * links
    )
    covariance = np.linalg.inv(precision)
    outcome = np.linalg.cholesky(covariance) @ rng.normal(size=size) + rng.normal(0, noise, size)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        field = (
            pm.ICAR("u", links) if law == "ICAR" else pm.CAR("u", np.zeros(size), links, 0.9, 1.0)
        )
        pm.Normal("y", tau * (field + pm.Normal("intercept")), noise, observed=outcome)
    taus, masses = grid_over(stats.halfnorm, 0, 3, 600)
    return model, gaussian_scores(outcome, covariance + 1, taus, 0 * taus + noise, masses)


def sites(n_sites: int = 30, nested: bool = False) -> tuple[pm.Model, NDArray, NDArray]:
    """Four rows for each site, which may have effects of their own. The labels come last."""
    rng, site = np.random.default_rng(3), np.repeat(np.arange(n_sites), 4)
    outcome = rng.normal(0, 1, n_sites)[site] + rng.normal(0, 0.5, site.size)
    with pm.Model() as model:
        tau, sigma = pm.HalfNormal("tau"), pm.HalfNormal("sigma")
        mean = pm.Normal("u", 0, tau, shape=n_sites)[site]
        if nested:
            pm.Normal("y", pm.Normal("own", mean, sigma), 0.2, observed=outcome)
        else:
            pm.Normal("y", mean, pm.math.sqrt(sigma**2 + 0.2**2), observed=outcome)
    taus, sigmas, masses = _two_scales((0.3, 2.3), (0.2, 0.9))
    loads, turn = np.linalg.eigh(np.ones((4, 4)))
    sds = np.sqrt(taus[:, None] ** 2 * loads + sigmas[:, None] ** 2 + 0.2**2)
    rows = stats.norm.logpdf(outcome.reshape(-1, 4) @ turn, 0, sds[:, None]).sum(axis=2)
    return model, scores(masses, rows.sum(axis=1), rows), site


def labels() -> Known:
    rng = np.random.default_rng(4)
    outcome = 6 * (rng.random(50) < 0.3) + rng.normal(size=50)
    with pm.Model() as model:
        pm.Normal("y", 6 * pm.Bernoulli("z", pm.Uniform("share"), shape=50), observed=outcome)
    shares, masses = grid_over(stats.uniform, 0, 1, 1000)
    rows = np.log(np.column_stack([1 - shares, shares]) @ stats.norm.pdf(outcome, [[0], [6]]))
    return model, scores(masses, rows.sum(axis=1), rows)


def unseen_counts() -> Known:
    seen = np.random.default_rng(5).poisson(30, 20)
    with pm.Model() as model:
        total = pm.Poisson("total", 40, shape=20, initval=seen + 5)
        pm.Binomial("y", total, pm.Beta("share", 4, 2), observed=seen)
    shares, masses = grid_over(stats.beta(4, 2), 0, 1, 1000)
    rows = stats.poisson.logpmf(seen, 40 * shares[:, None])
    return model, scores(masses, rows.sum(axis=1), rows)


def hidden_states() -> Known:
    """The states seldom change, and an outlier says little of its neighbours."""
    rng = np.random.default_rng(6)
    outcome = 3.0 * (np.cumsum(rng.random(120) < 0.08) % 2) + rng.normal(size=120)
    moves = np.array([[0.98, 0.02], [0.02, 0.98]])
    with pm.Model() as model:
        state = pm.Bernoulli("state", 0.5, shape=120)
        pm.Potential("links", pm.math.log(pm.math.constant(moves)[state[:-1], state[1:]]))
        pm.Normal("y", state * pm.Gamma("gap", 6, 2), observed=outcome)
    gaps, masses = grid_over(stats.gamma(6, scale=0.5), 1, 5, 200)
    # The last of the data sets lacks no row.
    chances = np.full((121, len(gaps), 2), 0.5)
    for time, value in enumerate(outcome):
        chances = chances @ moves
        chances[np.arange(121) != time] *= stats.norm.pdf(value, gaps[:, None] * [0, 1])
    totals = special.logsumexp(np.log(chances.sum(axis=2)) + masses, axis=1)
    return model, totals[-1] - totals[:-1]
