"""Models whose log evidence is known, from a formula or from sums over a grid."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy import special, stats

from tests.models import black_boxes

Known = tuple[pm.Model, float]


def grid_over(
    law: stats.rv_continuous, low: float, high: float, count: int
) -> tuple[NDArray, NDArray]:
    """Return midpoints, and the log of the prior's mass around each."""
    points = low + (np.arange(count) + 0.5) * (high - low) / count
    return points, law.logpdf(points) + np.log((high - low) / count)


def conjugate_regression(
    design: NDArray,
    outcome: NDArray,
    means: NDArray,
    precisions: NDArray,
    shape: float,
    rate: float,
) -> Known:
    """The noise's precision is Gamma, and scales that of the coefficients."""
    with pm.Model() as model:
        precision = pm.Gamma("precision", shape, rate)
        beta = pm.Normal("beta", means, tau=precision * precisions)
        pm.Normal("y", design @ beta, tau=precision, observed=outcome)
    spread = rate / shape * (np.eye(len(design)) + design / precisions @ design.T)
    return model, stats.multivariate_t(design @ means, spread, 2 * shape).logpdf(outcome)


def regression(size: int = 2, n_rows: int = 42) -> Known:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n_rows, size))
    outcome = design @ rng.normal(size=size) + rng.normal(size=n_rows)
    return conjugate_regression(design, outcome, np.zeros(size), np.full(size, 0.1), 3.0, 2.0)


def _two_scales(squares: NDArray, loads: NDArray, first: tuple, second: tuple) -> float:
    """Integrate independent normals with the variances ``a**2 * loads + b**2`` over a and b."""
    (a, of_a), (b, of_b) = (grid_over(stats.halfnorm, *x, 150) for x in (first, second))
    rows = []
    for scale in a:
        variances = scale**2 * loads + b[:, None] ** 2
        rows.append(-(np.log(2 * np.pi * variances) + squares / variances).sum(axis=1) / 2)
    return special.logsumexp(np.array(rows) + of_a[:, None] + of_b)


def mixed_model(n_groups: int = 30, centred: bool = True) -> Known:
    """Three rows for each group."""
    rng, group = np.random.default_rng(1), np.repeat(np.arange(n_groups), 3)
    outcome = rng.normal(0, 0.7, n_groups)[group] + rng.normal(0, 1, group.size)
    with pm.Model() as model:
        tau, sigma = pm.HalfNormal("tau"), pm.HalfNormal("sigma")
        effect = pm.Normal("u", 0, tau if centred else 1, shape=n_groups) * (1 if centred else tau)
        pm.Normal("y", effect[group], sigma, observed=outcome)
    loads, turn = np.linalg.eigh(np.ones((3, 3)))
    squares = (outcome.reshape(-1, 3) @ turn).ravel() ** 2
    return model, _two_scales(squares, np.tile(loads, n_groups), (0, 2), (0.5, 2))


def walk_data(length: int) -> NDArray:
    rng = np.random.default_rng(2)
    return rng.normal(0, 0.6, length).cumsum() + rng.normal(0, 0.5, length)


def random_walk(length: int = 60, centred: bool = True) -> Known:
    outcome = walk_data(length)
    with pm.Model() as model:
        tau, sigma = pm.HalfNormal("tau"), pm.HalfNormal("sigma")
        if centred:
            first = pm.Normal.dist(0, tau)
            level = pm.GaussianRandomWalk("level", 0, tau, init_dist=first, shape=length)
        else:
            level = tau * pm.Normal("z", shape=length).cumsum()
        pm.Normal("y", level, sigma, observed=outcome)
    times = np.arange(1, length + 1)
    loads, turn = np.linalg.eigh(np.minimum.outer(times, times))
    return model, _two_scales((outcome @ turn) ** 2, loads, (0, 1.6), (0, 1.4))


def gamma_rates(n_rows: int = 40) -> Known:
    """Each count has its own skewed rate, so the counts are negative binomial."""
    counts = np.random.default_rng(3).negative_binomial(1.5, 0.4, n_rows)
    with pm.Model() as model:
        shape = pm.LogNormal("shape", 0.5, 0.3)
        pm.Poisson("y", pm.Gamma("rates", shape, 2 / 3, shape=n_rows), observed=counts)
    shapes, masses = grid_over(stats.lognorm(0.3, scale=np.exp(0.5)), 0, 6, 3000)
    rows = stats.nbinom.logpmf(counts, shapes[:, None], 0.4)
    return model, special.logsumexp(rows.sum(axis=1) + masses)


