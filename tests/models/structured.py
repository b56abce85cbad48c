"""Fields, discrete structure and separated modes with exact means, as in `targets`."""

import itertools
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy import special, stats

from tests.models.targets import Target


def _midpoints(low: float, high: float, count: int) -> NDArray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _grid(*axes: NDArray) -> list[NDArray]:
    return [x.ravel() for x in np.meshgrid(*axes, indexing="ij")]


def local_level(form: str = "walk") -> Target:
    """A noisy random walk. A Kalman smoother runs at each point of a grid of its two scales."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.4, 60).cumsum() + rng.normal(0, 0.7, 60)
    with pm.Model() as model:
        step, noise = pm.HalfNormal("step"), pm.HalfNormal("noise")
        if form == "walk":
            level = pm.GaussianRandomWalk(
                "level", 0, step, init_dist=pm.Normal.dist(0, step), shape=60
            )
        else:
            level = pm.Deterministic("level", (step * pm.Normal("z", shape=60)).cumsum())
        pm.Normal("y", level, noise, observed=y)
    steps, noises = _grid(_midpoints(0, 2, 200), _midpoints(0, 2, 200))
    mean, variance, log_mass, filtered = 0 * steps, 0 * steps, -(steps**2 + noises**2) / 2, []
    for value in y:
        variance = variance + steps**2
        log_mass += stats.norm.logpdf(value, mean, np.sqrt(variance + noises**2))
        gain = variance / (variance + noises**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        filtered.append((mean, variance))
    mass, levels = special.softmax(log_mass), []
    for own, variance in reversed(filtered):
        mean = own + variance / (variance + steps**2) * (mean - own)
        levels.insert(0, mass @ mean)
    return Target(model, {"step": mass @ steps, "noise": mass @ noises, "level": np.array(levels)})


def crossed(centred: bool = True) -> Target:
    """Two crossed factors with known noise, integrated over a grid of their scales."""
    rng = np.random.default_rng(0)
    row, column = rng.integers(9, size=50), rng.integers(5, size=50)
    y = 2 + rng.normal(0, 0.4, 9)[row] + rng.normal(0, 1, 5)[column] + rng.normal(size=50)
    with pm.Model() as model:
        mean, sd = pm.Normal("a", 0, 5), pm.HalfNormal("sd", shape=2)
        for name, index, scale in (("rows", row, sd[0]), ("columns", column, sd[1])):
            own = pm.Normal(name, 0, scale if centred else 1, shape=int(index.max()) + 1)
            mean += pm.Deterministic(f"of_{name}", own * (1 if centred else scale))[index]
        pm.Normal("y", mean, 1, observed=y)
    scales = np.column_stack(_grid(_midpoints(0, 3, 120), _midpoints(0, 5, 120)))
    spreads = np.column_stack([5 + 0 * scales[:, 0], scales.repeat([9, 5], axis=1)])
    design = np.column_stack([np.ones(50), np.eye(9)[row], np.eye(5)[column]])
    log_mass, means = _gaussian_fits(design, y, spreads, np.ones(len(scales)))
    mass = special.softmax(log_mass - (scales**2).sum(axis=1) / 2)
    means = mass @ means
    exact = {"a": means[0], "sd": mass @ scales, "of_rows": means[1:10], "of_columns": means[10:]}
    return Target(model, exact)


def _gaussian_fits(
    design: NDArray, y: NDArray, spreads: NDArray, noises: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the log evidence and the mean coefficients, for each row of prior sds and noise."""
    scaled = spreads / noises[:, None]
    precision = np.eye(design.shape[1]) + design.T @ design * scaled[:, None] * scaled[..., None]
    linear = scaled * (design.T @ y) / noises[:, None]
    standard = np.linalg.solve(precision, linear[..., None])[..., 0]
    squares = y @ y / noises**2 - (linear * standard).sum(axis=1)
    log_mass = -len(y) * np.log(noises) - (np.linalg.slogdet(precision)[1] + squares) / 2
    return log_mass, spreads * standard


