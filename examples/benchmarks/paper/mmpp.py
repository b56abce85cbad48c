"""What Tables 4 and 5 share: compiled baselines, and the runs of every sampler on an MMPP."""

import time
from dataclasses import dataclass

import arviz as az
import numba
import numpy as np
from numpy.typing import NDArray

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import real


@numba.njit(cache=True, error_model="numpy")
def log_posterior(logs: NDArray, gaps: NDArray, prior_means: NDArray) -> float:
    """The density of (log psi1, log(psi2 - psi1), log q12, log q21)."""
    psi1, excess, q12, q21 = np.exp(logs)
    psi2 = psi1 + excess
    half_gap = (psi2 + q21 - psi1 - q12) / 2
    root = np.sqrt(half_gap**2 + q12 * q21)
    one, two = q21 / (q12 + q21), q12 / (q12 + q21)
    total = (root - (psi1 + q12 + psi2 + q21) / 2) * gaps.sum()
    for event in range(len(gaps)):
        decay = np.exp(-2 * root * gaps[event])
        even, odd = (1 + decay) / 2, (1 - decay) / (2 * root)
        first = one * (even + half_gap * odd) + two * q21 * odd
        one, two = first, one * q12 * odd + two * (even - half_gap * odd)
        if event < len(gaps) - 1:
            one, two = one * psi1, two * psi2
        if event % 16 == 15 or event == len(gaps) - 1:
            size = one + two
            one, two, total = one / size, two / size, total + np.log(size)
    total += logs.sum() - (np.array([psi1, psi2, q12, q21]) / prior_means).sum()
    return total if np.isfinite(total) else -np.inf


@numba.njit(cache=True)
def metropolis(
    start: NDArray, root: NDArray, tries: int, draws: int, gaps: NDArray, means: NDArray, seed: int
) -> NDArray:
    """Multiple-try Metropolis with weights pi(x). One try is the plain random walk."""
    np.random.seed(seed)
    path, x, height = np.empty((draws, 4)), start, log_posterior(start, gaps, means)
    for t in range(draws):
        candidates = x + np.random.randn(tries, 4) @ root.T
        heights = np.array([log_posterior(y, gaps, means) for y in candidates])
        pick = np.argmax(heights + np.random.gumbel(0.0, 1.0, tries))
        forward, backward = heights[0], height
        for other in range(1, tries):
            reference = candidates[pick] + root @ np.random.randn(4)
            forward = np.logaddexp(forward, heights[other])
            backward = np.logaddexp(backward, log_posterior(reference, gaps, means))
        if np.log(np.random.rand()) < forward - backward:
            x, height = candidates[pick], heights[pick]
        path[t] = x
    return path


def to_rates(logs: NDArray) -> NDArray:
    rates = np.exp(logs)
    rates[..., 1] += rates[..., 0]
    return rates


def to_logs(rates: NDArray) -> NDArray:
    return np.log(rates - np.array([0, 1, 0, 0]) * rates[..., :1])


@dataclass
class Problem:
    gaps: NDArray
    prior_means: NDArray
    covariance: NDArray  # of one step of the walk
    starts: NDArray  # a row of logs for each replicate of the baselines
    draws: int
    burn_in: int


@dataclass
class Result:
    moments: NDArray  # (replicate, mean or variance or, for our samplers, mcse, rate)
    move_rate: float
    autocorrelation_time: float
    seconds: float  # of CPU time for one chain, with its warm-up and the estimate of its means

    @staticmethod
    def joined(parts: list["Result"]) -> "Result":
        """Treat the rates of several data sets as one long list."""
        figures = [(x.move_rate, x.autocorrelation_time, x.seconds) for x in parts]
        return Result(np.dstack([x.moments for x in parts]), *np.median(figures, axis=0))


def _mixing(path: NDArray) -> tuple[float, float]:
    """Return one chain's move rate, and the mean autocorrelation time of its rates."""
    times = [len(x) / float(az.ess(x[None], method="mean")) for x in path.T]
    return np.diff(path, axis=0).any(axis=1).mean(), np.mean(times)


def run_baseline(problem: Problem, name: str, tries: int, count: int) -> dict[str, Result]:
    root, length = np.linalg.cholesky(problem.covariance), problem.burn_in + problem.draws
    moments, figures, data = [], [], (problem.gaps, problem.prior_means)
    metropolis(problem.starts[0], root, tries, 1, *data, 0)
    for seed, first in enumerate(problem.starts[:count]):
        start = time.process_time()
        path = to_rates(metropolis(first, root, tries, length, *data, seed)[problem.burn_in :])
        moments.append((path.mean(axis=0), path.var(axis=0)))
        seconds = time.process_time() - start
        figures.append((*_mixing(path), seconds))
    return {name: Result(np.array(moments), *np.median(figures, axis=0))}


