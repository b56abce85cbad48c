import logging
from collections import Counter

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special

import pymc_miis as miis
from pymc_miis.samplers.black_box.flow import Flow
from pymc_miis.samplers.black_box.mixture import Mixture, Mode
from pymc_miis.samplers.black_box.update import TransportProposer
from tests.helpers import SEED, assert_means, chain_of, draws_of, sample, stat
from tests.models import black_boxes
from tests.samplers.black_box.test_flow import random_flow

SQUARE = {"square": lambda p: p["x"] ** 2}


def boxed(function, output=pt.dscalar):
    """Return an Op, and how often it has been called at each point."""
    seen = Counter()

    @wrap_py([pt.dvector], [output])
    def box(x):
        seen[x.tobytes()] += 1
        return np.asarray(function(x))

    return box, seen


def strategies_of(step):
    return {tuple(x.names): x.strategy for x in step._sampler.plan.blocks}


def test_twenty_correlated_parameters():
    posterior = black_boxes.gaussian(20)
    with posterior.model():
        idata = sample(miis.MIISGibbs(), 600)
    means, sds = posterior.moments
    assert_means(idata, {"x": means, "square": means**2 + sds**2}, SQUARE)
    assert posterior.n_calls < 2 * (3000 + 14 * 600)


def test_each_mode_gets_its_share():
    posterior = black_boxes.ThreeModes(6)
    with posterior.model():
        idata = sample(miis.MIISGibbs(), 500)
    is_first = {"first": lambda p: posterior.is_in_mode(np.asarray(p["x"]))[..., 0]}
    assert_means(idata, {"first": 0.6, "x": posterior.moments[0]}, is_first, least_ess=400)


def log_gammas():
    """The logs of two Gamma(2) variables."""
    with pm.Model() as model:
        box, _ = boxed(lambda x: np.sum(2 * x - np.exp(x)))
        pm.Potential("box", box(pm.Flat("x", shape=2)))
    mean = special.digamma(2)
    return model, {"x": mean, "square": mean**2 + special.polygamma(1, 2)}


def narrow_and_aside():
    flow = Flow(np.array([1.5, -1.0]), 0.25 * np.eye(2))
    return Mixture((Mode(flow, flow, 0.0),))


def bent_at_random():
    rng = np.random.default_rng(0)
    flows = [random_flow(2, rng, 0.6) for _ in range(2)]
    return Mixture(tuple(Mode(x, Flow(x.centre, x.axes / 3), 0.0) for x in flows))


def with_fit(monkeypatch, mixture, **options):
    def freeze(self, original=TransportProposer.freeze):
        original(self)
        self.use(mixture)

    monkeypatch.setattr(TransportProposer, "freeze", freeze)
    model, exact = log_gammas()
    with model:
        return sample(miis.MIISGibbs(n_particles=4, **options), 1500, tune=0), exact


@pytest.mark.parametrize(
    ("make", "scheme"),
    [(narrow_and_aside, None), (bent_at_random, None), (bent_at_random, "independent")],
)
def test_a_bad_fit_still_gives_the_right_means(make, scheme, monkeypatch):
    idata, exact = with_fit(monkeypatch, make(), scheme=scheme)
    assert stat(idata, "weight_ess").mean() < 2
    assert_means(idata, exact, SQUARE, least_ess=100)


def test_local_steps_that_take_a_student_t_for_a_normal_are_caught(monkeypatch):
    def nudged(self, labels, points, sizes, rng):
        kept = np.sqrt(1 - sizes[:, None] ** 2) * self.to_latent(labels, points)
        return self.from_latent(labels, kept + sizes[:, None] * rng.normal(size=points.shape))

    monkeypatch.setattr(Mixture, "nudged", nudged)
    idata, exact = with_fit(monkeypatch, narrow_and_aside())
    with pytest.raises(AssertionError, match="errors from"):
        assert_means(idata, exact, SQUARE, least_ess=100)


def with_effects(n_effects):
    """A black box gives the mean of some effects, each of which is seen once."""
    box, seen = boxed(lambda x: x[0] + 2 * x[1])
    outcomes = np.linspace(0, 4, n_effects)
    with pm.Model() as model:
        effects = pm.Normal("effects", box(pm.Normal("x", shape=2)), shape=n_effects)
        pm.Normal("y", effects, observed=outcomes)
    level = outcomes.sum() / 2 / (1 / 5 + n_effects / 2)
    return model, seen, {"x": level * np.array([1, 2]) / 5, "effects": (level + outcomes) / 2}