def mixture(
    centres: tuple[float, ...] = (0, 0, 0), labelled: bool = False, ordered: bool = False
) -> Known:
    """Nine rows, whose ways to be shared among the components can be listed."""
    values, count = np.array([-5.1, -4.6, -5.5, 0.2, -0.4, 0.5, 4.7, 5.2, 5.6]), len(centres)
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.full(count, 2.0))
        order = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(count)}
        means = pm.Normal("means", np.array(centres, float), 4, **(order if ordered else {}))
        if labelled:
            pm.Normal("y", means[pm.Categorical("z", shares, shape=9)], 0.5, observed=values)
        else:
            pm.NormalMixture("y", shares, means, 0.5, observed=values)
    members = np.array(list(itertools.product(range(count), repeat=9)))[..., None] == range(count)
    sizes, gaps = members.sum(axis=1), values[:, None] - centres
    sums, squares = ((members * gaps**power).sum(axis=1) for power in (1, 2))
    logs = 16 * sums**2 / (0.25 + 16 * sizes) / 0.25 - squares / 0.25 - np.log1p(64 * sizes)
    logs = logs / 2 + special.gammaln(2 + sizes) - sizes * np.log(np.pi / 2) / 2
    constant = special.gammaln(2 * count) - special.gammaln(2 * count + 9)
    return model, special.logsumexp(logs.sum(axis=1)) + constant


def hidden_states(length: int = 60) -> Known:
    rng = np.random.default_rng(4)
    outcome = 2 * (np.cumsum(rng.random(length) < 0.1) % 2) + rng.normal(size=length)
    moves = np.array([[0.9, 0.1], [0.1, 0.9]])
    with pm.Model() as model:
        state = pm.Bernoulli("state", 0.5, shape=length)
        pm.Potential("links", pt.log(2 * pt.as_tensor(moves)[state[:-1], state[1:]]))
        pm.Normal("y", state * pm.Gamma("gap", 4, 2), observed=outcome)
    gaps, masses = grid_over(stats.gamma(4, scale=0.5), 0, 6, 1000)
    chances = np.full((len(gaps), 2), 0.5)
    for value in outcome:
        chances = chances @ moves * stats.norm.pdf(value, gaps[:, None] * [0, 1])
    return model, special.logsumexp(np.log(chances.sum(axis=1)) + masses)


def selection(size: int = 8) -> Known:
    rng = np.random.default_rng(5)
    design = rng.normal(size=(40, size))
    outcome = design[:, :3] @ [1, 0.4, 0.3] + rng.normal(size=40)
    with pm.Model() as model:
        beta = pm.Bernoulli("on", 0.5, shape=size) * pm.Normal("beta", shape=size)
        pm.Normal("y", design @ beta, observed=outcome)
    spreads = (np.eye(40) + design * x @ design.T for x in itertools.product((0, 1), repeat=size))
    logs = [stats.multivariate_normal.logpdf(outcome, cov=x) for x in spreads]
    return model, special.logsumexp(logs) - size * np.log(2)


def unseen_counts(mean: float = 20.0) -> Known:
    """Thinned Poisson counts are Poisson. PyMC 5 would hold a plain number in single precision."""
    seen = np.random.default_rng(6).poisson(mean / 2, 4)
    with pm.Model() as model:
        total = pm.Poisson("total", np.array(mean), shape=4, initval=2 * seen)
        pm.Binomial("seen", total, pm.Beta("share", 4, 4), observed=seen)
    shares, masses = grid_over(stats.beta(4, 4), 0, 1, 20_000)
    rows = stats.poisson.logpmf(seen, mean * shares[:, None])
    return model, special.logsumexp(rows.sum(axis=1) + masses)


def two_modes() -> Known:
    """A square is seen, under a prior that favours one sign."""
    with pm.Model() as model:
        x = pm.Normal("x", 0.4, 1)
        pm.Normal("y", x**2, 0.2, observed=4.0)
        pm.Normal("z", pm.Normal("other", x), observed=0.0)
    points, masses = grid_over(stats.norm(0.4), -4, 4, 8000)
    rows = stats.norm.logpdf(4, points**2, 0.2) + stats.norm.logpdf(0, points, np.sqrt(2))
    return model, special.logsumexp(rows + masses)


def black_box(size: int = 4) -> Known:
    """The likelihood is the density of a rotated, skewed vector, under a wide prior."""
    posterior, rng = black_boxes.skewed(size), np.random.default_rng(0)
    assert posterior.draw is not None
    points, _ = posterior.draw(rng, 1_000_000)
    return posterior.model(), np.log(np.exp(posterior.log_prior(points)).mean())
