"""Does warm-up cope when parameters are tiny, huge, or thousands of sds from the start?"""

import itertools

import numpy as np

import pymc_miis as miis
from examples.benchmarks import study
from tests.models.far_starts import KINDS

SETTINGS = [(0.0, 1e-6), (1e-3, 1e-6), (250.0, 1.0), (1e6, 1.0), (1e6, 1e3), (0.0, 1e6)]


def trial(kind: str, centre: float, scale: float, n_seeds: int) -> list[float]:
    """Return the largest error, in standard errors, and the least plain ESS, over some seeds."""
    target, errors, sizes = KINDS[kind](centre, scale), [], []
    step = target.make_step(model=target.model)
    for run in study.replicate_runs(
        step, target.model, 1000, n_seeds, 1, tune=step.default_tune_steps
    ):
        table = miis.summary(run, list(target.means))
        exact = np.concatenate([np.ravel(x) for x in target.means.values()])
        errors.append(
            np.max(np.abs(table["mean"] - exact) / np.hypot(table["mcse_mean"], 1e-4 * table["sd"]))
        )
        sizes.append(table["ess_plain"].min(skipna=False))
    return [np.max(errors), np.min(sizes)]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=8)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=f"any of {list(KINDS)}")
    options = parser.parse_args(arguments)
    study.quieten()
    settings, count = (SETTINGS[:1], 1) if options.quick else (SETTINGS, options.replicates)
    jobs = [(kind, *x, count) for kind, x in itertools.product(options.kinds, settings)]
    cells = [f"{z:.1f}, {ess:.0f}" for z, ess in study.run_jobs(trial, jobs, options.jobs)]
    rows = [
        [kind, *cells[n * len(settings) :][: len(settings)]] for n, kind in enumerate(options.kinds)
    ]
    header = ["Block", *(f"{centre:g} ± {scale:g}" for centre, scale in settings)]
    study.print_table(f"The largest |z| and the least plain ESS of {count} chains", header, rows)


if __name__ == "__main__":
    main()
