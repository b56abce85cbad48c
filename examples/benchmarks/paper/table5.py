"""Table 5: the Chi sites, with a walk shaped by the likelihood's Hessian at its maximum."""

import numpy as np

from examples.benchmarks import study
from examples.benchmarks.paper import mmpp, quadrature
from tests.models import real

# The paper's figures for (means, variances), averaged over the four rates.
PAPER = {
    "MTM": (0.47, 0.53),
    "MIIS, N=8": (0.23, 0.27),
    "MIIS, N=16": (0.15, 0.17),
    "MIIS-CV, OBM, N=8": (0.16, 0.18),
    "MIIS-CV, OBM, N=16": (0.11, 0.13),
}


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=40)
    parser.add_argument("--draws", type=int, default=50_000)
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count, burn_in = (
        (50, 2, 30) if options.quick else (options.draws, options.replicates, 1000)
    )
    gaps, start, steps = real.chi_gaps(), mmpp.to_logs(real.CHI_MAXIMUM), 1e-3 * np.eye(4)

    def second_difference(a: np.ndarray, b: np.ndarray) -> float:
        corners = [start + a + b, start + a - b, start - a + b, start - a - b]
        return np.dot([real.mmpp_numpy(mmpp.to_rates(x), gaps) for x in corners], [1, -1, -1, 1])

    hessian = np.array([[second_difference(a, b) for a in steps] for b in steps]) / 4e-6
    covariance, starts = -(2.38**2) / 4 * np.linalg.inv(hessian), np.tile(start, (10 * count, 1))
    problem = mmpp.Problem(gaps, real.CHI_PRIOR_MEANS, covariance, starts, draws, burn_in)
    truth = quadrature.moments(gaps, real.CHI_PRIOR_MEANS, real.CHI_MAXIMUM)
    results = mmpp.run_all([problem], count, options.jobs)
    mmpp.report("MSE over that of Metropolis", results, truth, PAPER)


if __name__ == "__main__":
    main()
