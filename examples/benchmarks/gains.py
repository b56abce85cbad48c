"""How much more precise than the draws' own are a mean, a probability and a posterior sd?

Precision is measured from the spread of separate runs of two chains. The probability is that of
lying above a point one sd under the mean, which is about 0.84: a sign that is likely but not sure.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import gmean

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import gallery, real

CASES = {
    "VerbAgg": lambda: (real.verbagg(), ["beta", "sigma"]),
    "Chi sites": lambda: (real.chi_sites(), ["rates"]),
} | gallery.MODELS
QUANTITIES = ("Mean", "Probability", "sd")


def replicate(name: str, count: int, draws: int) -> NDArray:
    """Return (mean, probability, sd, error of the mean) by run, method and parameter."""
    model, names = CASES[name]()
    names = [x for x in names if model[x].dtype.startswith("float")]
    step, results = miis.MIISGibbs(model=model), []
    pilot = study.sample(step, model, draws, 2, random_seed=1)["posterior"]
    edges = {x: pilot[x].mean(("chain", "draw")) - pilot[x].std(("chain", "draw")) for x in names}
    events = {x: lambda p, x=x: p[x].values > edges[x].values for x in names}
    for run in study.replicate_runs(step, model, draws, count, seed=2, chains=2, batch=2):
        for method in ("mc", "cv"):
            table = miis.summary(run, names, method=method)
            chances = miis.estimate(run, events, method=method).sel(stat="mean")
            flat = np.concatenate([np.ravel(chances[x]) for x in names])
            results.append([table["mean"], flat, table["sd"], table["mcse_mean"]])
    return np.moveaxis(np.reshape(results, (count, 2, 4, -1)), 2, 0)


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=12)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {list(CASES)}")
    options = parser.parse_args(arguments)
    study.quieten()
    count, draws = (3, 100) if options.quick else (options.replicates, 1000)
    jobs, rows = [(name, count, draws) for name in options.cases], []
    for name, found in zip(
        options.cases, study.run_jobs(replicate, jobs, options.jobs), strict=True
    ):
        plain, ours = found[:3].var(axis=1, ddof=1).swapaxes(0, 1)
        claimed = np.sqrt(np.mean(found[3, :, 1] ** 2, axis=0) / ours[0])
        rows.append([name, *map(study.number, [*gmean(plain / ours, axis=1), gmean(claimed)])])
    title = "The plain estimate's variance over the default's, in geometric mean over parameters"
    study.print_table(title, ["Model", *QUANTITIES, "Error bar over true error"], rows)


if __name__ == "__main__":
    main()
