from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_miis as miis
from pymc_miis.comparison.evidence import annealing, integrand, regions, symmetry
from pymc_miis.comparison.evidence.bridge import bridge
from tests.comparison.results import result_of, sampled
from tests.helpers import IS_PYMC_6, LARGEST_Z, SEED, draws_of
from tests.models import evidences


def assert_right(idata, model, exact, largest_error=0.03, **options):
    found = miis.log_evidence(idata, model, random_seed=SEED, **options)
    assert found["mcse"] < largest_error and found["overlap"] > 25
    z = abs(found["log_evidence"] - exact) / found["mcse"]
    assert z < LARGEST_Z, f"{found['log_evidence']} is {z} errors from {exact}"
    return found


@pytest.mark.parametrize(
    "recipe",
    [
        (evidences.regression,),
        (evidences.mixed_model, 300),
        (evidences.random_walk, 60, False),
        (evidences.mixture,),
        (evidences.mixture, (-1, 0, 2), True),
        (evidences.mixture, (0, 0, 0), False, True),
        (evidences.hidden_states,),
        (evidences.selection,),
        (evidences.unseen_counts,),
        (evidences.unseen_counts, 1e5),
    ],
    ids=lambda x: f"{x[0].__name__}{x[1:]}",
)
def test_the_evidence_of_each_kind_of_model(recipe):
    assert_right(*sampled(*recipe))


def test_many_skewed_groups_are_integrated_one_by_one():
    assert assert_right(*sampled(evidences.gamma_rates, 400), 0.06)["n_steps"] == 0


@pytest.mark.skipif(not IS_PYMC_6, reason="nutpie is installed with the newer PyMC")
def test_the_draws_may_be_nutpie_s():
    model, exact = evidences.mixed_model(centred=False)
    with model:
        idata = pm.sample(nuts_sampler="nutpie", cores=1, random_seed=SEED, progressbar=False)
    assert_right(idata, model, exact)


def test_a_black_box_gives_the_same_through_an_executor():
    idata, model, exact = sampled(evidences.black_box)
    with ThreadPoolExecutor(2) as pool:
        assert assert_right(idata, model, exact).equals(
            assert_right(idata, model, exact, executor=pool)
        )


@pytest.mark.parametrize("leaves", [False, True])
def test_chains_need_not_weigh_their_modes_rightly_or_stay_in_them(leaves):
    idata, model, exact = sampled(evidences.two_modes)
    x, other = (draws_of(idata, name).ravel() for name in ("x", "other"))
    rows = np.array([np.flatnonzero(side)[:200] for side in (x < 0, x > 0)])
    if leaves:
        rows[0, 100:] = np.flatnonzero(x > 0)[-100:]
    assert assert_right(result_of(x=x[rows], other=other[rows]), model, exact)["n_modes"] == 2


def one_labelling(centres):
    idata, model, exact = sampled(evidences.mixture, centres)
    means, shares = draws_of(idata, "means"), draws_of(idata, "shares")
    order = means.argsort(axis=2)
    draws = {"means": means, "shares": shares}
    return result_of(**{x: np.take_along_axis(y, order, 2) for x, y in draws.items()}), model, exact


@pytest.mark.parametrize("centres", [(0, 0, 0), (-1, 0, 2)])
def test_labellings_that_no_draw_visits_are_counted(centres):
    assert_right(*one_labelling(centres))


def test_an_evidence_without_the_other_labellings_is_caught(monkeypatch):
    monkeypatch.setattr(symmetry, "_symmetries", lambda *_: ())
    with pytest.raises(AssertionError, match="errors from"):
        assert_right(*one_labelling((0, 0, 0)))


def test_an_evidence_without_its_constants_is_caught(monkeypatch):
    monkeypatch.setattr(integrand, "missing_constant", lambda _: 0.0)
    with pytest.raises(AssertionError, match="errors from"):
        assert_right(*sampled(evidences.mixture, (0, 0, 0), False, True))


def skewed_chain(length=150):
    """Exact draws of skewed steps, whose sums no small set of leaders can split."""
    steps = np.log(np.random.default_rng(SEED).gamma(1.5, size=(2, 500, length)))
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1e5, shape=length)
        gaps = pm.math.concatenate([x[:1], x[1:] - x[:-1]])
        pm.Potential("steps", pm.logp(pm.Gamma.dist(1.5, 1), pm.math.exp(gaps)) + gaps)
    return result_of(x=steps.cumsum(axis=2)), model, length * stats.norm.logpdf(0, 0, 1e5)


def test_it_anneals_where_the_fit_overlaps_too_little():
    assert assert_right(*skewed_chain(), 0.16)["n_steps"] > 0


def test_annealing_that_keeps_the_wrong_law_is_caught(monkeypatch):
    def log_weights(self, swarm, n_steps, from_draws, original=annealing.Annealer.log_weights):
        return original(self, swarm, n_steps, False)

    monkeypatch.setattr(annealing.Annealer, "log_weights", log_weights)
    with pytest.raises(AssertionError, match="errors from"):
        assert_right(*skewed_chain(), 0.16)


def test_it_warns_if_it_cannot_anneal_enough(monkeypatch):
    monkeypatch.setattr(regions, "_MOST_EFFORT", 0)
    with pytest.warns(UserWarning, match="overlap too little"):
        miis.log_evidence(*skewed_chain(600)[:2], random_seed=SEED)


@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_the_bridge_s_intervals_cover_with_correlated_draws(spread):
    rng, z_scores = np.random.default_rng(SEED), []
    for _ in range(200):
        drawn = spread * rng.normal(size=(2, 200)).repeat(4, axis=1) + spread**2 / 2
        found = bridge(drawn, spread * rng.normal(size=(32, 50)) - spread**2 / 2)
        z_scores.append(found.log_mass / found.error)
    assert np.mean(np.abs(z_scores) < 1.96) > 0.89 and np.std(z_scores) > 0.7
