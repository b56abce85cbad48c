"""Where time and memory go: compiling, the density, threads, growth with size, and settings."""

import cProfile
import os
import pstats
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy.stats import gmean

import pymc_miis as miis
from examples import hierarchies, models, study

# Each is timed in a new process, from the built model to the first draws.
_FIRST_DRAW = {
    "pymc_miis": "pm.sample(1, tune=1, step=miis.MIISGibbs(model=model), model=model, **options)",
    "nutpie": "import nutpie; nutpie.compile_pymc_model(model)",
}
_WHOLE_RUN = """
idata = pm.sample(1000, step=miis.MIISGibbs(model=model), model=model, **options | {"chains": 4})
sampling, start = time.perf_counter() - start, time.perf_counter()
miis.summary(idata)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, sampling)
"""


def _in_new_process(code: str, cache: str) -> list[float]:
    script = f"""
import resource, time, pymc as pm, pymc_miis as miis
from examples import models
model = models.verbagg()
options = dict(chains=1, cores=1, progressbar=False, compute_convergence_checks=False)
start = time.perf_counter()
{code}
print(time.perf_counter() - start)
"""
    caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | caches, capture_output=True, check=True
    )
    return [float(word) for word in done.stdout.split()]


def start_up() -> None:
    rows = []
    for name, code in reversed(_FIRST_DRAW.items()):
        with tempfile.TemporaryDirectory() as cache:
            rows.append([name, *(study.number(_in_new_process(code, cache)[0]) for _ in range(2))])
            if name == "pymc_miis":
                _in_new_process(_WHOLE_RUN.replace("1000", "50"), cache)
                peak, sampling, summary = _in_new_process(_WHOLE_RUN, cache)
    study.print_table("Seconds to the first draw on VerbAgg", ["", "cold cache", "warm"], rows)
    print(f"\n4 chains of 1,000 draws: {sampling:.1f} s, and a peak of {peak:.2f} GB.")
    print(f"The summary of all 1,590 unknowns takes {summary:.2f} s.")


def _seconds(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _per_sweep(step: Any, model: pm.Model, draws: int, cores: int = 1) -> tuple[Any, float]:
    ticks: list[float] = []
    options = {
        "tune": min(64, draws),
        "cores": cores,
        "callback": lambda **_: ticks.append(time.perf_counter()),
    }
    idata = study.sample(step, model, draws, 1, random_seed=1, **options)
    return idata, float(np.median(np.diff(ticks[-draws:])))


def growth(factors: tuple[int, ...] = (1, 10, 100), draws: int = 100) -> None:
    rows = []
    builds = {
        "VerbAgg people": (316, lambda n: models.verbagg(copies=n)),
        "Mixture labels": (200, lambda n: models.mixture(models.mixture_data(200 * n))),
    }
    for title, (unit, build) in builds.items():
        for factor in factors:
            model = build(factor)
            step, building = _seconds(lambda model=model: miis.MIISGibbs(model=model))
            idata, sweep = _per_sweep(step, model, draws)
            miis.summary(idata, model.free_RVs[0].name)
            estimating = _seconds(lambda idata=idata: miis.summary(idata))[1]
            size = sum(x.nbytes for x in idata["sample_stats"].data_vars.values()) / draws / 1e3
            figures = map(study.number, (building, 1e3 * sweep, size, estimating))
            rows.append([f"{title}: {unit * factor:,}", *figures])
            study.progress(" | ".join(rows[-1]))
    header = [
        "Size",
        "Build (s)",
        "Sweep (ms)",
        "Stats (kB a draw)",
        f"Summary of {draws} draws (s)",
    ]
    study.print_table("Growth", header, rows)


def threads() -> None:
    model = models.verbagg(copies=10)
    step = miis.MIISGibbs(model=model)
    times = np.array([[_per_sweep(step, model, 100, n)[1] for n in (1, 2)] for _ in range(9)])
    low, middle, high = np.quantile(times[:, 0] / times[:, 1], [0, 0.5, 1])
    print(f"\nTwo threads sweep ten times VerbAgg {middle:.2f} times as fast as one.")
    print(f"That is the median of nine pairs of runs, which gave {low:.2f} to {high:.2f}.")


def density() -> None:
    """Time the compiled conditional density of the people, which is nearly all likelihood."""

    class Stopwatch(miis.EIS):
        def start(self, initial: Any, conditional: miis.Conditional, tuning: bool) -> None:
            points = conditional.rng.normal(size=(*conditional.shape, 12))
            seconds = min(timeit.repeat(lambda: conditional.log_density(points), number=20)) / 20
            print(
                f"\nThe density takes {1e9 * seconds / 7584 / 12:.1f} ns per answer and particle."
            )
            super().start(initial, conditional, tuning)

    with models.verbagg() as model:
        study.sample(miis.MIISGibbs(proposal={"taste": Stopwatch()}), model, 1, 1, tune=0)


def shares() -> None:
    """Profile one chain. Compiled code counts with the Python function that calls it."""
    parts = {
        "Densities": ["program.py"],
        "Drawing and placing particles": ["schemes.py", "fitted.py", "transport.py"],
        "Fits that follow the other blocks": ["fits.py", "quadratic.py", "carried.py"],
        "Weighing and picking": ["kernel.py"],
        "Controls and stats": ["controls.py", "recorder.py"],
    }
    columns = []
    for model in (models.verbagg(), hierarchies.dyestuff()):
        step, profile = miis.MIISGibbs(model=model), cProfile.Profile()
        study.sample(step, model, 2000, 1, random_seed=1)
        profile.runcall(study.sample, step, model, 1000, 2, random_seed=1)
        times = [(os.path.basename(x[0]), y[2]) for x, y in pstats.Stats(profile).stats.items()]
        own = [sum(time for file, time in times if file in files) for files in parts.values()]
        own = 100 * np.array(own) / sum(time for _, time in times)
        columns.append([f"{x:.0f}%" for x in (*own, 100 - own.sum())])
    rows = list(zip([*parts, "PyMC's trace, NumPy calls and the rest"], *columns, strict=True))
    study.print_table("Share of the time", ["Part", "VerbAgg", "Dyestuff"], rows)


def settings() -> None:
    """Compare particle counts and schemes, by our own error bars on four chains."""
    options = {"Defaults": {}} | {f"N = {n}": {"n_particles": n} for n in (4, 8, 16, 32, 64)}
    options |= {scheme: {"scheme": scheme} for scheme in ("independent", "antithetic")}
    cases = {
        "VerbAgg": (models.verbagg(), ["beta", "sigma"]),
        "Grouse ticks": (hierarchies.grouse(), ["beta", "tau"]),
    }
    rows = []
    for title, (model, names) in cases.items():
        speeds = []
        for keywords in options.values():
            step = miis.MIISGibbs(model=model, **keywords)
            idata = study.sample(step, model, 1000, 4, random_seed=1)
            seconds = idata["posterior"].attrs["sampling_time"]
            speeds.append(gmean(miis.summary(idata, names)["ess_mean"]) / seconds)
        rows.append([title, *(study.number(x / speeds[0]) for x in speeds[1:])])
    title = "Effective draws per second, over those of the defaults"
    study.print_table(title, ["Model", *list(options)[1:]], rows)


def main(arguments: list[str] | None = None) -> None:
    # A child process starts with its parent's peak memory, so start_up comes first.
    parts = {part.__name__: part for part in (start_up, density, threads, growth, shares, settings)}
    parser = study.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {list(parts)}")
    options = parser.parse_args(arguments)
    study.quieten()
    if options.quick:
        density()
        growth((1,), 5)
    for name in [] if options.quick else options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