def weak_counts(family: str = "logit") -> Target:
    """Thirty effects with a little data each, which a Gaussian fits only roughly."""
    rng = np.random.default_rng(0)
    truth, is_logit = rng.normal(0, 1.3, 30), family == "logit"
    y = rng.binomial(3, special.expit(truth)) if is_logit else rng.poisson(np.exp(truth))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("a"), pm.HalfNormal("sd", 2), shape=30)
        if is_logit:
            pm.Binomial("y", 3, logit_p=effect, observed=y)
        else:
            pm.Poisson("y", pt.exp(effect), observed=y)
    centres, scales = _grid(_midpoints(-3.5, 3.5, 70), _midpoints(0, 7, 140))
    normals = _midpoints(-7, 7, 500)
    effects, (values, which) = (
        centres[:, None] + scales[:, None] * normals,
        np.unique(y, return_inverse=True),
    )
    chances, means = [], []
    for value in values:
        rest = 3 * np.logaddexp(0, effects) if is_logit else np.exp(effects)
        weights = np.exp(value * effects - rest - normals**2 / 2) + 1e-300
        chances.append(weights.sum(axis=1))
        means.append((weights * effects).sum(axis=1) / chances[-1])
    mass = special.softmax(np.log(chances)[which].sum(axis=0) - centres**2 / 2 - scales**2 / 8)
    return Target(
        model, {"a": mass @ centres, "sd": mass @ scales, "effect": (means @ mass)[which]}
    )


def hidden_chain(form: str = "index", n_sequences: int = 1) -> Target:
    """Two persistent states. The forward-backward algorithm runs on a grid of the parameters."""
    rng, length = np.random.default_rng(0), 90 // n_sequences
    y = 2.0 * (np.cumsum(rng.random(90) < 0.12) % 2) + rng.normal(size=90)
    y = y.reshape(n_sequences, length)
    with pm.Model() as model:
        stay, gap = pm.Beta("stay", 4, 1), pm.Normal("gap", 2, 0.5)
        state = pm.Bernoulli("state", 0.5, shape=y.shape)
        if form == "index":
            transition = pt.stack([pt.stack([stay, 1 - stay]), pt.stack([1 - stay, stay])])
            pm.Potential("chain", pt.log(transition[state[:, :-1], state[:, 1:]]).sum())
        else:
            same = pt.eq(state[:, :-1], state[:, 1:])
            pm.Potential("chain", pt.switch(same, pt.log(stay), pt.log1p(-stay)))
        pm.Normal("y", gap * state, 1, observed=y)
    stays, gaps = _grid(_midpoints(0, 1, 200), _midpoints(0, 4, 80))
    steps = np.array([[stays, 1 - stays], [1 - stays, stays]])
    log_mass, smoothed = 3 * np.log(stays) - 2 * (gaps - 2) ** 2, []
    for sequence in y:
        fits = stats.norm.pdf(sequence[:, None, None], [0 * gaps, gaps])
        ahead, behind = [fits[0]], [np.ones_like(fits[0])]
        for later, earlier in zip(fits[1:], fits[:0:-1], strict=True):
            ahead.append(np.einsum("jg,jkg->kg", ahead[-1], steps) * later)
            behind.append(np.einsum("jkg,kg->jg", steps, earlier * behind[-1]))
        log_mass = log_mass + np.log(total := ahead[-1].sum(axis=0))
        smoothed.append((np.array(ahead) * behind[::-1])[:, 1] / total)
    mass = special.softmax(log_mass)
    return Target(model, {"stay": mass @ stays, "gap": mass @ gaps, "state": smoothed @ mass})


