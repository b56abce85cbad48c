"""One chain finds separated modes of a small block, and weighs them rightly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_miis as miis
from pymc_miis.samplers.importance.independence import IndependenceProposal
from tests.helpers import assert_means, chain_of, draws_of, sabotage, sample
from tests.models import real, structured


def n_modes(step):
    return max(move.proposer.n_modes for move in chain_of(step).running())


def check(size):
    target = structured.two_modes(size)
    idata = sample(miis.MIISGibbs(model=target.model), model=target.model)
    assert_means(idata, target.means, target.functions, least_ess=500, slack=1e-6)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_two_modes_get_their_masses(size):
    check(size)


def test_modes_without_their_volumes_are_caught(monkeypatch):
    def drop(fitted):
        if (modes := fitted.modes).count > 1:
            fitted.cloud.log_correction[0] -= modes._log_volumes[0, modes._chosen[0]]

    sabotage(monkeypatch, IndependenceProposal, drop)
    with pytest.raises(AssertionError, match="errors from"):
        check(2)


def test_a_black_box_is_searched_cheaply_and_may_fail_far_out():
    calls = []

    @wrap_py([pt.dscalar], [pt.dscalar])
    def height(x):
        calls.append(x)
        if abs(x) > 150:
            raise OverflowError
        return np.logaddexp(*(np.log([0.3, 0.7]) + stats.norm.logpdf(x, [0, 40])))

    with pm.Model():
        pm.Potential("box", height(pm.Uniform("x", -100.0, 100.0)))
        idata = sample(miis.MIISGibbs(), 500, chains=1)
    assert_means(idata, {"x": 28}, least_ess=100, slack=1e-6)
    assert len(calls) < 1.2 * 700 * 15


def test_a_mode_that_only_the_initial_value_is_near_counts():
    with pm.Model():
        x = pm.Normal("x", 0, 1e4, initval=0.0)
        near, far = (pm.logp(pm.Normal.dist(centre, 1), x) for centre in (0, 3000))
        bump = pt.logaddexp(near, pt.switch(abs(x - 3000) < 10, far, -np.inf))
        pm.Potential("modes", bump + x**2 / 2e8)
        idata = sample(miis.MIISGibbs(), initvals={"x": 3000.0})
    assert_means(idata, {"x": 1500}, least_ess=500, slack=1e-4)


def test_the_scales_of_a_field_may_have_two_modes():
    """The sign of a scale changes nothing but its prior."""
    with pm.Model():
        effect = pm.Normal("scale", 0.2, 2) * pm.Normal("z", shape=40)
        pm.Normal("y", effect, 0.1, observed=(y := np.random.default_rng(0).normal(0, 2, 40)))
        idata = sample(miis.MIISGibbs())
    grid = np.linspace(-5, 5, 2001)
    mass = stats.norm.pdf(y, 0, np.hypot(grid, 0.1)[:, None]).prod(1) * stats.norm.pdf(grid, 0.2, 2)
    assert_means(idata, {"scale": grid @ mass / mass.sum()}, least_ess=500, slack=1e-6)


@pytest.mark.parametrize("ordered", [False, True])
def test_label_switching_is_named_and_ordering_ends_it(ordered):
    values = real.mixture_data(300)
    options = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
    with pm.Model():
        mean = pm.Normal("mean", 0, 5, shape=3, **(options if ordered else {}))
        pm.Normal("y", mean[pm.Categorical("label", np.ones(3) / 3, shape=300)], observed=values)
        step = miis.MIISGibbs()
        idata = sample(step)
    if ordered:
        assert n_modes(step) == 1 and not any(miis.diagnose(idata)["advice"])
    else:
        assert n_modes(step) == 6 and np.ptp(draws_of(idata, "mean").mean(axis=(0, 1))) < 0.4
        with pytest.warns(UserWarning, match="swap their labels.*ordered"):
            miis.diagnose(idata)
