"""Table 4: ten simulated two-state MMPPs, started at the truth and from the prior."""

import numpy as np
from numpy.typing import NDArray

from examples.benchmarks import study
from examples.benchmarks.paper import mmpp, quadrature

TRUTH, WINDOW = np.array([10.0, 17.0, 1.0, 1.0]), 100.0
SAMPLERS = ("MTM", "MIIS, N=8", "MIIS, N=16", "MIIS-CV, OBM, N=8", "MIIS-CV, OBM, N=16")
PAPER = {
    "at the truth": [(0.47, 0.67), (0.24, 0.25), (0.16, 0.14), (0.15, 0.20), (0.12, 0.15)],
    "from the prior": [(0.07, 0.24), (0.06, 0.19), (0.02, 0.06), (0.01, 0.05), (0.01, 0.04)],
}


def simulate(rng: np.random.Generator) -> NDArray:
    switches = np.cumsum(rng.exponential(1 / TRUTH[2], 1000))
    times = np.sort(rng.uniform(0, WINDOW, rng.poisson(TRUTH[1] * WINDOW)))
    state = (np.searchsorted(switches, times) + rng.integers(2)) % 2
    kept = times[rng.random(len(times)) < TRUTH[state] / TRUTH[1]]
    return np.diff(kept, prepend=0, append=WINDOW)


def prepare(seed: int, nodes: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return a data set, the covariance of the walk's steps from a trial run, and the truth."""
    gaps, steps = simulate(np.random.default_rng(seed)), np.diag([0.05, 0.1, 0.3, 0.3])
    trial = mmpp.metropolis(mmpp.to_logs(TRUTH), steps, 1, 20_000, gaps, TRUTH, seed)
    return gaps, 2.38**2 / 4 * np.cov(trial.T), quadrature.moments(gaps, TRUTH, TRUTH, nodes)


def from_prior(seed: int, count: int) -> NDArray:
    rates = np.random.default_rng([seed, 1]).exponential(TRUTH, (20 * count, 4))
    return mmpp.to_logs(rates[rates[:, 1] > rates[:, 0]][:count])


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=12)
    parser.add_argument("--draws", type=int, default=10_000)
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count, burn_in, n_sets, nodes = (
        (50, 2, 30, 1, 8) if options.quick else (options.draws, options.replicates, 1000, 10, 36)
    )
    data = study.run_jobs(prepare, [(seed, nodes) for seed in range(n_sets)], options.jobs)
    starts = {
        "at the truth": [np.tile(mmpp.to_logs(TRUTH), (5 * count, 1))] * n_sets,
        "from the prior": [from_prior(seed, 5 * count) for seed in range(n_sets)],
    }
    for name, points in starts.items():
        problems = [
            mmpp.Problem(gaps, TRUTH, covariance, first, draws, burn_in)
            for (gaps, covariance, _), first in zip(data, points, strict=True)
        ]
        results, truth = mmpp.run_all(problems, count, options.jobs), [x[2] for x in data]
        paper = dict(zip(SAMPLERS, PAPER[name], strict=True))
        mmpp.report(
            f"Started {name}: MSE over that of Metropolis", results, np.hstack(truth), paper
        )


if __name__ == "__main__":
    main()
