"""What Tables 4 and 5 share: compiled baselines, and the runs of every sampler on an MMPP."""

import time
from dataclasses import dataclass

import arviz as az
import numba
import numpy as np
from numpy.typing import NDArray

import pymc_miis as miis
from examples import models, study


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
    moments: NDArray  # (replicate, mean or variance, rate)
    move_rate: float
    autocorrelation_time: float
    seconds: float


def _result(moments: list, paths: list[NDArray], seconds: float) -> Result:
    path = np.array(paths)
    times = [path[..., 0].size / float(az.ess(path[..., k], method="mean")) for k in range(4)]
    return Result(
        np.array(moments), np.diff(path, axis=1).any(axis=2).mean(), np.mean(times), seconds
    )


def run_sampler(problem: Problem, sampler: str, n: int, count: int) -> dict[str, Result]:
    """Run `count` chains with N or tries `n`, and return the result of each way to estimate."""
    if sampler in ("MH", "MTM"):
        root, length = np.linalg.cholesky(problem.covariance), problem.burn_in + problem.draws
        data = (problem.gaps, problem.prior_means)
        metropolis(problem.starts[0], root, n, 1, *data, 0)
        start = time.process_time()
        chains = [metropolis(problem.starts[k], root, n, length, *data, k) for k in range(count)]
        seconds, paths = (
            time.process_time() - start,
            [to_rates(x[problem.burn_in :]) for x in chains],
        )
        return {sampler: _result([(x.mean(0), x.var(0)) for x in paths], paths, seconds / count)}
    with models.mmpp(problem.gaps, problem.prior_means) as model:
        step, methods = miis.MIIS(n_particles=n), {"Defaults": {}}
        if sampler == "walk":
            step = miis.MIISRandomWalk(cov=problem.covariance, n_particles=n, scheme="independent")
            methods = {"MIIS": {"method": "rb"}, "MIIS-CV, OBM": {"coefficients": "obm"}}
            methods["MIIS-CV"] = {}
    options = {
        "tune": problem.burn_in,
        "starts": [{"parts": np.exp(x)} for x in problem.starts[:count]],
    }
    paths, seconds, moments = [], [], {name: [] for name in methods}
    for run in study.replicate_runs(step, model, problem.draws, count, n, **options):
        paths.append(run["posterior"]["rates"].values[0])
        seconds.append(run["posterior"].attrs["sampling_time"] / min(count, 10))
        middle = paths[-1].mean(axis=0)
        square = {"square": lambda p, middle=middle: (p["rates"].values - middle) ** 2}
        for name, method in methods.items():
            found = miis.estimate(run, square, var_names="rates", **method).sel(stat="mean")
            mean = found["rates"].values
            moments[name].append((mean, found["square"].values - (mean - middle) ** 2))
    return {f"{k}, N={n}": _result(x, paths, np.median(seconds)) for k, x in moments.items()}


def run_all(problem: Problem, count: int, workers: int) -> dict[str, Result]:
    """Multiple-try Metropolis gets four tries: seven likelihoods a draw, as N = 8 has."""
    jobs = [(problem, name, n, count) for name in ("walk", "default") for n in (8, 16)]
    jobs = [(problem, "MH", 1, len(problem.starts)), (problem, "MTM", 4, 2 * count), *jobs]
    return {k: x for part in study.run_jobs(run_sampler, jobs, workers) for k, x in part.items()}


def report(
    title: str, results: dict[str, Result], truth: NDArray, paper: dict[str, tuple], each: bool
) -> None:
    """Print MSE over that of Metropolis. `paper` has its (mean, variance) figures by sampler."""
    squares = {name: (result.moments - truth) ** 2 for name, result in results.items()}
    rows, base = [], squares["MH"]
    for name, result in results.items():
        cost, printed = result.seconds / results["MH"].seconds, paper.get(name, ("", ""))
        rows.append([name, f"{result.move_rate:.2f}", study.number(result.autocorrelation_time)])
        for moment in (0, 1):
            rows[-1] += [study.ratio(squares[name][:, moment], base[:, moment]), printed[moment]]
        rows[-1] += [study.number(cost), study.ratio(squares[name][:, 0], base[:, 0], cost)]
    header = ["Sampler", "Move rate", "IACT", "Means", "paper", "Variances", "paper", "Time"]
    study.print_table(title, [*header, "Means, time adjusted"], rows)
    if each:
        rows = [
            [name, *(study.ratio(x[:, 0, k], base[:, 0, k]) for k in range(4))]
            for name, x in squares.items()
        ]
        study.print_table(
            "Each posterior mean", ["Sampler", "psi1", "psi2", "q12", "q21"], rows[1:]
        )
    for n in (8, 16):
        ours, theirs = (squares[f"{name}, N={n}"][:, 0] for name in ("Defaults", "MIIS-CV, OBM"))
        print(f"N={n}: defaults over the paper's MIIS-CV, for means: {study.ratio(ours, theirs)}")
