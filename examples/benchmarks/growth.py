"""How time and memory grow with a model's size. Each size runs in a process of its own."""

import multiprocessing
import resource
import time
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import real
from tests.models.gallery import Entry


def people(count: int) -> Entry:
    return real.verbagg(copies=count // 316), ["beta", "sigma"]


def labels(count: int) -> Entry:
    return real.mixture(real.mixture_data(count), ordered=True), ["mean"]


def series(length: int) -> Entry:
    """Counts whose log rate is a random walk."""
    rng = np.random.default_rng(0)
    walk = rng.normal(0, 0.03, length).cumsum()
    counts = rng.poisson(np.exp(2 + np.abs(walk % 2 - 1)))
    with pm.Model() as model:
        step, start = pm.HalfNormal("step", 0.1), pm.Normal.dist(0, 3)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=length)
        pm.Poisson("y", pt.exp(level), observed=counts)
    return model, ["step"]


def crossed(n_rows: int) -> Entry:
    """Two crossed factors, with 50 and 200 rows to a level."""
    rng, y = np.random.default_rng(0), 0.0
    with pm.Model() as model:
        mean = pm.Normal("a")
        for name, size in (("rows", n_rows // 50), ("columns", n_rows // 200)):
            index = rng.integers(size, size=n_rows)
            y += rng.normal(0, 0.5, size)[index]
            mean += (pm.HalfNormal(f"sd_{name}") * pm.Normal(name, shape=size))[index]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y + rng.normal(size=n_rows))
    return model, ["a", "sd_rows", "sd_columns", "sigma"]


def chain(length: int) -> Entry:
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1 + np.cumsum(rng.random(length) < 0.02) % 2)
    with pm.Model() as model:
        transition = pm.Dirichlet("transition", [[8, 1], [1, 8]])
        sd = pm.LogNormal("steps", 0, 0.3, shape=2).cumsum()
        state = pm.Categorical("state", [0.5, 0.5], shape=length)
        pm.Potential("chain", pt.log(transition[state[:-1], state[1:]]))
        pm.Normal("y", 0, sd[state], observed=y)
    return model, ["transition", "steps"]


def selection(size: int) -> Entry:
    """Three hundred rows, and predictors of which neighbours have a correlation of 0.5."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(300, size + 1))
    x = (noise[:, 1:] + noise[:, :-1]) / np.sqrt(2)
    y = x[:, :10:2] @ [1, -0.6, 0.3, 0.2, -0.2] + rng.normal(size=300)
    with pm.Model() as model:
        used = pm.Bernoulli("used", 5 / size, shape=size)
        pm.Deterministic("size", used.sum())
        pm.Normal(
            "y", x @ (used * pm.Normal("slope", shape=size)), pm.HalfNormal("sigma"), observed=y
        )
    return model, ["size", "sigma"]


def scalars(count: int) -> Entry:
    """A hierarchy in which a Python loop makes each effect a variable of its own."""
    y = np.random.default_rng(0).normal(0, 2, count)
    with pm.Model() as model:
        mean, sd = pm.Normal("mean"), pm.HalfNormal("sd", 2)
        effects = [pm.Normal(f"effect_{n}", mean, sd) for n in range(count)]
        pm.Normal("y", pt.stack(effects), 1, observed=y)
    return model, ["mean", "sd"]


CASES: dict[str, tuple[Callable[[int], Entry], tuple[int, ...]]] = {
    "VerbAgg, people": (people, (316, 3160, 31_600)),
    "Mixture, labels": (labels, (200, 2000, 20_000)),
    "Walk, steps": (series, (1000, 10_000, 100_000)),
    "Crossed, rows": (crossed, (10_000, 100_000, 1_000_000)),
    "Hidden Markov, steps": (chain, (1000, 10_000, 100_000)),
    "Selection, predictors": (selection, (20, 200)),
    "Scalars, made in a loop": (scalars, (30, 300, 3000)),
}


def measure(title: str, size: int, draws: int) -> list[str]:
    study.quieten()
    model, names = CASES[title][0](size)
    start = time.perf_counter()
    step = miis.MIISGibbs(model=model)
    building = time.perf_counter() - start
    idata, sweep = study.per_sweep(step, model, draws, tune=draws // 2 + 10)
    stats = sum(x.nbytes for x in idata["sample_stats"].data_vars.values()) / draws / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    share = miis.summary(idata, names, method="mc")["ess_plain"].min() / draws
    return [title, f"{size:,}", *map(study.number, (building, 1e3 * sweep, share, stats, peak))]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {list(CASES)}")
    options, rows = parser.parse_args(arguments), []
    for title in options.cases:
        for size in CASES[title][1][: 1 if options.quick else None]:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows.append(pool.apply(measure, (title, size, 10 if options.quick else 100)))
            study.progress(" | ".join(rows[-1]))
    header = ["Model", "Size", "Build (s)", "Sweep (ms)", "Least ESS per draw", "Stats (kB a draw)"]
    study.print_table("Growth", [*header, "Peak (GB)"], rows)


if __name__ == "__main__":
    main()
