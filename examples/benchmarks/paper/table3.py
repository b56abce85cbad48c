"""Table 3: the mixed logit, with EIS, the defensive mixture, antithetic pairs and N = 50.

The paper's Pap smear data are not public, so the first data set is simulated from their design.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

import pymc_miis as miis
from examples.benchmarks import study
from examples.benchmarks.paper.logit_baseline import metropolis_within_gibbs
from tests.models import real

PARAMETERS = [f"{name}[{index}]" for name in ("beta", "sigma") for index in range(5)]
PAPER_MIIS = [0.91, 1.23, 0.92, 0.98, 0.66, 0.95, 1.02, 0.94, 1.17, 0.54]
PAPER_CV = [0.07, 0.06, 0.05, 0.06, 0.08, 0.07, 0.16, 0.08, 0.08, 0.25]
_BURN_IN = 100


def simulated() -> tuple[NDArray, ...]:
    """79 people each answer 32 scenarios: four 0/1 attributes, and a cost with a fixed slope."""
    rng = np.random.default_rng(0)
    scenarios = np.tile([(1.0, *x) for x in itertools.product([0, 1], repeat=4)], (2, 1))
    person, design = np.repeat(np.arange(79), 32), np.tile(scenarios, (79, 1))
    offset = np.tile(-0.2 * rng.permutation(np.arange(32) % 4), 79)
    taste = rng.normal([-1.5, 0.8, -1.2, 2.5, 1.0], [2.0, 1.3, 2.0, 1.6, 1.2], (79, 5))
    utility = (design * taste[person]).sum(axis=1) + offset
    return person, design, (rng.logistic(size=len(person)) < utility).astype(int), offset


DATA = {"simulated": simulated, "VerbAgg": lambda: (*real.verbagg_data(), np.zeros(7584))}


def run(data: str, sampler: str, draws: int, count: int) -> dict[str, NDArray]:
    """Return each method's squared errors, by replicate and parameter."""
    *observations, offset = DATA[data]()
    model = real.mixed_logit(*observations, offset=offset)
    # Starts drawn from the posterior stand in for the paper's long burn-in from the maximum.
    pilot = study.sample(
        miis.MIISGibbs(model=model), model, 20 * count, 1, tune=draws, random_seed=0
    )
    starts = [
        {x.name: pilot["posterior"][x.name].values[0, 20 * k] for x in model.free_RVs}
        for k in range(count)
    ]
    if sampler == "baseline":
        paths = [
            metropolis_within_gibbs(*observations, offset, start, _BURN_IN + draws, seed)[_BURN_IN:]
            for seed, start in enumerate(starts)
        ]
        return {"MwG": np.array([[_variance_of_mean(x) for x in path.T] for path in paths])}
    options, methods, warm_up = {}, {"Defaults": {}}, {"tune": min(1000, draws)}
    if sampler == "paper":
        pairs = miis.EIS()
        proposal = {"taste": miis.Defensive(miis.EIS(), 0.5), "beta": pairs, "sigma": pairs}
        options = {"proposal": proposal, "n_particles": 50, "scheme": "antithetic"}
        # The stored scores of the people's block span the paper's means and mean squares.
        methods = {"MIIS": {"method": "rb"}, "OBM": {"coefficients": "obm"}, "MIIS-CV": {}}
        warm_up = {"tune": min(_BURN_IN, draws), "starts": starts}
    step, means = miis.MIISGibbs(model=model, **options), {name: [] for name in methods}
    for idata in study.replicate_runs(step, model, draws, count, 1, **warm_up):
        for name, method in methods.items():
            found = miis.estimate(idata, var_names=["beta", "sigma"], **method).sel(stat="mean")
            means[name].append(np.append(found["beta"], found["sigma"]))
    # Like the paper, take the mean of all the runs as the truth.
    return {k: (x - np.mean(x, axis=0)) ** 2 * count / (count - 1) for k, x in means.items()}


def _variance_of_mean(series: NDArray) -> float:
    """Geyer's initial positive sequence, which needs far fewer chains than a spread of means."""
    centred = series - series.mean()
    covariances = np.correlate(centred, centred, "full")[len(series) - 1 :] / len(series)
    pairs = covariances[: len(series) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return (2 * pairs[: np.argmax(np.append(pairs, 0) <= 0)].sum() - covariances[0]) / len(series)


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=120)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args(arguments)
    study.quieten()
    draws, count = (20, 2) if options.quick else (options.draws, options.replicates)
    for data in list(DATA)[: 1 if options.quick else None]:
        counts = {"paper": count, "baseline": max(count // 4, 2), "defaults": count}
        jobs = [(data, sampler, draws, n) for sampler, n in counts.items()]
        found = {k: x for part in study.run_jobs(run, jobs, options.jobs) for k, x in part.items()}
        rows = []
        for label, column in [*zip(PARAMETERS, range(10), strict=True), ("Average", slice(None))]:
            cell = {k: study.ratio(x[:, column], found["MwG"][:, column]) for k, x in found.items()}
            paper = [f"{np.mean(np.array(x)[column]):.2f}" for x in (PAPER_MIIS, PAPER_CV)]
            rows.append([label, cell["MIIS"], paper[0], cell["MIIS-CV"], cell["OBM"], paper[1]])
            rows[-1].append(cell["Defaults"])
        header = ["Parameter", "MIIS", "paper", "MIIS-CV", "MIIS-CV, OBM", "paper", "Defaults"]
        study.print_table(f"{data}: MSE over that of Metropolis-within-Gibbs", header, rows)


if __name__ == "__main__":
    main()
