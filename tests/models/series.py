"""Hidden series, each written in several ways, with exact answers by the forward algorithm."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from scipy import special, stats


class Exact(NamedTuple):
    means: dict
    log_evidence: float


def smoothed(first, moves, likelihoods):
    """Return each time's probabilities, and the log likelihood. Each step has its matrix."""
    filtered, log_mass = [], 0.0
    for t, likelihood in enumerate(likelihoods):
        joint = (filtered[-1] @ moves[t - 1] if t else first) * likelihood
        log_mass += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    ahead = np.ones(len(first))
    for t in range(len(filtered) - 2, -1, -1):
        ahead = moves[t] @ (likelihoods[t + 1] * ahead)
        ahead /= ahead.max()
        filtered[t] = filtered[t] * ahead / (filtered[t] @ ahead)
    return np.array(filtered), log_mass


def over_grid(grid, log_priors, solve):
    """Average what `solve` gives, as (means by name, log likelihood), over cells of parameters."""
    found = [solve(*point) for point in zip(*grid.values(), strict=True)]
    logs = np.array([x for _, x in found]) + log_priors
    weights = special.softmax(logs)
    means = {name: np.tensordot(weights, [x[name] for x, _ in found], 1) for name in found[0][0]}
    return Exact(means | {x: weights @ y for x, y in grid.items()}, special.logsumexp(logs))


def cells(law, count):
    """Return Gauss-Legendre nodes over a law's quantiles, and their log weights."""
    levels, weights = np.polynomial.legendre.leggauss(count)
    return law.ppf((levels + 1) / 2), np.log(weights / 2)


# An open population, of which a share is seen

COUNTS = np.array([[3, 1, 0, 0, 2, 4, 3, 6, 2, 0, 1, 2], [0, 0, 1, 3, 2, 2, 5, 3, 1, 1, 0, 0]])
MISSING = [3, 4, 9]
KEEP, FIRST_MEAN, _MOST = 0.6, 4.0, 70
POPULATION_FORMS = ("slices", "scan", "loop", "missing", "sites", "sites last")


def _scanned_counts(first, arrive, size):
    def step(last, arrive):
        count = pm.Poisson.dist(KEEP * last + arrive)
        return count, collect_default_updates([count])

    options = {"non_sequences": [arrive], "n_steps": COUNTS.shape[1] - 1}
    return pytensor.scan(step, outputs_info=[first], **options)[0]


def population(form):
    y = COUNTS if "sites" in form else COUNTS[0]
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arrive, seen = pm.Gamma("arrive", 4, 2), pm.Beta("seen", 6, 4)
        if form == "scan":
            first = pm.Poisson("first", FIRST_MEAN)
            rest = pm.CustomDist("rest", first, arrive, dist=_scanned_counts, initval=y[1:] + 1)
            size = pm.Deterministic("size", pt.concatenate([[first], rest]))
        elif form == "loop":
            sizes = [pm.Poisson("size_0", FIRST_MEAN)]
            for t in range(1, len(y)):
                sizes.append(pm.Poisson(f"size_{t}", KEEP * sizes[-1] + arrive, initval=y[t] + 1))
            size = pm.Deterministic("size", pt.stack(sizes))
        else:
            if form == "sites last":
                turned = pm.DiscreteUniform("turned", 0, _MOST, shape=y.T.shape, initval=y.T + 1)
                size = pm.Deterministic("size", turned.T)
            else:
                size = pm.DiscreteUniform("size", 0, _MOST, shape=y.shape, initval=y + 4)
            expected = KEEP * size[..., :-1] + arrive
            pm.Potential("start", pm.logp(pm.Poisson.dist(FIRST_MEAN), size[..., 0]))
            pm.Potential("change", pm.logp(pm.Poisson.dist(expected), size[..., 1:]))
        if form == "missing":
            y = np.ma.masked_array(y, np.isin(np.arange(len(y)), MISSING))
        pm.Binomial("y", size, seen, observed=y)
    return model


