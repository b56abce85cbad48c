"""Where time and memory go: compiling, the density, threads, and settings."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy.stats import gmean

import pymc_miis as miis
from examples.benchmarks import hierarchies, study
from pymc_miis.native.calls import Call, series
from pymc_miis.sweep.linking import link
from tests.models import gallery, real, targets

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
from tests.models import real
model = real.verbagg()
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


class _Idle(BlockedStep):
    """A step that does nothing."""

    def __init__(self, vars: list[Any], model: pm.Model) -> None:
        self.vars, self.tune = vars, True

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        return point, [{}]


def overhead(draws: int = 10_000) -> None:
    """Time whole calls of `pm.sample` on eight schools, by turns."""
    model = targets.funnel().model
    steps = [miis.MIISGibbs(model=model), _Idle(model.value_vars, model=model)]
    runs = [lambda step=step: study.sample(step, model, draws, 1, tune=300) for step in steps]
    times = np.array([[_seconds(run)[1] for run in runs] for _ in range(8)])[1:]
    ours, idle = 1e6 * np.median(times, axis=0) / (draws + 300)
    ratio = np.median(times[:, 0] / times[:, 1])
    print(f"\nEight schools: {ours:.0f} us a draw, {ratio:.1f} times an idle step's {idle:.0f} us.")


def threads() -> None:
    """Only Gibbs updates of groups use threads, and given blocks leave out the field."""
    model = real.verbagg(copies=10)
    for title, blocks in (("defaults", None), ("blocks given", [["taste"], ["beta", "sigma"]])):
        step = miis.MIISGibbs(model=model, blocks=blocks)
        pairs = [
            [study.per_sweep(step, model, 60, cores=n, tune=40)[1] for n in (1, 2)]
            for _ in range(7)
        ]
        low, middle, high = np.quantile([one / two for one, two in pairs], [0, 0.5, 1])
        print(f"\nTen times VerbAgg, {title}: two threads are {middle:.2f} times as fast as one.")
        print(f"That is the median of seven pairs of runs, which gave {low:.2f} to {high:.2f}.")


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

    with real.verbagg() as model:
        study.sample(miis.MIISGibbs(proposal={"taste": Stopwatch()}), model, 1, 1, tune=0)


def _call_seconds(calls: list[Call]) -> float:
    return min(timeit.repeat(series(calls), number=50, repeat=5)) / 50


def shares() -> None:
    """Time the parts of a tuned sweep on their own, and the rest of two chains of 1,000 draws."""
    columns = []
    builds = {"VerbAgg": real.verbagg(), "Dyestuff": hierarchies.dyestuff()}
    builds["Zero-sum schools"] = gallery.schools_zero_sum()[0]
    for model in builds.values():
        step = miis.MIISGibbs(model=model)
        for _ in range(2):
            total = _seconds(lambda x=step, y=model: study.sample(x, y, 1000, 2, tune=300))[1]
        chain = step._run.chain
        rare = [move for x in chain.running_teams() if not x.is_leading for move in x.moves]
        moves = [move for move in chain.running() if move not in rare]
        parts = [
            [call for move in moves for call in move.proposer.calls()],
            [call for move in moves for call in move.carry.calls()],
        ]
        # The kernel overwrites particles, so it is timed as the difference to whole moves.
        proposing, carrying = map(_call_seconds, parts)
        moving = _call_seconds([call for move in moves for call in move.calls(False)])
        sweeping = _call_seconds([link(chain, False, True)])
        times = 2600 * np.array(
            [proposing, carrying, moving - proposing - carrying, sweeping - moving]
        )
        times = np.append(np.maximum(times, 0), total - times.sum())
        columns.append([f"{100 * x / times.sum():.0f}%" for x in times] + [f"{total:.2f} s"])
    titles = [
        "Proposals, with their fits and gradients",
        "Densities and carries",
        "Weighing and picking",
    ]
    titles += ["Controls, stats and the occasional NUTS"]
    titles += ["PyMC's trace and set-up, and warm-up's Python and trials", "In all"]
    study.print_table(
        "Share of the time", ["Part", *builds], list(zip(titles, *columns, strict=True))
    )


def settings() -> None:
    """Compare particle counts and schemes, by our own error bars on four chains."""
    options = {"Defaults": {}} | {f"N = {n}": {"n_particles": n} for n in (4, 8, 16, 32, 64)}
    options |= {scheme: {"scheme": scheme} for scheme in ("independent", "antithetic")}
    cases = {
        "VerbAgg": (real.verbagg(), ["beta", "sigma"]),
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
    parts = {
        part.__name__: part for part in (start_up, overhead, density, threads, shares, settings)
    }
    parser = study.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {list(parts)}")
    options = parser.parse_args(arguments)
    study.quieten()
    if options.quick:
        overhead(50)
        density()
    for name in [] if options.quick else options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
