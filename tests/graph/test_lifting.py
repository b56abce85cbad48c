"""Every function that a node can hold has an expression in PyTensor, which sums over labels use."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import dist_math
from pytensor.scalar import math
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor.elemwise import Elemwise
from scipy import special, stats

import pymc_miis as miis
from pymc_miis import _compat
from pymc_miis.graph import algebra, nodes, numeric
from pymc_miis.graph.lifting import Lifting
from pymc_miis.graph.lowering import Lowering
from pymc_miis.native import functions
from tests.helpers import assert_means, quadrature, sample

SCALARS = [x for home in (math, dist_math) for x in vars(home).values() if isinstance(x, ScalarOp)]
SPECIAL = {name: x for x in SCALARS if (name := _compat.scipy_name(x))}
ARITIES = {
    **{name: x.nin for name, x in SPECIAL.items()},
    **{name: len(inspect.signature(x).parameters) for name, x in functions._FUNCTIONS.items()},
    **dict.fromkeys([*functions._INTRINSICS, *functions._C_LIBRARY], 1),
    "pow": 2,
    "arctan2": 2,
}
del ARITIES["normal_distance"]  # which no model's graph holds


def test_every_function_of_the_fused_loops_is_lifted_to_itself():
    table = np.array([[0.3, 0.5, 2.5, -0.5], [0.6, 0.2, 1.5, 0.0], [0.4, 0.9, 0.1, 0.7], [0.2] * 4])
    inputs = [pt.dvector(shape=(4,)) for _ in table]
    unknowns = [nodes.Unknown((4,), name=str(n), start=4 * n) for n in range(len(table))]
    lowering = Lowering(dict(zip(inputs, unknowns, strict=True)), {})
    lifting = Lifting(lowering.origins, lowering.ops)
    supported = {name: n for name, n in ARITIES.items() if functions.is_supported(name, n)}
    assert {"scipy.special.betainc", "scipy.special.i0e"} < set(supported)
    for name, count in supported.items():
        if name in SPECIAL:
            lowering.lower(Elemwise(SPECIAL[name])(*inputs[:count]))
        # A new node has no origin, as in the table of a label.
        lifted = lifting.lift(algebra.apply(name, *unknowns[:count]))
        with np.errstate(all="ignore"):
            (found,) = _compat.evaluate([lifted], dict(zip(inputs, table, strict=True)))
        np.testing.assert_allclose(found, numeric.call(name, *table[:count]), err_msg=name)


Y = np.array([1, 3, 5, 2, 5, 4])
LIKELIHOODS = {
    "zero-truncated": (
        lambda m: pm.Truncated("y", pm.Poisson.dist(m), lower=1, observed=Y),
        lambda m: stats.poisson.pmf(Y, m) / -np.expm1(-m),
    ),
    "censored gamma": (
        lambda m: pm.Censored("y", pm.Gamma.dist(2, m), lower=None, upper=5, observed=Y),
        lambda m: np.where(Y < 5, m * stats.gamma.pdf(Y * m, 2), stats.gamma.sf(5 * m, 2)),
    ),
    "censored t": (
        lambda m: pm.Censored("y", pm.StudentT.dist(4, mu=m), lower=None, upper=5, observed=Y),
        lambda m: np.where(Y < 5, stats.t.pdf(Y - m, 4), stats.t.sf(5 - m, 4)),
    ),
    "bessel": (
        lambda m: pm.Potential("y", pt.log(pt.kve(1.5, m * Y))),
        lambda m: special.kve(1.5, m * Y),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_labels_are_summed_out_beside_a_special_function(name):
    observe, likelihood = LIKELIHOODS[name]
    with pm.Model():
        x = pm.Normal("x", 0, 0.5)
        observe(pt.exp(x + pm.Bernoulli("z", 0.5, shape=6)))
        step = miis.MIISGibbs()
        idata = sample(step, 400)
    assert "z" in step._sampler.densities.marginal.graph.summed
    grid = np.linspace(-4, 3, 2001)
    low, high = (likelihood(np.exp(grid[:, None] + z)) for z in (0, 1))
    weights = quadrature(lambda x: np.log(low + high).sum(axis=1) - 2 * x**2, grid)
    assert_means(idata, {"x": weights @ grid, "z": weights @ (high / (low + high))}, slack=1e-6)
