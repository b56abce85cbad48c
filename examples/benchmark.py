"""Effective draws of posterior means per CPU second, beside nutpie and other peers.

Both sides use their defaults. CPU time counts warm-up, sampling and our estimation. Compiling is
timed apart, in a first short run. Our variance is that between separate one-chain runs; a peer's
is ArviZ's ESS of the mean. Run it on an otherwise idle machine.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import arviz as az
import emcee
import numpy as np
import pymc as pm
from matplotlib import pyplot
from numpy.typing import NDArray
from scipy.stats import gmean

import pymc_miis as miis
from examples import hierarchies, models, study


@dataclass
class Speed:
    means: NDArray  # effective draws per second, for each parameter
    draws: NDArray  # the same for the plain draws
    compiling: float


@dataclass
class Case:
    ours: Callable[[], pm.Model]
    names: list[str]
    nutpie: list[Callable[[], pm.Model]]  # it gets the better of these
    others: dict[str, Callable[[int], Speed]] = field(default_factory=dict)
    runs: int = 24


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def _ess(idata: Any, names: list[str]) -> NDArray:
    found = az.ess(idata, var_names=names, method="mean")
    return np.concatenate([np.ravel(found[name]) for name in names])


def run_miis(model: pm.Model, names: list[str], draws: int, runs: int) -> Speed:
    def prepare() -> Any:
        step = miis.MIISGibbs(model=model)
        miis.summary(study.sample(step, model, 100, 1, tune=70), names)
        return step

    step, compiling = _timed(prepare)
    start, plain = time.process_time(), {"tune": draws} if draws < 1000 else {}
    replicates = study.replicate_runs(step, model, draws, runs, seed=1, batch=4, **plain)
    tables = [miis.summary(run, names) for run in replicates]
    seconds = (time.process_time() - start) / runs
    mean, sd, ess = (np.array([x[key] for x in tables]) for key in ("mean", "sd", "ess_plain"))
    means = (sd**2).mean(axis=0) / mean.var(axis=0, ddof=1) / seconds
    return Speed(means, 1 / (1 / ess).mean(axis=0) / seconds, compiling)


def run_nutpie(model: pm.Model, names: list[str], draws: int, chains: int) -> Speed:
    import nutpie

    compiled, compiling = _timed(lambda: nutpie.compile_pymc_model(model))
    options = {"draws": draws, "chains": chains, "cores": 1, "progress_bar": False, "seed": 1}
    idata, seconds = _timed(lambda: nutpie.sample(compiled, **options))
    return Speed(*[_ess(idata, names) / seconds] * 2, compiling)


def run_pymc(
    model: pm.Model, names: list[str], make: Callable[[], Any], draws: int, chains: int
) -> Speed:
    # Not study.sample, whose shortcut for short runs would leave PyMC's own steps uncompiled.
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        compiling = _timed(lambda: pm.sample(2, tune=2, chains=1, step=make(), **options))[1]
        idata = pm.sample(draws, chains=chains, step=make(), random_seed=1, **options)
    return Speed(*[_ess(idata, names) / idata["posterior"].attrs["sampling_time"]] * 2, compiling)


def chi_with_emcee(log_density: Callable[[NDArray], float], steps: int) -> NDArray:
    """Return the ESS of each rate from 16 walkers, less a burn-in of a tenth of the steps."""
    centre = np.log(models.CHI_MAXIMUM - [0, models.CHI_MAXIMUM[0], 0, 0])
    sampler = emcee.EnsembleSampler(16, 4, log_density)
    sampler.random_state = np.random.RandomState(1).get_state()
    sampler.run_mcmc(np.random.default_rng(1).normal(centre, 0.1, (16, 4)), steps)
    rates = np.exp(sampler.get_chain(discard=steps // 10))
    rates[..., 1] += rates[..., 0]
    return rates[..., 0].size / emcee.autocorr.integrated_time(rates, quiet=True)


def run_emcee(draws: int) -> Speed:
    model = models.chi_sites()
    function, compiling = _timed(lambda: model.compile_logp().f)
    compiling += _timed(lambda: function(np.full(4, -3.0)))[1]
    ess, seconds = _timed(lambda: chi_with_emcee(function, 4 * draws))
    return Speed(ess / seconds, ess / seconds, compiling)


def _both(build: Callable[..., pm.Model]) -> list[Callable[[], pm.Model]]:
    return [lambda: build(True), lambda: build(False)]


def _hierarchy(build: Callable[..., pm.Model], names: list[str], centred: bool = True) -> Case:
    return Case(lambda: build(centred), names, _both(build))


def _mixture(marginalised: bool = False) -> pm.Model:
    return models.mixture(models.mixture_data(2000), marginalised)


CASES = {
    "VerbAgg": Case(models.verbagg, ["beta", "sigma"], _both(models.verbagg)),
    "VerbAgg, non-centred": Case(lambda: models.verbagg(False), ["beta", "sigma"], [], runs=6),
    "Exam": _hierarchy(hierarchies.exam, ["beta", "sigma", "tau"]),
    "Grouse ticks": _hierarchy(hierarchies.grouse, ["beta", "tau"]),
    "Dyestuff, sd near zero": _hierarchy(hierarchies.dyestuff, ["beta", "sigma", "tau"]),
    "Mixture, 2,000 labels": Case(
        _mixture,
        ["mean"],
        [lambda: _mixture(True)],
        {"PyMC's default steps": lambda n: run_pymc(_mixture(), ["mean"], lambda: None, n, 1)},
        runs=16,
    ),
    "Chi sites": Case(
        models.chi_sites,
        ["rates"],
        [models.chi_sites],
        {
            "emcee": run_emcee,
            "DEMetropolisZ": lambda n: run_pymc(
                models.chi_sites(), ["rates"], pm.DEMetropolisZ, 10 * n, 4
            ),
        },
    ),
}


def plot(points: list[tuple[str, float, float, float]], path: Path) -> None:
    """Plot each comparison's ratios for the means, the worst mean, and the plain draws."""
    figure, axes = pyplot.subplots(figsize=(7.5, 1.2 + 0.35 * len(points)), layout="constrained")
    _, means, worst, draws = zip(*points, strict=True)
    rows = np.arange(len(points))
    axes.hlines(rows, worst, means, color="C2")
    axes.plot(means, rows, "o", color="C2", label="means")
    axes.plot(worst, rows, "|", color="C2", markersize=9, label="worst mean")
    axes.plot(draws, rows, "o", color="C0", label="plain draws")
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set_yticks(range(len(points)), [label for label, *_ in points])
    axes.set(xscale="log", xlabel="our effective draws per CPU second, over the peer's")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {list(CASES)}")
    parser.add_argument("--plot", type=Path, default=Path("docs/images/benchmark.png"))
    options = parser.parse_args(arguments)
    study.quieten()
    draws, rows, points, nutpie = 60 if options.quick else 1000, [], [], {}
    for title in options.cases:
        study.progress(title)
        case, family = CASES[title], title.partition(",")[0]
        ours = run_miis(case.ours(), case.names, draws, 3 if options.quick else case.runs)
        if family not in nutpie:
            builds, chains = case.nutpie or CASES[family].nutpie, 2 if family == "VerbAgg" else 4
            speeds = [run_nutpie(build(), case.names, draws, chains) for build in builds]
            nutpie[family] = max(speeds, key=lambda speed: gmean(speed.means))
        peers = {"nutpie": nutpie[family]} | {name: run(draws) for name, run in case.others.items()}
        for name, peer in peers.items():
            means, plain = ours.means / peer.means, ours.draws / peer.means
            figures = [gmean(ours.means), gmean(peer.means), gmean(means), means.min()]
            figures += [gmean(ours.draws), gmean(plain), ours.compiling, peer.compiling]
            rows.append([title, name, *map(study.number, figures)])
            points.append((f"{title} / {name}", gmean(means), means.min(), gmean(plain)))
            study.progress(" | ".join(rows[-1]))
    header = ["Model", "Peer", "Ours", "Peer's", "Ratio", "Worst ratio", "Our plain draws"]
    header += ["Their ratio", "Our set-up (s)", "Peer's (s)"]
    study.print_table("Effective draws per CPU second, in geometric mean", header, rows)
    plot(points, options.plot)


if __name__ == "__main__":
    main()
