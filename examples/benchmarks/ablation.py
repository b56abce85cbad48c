"""What does each strategy, and each special case within one, gain?

Each is forbidden in turn, on every model on which it acts. A gain is the default's effective draws
per second of sampling over those without it: of the slowest draws, and of the means by their error
bars. One chain screens each model, by the step's own estimate of its work, as one timing is too
noisy. The best of many ratios is too high, so the models that gained most are then timed on fresh
seeds.
"""

import contextlib
import functools
import runpy
import signal
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py

import pymc_miis as miis
from examples.benchmarks import everyday, hierarchies, study
from examples.benchmarks.series import data as series_data
from examples.benchmarks.series import models as series
from pymc_miis.adaptation.costs import DRAW_COST
from pymc_miis.samplers.registry import STRATEGIES, parts
from tests.models import discrete, gallery, real, structured

Entry = tuple[pm.Model, list[str]]


def curved_black_box() -> Entry:
    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return np.array(-(x[0] ** 2) / 2 - 2 * ((x[1:] - x[0] ** 2) ** 2).sum())

    with pm.Model() as model:
        box = wrap_py([pt.dvector], [pt.dscalar])(log_likelihood)
        pm.Potential("box", box(pm.Normal("x", 0, 10, shape=4)))
    return model, ["x"]


def heavy_tails() -> Entry:
    with pm.Model() as model:
        pm.Deterministic("angle", pt.arctan(pm.Cauchy("x", 0, 1, shape=6)))
    return model, ["angle"]


def two_modes() -> Entry:
    return structured.two_modes(2).model, ["x"]


def dense_block() -> Entry:
    """Correlated, skewed values that are no field, as one sum reads them all."""
    with pm.Model() as model:
        x = pm.Gamma("x", np.linspace(2, 8, 60), 1)
        pm.Normal("y", pt.logsumexp(x / 20), 1e-3, observed=4.35)
    return model, ["x"]


def correlated_block() -> Entry:
    """Values that a sum over all of them reads, with three directions far wider than the rest."""
    loadings = np.random.default_rng(0).normal(size=(60, 3))
    root = np.linalg.cholesky(np.linalg.inv(0.01 * np.eye(60) + loadings @ loadings.T))
    with pm.Model() as model:
        x = pm.Flat("x", shape=60)
        pm.Potential("t", -45 * pt.log1p(((x @ root) ** 2).sum() / 30))
    return model, ["x"]


def population() -> Entry:
    return series.population(series_data.population()), ["keep", "arrive", "seen"]


def two_changes() -> Entry:
    """Counts with three changes of rate, of which the model can leave out any one."""
    counts = np.random.default_rng(24).poisson(np.repeat([20, 45, 20, 45], 15))
    with pm.Model() as model:
        points = pm.DiscreteUniform("points", 1, 59, shape=2, initval=[20, 40])
        pm.Potential("order", pt.switch(points[0] < points[1], 0, -np.inf))
        segment = (np.arange(60)[:, None] >= points).sum(axis=1)
        pm.Poisson("y", pm.Gamma("rate", 3, 0.1, shape=3)[segment], observed=counts)
    return model, ["points", "rate"]


def stick_breaking() -> Entry:
    values = np.random.default_rng(0).normal(np.repeat([-3, 0, 4], [25, 15, 10]), 0.5)
    with pm.Model() as model:
        weights = pm.StickBreakingWeights("w", pm.Gamma("alpha", 2, 2), 5)
        pm.NormalMixture("y", weights, pm.Normal("mu", 0, 3, shape=6), 0.5, observed=values)
    return model, ["alpha", "mu"]