def population_given(arrive, seen, y, missing=()):
    states = np.arange(_MOST + 1)
    move = stats.poisson.pmf(states, KEEP * states[:, None] + arrive)
    likelihoods = stats.binom.pmf(y[:, None], states, seen)
    likelihoods[list(missing)] = 1.0
    chances, log_mass = smoothed(
        stats.poisson.pmf(states, FIRST_MEAN), [move] * len(y), likelihoods
    )
    return chances @ states, log_mass


@functools.cache
def _population_exact(n_sites, is_missing):
    def solve(arrive, seen):
        found = [population_given(arrive, seen, y, MISSING * is_missing) for y in COUNTS[:n_sites]]
        return {"size": np.squeeze([x for x, _ in found])}, sum(x for _, x in found)

    (arrive, left), (seen, right) = (
        cells(stats.gamma(4, scale=0.5), 30),
        cells(stats.beta(6, 4), 30),
    )
    grid = {"arrive": np.repeat(arrive, 30), "seen": np.tile(seen, 30)}
    return over_grid(grid, np.add.outer(left, right).reshape(-1), solve)


def population_exact(form):
    """The evidence leaves out the uniform priors."""
    return _population_exact(1 + ("sites" in form), form == "missing")


# A chain-binomial epidemic

PEOPLE, FIRST_ILL, HEAL, SEEN = 24, 2, 0.3, 0.6
CASES = np.array([1, 0, 2, 1, 3, 2, 0, 1, 1, 0, 0, 1, 0, 0])
EPIDEMIC_FORMS = ("sums", "differences", "scan", "loop")


def infection_chance(contact, ill, people=PEOPLE):
    return 1 - np.exp(-contact * ill / people)


def epidemic(form, contact=None):
    with pm.Model() as model:
        contact = contact or pm.LogNormal("contact", -0.3, 0.5)

        def laws(well, ill):
            return (well, infection_chance(contact, ill)), (ill, HEAL)

        if form == "loop":
            well, ill, flows = PEOPLE, FIRST_ILL, []
            for t, cases in enumerate(CASES):
                infection, recovery = laws(well, ill)
                new = pm.Binomial(f"new_{t}", *infection, initval=cases)
                gone = pm.Binomial(f"gone_{t}", *recovery, initval=0)
                well, ill = well - new, ill + new - gone
                flows.append([new, gone])
            new, gone = (pt.stack(x) for x in zip(*flows, strict=True))
            pm.Deterministic("new", new)
        else:
            gone = pm.DiscreteUniform("gone", 0, PEOPLE, shape=len(CASES), initval=0 * CASES)
            new = pm.DiscreteUniform("new", 0, PEOPLE, shape=len(CASES), initval=CASES)
            well, ill = _before_each_day(form, new, gone)
            infection, recovery = (pm.Binomial.dist(*x) for x in laws(well, ill))
            pm.Potential("flows", (pm.logp(infection, new) + pm.logp(recovery, gone)).sum())
        pm.Deterministic("ill", FIRST_ILL + (new - gone).cumsum())
        pm.Binomial("y", new, SEEN, observed=CASES)
    return model


def _before_each_day(form, new, gone):
    if form == "differences":
        return PEOPLE - new.cumsum() + new, FIRST_ILL + new.cumsum() - gone.cumsum() - new + gone
    if form == "sums":
        infected, net = new.cumsum(), (new - gone).cumsum()
    else:
        zeros = [pt.constant(0, dtype="int64")] * 2
        infected, net = pytensor.scan(lambda a, b, x, y: (x + a, y + a - b), [new, gone], zeros)[0]
    return PEOPLE - pt.concatenate([[0], infected[:-1]]), FIRST_ILL + pt.concatenate(
        [[0], net[:-1]]
    )


def epidemic_given(contact):
    well, ill = (x.reshape(-1) for x in np.indices((PEOPLE + 1, PEOPLE + FIRST_ILL + 1)))
    new = well[:, None] - well
    move = stats.binom.pmf(new, well[:, None], infection_chance(contact, ill[:, None]))
    move *= stats.binom.pmf(ill[:, None] + new - ill, ill[:, None], HEAL)
    reports = {y: move * stats.binom.pmf(y, np.maximum(new, 0), SEEN) for y in set(CASES)}
    first = 1.0 * ((well == PEOPLE) & (ill == FIRST_ILL))
    chances, log_mass = smoothed(first, [reports[y] for y in CASES], np.ones((len(CASES) + 1, 1)))
    return {"new": -np.diff(chances @ well), "ill": (chances @ ill)[1:]}, log_mass


