"""Several change points, against enumeration with the segments' parameters integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_miis as miis
from pymc_miis.samplers.change_points.mixture import Placements
from pymc_miis.samplers.change_points.search import GAPS, POINTS, UNORDERED
from tests.helpers import assert_means, chain_of, sabotage, sample

LENGTH = 60
TIMES = np.arange(LENGTH)
# Three changes, for a model with two: it can leave out any of them.
COUNTS = np.random.default_rng(24).poisson(np.repeat([20, 45, 20, 45], 15))


def two_of_three(form):
    with pm.Model() as model:
        if form == "scalars":
            first = pm.DiscreteUniform("first", 1, LENGTH - 2)
            second = pm.DiscreteUniform("second", first + 1, LENGTH - 1)
            pm.Potential("even", pt.log(LENGTH - 1 - first))
            points = pm.Deterministic("points", pt.stack([first, second]))
        elif form == "gaps":
            gaps = pm.DiscreteUniform("gaps", 1, LENGTH - 1, shape=2, initval=[20, 20])
            points = pm.Deterministic("points", gaps.cumsum())
            pm.Potential("inside", pt.switch(points[1] < LENGTH, 0, -np.inf))
        elif form == "unordered":
            first, second = pm.DiscreteUniform("unordered", 1, LENGTH - 1, shape=2)
            ends = [pt.minimum(first, second), pt.maximum(first, second)]
            points = pm.Deterministic("points", pt.stack(ends))
        else:
            points = pm.DiscreteUniform("points", 1, LENGTH - 1, shape=2, initval=[20, 40])
            pm.Potential("order", pt.switch(points[0] < points[1], 0, -np.inf))
        rate = pm.Gamma("rate", 3, 0.1, shape=3)
        pm.Poisson("y", rate[(TIMES[:, None] >= points).sum(axis=1)], observed=COUNTS)
    return model


def exact_means(form):
    totals, (first, second) = (
        np.append(0, np.cumsum(COUNTS)),
        np.triu_indices(LENGTH - 1, form != "unordered"),
    )
    edges = np.array([0 * first, first + 1, second + 1, 0 * first + LENGTH])
    shapes, rates = 3 + np.diff(totals[edges], axis=0), 0.1 + np.diff(edges, axis=0)
    logs = (special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0)
    weights = special.softmax(logs + np.log(1 + (first < second)))
    return {"points": edges[1:3] @ weights, "rate": shapes / rates @ weights}


def check(form, **options):
    with two_of_three(form):
        step = miis.MIISGibbs(**options)
        assert_means(sample(step, tune=100), exact_means(form))
    return step


@pytest.mark.parametrize(
    ("form", "guess"),
    [("scalars", POINTS), ("vector", POINTS), ("gaps", GAPS), ("unordered", UNORDERED)],
)
def test_every_placement_with_mass_is_reached(form, guess):
    (update,) = [
        x.proposer for x in chain_of(check(form)).running() if type(x.proposer) is Placements
    ]
    assert update._form == guess


def test_one_point_at_a_time_does_not_reach_them():
    with pytest.raises(AssertionError):
        check("scalars", strategies={"change_points": False})


def test_dropping_the_mixtures_density_is_caught(monkeypatch):
    sabotage(monkeypatch, Placements, lambda x: x.cloud.log_correction.fill(0.0))
    with pytest.raises(AssertionError, match="errors from"):
        check("vector")


def test_a_rare_placement_weighs_in_the_estimates():
    """Three points, where 0.2% of the mass has two of them far from their usual places."""
    times = np.arange(120)
    y = np.random.default_rng(5).poisson(np.repeat([4, 9, 5, 12], [15, 15, 70, 20]))
    totals, (a, b, c) = np.append(0, np.cumsum(y)), np.ix_(*[times[1:]] * 3)
    logs = -np.log(np.maximum(118 - a, 1) * np.maximum(119 - b, 1))
    for start, end in ((0, a), (a, b), (b, c), (c, 120)):
        shape = np.abs(totals[end] - totals[start]) + 2
        logs = logs + special.gammaln(shape) - shape * np.log(np.abs(end - start) + 0.3)
    weights = special.softmax(np.where((a < b) & (b < c), logs, -np.inf))
    with pm.Model():
        t1 = pm.DiscreteUniform("t1", 1, 117)
        t2 = pm.DiscreteUniform("t2", t1 + 1, 118)
        t3 = pm.DiscreteUniform("t3", t2 + 1, 119)
        segment = sum((times >= x).astype("int64") for x in (t1, t2, t3))
        pm.Poisson("y", pm.Gamma("rate", 2, 0.3, shape=4)[segment], observed=y)
        idata = sample(miis.MIISGibbs(), 2000, tune=100)
    exact = {
        "t1": (weights * a).sum(),
        "t2": (weights * b).sum(),
        "late": (weights * (b >= 60)).sum(),
    }
    assert_means(
        idata, exact, {"late": lambda p: p["t2"] >= 60}, methods=["rb", "cv"], least_ess=2000
    )