def selection(form: str = "product", slab: float = 1.0) -> Target:
    """Six predictors, two of them nearly equal, summed over all models and a grid of the noise."""
    rng, spike = np.random.default_rng(0), 1e-3 * (form == "spike")
    x = rng.normal(size=(40, 6))
    x[:, 4] = x[:, 0] + 0.05 * x[:, 4]
    y = x @ [1, 0.55, 0.3, 0, 0, 0] + rng.normal(0, 0.7, 40)
    with pm.Model() as model:
        used = pm.Bernoulli("used", 0.5, shape=6)
        slope = pm.Normal("slope", 0, pt.where(used, slab, spike) if spike else slab, shape=6)
        forms = {"product": used * slope, "where": pt.where(used, slope, 0), "spike": 1 * slope}
        effect = pm.Deterministic("effect", forms[form])
        pm.Normal("y", x @ effect, pm.HalfNormal("noise"), observed=y)
    states = np.array(list(itertools.product([0, 1], repeat=6)))
    states, noises = states.repeat(150, axis=0), np.tile(_midpoints(0.2, 2.5, 150), 64)
    log_mass, means = _gaussian_fits(x, y, np.where(states, slab, spike), noises)
    mass = special.softmax(log_mass - noises**2 / 2)
    return Target(model, {"used": mass @ states, "noise": mass @ noises, "effect": mass @ means})


def unknown_trials() -> Target:
    seen, counts = np.array([41, 47, 52, 44, 58, 49]), np.arange(58, 501)
    with pm.Model() as model:
        pm.Binomial("y", pm.DiscreteUniform("N", 58, 500), pm.Beta("p", 1, 1), observed=seen)
    hits, misses = 1 + seen.sum(), 1 + 6 * counts - seen.sum()
    ways = np.log(special.comb(counts[:, None], seen)).sum(axis=1)
    mass = special.softmax(ways + special.betaln(hits, misses))
    return Target(model, {"N": mass @ counts, "p": mass @ (hits / (hits + misses))})


def n_mixture() -> Target:
    """Three counts at each of thirty sites, of an unknown number of animals."""
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.poisson(20, 30)[:, None], 0.4, (30, 3))
    with pm.Model() as model:
        animals = pm.Poisson("N", pm.Gamma("rate", 2, 0.1), shape=30, initval=y.max(axis=1) + 5)
        pm.Binomial("y", animals[:, None], pm.Beta("p", 1, 1), observed=y)
    rates, chances, counts = _midpoints(5, 160, 500), _midpoints(0.02, 0.9, 400), np.arange(260)
    seen = stats.binom.pmf(y[:, None], counts[:, None], chances[:, None, None, None]).prod(axis=3)
    log_mass = np.log(seen @ stats.poisson.pmf(counts[:, None], rates) + 1e-300).sum(axis=1)
    mass = special.softmax(log_mass + stats.gamma.logpdf(rates, 2, scale=10))
    return Target(model, {"rate": mass.sum(axis=0) @ rates, "p": mass.sum(axis=1) @ chances})


def two_modes(size: int = 2) -> Target:
    """Modes of unlike shapes and of masses 0.3 and 0.7, forty sds apart."""
    far = np.append(40, np.full(size - 1, 5.0))
    with pm.Model() as model:
        x = pm.Flat("x", shape=size)
        near, other = (pm.logp(pm.Normal.dist(*law), x).sum() for law in ((0, 1), (far, 0.7)))
        pm.Potential("modes", pt.logaddexp(np.log(0.3) + near, np.log(0.7) + other))
    return Target(
        model, {"x": 0.7 * far, "far": 0.7}, {"far": lambda p: p["x"].values[..., 0] > 20}
    )


def dense_block() -> Target:
    """Fifty skewed values, which a negligible term ties together. Only a trajectory moves them."""
    shapes = np.linspace(1.5, 5, 50)
    with pm.Model() as model:
        pm.Potential("coupled", -1e-24 * pm.Gamma("x", shapes, 1).sum() ** 2)
    # The gradient would give the mean of x itself exactly.
    exact = {"root": special.poch(shapes, 0.5), "large": stats.gamma.sf(2, shapes[0])}
    functions = {
        "root": lambda p: p["x"].values ** 0.5,
        "large": lambda p: p["x"].values[..., 0] > 2,
    }
    return Target(model, exact, functions)


TARGETS: dict[str, Callable[[], Target]] = {
    "field, Gaussian": local_level,
    "field, logit": weak_counts,
    "chain of labels": hidden_chain,
    "selection": selection,
    "two modes": two_modes,
    "trajectory": dense_block,
}
