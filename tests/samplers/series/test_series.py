"""Particle Gibbs against the forward algorithm, a Kalman filter and a grid."""

import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_miis as miis
from pymc_miis.native.calls import from_python
from pymc_miis.samplers.series import layout, likelihood, strategy
from pymc_miis.samplers.series.parameter_update import FilterEach
from pymc_miis.samplers.series.path_update import ConditionalSMC
from tests.helpers import SEED, assert_means, draws_of, sabotage, sample
from tests.models import series

GRID_ERROR = 1e-3


def run(model, draws=600, tune=100, **options):
    with model:
        return sample(miis.MIISGibbs(**options), draws, tune=tune)


def proposals(idata):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return set(miis.diagnose(idata)["proposal"])


@pytest.mark.parametrize("form", series.POPULATION_FORMS)
def test_a_population_agrees_with_the_forward_algorithm(form):
    idata = run(series.population(form))
    assert "series" in proposals(idata)
    assert_means(idata, series.population_exact(form).means, least_ess=100, slack=GRID_ERROR)


@pytest.mark.parametrize("form", series.EPIDEMIC_FORMS)
def test_an_epidemic_agrees_with_the_forward_algorithm(form):
    idata = run(series.epidemic(form))
    assert_means(idata, series.epidemic_exact().means, least_ess=200, slack=GRID_ERROR)


def test_backward_sampling_alone_mixes_running_sums():
    idata = run(series.epidemic("sums", contact=0.9), 3000)
    assert_means(idata, series.epidemic_given(0.9)[0], least_ess=400)


@pytest.mark.parametrize("form", series.LINEAR_FORMS)
@pytest.mark.parametrize("is_summed_out", [True, False])
def test_a_linear_series_agrees_with_kalman(form, is_summed_out):
    switches = {"particle_gibbs": True}
    if not is_summed_out:
        switches["particle_gibbs.marginal"] = False
    idata = run(series.linear(form), 600 if is_summed_out else 3000, strategies=switches)
    assert_means(idata, series.linear_exact(form).means, least_ess=100, slack=GRID_ERROR)


def test_warm_up_chooses_the_filter_for_states_with_two_modes():
    idata = run(series.squared(), tune=300)
    assert proposals(idata) == {"series"}
    assert_means(idata, series.squared_exact().means, slack=GRID_ERROR)


def test_a_series_with_one_mode_is_left_to_its_field():
    with series.linear("two lags"):
        assert "particle_gibbs" not in str(miis.MIISGibbs())


def test_counts_that_all_act_at_once_keep_their_own_updates():
    with pm.Model():
        x = pm.Poisson("x", 5, shape=12)
        pm.Normal("y", pt.sin(np.arange(20)[:, None] * x).sum(axis=1), observed=np.zeros(20))
        assert "particle_gibbs" not in str(miis.MIISGibbs())


def test_many_parameters_move_given_the_path():
    with series.linear("two lags") as model:
        pm.Normal("more", model["step"], 1, shape=5)
        pm.Normal("others", model["step"], 1, shape=9)
    exact = series.linear_exact("two lags").means
    idata = run(model, strategies="particle_gibbs")
    assert_means(idata, exact | {"more": exact["step"]}, least_ess=100, slack=GRID_ERROR)


def test_the_states_gain_from_all_the_paths():
    idata = run(series.epidemic("sums", contact=0.9))
    errors = [
        miis.estimate(idata, var_names="ill", method=x)["ill"].sel(stat="mcse")
        for x in ("mc", "rb")
    ]
    assert np.median(errors[0] / errors[1]) > 2
    assert miis.plot_band(idata, "ill") is not None


def test_an_integer_parameter_moves_with_the_path_summed_out():
    y = series.COUNTS[0]
    with pm.Model() as model:
        arrive = pm.DiscreteUniform("tenths", 5, 40) / 10
        size = pm.DiscreteUniform("size", 0, 70, shape=len(y), initval=y + 1)
        expected = pt.concatenate([[series.FIRST_MEAN], series.KEEP * size[:-1] + arrive])
        pm.Potential("change", pm.logp(pm.Poisson.dist(expected), size))
        pm.Binomial("y", size, 0.5, observed=y)

    def solve(tenths):
        means, log_mass = series.population_given(tenths / 10, 0.5, y)
        return {"size": means}, log_mass

    exact = series.over_grid({"tenths": np.arange(5, 41)}, 0.0, solve)
    assert_means(run(model), exact.means)