MODELS: dict[str, Callable[[], Entry]] = {**gallery.MODELS, **everyday.MODELS, **discrete.MODELS}
MODELS["VerbAgg"] = lambda: (real.verbagg(), ["beta", "sigma"])
MODELS["Chi sites"] = lambda: (real.chi_sites(), ["rates"])
# The real models do not reach the parts that serve these.
MODELS["VerbAgg in blocks"] = MODELS["VerbAgg"]
MODELS["Exam in blocks"] = lambda: (hierarchies.exam(True), ["beta", "sigma", "tau"])
_MADE_UP = curved_black_box, heavy_tails, two_modes, dense_block, correlated_block
MODELS |= {x.__name__: x for x in (*_MADE_UP, population, two_changes, stick_breaking)}
_BLOCKS = {"VerbAgg in blocks": [["beta", "sigma"]], "Exam in blocks": [["beta", "sigma", "tau"]]}
_PATIENCE = 4  # times the default's seconds, after which a run is given up
_MOST_GAIN = 1e3
_TUNE = 300
_OPTIONS = {
    "tune": _TUNE,
    "chains": 1,
    "cores": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}


class Speed(NamedTuple):
    """Effective sizes, and the time that they took."""

    draws: float
    means: float
    seconds: float
    work: float = np.nan


class _TooSlow(BaseException):
    pass


@contextlib.contextmanager
def _within(seconds: float) -> Iterator[None]:
    def give_up(*_: Any) -> None:
        raise _TooSlow

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    except Exception as error:
        # numba wraps an exception that interrupts it.
        if seconds and not signal.getitimer(signal.ITIMER_VIRTUAL)[0]:
            raise _TooSlow from error
        raise
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


class Bench:
    """Runs a model's step without one thing, or with everything."""

    def __init__(self, name: str, draws: int) -> None:
        (self._model, self._names), self._draws = MODELS[name](), draws
        self._make = functools.partial(miis.MIISGibbs, model=self._model, blocks=_BLOCKS.get(name))
        self._steps = {None: self._make()}
        self._switches = self._steps[None]._sampler.options.switches
        self._planned = {*self._switches.asked, *(strategy.name for strategy in STRATEGIES)}
        self._start = self._model.initial_point()
        # PyMC compiles its own functions in a first run.
        pm.sample(2, step=self._steps[None], model=self._model, **_OPTIONS | {"tune": 2})

    def _step(self, without: str | None) -> Any:
        """Building takes long, so what does not change the plan is forbidden in the same step."""
        if without not in self._planned:
            self._switches.forbidden = [without]
            return self._steps[None]
        if without not in self._steps:
            self._steps[without] = self._make(strategies={without: False})
        return self._steps[without]

    def rehearse(self, without: str | None, limit: float = 0.0) -> bytes | None:
        """Warm up, which compiles what a run needs, and return a fingerprint of the first draw."""
        step, point = self._step(without), self._start
        step.set_rng(1)
        with contextlib.suppress(_TooSlow), _within(limit):
            for sweep in range(_TUNE + 1):
                step.tune = sweep < _TUNE
                point, (stats,) = step.step(point)
            controls = [x for name, x in stats.items() if name.endswith(("_control", "_slope"))]
            return b"".join(np.asarray(x).tobytes() for x in (*point.values(), *controls))
        return None

    def run(self, without: str | None, seed: int, limit: float = 0.0) -> Speed:
        """A run that takes over `limit` seconds is credited with a perfect draw a sweep."""
        options = {"step": self._step(without), "model": self._model, "random_seed": seed}
        try:
            with _within(limit):
                self._idata = pm.sample(self._draws, **options, **_OPTIONS)
        except _TooSlow:
            return Speed(self._draws, np.nan, limit)
        table = miis.summary(self._idata, self._names).query("sd > 0")
        means = np.exp(np.log(table["ess_mean"]).mean())
        seconds = self._idata["posterior"].attrs["sampling_time"]
        chain = options["step"]._run.chain
        work = DRAW_COST + sum(move.cost() for move in chain.running())
        for team in chain.running_teams():
            n_rounds = team.repeats if team.is_leading else team.chance.value
            work += (n_rounds - 1) * sum(move.cost() for move in team.moves)
        return Speed(table["ess_plain"].min(), means, seconds, work)

    def acted(self) -> set[str]:
        """Name the strategies that the last run began with or tried, and the parts that acted."""
        plan = self._steps[None]._sampler.plan
        blocks = [x for x in plan.blocks if not x.traits.replaceable]
        names = {name for block in blocks for name in (block.strategy, block.tied_by) if name}
        names.update(plan.beside)
        ways = miis.diagnose(self._idata, show="choice").query("outcome != 'not tried'")
        return names.union(self._switches.asked, *(x.split(" + ") for x in ways["strategies"]))


