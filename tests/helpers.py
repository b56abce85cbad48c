"""Sampling, and comparison with exact answers in standard errors."""

import os
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

import pymc_miis as miis
from pymc_miis.audit import walls
from pymc_miis.estimators import gradients, guard
from pymc_miis.native.calls import from_python

# Set MIIS_TEST_SEED to check that no test depends on its seed.
SEED = int(os.environ.get("MIIS_TEST_SEED", "1"))
LARGEST_Z = 4.5
ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
METHODS = ("mc", "rb", "cv")
IS_PYMC_6 = int(pm.__version__.partition(".")[0]) >= 6


def sample(step, draws=1000, *, tune=200, chains=2, cores=1, model=None, **options):
    """Run pm.sample without compiling PyMC's own small functions, which takes seconds."""
    options = {"random_seed": SEED, "progressbar": False} | options
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return pm.sample(
            draws,
            tune=tune,
            chains=chains,
            cores=cores,
            step=step,
            model=model,
            compute_convergence_checks=False,
            **options,
        )


def interpreted():
    return {"mode": pytensor.compile.mode.Mode(linker="py", optimizer=None)}


def assert_means(idata, exact, f=None, methods=METHODS, least_ess=150, slack=1e-9):
    """Check means, by name, against exact values. `slack` is the error of those values."""
    names = [name for name in exact if name not in (f or {})] or None
    for method in methods:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            found = miis.estimate(idata, f, var_names=names, method=method)
        for name, value in exact.items():
            mean, error, ess = np.moveaxis(found[name].values, -1, 0)
            z = np.abs(mean - value) / np.hypot(error, slack)
            assert np.all(z < LARGEST_Z), f"{name} by {method}: {mean} is {z} errors from {value}"
            assert np.all(ess > least_ess), f"{name} by {method}: ESS {ess}"


def stat(idata, suffix):
    """Return the one MIIS stat whose name ends with `suffix`."""
    (name,) = [x for x in idata["sample_stats"].data_vars if x.endswith("_" + suffix)]
    return idata["sample_stats"][name].values


def draws_of(idata, name):
    return idata["posterior"][name].values


def group_sizes(step):
    """Map each block's variables to the sorted sizes of its groups."""
    return {tuple(x.names): sorted(x.sizes.tolist()) for x in step._sampler.plan.blocks}


def chain_of(step):
    """Return the chain that the step ran last."""
    return step._run.chain


def sabotage(monkeypatch, kind, spoil, before=False):
    """Break a compiled proposal or carry, by running `spoil(it)` after its own calls."""

    def calls(self, original=kind.calls):
        extra = [from_python(lambda: spoil(self))]
        return extra + original(self) if before else original(self) + extra

    monkeypatch.setattr(kind, "calls", calls)


def without_guards(monkeypatch, audit=False):
    """Trust every gradient, or with `audit` all but those in which the audit finds a fault."""
    monkeypatch.setattr(gradients, "_largest_z", lambda values: 0.0)
    monkeypatch.setattr(guard, "_WIDEST_GAP", np.inf)
    if not audit:
        monkeypatch.setattr(walls.Line, "faults", lambda *_: ())


def assert_invariant(step, name, law, transform=lambda x: x, sweeps=8, least_moved=0.2):
    """Start many independent copies from `law`, and check that sweeps keep them so."""
    (value,) = step.vars
    shape = step._sampler.graph.unknowns[name].shape
    start = law.rvs(size=shape, random_state=np.random.default_rng(SEED))
    point = {value.name: transform(start)}
    first = point[value.name]
    step.set_rng(SEED + 1)
    step.tune = False
    for _ in range(sweeps):
        point, _ = step.step(point)
    last = point[value.name]
    assert np.mean(last != first) > least_moved
    for level in (0.02, 0.25, 0.5, 0.75, 0.98):
        edge = law.ppf(level)
        total = stats.binom(last.size, law.cdf(edge))
        z = (np.sum(last <= transform(edge)) - total.mean()) / max(total.std(), 1e-9)
        assert abs(z) < LARGEST_Z, f"the share below the {level} quantile is off by {z} errors"


def correlated_pair(rho):
    with pm.Model() as model:
        x1 = pm.Normal("x1")
        pm.Normal("x2", rho * x1, np.sqrt(1 - rho**2))
    return model


def quadrature(log_density, grid):
    """Return normalised weights on a grid."""
    weights = np.exp(log_density(grid) - np.max(log_density(grid)))
    return weights / weights.sum()


def ifelse(condition, yes, no):
    lazy = getattr(pt, "ifelse", None) or pytensor.ifelse
    return getattr(lazy, "ifelse", lazy)(condition, yes, no)
