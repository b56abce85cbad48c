"""Do the error bars hold on generated models with walls, jumps, tails, modes and discrete parts?

Each model gets one run of two chains of 1,000 draws, on the defaults.
"""

import numpy as np

from examples.benchmarks import study
from tests.models.generated.judging import LARGEST_Z, METHODS, Outcome, run


def _row(outcomes: list[Outcome], method: str) -> list[str]:
    verdicts = [x.verdicts[method] for x in outcomes]
    right = [x.verdicts[method] for x in outcomes if x.verdicts["mc"].largest_z < LARGEST_Z]
    return [
        f"{sum(x.z.size for x in verdicts):,}",
        str(sum(x.n_silent_misses for x in verdicts)),
        f"{100 * np.mean([x.coverage for x in verdicts]):.1f}",
        f"{sum(x.warned for x in right)} of {len(right)}",
        study.number(np.exp(np.mean([x.log_gain for x in verdicts]))),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=300)
    parser.add_argument("--first", type=int, default=10_000, help="the first model's number")
    options = parser.parse_args(arguments)
    study.quieten()
    count, draws = (2, 100) if options.quick else (options.replicates, 1000)
    jobs = [(options.first + number, draws) for number in range(count)]
    outcomes = study.run_jobs(run, jobs, options.jobs)
    header = [
        "Means",
        "Beyond 5 errors, with no warning",
        "Coverage (%)",
        "Models that warn",
        "Gain",
    ]
    rows = [[method, *_row(outcomes, method)] for method in METHODS]
    study.print_table(f"{count} generated models", ["Method", *header], rows)
    kinds = {x.kind: [y for y in outcomes if y.kind == x.kind] for x in outcomes}
    rows = [[kind, len(some), *_row(some, "cv")] for kind, some in sorted(kinds.items())]
    study.print_table("The default method, by core", ["Core", "Models", *header], rows)
    misses = [
        [x.seed, x.label, method, f"{verdict.largest_z:.1f}", "yes" if verdict.warned else "no"]
        for x in outcomes
        for method, verdict in x.verdicts.items()
        if not verdict.largest_z < LARGEST_Z
    ]
    study.print_table("Misses", ["Number", "Model", "Method", "Largest z", "Warned"], misses)


if __name__ == "__main__":
    main()
