"""Hidden series: speed beside two peers, growth with the length, and simulation-based calibration.

Usage: python -m examples.benchmarks.series.run [--quick] [--peer PYTHON] [--lengths | --ranks]
PYTHON is an interpreter that has the `particles` package.
"""

import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import special, stats

import pymc_miis as miis
from examples.benchmarks import study
from examples.benchmarks.series import by_hand, data, models

_N_HAND_DRAWS, _PEER_SECONDS = 5000, 50


def timed_run(model: pm.Model, seed: int, draws: int, chains: int = 4) -> tuple[Any, Any, float]:
    begun = time.process_time()
    step = miis.MIISGibbs(model=model)
    idata = study.sample(step, model, draws, chains, random_seed=seed, tune=min(draws, 300))
    return idata, step, time.process_time() - begun


def worst_mean(table: Any) -> float:
    return float(((table["sd"] / table["mcse_mean"]) ** 2).min())


def plain_ess(draws: NDArray) -> float:
    return min(float(az.ess(x[None], method="mean")) for x in draws.T)


def by_particles(python: str, name: str, method: str, idata: Any) -> float:
    columns = [
        (special.logit if scale == "logit" else np.log)(idata["posterior"][x].values.reshape(-1))
        for x, (scale, _, _) in data.REFERENCES[name].items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "run.npz", covariance=np.cov(columns))
        arguments = [name, method, str(_PEER_SECONDS), str(path)]
        subprocess.run([python, "-m", "examples.benchmarks.series.peer", *arguments], check=True)
        with np.load(path) as run:
            study.progress(f"{name}, {method}: means {run['draws'].mean(axis=0)}")
            return plain_ess(run["draws"]) / float(run["seconds"])


def hand_speed(name: str, n_draws: int, is_independent: bool, seed: int) -> float:
    """The filter's compilation is not counted."""
    by_hand.sample(name, 100, is_independent, rng := np.random.default_rng(seed))
    begun = time.process_time()
    draws = by_hand.sample(name, n_draws, is_independent, rng)
    study.progress(f"{name}, by hand: means {draws.mean(axis=0)}")
    return plain_ess(draws) / (time.process_time() - begun)


def speeds(arguments: Any) -> None:
    rows, seeds = [], range(1 if arguments.quick else arguments.replicates)
    draws, n_hand_draws = (20, 200) if arguments.quick else (1000, _N_HAND_DRAWS)
    for name in ["population"] if arguments.quick else data.REFERENCES:
        model, known, runs = getattr(models, name)(getattr(data, name)()), data.REFERENCES[name], []
        timed_run(model, 0, 20, 1)
        for seed in seeds:
            idata, _, seconds = timed_run(model, seed, draws)
            table = miis.summary(idata, var_names=list(known))
            means, errors = np.transpose([known[x][1:] for x in table.index])
            z = np.abs(table["mean"] - means) / np.hypot(table["mcse_mean"], errors)
            plain = table["ess_plain"].min()
            runs.append(
                [z.max(), table["r_hat"].max(), plain, seconds, worst_mean(table) / seconds]
            )
        z, r_hat, plain, seconds, ours = np.transpose(runs)
        hand = max(np.median([hand_speed(name, n_hand_draws, x, n) for n in seeds]) for x in (0, 1))
        peers = [
            by_particles(arguments.peer, name, x, idata)
            for x in ("PMMH", "Gibbs")
            if arguments.peer
        ]
        figures = [
            plain.min(),
            np.median(seconds),
            np.median(ours),
            np.median(plain / seconds),
            hand,
        ]
        rows.append(
            [name, f"{z.max():.1f}", f"{r_hat.max():.3f}", *map(study.number, figures + peers)]
        )
    header = ["Model", "Worst z", "R-hat", "Plain ESS", "Seconds", "Means", "Draws", "By hand"]
    header += ["PMMH", "Particle Gibbs"] * bool(arguments.peer)
    study.print_table("Effective draws a CPU second", header, rows)


def length_row(name: str, length: int, draws: int) -> list[Any]:
    model = getattr(models, name)(getattr(data, name)(length))
    timed_run(getattr(models, name)(getattr(data, name)(30)), 0, 20, 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    idata, step, seconds = timed_run(model, 1, draws, 1)
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    table = miis.summary(idata, var_names=list(data.REFERENCES[name]))
    counts = [x.carry.count for x in step._run.chain.running() if hasattr(x.carry, "likelihood")]
    figures = [seconds, added, table["ess_plain"].min(), worst_mean(table)]
    return [name, f"{length:,}", *(counts or [""]), *map(study.number, figures)]


def lengths(arguments: Any) -> None:
    sizes, draws = ([40], 20) if arguments.quick else ([100, 1000, 10_000], 1000)
    jobs = [(name, length, draws) for name in ("population", "growth") for length in sizes]
    # A process for each, so that its peak of memory is its own.
    with ProcessPoolExecutor(1, initializer=study.quieten, max_tasks_per_child=1) as pool:
        rows = list(pool.map(length_row, *zip(*jobs, strict=True)))
    header = ["Model", "Steps", "Particles", "Seconds", "MB", "Plain ESS", "ESS of the mean"]
    study.print_table("One chain of 1,000 draws", header, rows)


def rank_row(seed: int, draws: int) -> NDArray:
    """Simulate an epidemic from the prior, and return where the truth falls among the draws."""
    rng, people = np.random.default_rng(seed), 400
    contact, seen, heal = rng.lognormal(-0.7, 0.5), rng.beta(4, 6), rng.beta(20, 80)
    new, gone = data.outbreak(rng, contact, heal, 20, people)
    drawn = timed_run(models.epidemic(rng.binomial(new, seen), people), seed, draws, 1)[0]
    values = {name: x.values[0, ::4] for name, x in drawn["posterior"].data_vars.items()}
    pairs = [(values["contact"], contact), (values["seen"], seen), (values["heal"], heal)]
    pairs += [(values["new"].sum(axis=1), new.sum()), (values["gone"][:, 10], gone[10])]
    ranks = [(x < y).sum() + rng.random() * (1 + (x == y).sum()) for x, y in pairs]
    return np.array(ranks) / (len(values["seen"]) + 1)


def ranks(arguments: Any) -> None:
    count, draws = (2, 20) if arguments.quick else (200, 200)
    found = np.array(study.run_jobs(rank_row, [(n, draws) for n in range(count)], arguments.jobs))
    names = ["contact", "seen", "heal", "All infections", "Recoveries on day 11"]
    rows = [
        [name, f"{stats.kstest(x, 'uniform').pvalue:.2f}", f"{np.mean(abs(x - 0.5) < 0.45):.0%}"]
        for name, x in zip(names, found.T, strict=True)
    ]
    study.print_table(f"{count} epidemics", ["Quantity", "p of uniform ranks", "In 90%"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=3)
    parser.add_argument("--peer")
    parser.add_argument("--lengths", action="store_true")
    parser.add_argument("--ranks", action="store_true")
    arguments = parser.parse_args(argv)
    study.quieten()
    (lengths if arguments.lengths else ranks if arguments.ranks else speeds)(arguments)


if __name__ == "__main__":
    main()
