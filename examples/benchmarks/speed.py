"""Effective draws per CPU second, of posterior means and of the draws, beside nutpie and others.

Both sides use their defaults. CPU time counts warm-up, sampling and estimation. Compiling is timed
apart, in a first short run. Our variance is that between separate one-chain runs; a peer's is
ArviZ's ESS of the mean. nutpie also gets the gradient as a control variate, which is the fair rival
for means. A peer that has not mixed counts in no average. Run it on an otherwise idle machine.
"""

import functools
import inspect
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
from scipy.stats import gmean, hmean

import pymc_miis as miis
from examples.benchmarks import everyday, hierarchies, study
from tests.models import discrete, gallery, real

_MOST_RATIO = 1e4  # a parameter that is estimated exactly must not decide a geometric mean
_DRAWS_PER_GRADIENT, _SOME_GRADIENTS = 6, 32
_LOW_RANK_SECONDS = 90
_MIXED_R_HAT, _AGREEING_Z = 1.05, 5.0


@dataclass
class Speed:
    means: NDArray  # effective draws per second, for each parameter
    draws: NDArray  # the same for the plain draws
    compiling: float
    mean: NDArray | None = None  # each parameter's estimate, and its standard error
    error: NDArray | None = None
    r_hat: float = np.nan  # a peer's worst
    controlled: NDArray | None = None  # the same for nutpie's means, with the gradient as a control
    low_rank: NDArray | None = None  # and for its draws under its other metric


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


def _draws(idata: Any, names: list[str]) -> Any:
    posterior = idata["posterior"]
    return getattr(posterior, "dataset", posterior)[names].astype(float)


def _ess(idata: Any, names: list[str]) -> NDArray:
    found = az.ess(_draws(idata, names), method="mean")
    return np.concatenate([np.ravel(found[name]) for name in names])


def _means(idata: Any, names: list[str]) -> tuple[NDArray, NDArray, float]:
    """Return the means, their errors, and the worst R-hat, which is NaN for a single chain."""
    draws = _draws(idata, names)
    count = draws.chain.size * draws.draw.size
    flat = np.hstack([draws[name].values.reshape(count, -1) for name in names])
    r_hat = np.fmax.reduce(np.concatenate([np.ravel(x) for x in az.rhat(draws).data_vars.values()]))
    return flat.mean(axis=0), flat.std(axis=0) / np.sqrt(_ess(idata, names)), r_hat


def run_miis(model: pm.Model, names: list[str], draws: int, runs: int) -> Speed:
    def prepare() -> Any:
        step = miis.MIISGibbs(model=model)
        miis.estimate(study.sample(step, model, draws, 2, tune=130), var_names=names)
        return step

    step, compiling = _timed(prepare)
    start, plain = time.process_time(), {"tune": draws} if draws < 1000 else {}
    means, plain_ess, variances, untimed = [], [], [], 0.0
    for run in study.replicate_runs(step, model, draws, runs, seed=1, batch=4, **plain):
        found = miis.estimate(run, var_names=names).sel(stat="mean")
        table, seconds = _timed(lambda run=run: miis.summary(run, names, method="mc"))
        means.append(np.concatenate([np.ravel(found[name]) for name in names]))
        plain_ess.append(table["ess_plain"])
        variances.append(table["sd"] ** 2)
        untimed += seconds  # like the peer's ESS, this only serves the comparison
    seconds = (time.process_time() - start - untimed) / runs
    ess = np.mean(variances, axis=0) / np.var(means, axis=0, ddof=1)
    return Speed(
        ess / seconds,
        hmean(plain_ess, axis=0) / seconds,
        compiling,
        np.mean(means, axis=0),
        np.std(means, axis=0, ddof=1) / runs**0.5,
    )


def _ess_with_gradients(idata: Any, names: list[str]) -> NDArray:
    """Correct each chain by least squares on the others' gradients, wherever that helps."""
    slopes, posterior = idata["sample_stats"]["gradient"].values, _draws(idata, names)
    draws = np.dstack([posterior[name].values.reshape(*slopes.shape[:2], -1) for name in names])
    corrected = draws.copy()
    for chain in range(len(draws)):
        x, y = (np.delete(z, chain, axis=0).reshape(-1, z.shape[2]) for z in (slopes, draws))
        x, y = x - x.mean(axis=0), y - y.mean(axis=0)
        if len(x) >= _DRAWS_PER_GRADIENT * x.shape[1]:
            corrected[chain] -= slopes[chain] @ np.linalg.lstsq(x, y)[0]
            continue
        # Too many to fit: each parameter takes the gradients that go with it most.
        for column, links in enumerate(np.abs(y.T @ x) / np.linalg.norm(x, axis=0)):
            chosen = np.argsort(links)[-_SOME_GRADIENTS:]
            fit = np.linalg.lstsq(x[:, chosen], y[:, column])[0]
            corrected[chain, :, column] -= slopes[chain][:, chosen] @ fit
    ess = [az.ess(series, method="mean") for series in np.moveaxis(corrected, 2, 0)]
    return ess * draws.var(axis=(0, 1)) / corrected.var(axis=(0, 1))


