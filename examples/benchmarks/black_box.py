"""Calls of a black box per effective draw, beside four other samplers, and the gain from Dask."""

import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import pymc_miis as miis
from examples.benchmarks import study
from examples.benchmarks.black_box_peers import PEERS
from tests.models import black_boxes
from tests.models.black_boxes import Posterior

POSTERIORS: dict[str, Callable[[], Posterior]] = {
    "Gaussian, 20": black_boxes.gaussian,
    "Gaussian, 50": lambda: black_boxes.gaussian(50),
    "Nested logit, 14": black_boxes.nested_logit,
    "Logit, 40": black_boxes.logit,
    "Lotka-Volterra, 8": black_boxes.LotkaVolterra,
    "Skewed, 16": black_boxes.skewed,
    "Curved, 8": black_boxes.curved,
    "Three modes, 20": black_boxes.ThreeModes,
    "Funnel, 20": black_boxes.funnel,
    "Rosenbrock, 10": black_boxes.rosenbrock,
}
OURS, REFERENCE = "MIIS", "reference"
_CALLS_PER_DRAW = 150  # that the peers without a stopping rule get, for each draw of one chain
_EXACT = 1e12  # a lead that only rounding limits
_CONVERGED = 0.01  # a mean squared error in sds, which 100 effective draws give

Run = dict[str, Any]


def run_ours(posterior: Posterior, seed: int, draws: int) -> Run:
    with posterior.model() as model:
        step = miis.MIISGibbs()
    posterior.n_calls, posterior.seconds, began = 0, 0.0, time.perf_counter()
    idata = study.sample(step, model, draws, 2, tune=300, random_seed=seed)
    own_seconds = time.perf_counter() - began - posterior.seconds
    table = miis.summary(idata, var_names=["x"])
    return {
        "moments": table[["mean", "sd"]].to_numpy().T.tolist(),
        "errors": table["mcse_mean"].tolist(),
        "plain": float(table["ess_plain"].min()),
        "own_seconds": own_seconds,
    }


def run_one(posterior: Posterior, sampler: str, seed: int, draws: int) -> Run:
    posterior.n_calls = 0
    if sampler == OURS:
        found = run_ours(posterior, seed, draws)
    elif sampler == REFERENCE:
        found = {"moments": np.array(posterior.moments).tolist()}
    else:
        found = {"moments": PEERS[sampler](posterior, seed, _CALLS_PER_DRAW * draws).tolist()}
    return {"sampler": sampler, "seed": seed, "calls": posterior.n_calls} | found


class Runs:
    """The finished runs. With a file, a study that takes hours can be stopped and taken up."""

    def __init__(self, file: Path | None) -> None:
        lines = file.read_text().splitlines() if file and file.exists() else []
        self._file, self._runs = file, list(map(json.loads, lines))

    def of(self, name: str, sampler: str) -> list[Run]:
        return [x for x in self._runs if (x["posterior"], x["sampler"]) == (name, sampler)]

    def complete(self, name: str, posterior: Posterior, sampler: str, n: int, draws: int) -> None:
        for seed in sorted(set(range(1, n + 1)) - {x["seed"] for x in self.of(name, sampler)}):
            study.progress(f"{name}: {sampler}, seed {seed}")
            self._runs.append({"posterior": name} | run_one(posterior, sampler, seed, draws))
            if self._file:
                with self._file.open("a") as file:
                    print(json.dumps(self._runs[-1]), file=file)

    def exact(self, name: str) -> NDArray:
        return np.array(self.of(name, REFERENCE)[0]["moments"])

    def costs(self, name: str, sampler: str) -> NDArray:
        """Return the calls times the squared errors in sds, as (seed, mean or sd, parameter)."""
        exact, runs = self.exact(name), self.of(name, sampler)
        costs = [x["calls"] * ((x["moments"] - exact) / exact[1]) ** 2 for x in runs]
        return np.reshape(costs, (-1, *exact.shape))

    def squared_error(self, name: str, sampler: str) -> float:
        """Return that of the means in sds, averaged over the parameters and the seeds."""
        calls = [x["calls"] for x in self.of(name, sampler)]
        return float(np.mean(self.costs(name, sampler)[:, 0].mean(axis=1) / calls))


