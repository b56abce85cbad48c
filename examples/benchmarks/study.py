"""What the studies share: their options, replicate chains, and tables with intervals."""

import argparse
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

_CHAINS_PER_CALL = 10


def parser(description: str | None, replicates: int | None = None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--quick", action="store_true", help="a tiny run that only checks the code")
    if replicates is not None:
        made.add_argument("--replicates", type=int, default=replicates)
        made.add_argument("--jobs", type=int, default=os.cpu_count(), help="worker processes")
    return made


def quieten() -> None:
    for name in ("pymc", "pymc_miis"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    threadpool_limits(1)


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def run_jobs(function: Callable[..., Any], jobs: Sequence[tuple], workers: int) -> list[Any]:
    """Return ``function(*job)`` for each job, showing progress."""
    results = []
    with ProcessPoolExecutor(workers, initializer=quieten) as pool:
        for result in (pool.map if workers > 1 else map)(function, *zip(*jobs, strict=True)):
            results.append(result)
            progress(f"{function.__name__}: {len(results)} of {len(jobs)} done")
    return results


def sample(step: Any, model: pm.Model, draws: int, chains: int, **options: Any) -> Any:
    """Run `pm.sample` on one core, without its checks."""
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False} | options
    # A short run would spend most of its time compiling PyMC's own helpers.
    brief = {"mode": "FAST_COMPILE", "cxx": ""} if draws * chains < 2000 else {}
    with pytensor.config.change_flags(**brief):
        return pm.sample(draws, step=step, model=model, chains=chains, **options)


def per_sweep(step: Any, model: pm.Model, draws: int, **options: Any) -> tuple[Any, float]:
    """Return one chain, and the median time between its draws, PyMC's own work included."""
    ticks: list[float] = []

    def timed(point: dict[str, Any]) -> Any:
        ticks.append(time.perf_counter())
        return type(step).step(step, point)

    # A callback of pm.sample would make the step copy its stats.
    step.step = timed
    idata = sample(step, model, draws, 1, random_seed=1, **options)
    return idata, float(np.median(np.diff(ticks[-draws:])))


def replicate_runs(
    step: Any, model: pm.Model, draws: int, count: int, seed: int, chains: int = 1, **options: Any
) -> Iterator[Any]:
    """Yield `count` independent results of `chains` chains each."""
    starts, batch = options.pop("starts", None), options.pop("batch", _CHAINS_PER_CALL)
    for first in range(0, count, batch):
        size = min(batch, count - first)
        if starts is not None:
            options["initvals"] = starts[first : first + size]
        idata = sample(
            step, model, draws, size * chains, random_seed=1000 * seed + first, **options
        )
        for run in range(size):
            yield idata.isel(chain=slice(run * chains, (run + 1) * chains))


def number(value: float) -> str:
    if not np.isfinite(value) or abs(value) >= 100:
        return f"{value:,.0f}"
    return "0" if abs(value) < 1e-12 else f"{value:.3g}" if value >= 10 else f"{value:.2g}"


def ratio(squares: NDArray, baseline: NDArray, factor: float = 1.0) -> str:
    """Format a ratio of mean squared errors, with a 95% bootstrap interval.

    Rows are replicates. Any columns are parameters, over which the ratio is averaged.
    """
    rng = np.random.default_rng(0)
    top, bottom = (
        np.array([x[rng.integers(len(x), size=len(x))].mean(axis=0) for _ in range(1000)])
        for x in (squares, baseline)
    )
    low, high = factor * np.quantile((top / bottom).reshape(1000, -1).mean(axis=1), [0.025, 0.975])
    middle = factor * np.mean(squares.mean(axis=0) / baseline.mean(axis=0))
    return number(middle) if high < 1e-12 else f"{number(middle)} ({number(low)}-{number(high)})"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n{title}\n",
        *("| " + " | ".join(map(str, x)) + " |" for x in lines),
        sep="\n",
        flush=True,
    )
