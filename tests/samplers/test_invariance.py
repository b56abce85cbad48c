"""Each method keeps an exact law at the smallest N it allows, where errors are largest.

The model is 20,000 independent copies of one target, started from that target.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_miis as miis
from pymc_miis.samplers.custom import families
from pymc_miis.samplers.discrete.counts import Counts
from pymc_miis.samplers.importance.independence import IndependenceProposal
from tests.helpers import assert_invariant, assert_means, correlated_pair, sabotage, sample, stat

COPIES = 20_000
LAW = stats.gamma(2.5)
SMALLEST = [("independent", 2), ("antithetic", 4), ("stratified", 2), ("stratified", 4)]


def check(make, **options):
    with pm.Model():
        pm.Gamma("x", 2.5, 1, shape=COPIES)
        assert_invariant(make(), "x", LAW, np.log, **options)


class Drifting(miis.Proposal):
    """Particles with different marginals around a biased auxiliary variable."""

    grouped = True

    def draw_auxiliary(self, current, conditional):
        return conditional.rng.normal(0.7 * current + 0.3, 0.5)

    def log_auxiliary(self, auxiliary, points, conditional):
        return stats.norm.logpdf(auxiliary[..., None], 0.7 * points + 0.3, 0.5).sum(axis=1)

    def _centres(self, auxiliary, conditional):
        return auxiliary[..., None] + np.linspace(-0.6, 0.4, conditional.n_particles)

    def draw(self, retained, slot, auxiliary, conditional):
        # Every particle shares part of the retained one's residual, so they are dependent.
        centres, rng = self._centres(auxiliary, conditional), conditional.rng
        shared = rng.normal((retained - centres[np.arange(len(slot)), :, slot]) / 2, 0.5)
        return rng.normal(centres + shared[..., None], np.sqrt(0.5))

    def log_density(self, points, auxiliary, conditional):
        return stats.norm.logpdf(points, self._centres(auxiliary, conditional)).sum(axis=1)


def mixture():
    return pm.Mixture.dist([0.6, 0.4], [pm.Exponential.dist(1), pm.Exponential.dist(0.2)])


PROPOSALS = {
    "default": lambda: None,
    "asymmetric": lambda: pm.Exponential.dist(0.6),
    "partly outside the support": lambda: pm.Laplace.dist(1, 2),
    "mixture without quantiles": mixture,
    "defensive distribution": lambda: miis.Defensive(pm.LogNormal.dist(0, 0.5), 0.3),
    "eis": miis.EIS,
    "defensive eis": miis.Defensive,
}


@pytest.mark.parametrize(("scheme", "count"), SMALLEST)
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_proposals(proposal, scheme, count):
    options = {"scheme": scheme, "n_particles": count, "store": "moments"}
    check(lambda: miis.MIIS(proposal=PROPOSALS[proposal](), **options), sweeps=5)


@pytest.mark.parametrize(("scheme", "count"), SMALLEST)
def test_random_walk(scheme, count, backend):
    check(lambda: miis.MIISRandomWalk(scheme=scheme, n_particles=count))


@pytest.mark.parametrize("transition", [None, miis.Kernel(), miis.MetropolisKernel(0.8)])
def test_general_sampler(transition, backend):
    check(lambda: miis.MIIS(proposal=Drifting(), kernel=transition, n_particles=2))


def test_default_proposal_under_a_kernel(backend):
    check(lambda: miis.MIIS(kernel=miis.MetropolisKernel(), n_particles=2))


@pytest.mark.parametrize(("scheme", "count"), SMALLEST)
@pytest.mark.parametrize("given", [False, True])
def test_counts(scheme, count, given):
    with pm.Model():
        pm.Poisson("x", 3, shape=COPIES // 4)
        proposal = pm.NegativeBinomial.dist(mu=2, alpha=2) if given else None
        step = miis.MIIS(proposal=proposal, scheme=scheme, n_particles=count)
    assert_invariant(step, "x", stats.poisson(3), sweeps=4)


def shrink_correction(proposer, factor=0.8):
    proposer.cloud.log_correction[...] *= factor


def test_a_dropped_correction_is_caught(monkeypatch):
    sabotage(monkeypatch, IndependenceProposal, shrink_correction)
    with pytest.raises(AssertionError, match="off by"):
        check(lambda: miis.MIIS(n_particles=2))


def test_a_table_of_counts_with_wrong_probabilities_is_caught(monkeypatch):
    sabotage(monkeypatch, Counts, lambda proposer: shrink_correction(proposer, 0.4))
    with pytest.raises(AssertionError, match="off by"):
        test_counts("independent", 2, False)


def test_a_dropped_retained_particle_is_caught(monkeypatch):
    def forget(proposer):
        proposer.cloud.state[...] = proposer.cloud.random.generator.normal(size=COPIES)

    sabotage(monkeypatch, IndependenceProposal, forget, before=True)
    with pytest.raises(AssertionError, match="off by"):
        check(lambda: miis.MIIS(n_particles=2))


def test_a_stratum_that_ignores_the_retained_particle_is_caught(monkeypatch):
    def careless(self, scheme, retained, count, original=miis.Conditional.uniforms):
        return original(self, scheme, np.full_like(retained, 0.3), count)

    monkeypatch.setattr(miis.Conditional, "uniforms", careless)
    with pytest.raises(AssertionError, match="off by"):
        check(lambda: miis.MIIS(proposal=pm.Exponential.dist(0.6), n_particles=2))


def test_a_component_that_ignores_the_retained_value_is_caught(monkeypatch):
    monkeypatch.setattr(families, "retained_component", lambda odds, rng: 0 * odds.argmax(axis=0))
    proposal = miis.Defensive(pm.LogNormal.dist(0, 0.5), 0.3)
    with pytest.raises(AssertionError, match="off by"):
        check(lambda: miis.MIIS(proposal=proposal, n_particles=2))


def test_mixture_components_get_their_share_of_the_particles():
    with pm.Model():
        pm.Normal("x", 0, 1)
        proposal = miis.Defensive(pm.Normal.dist(100, 1), prior_weight=0.25)
        idata = sample(miis.MIIS(proposal=proposal, n_particles=16), 50, tune=0, chains=1)
    # The far component's particles have no weight, so exactly the prior's four remain.
    assert np.all(np.count_nonzero(stat(idata, "weight"), axis=-1) == 4)


def test_distributions_follow_other_blocks():
    with correlated_pair(0.8) as model:
        x1, x2 = model["x1"], model["x2"]
        proposals = {x: pm.StudentT.dist(5, mu=0.8 * y, sigma=0.5) for x, y in ((x1, x2), (x2, x1))}
        idata = sample(miis.MIISGibbs(proposal=proposals, n_particles=4, scheme="antithetic"), 1500)
    functions = {"product": lambda p: p["x1"] * p["x2"], "tail": lambda p: p["x1"] < -1}
    assert_means(idata, {"x1": 0, "product": 0.8, "tail": special.ndtr(-1)}, functions)


def test_multivariate_distributions():
    with pm.Model():
        share = pm.Dirichlet("share", [2.0, 3, 5], shape=(2, 3))
        proposal = pm.Dirichlet.dist(np.ones(3), shape=(2, 3))
        idata = sample(miis.MIIS(proposal={share: proposal}, n_particles=6))
    assert_means(idata, {"share": [0.2, 0.3, 0.5]})


def test_a_proposal_that_misses_part_of_the_support_is_refused(backend):
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(ValueError, match="whole support"):
            sample(miis.MIIS(proposal=pm.Uniform.dist(-1.5, 1.5)))
