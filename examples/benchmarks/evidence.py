"""The error, honesty and cost of log_evidence, and with --peers those of SMC and bridgesampling.

The turtles and bridgesampling need R's package of that name. Without it they are left out.

Usage: python -m examples.benchmarks.evidence [--quick] [--peers] [model ...]
"""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pymc_miis as miis
from examples.benchmarks import references, study
from tests.models import evidences, real

HAS_R = shutil.which("Rscript") is not None


def _by_quadrature(
    build: Callable[..., pm.Model], solve: Callable[..., float], *options: Any
) -> tuple:
    return build(*options), partial(solve, *options)


# Each returns a model, and its evidence or a function that finds it given some draws.
MODELS: dict[str, Callable[[], tuple[pm.Model, Any]]] = {
    "Trees": references.trees,
    "Pima": partial(_by_quadrature, references.pima, references.pima_evidence, False),
    "Pima with age": partial(_by_quadrature, references.pima, references.pima_evidence, True),
    "Turtles": partial(_by_quadrature, references.turtles, references.turtle_evidence, False),
    "Turtles with clutches": partial(
        _by_quadrature, references.turtles, references.turtle_evidence, True
    ),
    "Mixed model, 1,200": partial(evidences.mixed_model, 1200),
    "Random walk, 1,200": partial(evidences.random_walk, 1200),
    "Gamma rates, 400": partial(evidences.gamma_rates, 400),
    "Mixture of three": partial(evidences.mixture, labelled=True),
    "Hidden states": evidences.hidden_states,
    "Selection": evidences.selection,
    "Two modes": evidences.two_modes,
    "Black box": evidences.black_box,
    "VerbAgg": lambda: (real.verbagg(), lambda idata: references.verbagg_answers(idata)[0]),
}
# The same densities in R, of a row of unconstrained draws.
IN_R = {
    "Pima": """
        design <- as.matrix(data[, -ncol(data)]); signs <- 2 * data[, ncol(data)] - 1
        density <- function(x, data) {
            sum(plogis(signs * (design %*% x), log.p = TRUE)) + sum(dnorm(x, 0, 10, log = TRUE))
        }""",
    "Turtles with clutches": """
        signs <- 2 * data[, 1] - 1; weight <- data[, 2]; clutch <- data[, 3] + 4
        density <- function(x, data) {
            mean <- x[1] + x[2] * weight + exp(x[3] / 2) * x[clutch]
            priors <- sum(dnorm(x[1:2], 0, sqrt(10), log = TRUE)) + dlogis(x[3], log = TRUE)
            sum(pnorm(signs * mean, log.p = TRUE)) + priors + sum(dnorm(x[-(1:3)], log = TRUE))
        }""",
}
_BRIDGE = """
    draws <- as.matrix(read.table("draws")); data <- as.matrix(read.table("data"))
    {density}
    ends <- setNames(rep(Inf, ncol(draws)), colnames(draws)); set.seed({seed})
    for (method in c("normal", "normal", "warp3")) {{
        took <- system.time(found <- bridgesampling::bridge_sampler(
            draws, density, data = NULL, lb = -ends, ub = ends, method = method, silent = TRUE))
        cat(sprintf("%.8f %f\\n", found$logml, took[["elapsed"]]))
    }}"""


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def sampled(model: pm.Model, draws: int, seed: int) -> Any:
    step = miis.MIISGibbs(model=model)
    return study.sample(step, model, draws, 4, tune=300, random_seed=seed)


def bridgesampling(name: str, idata: Any, seed: int) -> np.ndarray:
    """Return the estimate and the seconds of its two methods. A first run warms R up."""
    rows = partial(references.rows_of, idata)
    if name == "Pima":
        draws, data = rows("beta"), references.pima_data(False)
    else:
        odds = rows("share") / (1 - rows("share"))
        draws = np.column_stack([rows("alpha"), np.log(odds), rows("z")])
        data = references.turtle_data()
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "draws"), draws)
        np.savetxt(Path(folder, "data"), np.column_stack(data))
        Path(folder, "run.R").write_text(_BRIDGE.format(density=IN_R[name], seed=seed))
        printed = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, check=True)
    return np.loadtxt(printed.stdout.splitlines())[1:]


def smc(model: pm.Model, seed: int) -> float:
    idata = pm.sample_smc(
        model=model,
        chains=4,
        cores=1,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    stages = np.ravel(idata.sample_stats["log_marginal_likelihood"].values)
    lasts = np.hstack(list(stages)).astype(float)
    return float(np.logaddexp.reduce(lasts[np.isfinite(lasts)]) - np.log(4))


def accuracy(name: str, draws: int, count: int) -> list[str]:
    model, exact = MODELS[name]()
    runs = []
    for seed in range(count):
        idata, sampling = timed(sampled, model, draws, seed)
        found, seconds = timed(miis.log_evidence, idata, model, random_seed=seed)
        exact = exact(idata) if callable(exact) else exact
        runs.append((found["log_evidence"] - exact, found["mcse"], seconds / sampling))
    errors, mcses, shares = np.transpose(runs)
    figures = np.sqrt(np.mean(errors**2)), np.abs(errors).max(), mcses.mean()
    covered = f"{np.sum(np.abs(errors) < 1.96 * mcses)} of {count}"
    return [name, f"{exact:.4f}", *map(study.number, figures), covered, f"{np.median(shares):.2f}"]


def beside_peers(name: str, draws: int, count: int) -> list[list[str]]:
    """Bridgesampling gets our draws, and the time of both includes the sampling."""
    model, solve = MODELS[name]()
    runs = []
    for seed in range(count):
        idata, sampling = timed(sampled, model, draws, seed)
        found, seconds = timed(miis.log_evidence, idata, model, random_seed=seed)
        bridged = np.vstack([[found["log_evidence"], seconds], bridgesampling(name, idata, seed)])
        runs.append([*(bridged + np.array([0, sampling])), timed(smc, model, seed)])
    values, times = np.transpose(runs)
    squares, times = (values - solve(idata)) ** 2, np.median(times, axis=1)
    peers = ["log_evidence", "bridgesampling", "bridgesampling, warp3", "pm.sample_smc"]
    return [
        [
            name,
            peer,
            study.number(own.mean() ** 0.5),
            f"{seconds:.1f}",
            study.ratio(own, squares[0], seconds / times[0]) if number else "",
        ]
        for number, (peer, own, seconds) in enumerate(zip(peers, squares, times, strict=True))
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=20)
    parser.add_argument(
        "models", nargs="*", default=[x for x in MODELS if HAS_R or "Turtles" not in x]
    )
    parser.add_argument("--peers", action="store_true")
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count = (100, 2) if options.quick else (1000, options.replicates)
    if options.peers:
        rows = study.run_jobs(beside_peers, [(x, draws, count) for x in IN_R], options.jobs)
        header = [
            "Model",
            "Method",
            "RMS error",
            "Seconds",
            "Squared error at equal time, over ours",
        ]
        study.print_table("Beside peers", header, [row for own in rows for row in own])
        return
    rows = study.run_jobs(accuracy, [(x, draws, count) for x in options.models], options.jobs)
    header = ["Model", "Exact", "RMS error", "Worst", "Mean mcse", "Covered", "Time over sampling"]
    study.print_table(f"The evidence from 4 chains of {draws} draws", header, rows)


if __name__ == "__main__":
    main()
