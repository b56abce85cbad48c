"""The error and cost of loo against exact scores, beside what ArviZ's plain ratios give.

Usage: python -m examples.benchmarks.leave_out [--quick] [--memory] [model ...]
"""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_miis as miis
from examples.benchmarks import references, study
from examples.benchmarks.evidence import sampled, timed
from tests.models import left_out, real


def _ticks(centred: bool) -> tuple:
    data = references.tick_data()
    return references.own_effects(*data, centred), partial(references.own_effect_scores, *data)


def _people() -> tuple:
    return real.verbagg(), lambda x: references.verbagg_answers(x)[2], real.verbagg_data()[0]


# Each returns a model, its scores or a function that finds them given some draws, and any labels.
MODELS: dict[str, Callable[[], tuple]] = {
    "Ticks, an effect for each of 403": partial(_ticks, False),
    "The same, centred": partial(_ticks, True),
    "Random walk, 1,000": partial(left_out.random_walk, 1000),
    "The same, as a running sum": partial(left_out.random_walk, 1000, "summed"),
    "CAR map, 900": partial(left_out.lattice, 30, "CAR"),
    "ICAR map, 225": partial(left_out.lattice, 15),
    "ICAR map, 900": partial(left_out.lattice, 30),
    "VerbAgg, by person": _people,
}


def plain_loo(idata: Any, model: pm.Model, group: np.ndarray | None) -> Any:
    idata = pm.compute_log_likelihood(idata, model=model, progressbar=False)
    if group is not None:
        (rows,) = idata.log_likelihood.data_vars.values()
        sums = rows.groupby(xr.DataArray(group, dims=rows.dims[-1], name="unit")).sum()
        idata.log_likelihood["units"] = sums
    return az.loo(idata, pointwise=True, var_name=None if group is None else "units")


def accuracy(name: str, draws: int, count: int) -> list[str]:
    model, exact, *labels = MODELS[name]()
    group, runs = next(iter(labels), None), []
    for seed in range(count):
        idata, sampling = timed(sampled, model, draws, seed)
        found, seconds = timed(miis.loo, idata, model, group=group, random_seed=seed)
        exact = exact(idata) if callable(exact) else exact
        runs.append((found.elpd_i.sum() - exact.sum(), found.pareto_k.max(), seconds / sampling))
    errors, ks, shares = np.transpose(runs)
    plain = plain_loo(idata, model, group)
    total = plain.elpd if hasattr(plain, "elpd") else plain.elpd_loo
    ours = np.abs(errors).max(), ks.max(), np.median(shares)
    theirs = f"{total - exact.sum():+.0f}", f"{np.sum(plain.pareto_k.values > 0.7)}"
    return [name, f"{exact.sum():.1f}", *(f"{x:.2f}" for x in ours), *theirs]


def _resident_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])


def memory(n_rows: int, draws: int) -> list[str]:
    """Counts in groups of five, with an effect for each group."""
    rng, group = np.random.default_rng(0), np.arange(n_rows) // 5
    counts = rng.poisson(np.exp(rng.normal(1, 0.7, n_rows // 5)[group]))
    with pm.Model() as model:
        effect = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("sd"), shape=n_rows // 5)
        pm.Poisson("y", pm.math.exp(effect[group]), observed=counts)
    idata, sampling = timed(sampled, model, draws, 0)
    is_done, held = threading.Event(), [_resident_bytes()]

    def watch() -> None:
        while not is_done.wait(0.01):
            held.append(_resident_bytes())

    threading.Thread(target=watch, daemon=True).start()
    found, seconds = timed(miis.loo, idata, model)
    is_done.set()
    sizes = max(held) - held[0], 8 * n_rows * found.n_samples
    figures = float(found.pareto_k.max()), seconds / sampling
    return [f"{n_rows:,}", *(f"{x / 1e6:,.0f}" for x in sizes), *(f"{x:.2f}" for x in figures)]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=5)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--memory", action="store_true", help="on 100,000 rows; needs Linux")
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count = (100, 1) if options.quick else (1000, options.replicates)
    if options.memory:
        header = ["Rows", "Added MB", "MB of a log_likelihood", "Highest k", "Time over sampling"]
        study.print_table("Memory", header, [memory(200 if options.quick else 100_000, draws)])
        return
    rows = study.run_jobs(accuracy, [(x, draws, count) for x in options.models], options.jobs)
    header = ["Model", "Exact", "Worst error", "Highest k", "Time over sampling"]
    header += ["Error of az.loo", "Its k over 0.7"]
    study.print_table(f"Leaving out, from 4 chains of {draws} draws", header, rows)


if __name__ == "__main__":
    main()