def run_miis(problem: Problem, n: int | None, count: int) -> dict[str, Result]:
    """Run the paper's walk with `n` particles, or else the defaults. Estimate in each way."""
    with real.mmpp(problem.gaps, problem.prior_means) as model:
        if n is None:
            step, methods = miis.MIISGibbs(), {"Defaults": {}}
        else:
            step = miis.MIISRandomWalk(cov=problem.covariance, n_particles=n, scheme="independent")
            methods = {f"MIIS, N={n}": {"method": "rb"}, f"MIIS-CV, N={n}": {}}
            methods[f"MIIS-CV, OBM, N={n}"] = {"coefficients": "obm"}
    starts = [{"parts": np.exp(x)} for x in problem.starts[:count]]
    options = {"tune": problem.burn_in, "starts": starts, "batch": 1}
    moments, figures = ({name: [] for name in methods} for _ in range(2))
    start = time.process_time()
    for run in study.replicate_runs(step, model, problem.draws, count, n or 1, **options):
        sampling, path = time.process_time() - start, run["posterior"]["rates"].values[0]
        middle, mixing = path.mean(axis=0), _mixing(path)
        square = {"square": lambda p, middle=middle: (p["rates"].values - middle) ** 2}
        for name, method in methods.items():
            start = time.process_time()
            mean, error, _ = miis.estimate(run, var_names="rates", **method)["rates"].values.T
            figures[name].append((*mixing, sampling + time.process_time() - start))
            squares = miis.estimate(run, square, **method)["square"].values[:, 0]
            moments[name].append((mean, squares - (mean - middle) ** 2, error))
        start = time.process_time()
    return {k: Result(np.array(x), *np.median(figures[k], axis=0)) for k, x in moments.items()}


def run_sampler(problem: Problem, sampler: str | int | None, count: int) -> dict[str, Result]:
    """Multiple-try Metropolis gets four tries: seven likelihoods a draw, as N = 8 has."""
    if sampler == "MH":
        return run_baseline(problem, sampler, 1, len(problem.starts))
    if sampler == "MTM":
        return run_baseline(problem, sampler, 4, count)
    return run_miis(problem, sampler, count)


def run_all(problems: list[Problem], count: int, workers: int) -> dict[str, Result]:
    """Run `count` chains of each sampler on each problem, and Metropolis from every start."""
    jobs = [(x, sampler, count) for x in problems for sampler in ("MH", "MTM", 8, 16, None)]
    results: dict[str, list[Result]] = {}
    for part in study.run_jobs(run_sampler, jobs, workers):
        for name, result in part.items():
            results.setdefault(name, []).append(result)
    return {name: Result.joined(parts) for name, parts in results.items()}


def report(title: str, results: dict[str, Result], truth: NDArray, paper: dict[str, tuple]) -> None:
    """Print MSE over that of Metropolis. `paper` has its (mean, variance) figures by sampler."""
    squares = {name: (result.moments[:, :2] - truth) ** 2 for name, result in results.items()}
    rows, base = [], squares["MH"]
    for name, result in results.items():
        cost, printed = result.seconds / results["MH"].seconds, paper.get(name, ("", ""))
        rows.append([name, f"{result.move_rate:.2f}", study.number(result.autocorrelation_time)])
        for moment in (0, 1):
            rows[-1] += [study.ratio(squares[name][:, moment], base[:, moment]), printed[moment]]
        typical = np.median(squares[name][:, 0].mean(axis=0) / base[:, 0].mean(axis=0))
        rows[-1] += [study.number(typical), study.number(cost)]
        rows[-1].append(study.ratio(squares[name][:, 0], base[:, 0], cost))
    header = ["Sampler", "Move rate", "IACT", "Means", "paper", "Variances", "paper"]
    study.print_table(title, [*header, "Means, median", "Time", "Means at equal time"], rows)
    print(f"A chain of Metropolis took {results['MH'].seconds:.2g} s.")
    covered = squares["Defaults"][:, 0] <= (1.96 * results["Defaults"].moments[:, 2]) ** 2
    least = covered.mean(axis=0).min()
    print(f"The defaults' error bars cover {covered.mean():.0%}, and {least:.0%} at the least.")
