"""Our NUTS, forced on its own, beside nutpie's two metrics: effective draws for each gradient.

Gradients are counted, warm-up's included, so the machine does not matter. The ESS is the least
over the reported parameters, of their means or of their squared deviations.
"""

import itertools
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from scipy.stats import gmean

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import gallery

_SLOW = {"lecturers_crossed", "volatility"}  # nutpie takes minutes


def least_ess(idata: Any, names: list[str]) -> float:
    draws = idata["posterior"].to_dataset()[names]
    squares = (draws - draws.mean(("chain", "draw"))) ** 2
    found = (az.ess(x, method="mean") for x in (draws, squares))
    return min(float(x[name].min()) for x in found for name in names)


def ours(model: pm.Model, names: list[str], draws: int, seed: int) -> float:
    step = miis.MIISGibbs(model=model, strategies="nuts")
    idata = study.sample(step, model, draws, 1, tune=draws // 5, random_seed=seed)
    (move,) = step._run.chain.running()
    return least_ess(idata, names) / move.proposer.orbit.n_gradients


def theirs(compiled: Any, names: list[str], draws: int, seed: int, metric: str) -> float:
    import nutpie

    options = {"chains": 1, "cores": 1, "progress_bar": False, "adaptation": metric}
    idata = nutpie.sample(compiled, draws=draws, tune=draws // 5, seed=seed, **options)
    groups = ("warmup_sample_stats", "sample_stats")
    return least_ess(idata, names) / sum(int(idata[x]["n_steps"].sum()) for x in groups)


def measure(title: str, draws: int, n_seeds: int) -> list[float] | None:
    import nutpie

    model, names = gallery.MODELS[title]()
    if model.discrete_value_vars:
        return None
    compiled, seeds = nutpie.compile_pymc_model(model, var_names=names), range(1, n_seeds + 1)
    own = gmean([ours(model, names, draws, seed) for seed in seeds])
    diagonal, low_rank = (
        gmean([theirs(compiled, names, draws, seed, metric) for seed in seeds])
        for metric in ("diag", "low_rank")
    )
    return [1 / own, own / diagonal, own / low_rank, own / max(diagonal, low_rank)]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=3)
    parser.add_argument("cases", nargs="*", default=[x for x in gallery.MODELS if x not in _SLOW])
    options = parser.parse_args(arguments)
    study.quieten()
    size = (200, 1) if options.quick else (2000, options.replicates)
    found = study.run_jobs(measure, [(title, *size) for title in options.cases], options.jobs)
    table = dict(itertools.compress(zip(options.cases, found, strict=True), found))
    table["Geometric mean"] = gmean(np.array(list(table.values())))
    header = ["Model", "Our gradients per effective draw", "Diagonal", "Low rank", "The better"]
    rows = [[title, *map(study.number, figures)] for title, figures in table.items()]
    study.print_table("Our effective draws per gradient, over nutpie's", header, rows)


if __name__ == "__main__":
    main()