def _ess_with_low_rank(compiled: Any, names: list[str], options: dict[str, Any]) -> NDArray:
    """A run that takes too long is stopped, and credited with a full run of perfect draws."""
    import nutpie

    run = nutpie.sample(compiled, adaptation="low_rank", blocking=False, **options)
    try:
        return _ess(run.wait(timeout=_LOW_RANK_SECONDS), names)
    except TimeoutError:
        run.cancel()
        return np.array(options["draws"] * options["chains"])


def run_nutpie(model: pm.Model, names: list[str], draws: int, chains: int) -> Speed:
    import nutpie

    compiled, compiling = _timed(lambda: nutpie.compile_pymc_model(model, var_names=names))
    options = {"draws": draws, "chains": chains, "cores": 1, "progress_bar": False, "seed": 1}
    idata, seconds = _timed(lambda: nutpie.sample(compiled, store_gradient=True, **options))
    plain = _ess(idata, names) / seconds
    controlled, fitting = _timed(lambda: _ess_with_gradients(idata, names))
    rival = np.maximum(plain, controlled / (seconds + fitting))
    ess, seconds = _timed(lambda: _ess_with_low_rank(compiled, names, options))
    low_rank = np.broadcast_to(ess / seconds, plain.shape)
    return Speed(plain, plain, compiling, *_means(idata, names), rival, low_rank)


def run_pymc(
    model: pm.Model,
    names: list[str],
    make: Callable[[], Any],
    draws: int,
    chains: int,
    tune: int = 1000,
) -> Speed:
    # Not study.sample, whose shortcut for short runs would leave PyMC's own steps uncompiled.
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        compiling = _timed(lambda: pm.sample(2, tune=2, chains=1, step=make(), **options))[1]
        idata = pm.sample(draws, tune=tune, chains=chains, step=make(), random_seed=1, **options)
    return Speed(
        *[_ess(idata, names) / idata["posterior"].attrs["sampling_time"]] * 2,
        compiling,
        *_means(idata, names),
    )