def own_row(runs: Runs, name: str) -> list[str]:
    (means, sds), ours = runs.exact(name), runs.of(name, OURS)
    calls, errors, plain, seconds = (
        np.array([x[key] for x in ours]) for key in ("calls", "errors", "plain", "own_seconds")
    )
    claimed = calls * ((errors / sds) ** 2).max(axis=1)
    z_scores = (np.array([x["moments"][0] for x in ours]) - means) / errors
    figures = [np.median(calls), np.median(claimed), claimed.max()]
    figures += [runs.costs(name, OURS)[:, 0].mean(axis=0).max(), np.median(calls / plain)]
    figures += [np.sqrt(np.mean(z_scores**2)).round(2), 1000 * np.median(seconds / calls)]
    return [name, *map(study.number, figures)]


def print_comparison(runs: Runs, names: Sequence[str], moment: int, title: str) -> None:
    rows, leads = [], []
    for name in names:
        costs = [runs.costs(name, x)[:, moment] for x in (OURS, *PEERS)]
        cells = [f"{study.number(x.mean())} ({len(x)})" if len(x) else "" for x in costs]
        cost, best = min((x.mean(), y) for x, y in zip(costs[1:], PEERS, strict=True) if len(x))
        lead = cost / costs[0].mean()
        if lead >= _EXACT:
            # Mirrored particles give a Gaussian's mean exactly, which says nothing of others.
            cells.append("exact")
        elif runs.squared_error(name, best) > _CONVERGED:
            cells.append("peer unmixed")
        else:
            cells.append(study.number(lead))
            leads.append(lead)
        rows.append([name, *cells])
    mean = study.number(stats.gmean(leads)) if leads else ""
    rows.append(["Geometric mean", *[""] * len(costs), mean])
    study.print_table(title, ["Posterior", OURS, *PEERS, "Lead"], rows)


def dask_speed_up(draws: int) -> float:
    """Time one whole chain on the nested logit, with calls that sleep for 10 ms."""
    from distributed import Client, LocalCluster

    posterior, seconds = black_boxes.nested_logit(), []
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=8, **options) as cluster, Client(cluster) as client:
        # The first two runs are not timed: they load the package here and in the workers.
        for executor, delay in ((None, 0.0), (client, 0.0), (None, 0.01), (client, 0.01)):
            posterior.delay = delay
            with posterior.model() as model:
                step, began = miis.MIISGibbs(executor=executor), time.perf_counter()
                study.sample(step, model, draws if delay else 1, 1, tune=300, random_seed=1)
            seconds.append(time.perf_counter() - began)
    study.progress(f"{seconds[-2]:.1f} s alone, and {seconds[-1]:.1f} s with Dask")
    return seconds[-2] / seconds[-1]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(POSTERIORS), help="of posteriors")
    parser.add_argument("--samplers", nargs="*", default=[OURS, *PEERS], help="those to run")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--runs", type=Path, help="a file that keeps the finished runs")
    parser.add_argument("--lynx-hare", help="posteriordb's data; the default is simulated")
    parser.add_argument("--dask", action="store_true", help="measure only the gain from Dask")
    options = parser.parse_args(arguments)
    draws, n_seeds = (20, 1) if options.quick else (1000, options.seeds)
    study.quieten()
    if options.dask:
        return print(f"Eight workers run {dask_speed_up(draws):.1f} times as fast as none.")
    runs = Runs(options.runs)
    makers = POSTERIORS | {
        "Lotka-Volterra, 8": lambda: black_boxes.LotkaVolterra(options.lynx_hare)
    }
    for name in options.names:
        posterior = makers[name]()
        for sampler, count in ({REFERENCE: 1} | dict.fromkeys(options.samplers, n_seeds)).items():
            runs.complete(name, posterior, sampler, count, draws)
    if names := [x for x in options.names if runs.of(x, OURS)]:
        header = ["Posterior", "Calls", "Worst mean", "Worst seed", "By true errors", "Plain draws"]
        rows = [own_row(runs, x) for x in names]
        study.print_table("Calls per effective draw", [*header, "RMS z", "Own ms"], rows)
    if names := [x for x in names if any(runs.of(x, peer) for peer in PEERS)]:
        print_comparison(runs, names, 0, "Calls times the squared error of a mean (seeds)")
        print_comparison(runs, names, 1, "Calls times the squared error of an sd (seeds)")


if __name__ == "__main__":
    main()
