"""Simulation-based calibration: the rank of a prior draw among posterior draws is uniform."""

from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib import pyplot
from numpy.typing import NDArray
from scipy import special, stats

import pymc_miis as miis
from examples.benchmarks import study

_KEPT, _THINNING, _BINS = 19, 8, 10


def _crossed(rng: np.random.Generator, is_logit: bool) -> tuple[pm.Model, dict[str, float]]:
    """Two crossed factors with two observations to a level of the first: a weak field."""
    row, column = np.arange(24) // 2, np.arange(24) % 4
    mu, tau = rng.normal(), np.abs(rng.normal(size=2))
    effect = rng.normal(mu, tau[0], 12)
    truth = effect[row] + rng.normal(0, tau[1], 4)[column]
    with pm.Model() as model:
        scales = pm.HalfNormal("tau", shape=2)
        rows = pm.Normal("effect", pm.Normal("mu"), scales[0], shape=12)
        predictor = rows[row] + scales[1] * pm.Normal("z", shape=4)[column]
        if is_logit:
            pm.Binomial("y", 3, logit_p=predictor, observed=rng.binomial(3, special.expit(truth)))
        else:
            pm.Poisson("y", pm.math.exp(predictor), observed=rng.poisson(np.exp(truth)))
    return model, {"mu": mu, "tau": tau[0], "effect": effect[0]}


def mixture(rng: np.random.Generator) -> tuple[pm.Model, dict[str, float]]:
    share, mean = rng.beta(3, 3), rng.normal([-1.5, 1.5], 0.5)
    label = (rng.random(30) < share).astype(int)
    with pm.Model() as model:
        labels = pm.Bernoulli("label", pm.Beta("share", 3, 3), shape=30)
        pm.Normal(
            "y", pm.Normal("mean", [-1.5, 1.5], 0.5)[labels], observed=rng.normal(mean[label])
        )
    return model, {"share": share, "mean": mean[0], "label": label[0]}


MODELS = {
    "logit field": lambda rng: _crossed(rng, True),
    "Poisson field": lambda rng: _crossed(rng, False),
    "mixture": mixture,
}


def ranks(name: str, seed: int) -> dict[str, int]:
    rng = np.random.default_rng(seed)
    model, truth = MODELS[name](rng)
    step = miis.MIISGibbs(model=model)
    idata = study.sample(step, model, _KEPT * _THINNING, 1, tune=60, random_seed=seed)
    found = {}
    for key, value in truth.items():
        draws = idata["posterior"][key].values[0, ::_THINNING].reshape(_KEPT, -1)[:, 0]
        found[key] = np.sum(draws < value) + rng.integers(np.sum(draws == value) + 1)
    return found


def histogram(found: list[dict[str, int]], key: str) -> NDArray:
    return np.bincount([x[key] * _BINS // (_KEPT + 1) for x in found], minlength=_BINS)


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=200)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/ranks.png"))
    options = parser.parse_args(arguments)
    study.quieten()
    count = 1 if options.quick else options.replicates
    figure, axes = pyplot.subplots(3, 3, figsize=(9, 6.5), layout="constrained", sharey=True)
    for name, row in zip(MODELS, axes, strict=True):
        found = study.run_jobs(ranks, [(name, seed) for seed in range(count)], options.jobs)
        for key, panel in zip(found[0], row, strict=True):
            counts = histogram(found, key)
            panel.axhspan(*stats.binom(count, 1 / _BINS).interval(0.99), color="0.9")
            panel.bar(np.arange(_BINS) + 1, counts)
            panel.set_title(title := f"{name}, {key}: p = {stats.chisquare(counts).pvalue:.2f}")
            print(title)
    figure.supxlabel("decile of the true value among the draws (grey: 99% band)")
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
