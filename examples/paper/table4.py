"""Table 4: a simulated two-state MMPP, started at the truth and from the prior."""

import numpy as np
from numpy.typing import NDArray

from examples import study
from examples.paper import mmpp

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


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=10)
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count, burn_in = (
        (50, 2, 30) if options.quick else (options.draws, options.replicates, 1000)
    )
    rng, start = np.random.default_rng(0), mmpp.to_logs(TRUTH)
    gaps = simulate(rng)
    trial = mmpp.metropolis(start, np.diag([0.05, 0.1, 0.3, 0.3]), 1, 20_000, gaps, TRUTH, 0)
    priors = rng.exponential(TRUTH, (100 * count, 4))
    starts = {
        "at the truth": np.tile(start, (8 * count, 1)),
        "from the prior": mmpp.to_logs(priors[priors[:, 1] > priors[:, 0]][: 8 * count]),
    }
    truth = None
    for name, points in starts.items():
        problem = mmpp.Problem(gaps, TRUTH, 2.38**2 / 4 * np.cov(trial.T), points, draws, burn_in)
        results = mmpp.run_all(problem, count, options.jobs)
        if truth is None:
            # Pool the unbiased runs that started at the truth, each by its precision.
            runs = np.array(
                [(x.moments.mean(0), len(x.moments) / x.moments.var(0)) for x in results.values()]
            )
            truth = np.average(runs[:, 0], weights=runs[:, 1], axis=0)
        paper = dict(zip(SAMPLERS, PAPER[name], strict=True))
        mmpp.report(f"Started {name}: MSE over that of Metropolis", results, truth, paper, False)


if __name__ == "__main__":
    main()
