"""Table 1: a bivariate normal, with the paper's Student-t proposal and N = 50."""

import numba
import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy.special import ndtr

import pymc_miis as miis
from examples.benchmarks import study

EDGE, CORRELATIONS, N_PARTICLES = -2.32, (0.99, 0.5, 0.25), 50
QUANTITIES = ("Mean", "Variance", "Covariance", "Tail")
FUNCTIONS = {
    "mean": lambda p: p["x1"],
    "other": lambda p: p["x2"],
    "square": lambda p: p["x1"].values ** 2,
    "product": lambda p: p["x1"].values * p["x2"].values,
    "tail": lambda p: p["x1"].values < EDGE,
}
# Gibbs, Gibbs-CV, MIIS-CV and MIIS/A-CV, each over Metropolis-within-Gibbs.
PAPER = {
    0.99: [(1.087, 0.002, 0.011, 0.002), (0.805, 0.001, 0.011, 0.001),
           (0.789, 0.001, 0.022, 0.002), (0.942, 0.746, 0.966, 0.874)],
    0.5: [(0.931, 0.0, 0.025, 0.0), (0.974, 0.0, 0.177, 0.225),
          (0.988, 0.0, 0.066, 0.022), (0.906, 0.148, 0.270, 0.240)],
    0.25: [(0.944, 0.0, 0.073, 0.0), (0.830, 0.0, 0.493, 0.850),
           (0.973, 0.0, 0.167, 0.025), (0.810, 0.020, 0.179, 0.179)],
}  # fmt: skip


@numba.njit(cache=True)
def gibbs(rho: float, draws: int, inner: int, random_scan: bool, seed: int) -> NDArray:
    """Exact Gibbs from the target or, with `inner` steps, Metropolis-within-Gibbs."""
    np.random.seed(seed)
    sd = np.sqrt(1 - rho**2)
    x, path = np.random.randn(2), np.empty((draws * (1 + random_scan), 2))
    x[1] = rho * x[0] + sd * x[1]
    for t in range(len(path)):
        for turn in range(1 if random_scan else 2):
            i = np.random.randint(2) if random_scan else turn
            z = (x[i] - rho * x[1 - i]) / sd if inner else np.random.randn()
            for _ in range(inner):
                new = np.sqrt(0.6) * np.random.standard_t(5)
                odds = np.exp((z**2 - new**2) / 2) * ((3 + new**2) / (3 + z**2)) ** 3
                z = new if np.random.rand() < odds else z
            x[i] = rho * x[1 - i] + sd * z
        path[t] = x
    return path


def _values(path: NDArray) -> NDArray:
    a, b = path.T
    return np.array([a, b, a * a, a * b, a < EDGE, b * b])


def gibbs_with_controls(path: NDArray, rho: float) -> NDArray:
    """Dellaportas and Kontoyiannis's estimate for a random scan, whose PG is known."""
    (a, b), g, variance = path.T, _values(path), 1 - rho**2
    below = ndtr((EDGE - rho * b) / np.sqrt(variance))
    first = [rho * b, b, (rho * b) ** 2 + variance, rho * b * b, below, b * b]
    second = [a, rho * a, a * a, rho * a * a, a < EDGE, (rho * a) ** 2 + variance]
    expected = (np.array(first) + np.array(second)) / 2
    shocks, centred = g[:, 1:] - expected[:, :-1], g - g.mean(axis=1, keepdims=True)
    weights = np.linalg.lstsq(shocks @ shocks.T, (g + expected) @ centred.T)[0]
    return g.mean(axis=1) - (g - expected).mean(axis=1) @ weights


def squared_errors(means: list[NDArray], rho: float) -> NDArray:
    mean, other, square, product, tail = np.array(means).T[:5]
    errors = [mean, square - mean**2 - 1, product - mean * other - rho, tail - ndtr(EDGE)]
    return np.column_stack(errors) ** 2


def run_miis(rho: float, scheme: str | None, draws: int, count: int) -> dict[str, NDArray]:
    """Return squared errors by the way of fitting coefficients. No scheme means all defaults."""
    with pm.Model() as model:
        x1 = pm.Normal("x1")
        x2 = pm.Normal("x2", rho * x1, np.sqrt(1 - rho**2))
        scale = np.sqrt(0.6 * (1 - rho**2))
        proposal = {
            x: pm.StudentT.dist(5, mu=rho * y, sigma=scale) for x, y in ((x1, x2), (x2, x1))
        }
        options = {"proposal": proposal, "scheme": scheme, "n_particles": N_PARTICLES}
        step = miis.MIISGibbs(**options if scheme else {})
    means: dict[str, list] = {"regression": [], "obm": []}
    seed = int(100 * rho) + 100 * len(scheme or "")
    for run in study.replicate_runs(
        step, model, draws, count, seed, tune=min(1000, draws), batch=2
    ):
        for key, found in means.items():
            estimates = miis.estimate(run, FUNCTIONS, coefficients=key).sel(stat="mean")
            found.append([estimates[name].item() for name in FUNCTIONS])
    return {key: squared_errors(found, rho) for key, found in means.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=50)
    parser.add_argument("--draws", type=int, default=10_000)
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count = (60, 2) if options.quick else (options.draws, options.replicates)
    correlations = CORRELATIONS[: 1 if options.quick else None]
    schemes = ("independent", "antithetic", "stratified", None)
    jobs = [(rho, scheme, draws, count) for rho in correlations for scheme in schemes]
    ours = dict(
        zip([job[:2] for job in jobs], study.run_jobs(run_miis, jobs, options.jobs), strict=True)
    )
    baselines, rows = [], []
    for rho in correlations:
        seeds = range(10 * count)
        exact, within = (
            squared_errors(
                [_values(gibbs(rho, draws, n, False, s)).mean(axis=1) for s in seeds], rho
            )
            for n in (0, N_PARTICLES)
        )
        controlled = [gibbs_with_controls(gibbs(rho, draws, 0, True, seed), rho) for seed in seeds]
        for column, name in enumerate(QUANTITIES):
            paper, label = PAPER[rho][column], f"{rho}, {name}"

            def cell(squares: NDArray, column: int = column, within: NDArray = within) -> str:
                return study.ratio(squares[:, column], within[:, column])

            obm = [cell(ours[rho, scheme]["obm"]) for scheme in schemes[:2]]
            baselines.append([label, cell(exact), paper[0], cell(squared_errors(controlled, rho))])
            baselines[-1] += [paper[1], *obm]
            fitted = [cell(ours[rho, scheme]["regression"]) for scheme in schemes]
            rows.append([label, fitted[0], paper[2], fitted[1], paper[3], *fitted[2:]])
        over_gibbs = [
            study.ratio(ours[rho, x]["regression"][:, 0], exact[:, 0]) for x in schemes[:3]
        ]
        print(f"Mean at {rho}, over exact Gibbs:", dict(zip(schemes, over_gibbs, strict=False)))
    header = ["Correlation", "MIIS-CV", "paper", "MIIS/A-CV", "paper", "Stratified", "Defaults"]
    study.print_table("MSE over that of Metropolis-within-Gibbs", header, rows)
    header = [
        "Correlation",
        "Gibbs",
        "paper",
        "Gibbs-CV",
        "paper",
        "MIIS-CV, OBM",
        "MIIS/A-CV, OBM",
    ]
    study.print_table("The baselines, and the paper's batch means", header, baselines)


if __name__ == "__main__":
    main()