def test_a_large_epidemic_is_found_from_a_start_that_is_merely_possible():
    rng, people, well, ill, cases = np.random.default_rng(2), 10**6, 10**6, 200, []
    for _ in range(50):
        cases.append(rng.binomial(well, series.infection_chance(0.45, ill, people)))
        well, ill = well - cases[-1], ill + cases[-1] - rng.binomial(ill, 0.2)
    y = rng.poisson(0.1 * np.array(cases))
    with pm.Model() as model:
        contact, seen = pm.LogNormal("contact", -0.5, 0.5), pm.Beta("seen", 2, 6)
        new = pm.DiscreteUniform("new", 0, people, shape=len(y), initval=y + 1)
        gone = pm.DiscreteUniform("gone", 0, people, shape=len(y), initval=0 * y)
        before = 200 + (new - gone).cumsum() - (new - gone)
        chance = series.infection_chance(contact, before, people)
        pm.Potential("a", pm.logp(pm.Binomial.dist(people - new.cumsum() + new, chance), new))
        pm.Potential("b", pm.logp(pm.Binomial.dist(before, 0.2), gone))
        pm.Poisson("y", seen * new, observed=y)
    table = miis.summary(run(model, 200), var_names=["contact", "seen"])
    assert np.all(abs(table["mean"] - [0.45, 0.1]) < 4 * table["sd"]) and table["sd"].max() < 0.01
    assert table["ess_plain"].min() > 100


def test_chains_that_disagree_on_the_path_warn_whatever_is_estimated():
    idata = run(series.population("slices"), 200)
    idata["posterior"]["size"].values[0, :, 5] += 20
    with pytest.warns(UserWarning, match="size differ between chains"):
        miis.estimate(idata, var_names="seen", method="mc")