def chi_with_emcee(log_density: Callable[[NDArray], float], steps: int) -> NDArray:
    """Return the ESS of each rate from 16 walkers, less a burn-in of a tenth of the steps."""
    centre = np.log(real.CHI_MAXIMUM - [0, real.CHI_MAXIMUM[0], 0, 0])
    sampler = emcee.EnsembleSampler(16, 4, log_density)
    sampler.random_state = np.random.RandomState(1).get_state()
    sampler.run_mcmc(np.random.default_rng(1).normal(centre, 0.1, (16, 4)), steps)
    rates = np.exp(sampler.get_chain(discard=steps // 10))
    rates[..., 1] += rates[..., 0]
    return rates[..., 0].size / emcee.autocorr.integrated_time(rates, quiet=True)


def run_emcee(draws: int) -> Speed:
    model = real.chi_sites()
    function, compiling = _timed(lambda: model.compile_logp().f)
    compiling += _timed(lambda: function(np.full(4, -3.0)))[1]
    ess, seconds = _timed(lambda: chi_with_emcee(function, 4 * draws))
    return Speed(ess / seconds, ess / seconds, compiling)


def _both(build: Callable[..., pm.Model]) -> list[Callable[[], pm.Model]]:
    return [lambda: build(True), lambda: build(False)]


def _hierarchy(build: Callable[..., pm.Model], names: list[str], centred: bool = True) -> Case:
    return Case(lambda: build(centred), names, _both(build))


def _mixture(marginalised: bool = False, ordered: bool = False) -> pm.Model:
    return real.mixture(real.mixture_data(2000), marginalised, ordered)


def _from_gallery(build: Callable[..., gallery.Entry]) -> Case:
    """Discrete unknowns go to nutpie summed out or, failing that, to PyMC's own steps."""
    model, names = build()
    if "summed" in inspect.signature(build).parameters:
        return Case(lambda: model, names, [lambda: build(summed=True)[0]], runs=12)
    if not model.discrete_value_vars:
        return Case(lambda: model, names, [lambda: model], runs=12)
    peers = {"PyMC's default steps": lambda n: run_pymc(model, names, lambda: None, 5 * n, 2)}
    return Case(lambda: model, names, [], peers, runs=12)


_OWN_CASES = {
    "VerbAgg": Case(real.verbagg, ["beta", "sigma"], _both(real.verbagg)),
    "VerbAgg, non-centred": Case(
        lambda: real.verbagg(False), ["beta", "sigma"], _both(real.verbagg), runs=8
    ),
    "Exam": _hierarchy(hierarchies.exam, ["beta", "sigma", "tau"]),
    "Grouse ticks": _hierarchy(hierarchies.grouse, ["beta", "tau"]),
    "Dyestuff, sd near zero": _hierarchy(hierarchies.dyestuff, ["beta", "sigma", "tau"]),
    "Mixture, 2,000 labels": Case(
        _mixture,
        ["mean"],
        [lambda: _mixture(True)],
        {
            "PyMC's default steps": lambda n: run_pymc(
                _mixture(), ["mean"], lambda: None, n // 5, 1, n // 5
            )
        },
        runs=16,
    ),
    "Ordered mixture": Case(
        lambda: _mixture(False, True), ["mean"], [lambda: _mixture(True, True)], runs=16
    ),
    "Chi sites": Case(
        real.chi_sites,
        ["rates"],
        [real.chi_sites],
        {
            "emcee": run_emcee,
            "DEMetropolisZ": lambda n: run_pymc(
                real.chi_sites(), ["rates"], pm.DEMetropolisZ, 10 * n, 4
            ),
        },
    ),
}

_EVERYDAY = gallery.MODELS | everyday.MODELS | discrete.MODELS
CASES: dict[str, Callable[[], Case]] = {name: lambda x=x: x for name, x in _OWN_CASES.items()}
CASES |= {name: functools.partial(_from_gallery, x) for name, x in _EVERYDAY.items()}


def compare(ours: Speed, peer: Speed) -> list[float]:
    """Return a row's figures. A parameter whose draws never changed on one side is left out."""
    known = np.isfinite(ours.means / peer.means + ours.draws)

    def ratios(theirs: NDArray) -> NDArray:
        return np.minimum(ours.means / theirs, _MOST_RATIO)[known]

    rival = np.nan if peer.controlled is None else gmean(ratios(peer.controlled))
    z = np.nan
    if peer.mean is not None:
        z = (np.abs(ours.mean - peer.mean) / np.hypot(ours.error, peer.error))[known].max()
    means, draws = ratios(peer.means), ours.draws[known].min() / peer.draws[known].min()
    better = np.nan
    if peer.low_rank is not None:
        better = min(draws, ours.draws[known].min() / peer.low_rank[known].min())
    theirs, compiling = gmean(peer.means[known]), (ours.compiling, peer.compiling)
    return [gmean(means), means.min(), rival, draws, better, z, theirs, peer.r_hat, *compiling]


def averages(found: dict[str, list[float]]) -> list[list[str]]:
    """Average the ratios to nutpie over each set of models, where it has mixed and agrees."""
    rows = []
    for title, models in {"Gallery": gallery.MODELS, "Other fields": everyday.MODELS}.items():
        every = [found[x] for x in models if x in found]
        kept = [x[:5] for x in every if x[7] < _MIXED_R_HAT and x[5] < _AGREEING_Z]
        if kept:
            rows.append([title, str(len(kept)), *map(study.number, gmean(kept))])
    return rows


def plot(points: list[tuple[str, float, float, float]], path: Path) -> None:
    """Plot each comparison's ratios for the means, the worst mean, and the slowest draws."""
    figure, axes = pyplot.subplots(figsize=(7.5, 1.2 + 0.22 * len(points)), layout="constrained")
    _, means, worst, draws = zip(*points, strict=True)
    rows = np.arange(len(points))
    axes.hlines(rows, worst, means, color="C2")
    axes.plot(means, rows, "o", color="C2", label="means")
    axes.plot(worst, rows, "|", color="C2", markersize=9, label="worst mean")
    axes.plot(draws, rows, "o", color="C0", label="plain draws")
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set_yticks(range(len(points)), [label for label, *_ in points])
    axes.set(xscale="log", xlabel="effective draws per CPU second, over the peer's")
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
    beside_nutpie = {}
    for title in options.cases:
        study.progress(title)
        case, family = CASES[title](), title.partition(",")[0]
        ours = run_miis(case.ours(), case.names, draws, 3 if options.quick else case.runs)
        if case.nutpie and family not in nutpie:
            speeds = [run_nutpie(build(), case.names, draws, 2) for build in case.nutpie]
            nutpie[family] = max(speeds, key=lambda speed: gmean(speed.means))
        peers = {"nutpie": nutpie[family]} if case.nutpie else {}
        for name, peer in (peers | {name: run(draws) for name, run in case.others.items()}).items():
            figures = compare(ours, peer)
            rows.append([title, name, *(study.number(x).replace("nan", "") for x in figures)])
            rows[-1][9] = f"{peer.r_hat:.2f}".replace("nan", "")
            if name == "nutpie":
                beside_nutpie[title] = figures
            label = title + f" / {name}" * (name != "nutpie")
            label += " (peer unmixed)" * bool(peer.r_hat >= _MIXED_R_HAT)
            points.append((label, figures[0], figures[1], figures[3]))
            study.progress(" | ".join(rows[-1]))
    header = ["Model", "Peer", "Means", "Worst mean", "Means, peer with gradient", "Draws"]
    header += ["Draws, better metric", "Largest z", "Peer's ESS per second", "Peer's R-hat"]
    header += ["Our first run (s)", "Peer's compiling (s)"]
    study.print_table("Our effective draws per CPU second, over the peer's", header, rows)
    study.print_table("Geometric means", ["Set", "Models", *header[2:7]], averages(beside_nutpie))
    plot(points, options.plot)


if __name__ == "__main__":
    main()