@functools.cache
def epidemic_exact():
    contact, log_weights = cells(stats.lognorm(0.5, scale=np.exp(-0.3)), 24)
    return over_grid({"contact": contact}, log_weights, epidemic_given)


# Real states

LEVELS = np.random.default_rng(3).normal(0, 0.7, (2, 24)).cumsum(axis=1)[0] + np.cos(np.arange(24))
LINEAR_FORMS = ("walk", "scan", "two lags")
_LAGS = {"walk": (1.0, 0.0), "scan": (0.8, 0.0), "two lags": (1.2, -0.5)}


def linear(form):
    one, two = _LAGS[form]
    with pm.Model() as model:
        step = pm.LogNormal("step", -0.5, 0.4)
        if form == "two lags":
            x = pm.Flat("x", shape=len(LEVELS))
            padded = pt.concatenate([[0.0, 0.0], x])
            pm.Potential(
                "law", pm.logp(pm.Normal.dist(one * padded[1:-1] + two * padded[:-2], step), x)
            )
        else:
            shocks = step * pm.Normal("shock", shape=len(LEVELS))
            zero = pt.constant(0.0, dtype="float64")
            scanned = pytensor.scan(lambda e, x: one * x + e, [shocks], [zero])[0]
            x = pm.Deterministic("x", shocks.cumsum() if form == "walk" else scanned)
        pm.Normal("y", x, 0.8, observed=LEVELS)
    return model


def linear_exact(form):
    """By Kalman's filter and Rauch, Tung and Striebel's smoother."""
    move = np.array([_LAGS[form], [1.0, 0.0]])

    def solve(step):
        mean, covariance, log_mass, passes = np.zeros(2), np.zeros((2, 2)), 0.0, []
        for y in LEVELS:
            ahead, spread = move @ mean, move @ covariance @ move.T + np.diag([step**2, 0])
            passes.append((mean, covariance @ move.T @ np.linalg.pinv(spread), ahead))
            variance = spread[0, 0] + 0.8**2
            log_mass += stats.norm.logpdf(y, ahead[0], variance**0.5)
            mean = ahead + spread[0] * (y - ahead[0]) / variance
            covariance = spread - np.outer(spread[0], spread[0]) / variance
        means = [mean]
        for filtered, gain, ahead in passes[:0:-1]:
            means.insert(0, filtered + gain @ (means[0] - ahead))
        return {"x": np.array(means)[:, 0]}, log_mass

    step, log_weights = cells(stats.lognorm(0.4, scale=np.exp(-0.5)), 60)
    return over_grid({"step": step}, log_weights, solve)


SQUARES = np.array([0.3, 2.2, 4.1, 3.0, 5.2, 1.1, 0.1, -0.2, 2.5, 6.0, 4.4, 3.1] * 2)


def _drift(x):
    return 0.3 + 0.5 * x + x / (1 + x**2)


def squared():
    """Only the state's square is seen, so each has two modes."""
    with pm.Model() as model:
        step, x = pm.LogNormal("step", 0, 0.3), pm.Flat("x", shape=len(SQUARES))
        pm.Potential("start", pm.logp(pm.Normal.dist(0, 1), x[0]))
        pm.Potential("change", pm.logp(pm.Normal.dist(_drift(x[:-1]), step), x[1:]))
        pm.Normal("y", x**2, 0.3, observed=SQUARES)
    return model


@functools.cache
def squared_exact():
    grid, gap = np.linspace(-3.5, 3.5, 351, retstep=True)
    likelihoods = stats.norm.pdf(SQUARES[:, None], grid**2, 0.3)

    def solve(step):
        move = gap * stats.norm.pdf(grid, _drift(grid)[:, None], step)
        chances, log_mass = smoothed(gap * stats.norm.pdf(grid), [move] * len(SQUARES), likelihoods)
        return {"x": chances @ grid}, log_mass

    step, log_weights = cells(stats.lognorm(0.3), 40)
    return over_grid({"step": step}, log_weights, solve)