def _gains(default: list[Speed], other: list[Speed]) -> np.ndarray:
    ours, theirs = np.array(default), np.array(other)
    ratios = np.minimum(ours[:, :2] / theirs[:, :2], _MOST_GAIN)
    # A trial that only some seeds make has to compile, which the median leaves out.
    return np.exp(np.log(ratios).mean(axis=0)) * np.median(theirs[:, 2]) / np.median(ours[:, 2])


def _limit(default: Speed) -> float:
    return _PATIENCE * default.seconds + 5


def screen(name: str, switches: list[str], draws: int) -> dict[str, np.ndarray]:
    bench, found = Bench(name, draws), {}
    first_draw = bench.rehearse(None)
    speed, acted = bench.run(None, 1), bench.acted()
    for switch in (x for x in switches if x in acted):
        try:
            has_effect = bench.rehearse(switch, _limit(speed)) != first_draw
        except ValueError:  # nothing else can sample this model
            continue
        if has_effect:
            other = bench.run(switch, 1, _limit(speed))
            if np.isfinite(other.work):
                other = other._replace(seconds=speed.seconds * other.work / speed.work)
            found[switch] = _gains([speed], [other])
    study.progress(f"{name}: " + ", ".join(f"{x} {y.round(2)}" for x, y in found.items()))
    return found


def confirm(name: str, switch: str, draws: int, n_seeds: int) -> np.ndarray:
    bench, speeds, others = Bench(name, draws), [], []
    for seed in range(2, 2 + n_seeds):
        speeds.append(bench.run(None, seed))
        others.append(bench.run(switch, seed, _limit(speeds[-1])))
        if np.isnan(others[-1].means):
            break
    gains = _gains(speeds, others)
    study.progress(f"{switch} on {name}: {gains.round(2)}")
    return gains


def _row(switch: str, screened: dict[str, np.ndarray], confirmed: dict[str, np.ndarray]) -> list:
    typical = np.exp(np.nanmean(np.log(list(screened.values())), axis=0))
    best = max(confirmed, key=lambda name: np.nanmax(confirmed[name]))
    draws, means = map(study.number, confirmed[best])
    gains = [f"over {draws}", ""] if means == "nan" else [draws, means]
    return [f"`{switch}`", len(screened), *map(study.number, typical), f"`{best}`", *gains]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=5)
    parser.add_argument("--models", nargs="*", help=f"any of {list(MODELS)}")
    parser.add_argument("--switches", nargs="*", default=[x.name for x in STRATEGIES] + parts())
    parser.add_argument("--more", help="a Python file whose dict MODELS adds to those here")
    parser.add_argument("--best", type=int, default=2, help="how many models to run again")
    options = parser.parse_args(arguments)
    study.quieten()
    MODELS.update(runpy.run_path(options.more)["MODELS"] if options.more else {})
    names = options.models or list(MODELS)
    draws, n_seeds = (60, 1) if options.quick else (1000, options.replicates)
    found = study.run_jobs(
        screen, [(name, options.switches, draws) for name in names], options.jobs
    )
    screened: dict[str, dict[str, np.ndarray]] = {}
    for switch in options.switches:
        if gains := {name: x[switch] for name, x in zip(names, found, strict=True) if switch in x}:
            screened[switch] = gains
    pairs = [
        (name, switch)
        for switch, gains in screened.items()
        for name in sorted(gains, key=lambda x: -np.nanmax(gains[x]))[: options.best]
    ]
    again = study.run_jobs(confirm, [(*pair, draws, n_seeds) for pair in pairs], options.jobs)
    rows = [
        _row(
            switch, gains, {x: y for (x, own), y in zip(pairs, again, strict=True) if own == switch}
        )
        for switch, gains in screened.items()
    ]
    header = ["Forbidden", "Models", "Draws", "Means", "Best model", "Its draws", "Its means"]
    study.print_table("The default's gain: in geometric mean, and at most", header, rows)


if __name__ == "__main__":
    main()
