"""A continuous unknown with a point mass is refused, and no other."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_miis.structure.support import refuse_atoms
from tests.graphs import graph_of

pytestmark = pytest.mark.filterwarnings("ignore:Data in", "ignore:No safe default transform")
GAPS = np.array([1.0, np.nan, 2.0])


def custom(function, **options):
    return lambda: pm.CustomDist(
        "x", dist=lambda size: function(pm.Normal.dist(size=size)), **options
    )


def censored_with_gaps(upper):
    return lambda: pm.Censored("x", pm.Normal.dist(), None, np.array(upper), observed=GAPS)


ATOMS = {
    "imputed hurdle": lambda: pm.HurdleGamma("x", 0.5, alpha=2, beta=1, observed=GAPS),
    "latent hurdle": lambda: pm.HurdleLogNormal("x", pm.Beta("psi", 1, 1), 0, 1),
    "latent censored": lambda: pm.Censored("x", pm.Normal.dist(), -1, None),
    "censored at an unknown": lambda: pm.Censored("x", pm.HalfNormal.dist(), pm.Normal("at"), None),
    "imputed censored": censored_with_gaps([3.0, 3, 3]),
    "spike and slab": lambda: pm.Mixture(
        "x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]
    ),
    "censored component": lambda: pm.Mixture(
        "x", [0.5, 0.5], [pm.Censored.dist(pm.Normal.dist(), 0, 1), pm.Normal.dist()]
    ),
    "clip": custom(lambda x: pt.exp(pt.clip(x, -1, 1))),
    "maximum": custom(lambda x: 1 + pt.maximum(x, 0), logp=lambda x: -x),
    "rounding": custom(pt.round),
}
NO_ATOMS = {
    "plain": lambda: pm.Normal("x", pm.Poisson("k", 2), pt.maximum(pm.Normal("s"), 1)),
    "observed hurdle": lambda: pm.HurdleGamma(
        "x", pm.Beta("psi", 1, 1), alpha=2, beta=1, observed=[0, 1.0]
    ),
    "integer": lambda: pm.ZeroInflatedPoisson("x", 0.5, 2, observed=GAPS),
    "bound out of reach": lambda: pm.Censored(
        "x", pm.Exponential.dist(pm.HalfNormal("rate")), 0, None
    ),
    "missing rows not censored": censored_with_gaps([3, np.inf, 3]),
    "truncated": lambda: pm.Truncated("x", pm.Logistic.dist(), 0, 1),
    "mixture": lambda: pm.NormalMixture("x", [0.5, 0.5], [0, 1], observed=GAPS),
    "transformed": custom(lambda x: 2 * pt.exp(x) + 1),
    "largest of several": lambda: pm.CustomDist(
        "x", dist=lambda size: pm.Normal.dist(shape=3).max()
    ),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=3),
    "factor": lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Exponential.dist()),
}


def check(build):
    with pm.Model() as model:
        build()
    graph = graph_of(model)
    refuse_atoms(graph, list(graph.unknowns))


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_is_refused(name):
    remedy = "Drop the rows" if "imputed" in name else "Marginalise"
    with pytest.raises(ValueError, match=f"'x.*point mass.*{remedy}"):
        check(ATOMS[name])


@pytest.mark.parametrize("name", NO_ATOMS)
def test_other_variables_pass(name):
    check(NO_ATOMS[name])