def test_ranks_of_simulated_epidemics_are_uniform():
    """Simulation-based calibration, of many independent epidemics in one model."""
    rng, count, days, people = np.random.default_rng(SEED), 150, 10, 200
    contact = rng.lognormal(-0.2, 0.3, count)
    well, ill, flows = np.full(count, people), np.full(count, 4), []
    for _ in range(days):
        new = rng.binomial(well, series.infection_chance(contact, ill, people))
        gone = rng.binomial(ill, 0.3)
        well, ill = well - new, ill + new - gone
        flows.append([new, ill])
    new, ill = np.swapaxes(flows, 0, 1)
    y = rng.binomial(new, 0.4)
    with pm.Model():
        x, z = (
            pm.DiscreteUniform(n, 0, people, shape=y.shape, initval=v)
            for n, v in (("new", y), ("gone", 0 * y))
        )
        before = 4 + (x - z).cumsum(axis=0) - (x - z)
        chance = series.infection_chance(contact, before, people)
        pm.Potential("a", pm.logp(pm.Binomial.dist(people - x.cumsum(axis=0) + x, chance), x))
        pm.Potential("b", pm.logp(pm.Binomial.dist(before, 0.3), z))
        pm.Binomial("y", x, 0.4, observed=y)
        idata = sample(miis.MIISGibbs(), 120, tune=40, chains=1)
    drawn = draws_of(idata, "new")[0, ::4], draws_of(idata, "gone")[0, ::4]
    pairs = [
        (drawn[0][:, 2], new[2]),
        (drawn[0].sum(1), new.sum(0)),
        (4 + np.subtract(*drawn).sum(1), ill[-1]),
        # The likelihood shows what no single state does (Modrák and others, 2023).
        (stats.binom.logpmf(y, drawn[0], 0.4).sum(1), stats.binom.logpmf(y, new, 0.4).sum(0)),
    ]
    for draws, truth in pairs:
        ranks = (draws < truth).sum(0) + rng.random(count) * (1 + (draws == truth).sum(0))
        assert stats.kstest(ranks / (len(draws) + 1), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("build", [series.squared, lambda: series.epidemic("sums")])
def test_a_saved_state_replays_in_a_copy_of_the_step(build):
    with build() as model:
        step, point = miis.MIISGibbs(), model.initial_point()
    step.set_rng(SEED)
    for _ in range(40):
        point, _ = step.step(point)
    twin = cloudpickle.loads(cloudpickle.dumps(step))
    ends = [point, point]
    for _ in range(30):
        ends = [own.step(x)[0] for own, x in zip((step, twin), ends, strict=True)]
    np.testing.assert_equal(*ends)
    assert not any(np.array_equal(ends[0][name], value) for name, value in point.items())


def test_another_step_may_move_the_parameters():
    with series.population("slices") as model:
        idata = sample(
            [miis.MIISGibbs([model["size"]]), pm.Slice([model["arrive"], model["seen"]])], 1500
        )
    exact = {"size": series.population_exact("slices").means["size"]}
    assert_means(idata, exact, slack=GRID_ERROR)


# Broken samplers. Eight blind particles make a filter's own bias large enough to see.


@pytest.fixture
def few_particles(monkeypatch):
    def tune(self):
        self.count, self.filter.learns = 8, False
        self.filter.shares[...] = 0.95, 0.05, 0.0

    monkeypatch.setattr(likelihood.Likelihood, "tune", tune)


def check_with_few_particles(contact=0.9, **options):
    exact = series.epidemic_given(contact)[0] if contact else series.epidemic_exact().means
    idata = run(series.epidemic("sums", contact), 3000, **options)
    assert_means(idata, exact, methods=["rb"], least_ess=100, slack=GRID_ERROR * (not contact))


def spoil_before(monkeypatch, place, spoil):
    def calls(self, original=ConditionalSMC.calls):
        own = original(self)
        return [*own[:place], from_python(lambda: spoil(self.filter)), *own[place:]]

    monkeypatch.setattr(ConditionalSMC, "calls", calls)


@pytest.mark.parametrize("contact", [0.9, None])
def test_few_particles_are_exact_too(few_particles, contact):
    check_with_few_particles(contact)


def test_dropping_the_retained_path_is_caught(few_particles, monkeypatch):
    spoil_before(monkeypatch, -2, lambda filter: setattr(filter, "is_conditional", 0))
    with pytest.raises(AssertionError, match="errors from"):
        check_with_few_particles()


def test_dropping_the_ancestors_weights_is_caught(few_particles, monkeypatch):
    def flatten(filter):
        rows = filter.history[: filter.starts[-1] * filter.count].reshape(-1, filter.count)
        weights = filter.starts[:-1] + layout.WEIGHT
        rows[weights] = rows[weights] > 0

    spoil_before(monkeypatch, -1, flatten)
    with pytest.raises(AssertionError, match="errors from"):
        check_with_few_particles()


def test_dropping_the_filters_estimates_is_caught(few_particles, monkeypatch):
    sabotage(monkeypatch, FilterEach, lambda carry: carry.cloud.log_correction.fill(0.0))
    with pytest.raises(AssertionError, match="errors from"):
        check_with_few_particles(None)


def test_a_wrong_score_is_found_and_the_filter_given_up(monkeypatch):
    def spoilt(*arguments, original=strategy._path):
        path = original(*arguments)
        path.stages.numbers[np.isclose(path.stages.numbers, series.KEEP)] = 0.5
        return path

    monkeypatch.setattr(strategy, "_path", spoilt)
    monkeypatch.delenv("PYMC_MIIS_FALLBACK", raising=False)
    with pytest.warns(UserWarning, match="without the particle filters"):
        idata = run(series.population("slices"), 1500)
    sizes = draws_of(idata, "size").mean(axis=(0, 1))
    np.testing.assert_allclose(sizes, series.population_exact("slices").means["size"], atol=0.5)


def test_diagnose_names_the_term_in_the_way():
    with series.population("slices") as model:
        pm.Potential("median", -pt.sort(model["size"])[6] / 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = miis.diagnose(run(model, 20, tune=10)).set_index("variables")
    assert "the term 'median' is in the way" in table["obstacle"]["size"]
    with model, pytest.raises(ValueError, match="'median' is in the way"):
        miis.MIISGibbs(strategies="particle_gibbs")
