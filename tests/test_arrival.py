"""Warm-up arrives from any start, and far particles neither end the run nor capture the chain."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_miis as miis
from examples import gallery, scales
from pymc_miis.moves.move import Move
from tests.helpers import assert_means, sample

FAR = [(1e-3, 1e-6), (1e6, 1.0), (0.0, 1e6)]


def check_arrival(kind, centre, scale):
    target = scales.KINDS[kind](centre, scale)
    step = target.make_step(model=target.model)
    idata = sample(step, 500, tune=step.default_tune_steps, chains=3, model=target.model)
    assert_means(idata, target.means, methods=["mc", "cv"], least_ess=50, slack=2e-4 * scale)


@pytest.mark.parametrize(("centre", "scale"), FAR)
@pytest.mark.parametrize("kind", scales.KINDS)
def test_each_kind_of_block_arrives(kind, centre, scale):
    check_arrival(kind, centre, scale)


@pytest.mark.filterwarnings("ignore:The draws of")
def test_a_warm_up_that_cannot_search_is_caught(monkeypatch):
    monkeypatch.setattr(Move, "arrive", lambda self: False)
    with pytest.raises(AssertionError, match=r"errors from|ESS"):
        check_arrival("covariance", 1e-3, 1e-6)


def test_correlated_slopes():
    """The reference is what nutpie gives, and the slack allows for its error and rounding."""
    model, _ = gallery.sleep_slopes()
    idata = sample(miis.MIISGibbs(model=model), 500, tune=300, chains=4, model=model)
    assert_means(idata, {"beta": [251.4, 10.42]}, methods=["mc", "cv"], slack=np.array([0.1, 0.03]))


@pytest.mark.parametrize("size", [1, 50])
def test_an_overflow_where_there_is_no_mass_is_ignored(size):
    with pm.Model():
        x = pm.Normal("x", 1, shape=size)
        pm.Potential("coupled", -1e-9 * x.sum() ** 2)
        pm.Potential("overflow", pt.switch(abs(x[0]) > 12, np.inf, 0))
        idata = sample(miis.MIIS(proposal=pm.Cauchy.dist(1, 1) if size == 1 else None), 500)
    assert_means(idata, {"x": 1}, slack=1e-6)


@pytest.mark.parametrize("size", [1, 50])
def test_a_density_that_grows_without_bound_is_refused(size):
    with pm.Model():
        x = pm.Normal("x", shape=size)
        pm.Potential("pole", -pt.log(pt.maximum(1 - x.sum() / size**0.5, 0)))
        with pytest.raises(ValueError, match="'pole' is inf at a particle"):
            sample(miis.MIIS())
