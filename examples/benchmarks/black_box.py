"""Likelihood calls per effective draw behind an opaque function, and the gain from an executor."""

import time
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.op import Op

import pymc_miis as miis
from examples.benchmarks import study
from examples.benchmarks.speed import chi_with_emcee
from tests.models import real


class ChiLikelihood(Op):
    itypes, otypes = [pt.dvector], [pt.dscalar]

    def __init__(self, delay: float = 0.0) -> None:
        self.calls, self.delay, self.gaps = 0, delay, real.chi_gaps()

    def value(self, rates: NDArray) -> float:
        self.calls += 1
        if self.delay:
            time.sleep(self.delay)
        return real.mmpp_numpy(rates, self.gaps)

    def perform(self, node: object, inputs: list, outputs: list) -> None:
        outputs[0][0] = np.array(self.value(inputs[0]))


def calls_per_effective_draw(draws: int, runs: int) -> dict[str, NDArray]:
    """Count every call, warm-up included. Our variance is that of separate one-chain runs."""
    likelihood, found = ChiLikelihood(), {}
    with real.chi_sites(likelihood) as model:
        replicates = study.replicate_runs(miis.MIIS(), model, draws, runs, seed=1)
        means = np.array([miis.estimate(run)["rates"].sel(stat="mean") for run in replicates])
        errors = ((means - real.CHI_MEANS) ** 2).mean(axis=0)
        found["MIIS"] = likelihood.calls / runs * errors / real.CHI_SDS**2
        likelihood.calls = 0
        idata = study.sample(pm.DEMetropolisZ(), model, 15 * draws, 2, random_seed=1)
        found["DEMetropolisZ"] = likelihood.calls / az.ess(idata, method="mean")["rates"].values

    def log_density(logs: NDArray) -> float:
        rates = np.exp(logs) + [0, np.exp(logs[0]), 0, 0]
        return likelihood.value(rates) - (rates / real.CHI_PRIOR_MEANS).sum() + logs.sum()

    likelihood.calls = 0
    ess = chi_with_emcee(log_density, 4 * draws)
    return found | {"emcee": likelihood.calls / ess}


def executor_speed_up(draws: int) -> float:
    """Time a likelihood that sleeps 20 ms, serially and on eight threads."""
    seconds = []
    with real.chi_sites(ChiLikelihood(0.02)) as model, ThreadPoolExecutor(8) as pool:
        for executor in (None, pool):
            idata = study.sample(miis.MIIS(executor=executor), model, draws, 1, tune=draws)
            seconds.append(idata["posterior"].attrs["sampling_time"])
    return seconds[0] / seconds[1]


def main(arguments: list[str] | None = None) -> None:
    quick = study.parser(__doc__).parse_args(arguments).quick
    study.quieten()
    found = calls_per_effective_draw(*(50, 2) if quick else (1000, 16))
    rows = [[name, *map(study.number, calls)] for name, calls in found.items()]
    study.print_table("Calls per effective draw", ["Sampler", "psi1", "psi2", "q12", "q21"], rows)
    print(f"\nEight workers run {executor_speed_up(1 if quick else 30):.1f} times as fast as one.")


if __name__ == "__main__":
    main()
