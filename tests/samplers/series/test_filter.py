"""The filter's estimate is unbiased, and the conditional filter has the law that goes with it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_miis.density.store import Densities
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.random import Random
from pymc_miis.samplers.series.analysis import paths
from pymc_miis.samplers.series.likelihood import Likelihood
from tests.helpers import LARGEST_Z, SEED
from tests.models.series import smoothed

LENGTH, N_RUNS = 6, 6000
COUNTS, REALS = np.arange(0.0, 150), np.linspace(-15, 15, 1501)
DATA = np.array([0, 3, 0, 1, 9, 2])
# The states, the law of one given the last, and that of an observation.
CASES = {
    "rare": (COUNTS, lambda x: pm.Poisson.dist(0.2 * x + 0.05), lambda x: pm.Poisson.dist(x + 1)),
    "convex": (
        COUNTS,
        lambda x: pm.NegativeBinomial.dist(mu=x + 1, alpha=0.5),
        lambda x: pm.Binomial.dist(x, 0.5),
    ),
    "at the top": (
        COUNTS,
        lambda x: pm.Binomial.dist(x + 2, 0.95),
        lambda x: pm.Poisson.dist(x + 1),
    ),
    "inflated": (
        COUNTS,
        lambda x: pm.ZeroInflatedPoisson.dist(0.6, x + 6),
        lambda x: pm.Poisson.dist(0.5 * x + 0.3),
    ),
    "heavy": (REALS, lambda x: pm.StudentT.dist(2, mu=x, sigma=0.5), lambda x: pm.Normal.dist(x)),
    "folded": (REALS, lambda x: pm.Normal.dist(x / 2, 2), lambda x: pm.Normal.dist(x**2, 0.7)),
}


def likelihood_of(case):
    states, move, observe = CASES[case]
    with pm.Model() as model:
        if states is COUNTS:
            x = pm.DiscreteUniform("x", -999, 999, shape=LENGTH, initval=[2, 4, 6, 8, 10, 9])
        else:
            x = pm.Flat("x", shape=LENGTH)
        pm.Potential("law", pm.logp(move(pt.concatenate([[0], x[:-1]])), x))
        pm.CustomDist("y", x, logp=lambda y, x: pm.logp(observe(x), y), observed=DATA)
    graph = ModelGraph(model, ["x"], model.initial_point(), {})
    stages = paths.find_path(graph, [["x"]], []).stages
    found = Likelihood(
        Densities(graph, None), stages, graph.start, Random(np.random.default_rng(SEED))
    )
    found.filter.start(graph.start)
    found.load(graph.start)
    found.count = 16
    return found


def solution_of(case):
    """Return the log likelihood, and exact draws of the path."""
    states, move, observe = CASES[case]
    logs = [pm.logp(move(x), states) for x in (0 * states, states[:, None] + 0 * states)]
    logs.append(pm.logp(observe(states), DATA[:, None]))
    first, moves, likelihoods = (np.exp(x.eval(mode="FAST_COMPILE")) for x in logs)
    gap, rng = states[1] - states[0], np.random.default_rng(SEED)
    chances, log_mass = smoothed(first * gap, [moves * gap] * LENGTH, likelihoods)
    filtered = [first * likelihoods[0]]
    for likelihood in likelihoods[1:]:
        filtered.append(filtered[-1] @ moves * likelihood)
    drawn = [rng.choice(len(states), N_RUNS, p=chances[-1])]
    for own in filtered[-2::-1]:
        totals = np.cumsum(own[:, None] * moves[:, drawn[0]], axis=0)
        drawn.insert(0, (totals < totals[-1] * rng.random(N_RUNS)).sum(axis=0))
    return log_mass, states[np.transpose(drawn)]


@pytest.mark.parametrize("case", CASES)
def test_plain_and_conditional_filters_meet_at_the_exact_likelihood(case):
    """The conditional law is the plain one times Z_hat / Z. So two bounded means must be equal."""
    likelihood, (log_mass, drawn) = likelihood_of(case), solution_of(case)
    plain = np.array([likelihood.run() for _ in range(N_RUNS)]) - log_mass
    conditional = np.array([likelihood.run(path) for path in drawn]) - log_mass
    left, right = special.expit(plain), special.expit(-conditional)
    assert abs(stats.ttest_ind(left, right, equal_var=False).statistic) < LARGEST_Z
    assert left.mean() > 0.2, "the two laws hardly overlap"
    assert (
        abs(
            stats.ttest_ind(special.expit(plain + 0.3), special.expit(-conditional - 0.3)).statistic
        )
        > LARGEST_Z
    )