@pytest.mark.parametrize("n_effects", [3, 30])
def test_only_the_inputs_of_a_black_box_pay_for_it(n_effects):
    model, seen, exact = with_effects(n_effects)
    with model:
        step = miis.MIISGibbs()
        seen.clear()
        idata = sample(step, 1500, chains=1)
    block = ("x", "effects") if n_effects == 3 else ("x",)
    assert strategies_of(step)[block] == "transport"
    calls = stat(idata, "calls").ravel()
    # PyMC's own start, and the draws from the prior, each compute one of the first two again.
    assert max(list(seen.values())[2:]) == 1 and len(seen) == calls[-1]
    assert np.median(np.diff(calls)) == 14
    assert_means(idata, exact)


def test_forcing_the_strategy_joins_all_that_the_black_box_is_tied_to():
    model, _, exact = with_effects(10)
    with model:
        step = miis.MIISGibbs(strategies="transport")
        assert_means(sample(step, 300), exact)
    assert strategies_of(step) == {("x", "effects"): "transport"}


def test_warm_up_spreads_its_calls_over_the_draws_and_shows_them():
    posterior, shown = black_boxes.gaussian(10), []
    with posterior.model():
        step = miis.MIISGibbs()
        (read,) = step._make_progressbar_update_functions()
        posterior.n_calls = 0

        def note(draw, **_):
            (count,) = (x for name, x in read(draw.stats[0]).items() if name.endswith("calls"))
            shown.append(count)
            assert count == posterior.n_calls

        sample(step, 5, chains=1, callback=note)
    assert shown[-1] > 600 and np.diff([0, *shown]).max() < 100


def test_an_error_far_from_the_bulk_is_counted_and_gets_no_weight():
    def solve(x):
        if np.abs(x).max() > 6:
            raise FloatingPointError("too stiff")
        return -np.sum((x - 1) ** 2)

    with pm.Model():
        pm.Potential("box", boxed(solve)[0](pm.Normal("x", 0, 100, shape=2)))
        idata = sample(miis.MIISGibbs(), 2000, chains=1)
    assert stat(idata, "rejected").sum() > 0
    assert_means(idata, {"x": 1 / (1 + 0.5e-4)})


@pytest.mark.parametrize("roughness", [0, 1.5])
def test_a_fit_that_stays_poor_is_reported(roughness, caplog):
    box, _ = boxed(lambda x: roughness * np.sin(1e6 * x.sum()))
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        pm.Potential("box", box(pm.Normal("x", shape=2)))
        sample(miis.MIISGibbs(), 100, chains=1)
    assert ("fits badly" in caplog.text) == bool(roughness)


def test_an_angle_keeps_its_law():
    with pm.Model():
        angle = pm.VonMises("angle", 0, 0.01, shape=1)
        pm.Potential("box", boxed(lambda x: np.cos(x[0] - 3) - 0.01 * np.cos(x[0]))[0](angle))
        step = miis.MIISGibbs()
        idata = sample(step, 500)
    assert strategies_of(step) == {("angle",): "transport"}
    cosine = {"cosine": lambda p: np.cos(p["angle"] - 3)}
    assert_means(idata, {"cosine": special.i1(1) / special.i0(1)}, cosine)


@pytest.mark.parametrize("n_before", [4, 60])
def test_a_saved_state_goes_on_with_the_same_draws(n_before):
    model, _ = log_gammas()
    with model:
        step, twin = miis.MIISGibbs(), miis.MIISGibbs()

    def run(step, point, count, tunes):
        step.tune = tunes
        for _ in range(count):
            point, _ = step.step(point)
        return point

    step.set_rng(SEED)
    point = run(step, model.initial_point(), n_before, True)
    twin.sampling_state = step.sampling_state
    ends = [run(x, run(x, point, 10, True), 10, False)["x"] for x in (step, twin)]
    np.testing.assert_array_equal(*ends)


def test_the_fit_is_frozen_after_warm_up():
    model, _ = log_gammas()
    with model:
        step, fits = miis.MIISGibbs(), []

        def note(draw, **_):
            fits.extend([chain_of(step).updates[0][0].proposer.mixture] * (not draw.tuning))

        idata = sample(step, 100, tune=3, chains=1, callback=note)
    assert len(fits) == 100 and all(x is fits[0] for x in fits)
    assert len(np.unique(draws_of(idata, "x")[0, :, 0])) > 60
