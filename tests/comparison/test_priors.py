"""Without data, the evidence is the prior's total mass, which must be one."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import stats

import pymc_miis as miis
from tests.comparison.results import result_of
from tests.comparison.test_evidence import assert_right
from tests.helpers import SEED, sample

RING = np.roll(np.eye(5, dtype=int), 1, axis=0) + np.roll(np.eye(5, dtype=int), -1, axis=0)
RISING = np.array([0.5, 1.0, 2.0])


def ordered(law, *parameters, transform=transforms.ordered, start=RISING):
    return law("x", *parameters, shape=3, transform=transform, initval=start)


PRIORS = {
    "bounded by a parent": lambda: pm.Uniform("x", 0, pm.Gamma("top", 3, 1), shape=2),
    "simplex": lambda: pm.Dirichlet("x", np.array([1.0, 2.0, 3.0])),
    "zero sum": lambda: pm.ZeroSumNormal("x", 2.0, shape=(3, 4), n_zerosum_axes=2),
    "angle": lambda: pm.VonMises("x", 3.0, 0.5),
    "covariance": lambda: pm.LKJCholeskyCov("x", n=3, eta=2.0, sd_dist=pm.Gamma.dist(3, 1)),
    "uniform correlations": lambda: pm.LKJCholeskyCov("x", n=4, eta=1, sd_dist=pm.Gamma.dist(3, 1)),
    "correlation": lambda: pm.LKJCorr("x", n=3, eta=2.0),
    "CAR": lambda: pm.CAR("x", np.zeros(5), RING, 0.7, 2.0),
    "ICAR": lambda: pm.ICAR("x", RING, sigma=2.0),
    "ordered": lambda: ordered(pm.Normal, pm.Normal("centre"), 1),
    "ordered and positive": lambda: ordered(pm.Gamma, 3, 1),
    "ordered and unlike": lambda: ordered(pm.Normal, [1, 0, 2], [1, 2, 0.5]),
    "descending": lambda: ordered(
        pm.Normal, [1, 0, 2], 1, transform=transforms.Ordered(True, False), start=RISING[::-1]
    ),
    "cut by a transform": lambda: pm.Normal("x", [0, 1], transform=transforms.log, initval=[1, 1]),
    "integers alone": lambda: pm.Poisson("x", [2, 40]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_has_a_mass_of_one(name):
    with pm.Model() as model:
        PRIORS[name]()
        # A prior's tails are long, and in a short run one stay there decides the error.
        idata = sample(miis.MIISGibbs(store="moments"), 3000)
    assert_right(idata, model, 0.0)


def test_potentials_and_data_without_unknowns_count():
    with pm.Model() as model:
        pm.Potential("tilt", pm.Normal("x") + 2)
        pm.Normal("fixed", observed=[1.0, 2.0])
    draws = np.random.default_rng(SEED).normal(1, size=(2, 500))
    assert_right(result_of(x=draws), model, 2.5 + stats.norm.logpdf([1, 2]).sum())


@pytest.mark.filterwarnings("ignore:Initial distribution not specified")
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Flat("x", shape=3), "is improper"),
        (lambda: pm.HalfFlat("x", shape=3), "is improper"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), shape=3), "is improper"),
        (lambda: pm.CustomDist("x", logp=lambda x: 0 * x, shape=3), "is improper"),
        (lambda: ordered(pm.Normal, pm.Gamma("a", 3, 1) * RISING), "is cut off.*other unknowns"),
        (lambda: ordered(pm.MvNormal, RISING, np.eye(3)), "is cut off.*cannot be computed"),
        (lambda: pm.ICAR("x", 1 - np.eye(3, dtype=int), pm.Gamma("a", 3, 1)), "lacks a factor"),
    ],
)
def test_a_prior_that_cannot_be_normalised_is_refused_by_name(build, message):
    rng = np.random.default_rng(SEED)
    idata = result_of(x=np.sort(rng.gamma(2, size=(2, 60, 3))), a=rng.gamma(3, size=(2, 60)))
    with pm.Model(), pytest.raises(ValueError, match=f"The prior of 'x' {message}"):
        build()
        miis.log_evidence(idata)
