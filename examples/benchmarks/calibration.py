"""Do 95% intervals cover, and does the default estimate ever lose to the plain mean?

Each replicate is a run of two chains of 1,000 draws on a target with exact means. The harder
settings are parts of the same runs.
"""

import warnings

import numpy as np
from numpy.typing import NDArray

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import structured, targets

TARGETS = targets.TARGETS | structured.TARGETS
METHODS = ("mc", "rb", "cv")
SETTINGS = {
    "whole run": {},
    "one chain": {"chain": [0]},
    "200 draws of one": {"chain": [1], "draw": slice(200)},
    "every fifth draw": {"draw": slice(None, None, 5)},
    "30 draws of one": {"chain": [0], "draw": slice(30)},
}
_MOST_ELEMENTS, _PER_JOB = 2, 20
_FIRST_SEED = 1000  # the error's constants were fitted on seeds under 100
_ROUNDING = 1e-9


def replicate(
    name: str, count: int, seed: int, draws: int = 1000, settings: list[dict] | None = None
) -> NDArray:
    """Return (error, standard error, warned) by replicate, setting, method and quantity."""
    target = TARGETS[name]()
    variables = [x for x in target.means if x not in target.functions] or None
    results, settings = [], settings or list(SETTINGS.values())
    step = target.make_step(model=target.model)
    for run in study.replicate_runs(step, target.model, draws, count, seed, chains=2):
        for selection in settings:
            part = run.isel(**selection)
            for method in METHODS:
                if selection and method == "rb":  # no table shows it
                    results.append(np.full_like(results[-1], np.nan))
                    continue
                functions = target.functions or None
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    found = miis.estimate(part, functions, var_names=variables, method=method)
                warned = any("Do not trust" in str(x.message) for x in caught)
                errors = [
                    (found[key].values.reshape(-1, 3)[:, :2] - np.outer(exact, [1, 0]))
                    for key, exact in target.means.items()
                ]
                # A vector counts with its first few elements, so as not to outweigh the rest.
                kept = np.concatenate([x[:_MOST_ELEMENTS] for x in errors])
                results.append(np.column_stack([kept, np.full(len(kept), warned)]))
    return np.reshape(results, (count, len(settings), len(METHODS), -1, 3))


def coverage(results: NDArray) -> NDArray:
    """Return the share of intervals that cover, by setting, method and quantity.

    It is NaN for a quantity that is exact to rounding, which no interval can miss.
    """
    errors = np.abs(results[..., 0])
    shares = np.mean(errors <= 1.96 * results[..., 1] + _ROUNDING, axis=0)
    return np.where(np.median(errors, axis=0) < _ROUNDING, np.nan, shares)


def _cell(shares: NDArray, warned: float = 0.0) -> str:
    shares = 100 * shares[~np.isnan(shares)]
    if not shares.size:
        return "exact"
    text = f"{shares.mean():.1f}" + f" ({shares.min():.1f})" * (shares.size > 1)
    return text + f", {warned:.0%} warn" * bool(warned >= 0.005)


def relative_mse(results: NDArray) -> NDArray:
    """Return the default estimate's MSE over the plain mean's, by setting and quantity."""
    mse = np.mean(results[..., 0] ** 2, axis=0)
    return mse[:, METHODS.index("cv")] / mse[:, METHODS.index("mc")]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=400)
    parser.add_argument("targets", nargs="*", default=list(TARGETS), help=f"any of {list(TARGETS)}")
    options = parser.parse_args(arguments)
    study.quieten()
    size, draws = (2, 100) if options.quick else (_PER_JOB, 1000)
    seeds = range(1 if options.quick else -(-options.replicates // size))
    covered, losses, parts = [], [], []
    for name in options.targets:
        jobs = [(name, size, _FIRST_SEED + seed, draws) for seed in seeds]
        results = np.concatenate(study.run_jobs(replicate, jobs, options.jobs))
        shares, warned = coverage(results), results[:, :, -1, 0, 2].mean(axis=0)
        covered.append([name, *map(_cell, shares[0], [0, 0, warned[0]])])
        losses.append([name, *map(study.number, relative_mse(results).max(axis=1))])
        parts.append([name, *map(_cell, shares[1:, -1], warned[1:])])
        study.progress(" | ".join(covered[-1] + parts[-1][1:] + losses[-1][1:]))
    title = f"Coverage (%) in {len(results)} runs: the mean over quantities, and the least"
    study.print_table(title, ["Target", *METHODS], covered)
    study.print_table("Coverage (%) of cv in parts of them", ["Target", *list(SETTINGS)[1:]], parts)
    study.print_table(
        "MSE over the plain mean's, for the worst quantity", ["Target", *SETTINGS], losses
    )


if __name__ == "__main__":
    main()
