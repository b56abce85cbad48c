"""A failure of ours costs speed and one message. Refusals and the user's own errors get through."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_miis as miis
from pymc_miis import _compat
from pymc_miis.audit.walls import Line
from pymc_miis.density import gradient
from pymc_miis.density.fused import machine
from pymc_miis.graph import bounds, rounding, rules
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.samplers.black_box.fitting import Fitter
from pymc_miis.samplers.discrete import marginalisation as sums
from pymc_miis.samplers.discrete import spike_and_slab
from pymc_miis.samplers.importance.mode_search import ModeSearch
from pymc_miis.samplers.latent_gaussian import strategy as fields
from pymc_miis.samplers.latent_gaussian.approximation import Approximation
from pymc_miis.steps.fallback import SWITCH
from pymc_miis.structure import support
from pymc_miis.sweep.run import Run
from pymc_miis.sweep.traps import TrapSearch
from tests.helpers import assert_means, interpreted, quadrature, sample

Y = np.array([-1.0, 0.3, 2.5, 1.1, 0.2, 3.0])
GRID = np.linspace(-6, 6, 2001)


@pytest.fixture(autouse=True)
def _fallback_on(monkeypatch):
    monkeypatch.delenv(SWITCH)


def hierarchy():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", pm.Normal("effect", mu, shape=6), observed=Y)
        pm.Deterministic("twice", 2 * mu)
    mean = Y.sum() / 8
    return model, {"mu": mean, "twice": 2 * mean, "effect": (mean + Y) / 2}


def mixture():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu + 2 * pm.Categorical("z", [0.5, 0.5], shape=3), observed=Y[:3])
    low, high = (stats.norm.pdf(Y[:3] - GRID[:, None] - x) for x in (0, 2))
    weights = quadrature(lambda x: np.log(low + high).sum(axis=1) - x**2 / 2, GRID)
    return model, {"mu": weights @ GRID, "z": weights @ (high / (low + high))}


def selection():
    with pm.Model() as model:
        used = pm.Bernoulli("used", 0.5, shape=6)
        pm.Normal("y", used * pm.Normal("slope", shape=6), observed=Y)
    on, off = stats.norm.pdf(Y, 0, np.sqrt(2)), stats.norm.pdf(Y)
    return model, {"used": on / (on + off), "slope": on / (on + off) * Y / 2}


def skewed():
    with pm.Model() as model:
        pm.Gamma("x", 3, 1)
    return model, {"x": 3}


def fail(*args, **kwargs):
    raise ValueError("an accident")


def messages(caught, caplog):
    said = [str(x.message) for x in caught] + [x.getMessage() for x in caplog.records]
    return [text for text in said if "A part of pymc_miis failed" in text]


def run(build, caplog, **options):
    model, exact = build()
    with model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = miis.MIISGibbs(compile_kwargs=interpreted())
        with caplog.at_level(logging.WARNING, "pymc"):
            idata = sample(step, 400, tune=70, **options)
    (message,) = messages(caught, caplog)
    assert_means(idata, exact, least_ess=40)
    return idata, message


STAGES = {
    "lowering": (rules, "translate", mixture, Shortcut.ANALYSIS),
    "rewrites": (_compat, "simplify", mixture, Shortcut.ANALYSIS),
    "bounds": (bounds, "ideal", mixture, Shortcut.ANALYSIS),
    "rounding": (rounding, "pessimistic", mixture, Shortcut.ANALYSIS),
    "point masses": (support, "has_atom", mixture, Shortcut.ATOMS),
    "quicker rounding": (rounding, "quickened", hierarchy, Shortcut.FUSED),
    "machine code": (machine, "compile_loops", mixture, Shortcut.FUSED),
    "sums": (sums, "summed_out", mixture, Shortcut.LABELS),
    "selection": (spike_and_slab, "FieldPlan", selection, Shortcut.LABELS),
    "finding fields": (fields, "find_fields", hierarchy, Shortcut.FIELDS),
    "building fields": (Approximation, "__init__", hierarchy, Shortcut.FIELDS),
    "gradient": (gradient.Gradient, "__init__", hierarchy, Shortcut.GRADIENT),
    "modes": (ModeSearch, "run", skewed, Shortcut.SEARCHES),
    "traps": (TrapSearch, "worst", mixture, Shortcut.SEARCHES),
    "walls": (Line, "faults", hierarchy, Shortcut.SEARCHES),
}


@pytest.mark.parametrize("stage", STAGES)
def test_a_failure_at_any_stage_gives_right_answers_and_one_message(stage, monkeypatch, caplog):
    home, name, build, lost = STAGES[stage]
    monkeypatch.setattr(home, name, fail)
    _, message = run(build, caplog)
    assert "an accident" in message and lost.value in message
    assert (Shortcut.FUSED.value in message) == (
        lost in (Shortcut.FUSED, Shortcut.ANALYSIS, Shortcut.ATOMS)
    )


def test_chains_in_other_processes_say_it_once_between_them(monkeypatch, caplog):
    monkeypatch.setattr(gradient.Gradient, "__init__", fail)
    _, message = run(hierarchy, caplog, cores=2, mp_ctx="fork")
    assert "records no particles" not in message


@pytest.mark.parametrize("build", [hierarchy, mixture])
def test_a_failure_among_the_kept_draws_of_a_later_chain(build, monkeypatch, caplog):
    original, sweeps = Run.sweep, iter(range(10_000))

    def sweep(self, *arguments):
        return fail() if next(sweeps) == 600 else original(self, *arguments)

    monkeypatch.setattr(Run, "sweep", sweep)
    idata, message = run(build, caplog)
    assert "records no particles" in message
    exact = build()[1]["mu"]
    assert abs(miis.quantiles(idata, 0.5, var_names="mu")["mu"].item() - exact) < 0.3
    assert miis.diagnose(idata)["move_rate"].min() > 0.1


def test_the_switch_lets_a_failure_through(monkeypatch):
    monkeypatch.setenv(SWITCH, "0")
    monkeypatch.setattr(sums, "summed_out", fail)
    with mixture()[0], pytest.raises(ValueError, match="an accident"):
        miis.MIISGibbs()


def test_the_first_error_is_raised_if_no_path_works():
    def logp(value, x):
        raise KeyError("the user's slip")

    with pm.Model(), pytest.raises(KeyError, match="slip"):
        pm.CustomDist("y", pm.Normal("x"), logp=logp, observed=1.0)
        miis.MIISGibbs()


def once(error, after=0, times=1):
    """Return a function that raises only once, so that trying again would swallow the error."""
    calls = iter(range(1_000_000))

    def trip():
        if after <= next(calls) < after + times:
            raise error

    return trip


@pytest.mark.parametrize("kind", [MemoryError, KeyboardInterrupt, UserWarning])
def test_these_are_never_swallowed(kind, monkeypatch):
    trip, original = once(kind()), sums.summed_out
    monkeypatch.setattr(sums, "summed_out", lambda *x: trip() or original(*x))
    with mixture()[0], pytest.raises(kind):
        miis.MIISGibbs()


@pytest.mark.parametrize("kind", [AssertionError, ValueError])
@pytest.mark.parametrize("after", [0, 2000])  # between these, warm-up's search would pass it over
def test_an_error_of_a_black_box_is_not_swallowed(kind, after):
    trip = once(kind("mine"), after, times=2)  # a batch that fails is repeated one by one
    box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: trip() or np.array(-(x**2)))
    with pm.Model(), pytest.raises(kind, match="mine"):
        pm.Potential("box", box(pm.Normal("x")))
        sample(miis.MIISGibbs(), 200)


def test_a_failure_of_a_transport_map_gives_up_only_that(monkeypatch, caplog):
    def build():
        box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(-((x - 1) ** 2) / 2))
        with pm.Model() as model:
            pm.Potential("box", box(pm.Normal("x")))
        return model, {"x": 0.5}

    monkeypatch.setattr(Fitter, "improved", fail)
    assert "without the transport maps, and gives" in run(build, caplog)[1]


def test_an_error_of_a_proposal_or_an_executor_is_not_swallowed():
    in_proposal, in_pool = once(IndexError("mine"), 3), once(RuntimeError("mine"), 3)

    class Mine(miis.Proposal):
        def draw(self, retained, slot, auxiliary, conditional):
            in_proposal()
            return conditional.rng.normal(size=(1, 1, conditional.n_particles))

        def log_density(self, points, auxiliary, conditional):
            return -(points[:, 0] ** 2) / 2

    class Pool(ThreadPoolExecutor):
        def submit(self, *arguments):
            return in_pool() or super().submit(*arguments)

    with pm.Model(), Pool(1) as pool:
        box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(-(x**2)))
        pm.Potential("box", box(pm.Normal("x")))
        with pytest.raises(IndexError, match="mine"):
            sample(miis.MIIS(proposal=Mine()), 50)
        with pytest.raises(RuntimeError, match="mine"):
            sample(miis.MIIS(executor=pool), 50)


def test_refusals_are_not_swallowed():
    # The last path would take this model, as it does not look for point masses.
    with pm.Model(), pytest.raises(ValueError, match="point mass"):
        pm.Censored("x", pm.Normal.dist(), 0, 1)
        miis.MIISGibbs()
    with pm.Model(), warnings.catch_warnings(), pytest.raises(ValueError, match="can change"):
        warnings.simplefilter("error", UserWarning)
        total = pm.Bernoulli("z", 0.5, shape=40, initval=np.arange(40) % 2).sum()
        pm.Potential("locked", pt.switch(pt.eq(total, 20), 0, -np.inf))
        sample(miis.MIISGibbs())
