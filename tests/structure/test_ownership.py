"""Variables whose prior lives in a step of their own."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import Continuous
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor.random.op import RandomVariable

import pymc_miis as miis
from tests.helpers import LARGEST_Z, METHODS, SEED, assert_means, draws_of, quadrature, sample

STEPS = [miis.MIISGibbs, miis.MIIS, miis.MIISRandomWalk]


def hidden(name, *parents, can_draw=True):
    """Return a variable of a new class, whose logp is a placeholder for a standard normal."""

    class HiddenRV(RandomVariable):
        name, signature, dtype = "hidden", "()->()", "floatX"

        @classmethod
        def rng_fn(cls, rng, centre, size):
            if not can_draw:
                raise NotImplementedError
            return rng.normal(centre, size=size)

    class Hidden(Continuous):
        rv_op = HiddenRV()

        @classmethod
        def dist(cls, centre=0.0, **options):
            return super().dist([centre], **options)

        def support_point(rv, size, centre):
            return pt.zeros_like(centre)

        def logp(value, centre):
            return pt.zeros_like(value)

    return Hidden(name, *parents)


def flat(name, **options):
    return pm.CustomDist(name, logp=lambda value: 0 * value, **options)


class Conjugate(BlockedStep):
    """Draws f ~ N(0, 1) given 3 ~ N(f + x, 1), and keeps it in `shared` too."""

    def __init__(self, vars, shared=None, **_):
        self.vars, self.shared = [pm.modelcontext(None).rvs_to_values[x] for x in vars], shared

    def step(self, point):
        value = self.rng.normal((3 - point["x"]) / 2, np.sqrt(0.5))
        if self.shared is not None:
            self.shared.get_value(borrow=True)[...] = value
        return point | {self.vars[0].name: np.array(value)}, [{}]

    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name == "claimed" else Competence.INCOMPATIBLE


class Greedy(Conjugate):
    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("make", [lambda: hidden("unclaimed"), lambda: flat("claimed")])
def test_it_is_left_to_its_step_and_refused_by_name(kind, make):
    with pm.Model() as model:
        f, x = make(), pm.Normal("x")
        pm.Normal("y", f + x, observed=3.0)
        idata = sample([kind(), Conjugate([f])], 500)
        named = [{"vars": f}, {"vars": model.value_vars}, {"vars": [x, f.name]}]
        named += [{"proposal": {f: pm.Normal.dist()}}] * (kind is not miis.MIISRandomWalk)
        named += [{"blocks": [[x], [f]]}] * (kind is miis.MIISGibbs)
        for arguments in named:
            with pytest.raises(ValueError, match=rf"'{f.name}' .*own step.*Leave the variable out"):
                kind(**arguments)
    assert_means(idata, {"x": 1, f.name: 1})


def test_the_parameters_of_a_hidden_prior_are_left_too():
    with pm.Model():
        centre = pm.Normal("centre")
        hidden("f", 2 * centre)
        with pytest.raises(ValueError, match="nothing for this step to sample"):
            miis.MIISGibbs()
        with pytest.raises(ValueError, match="'centre' is a parameter of 'f'"):
            miis.MIISGibbs([centre])


def test_priors_that_are_meant_to_be_flat_are_sampled():
    with pm.Model():
        free = [pm.Flat("a"), flat("b"), hidden("c", can_draw=False)]
        pm.Normal("y", pt.stack(free), observed=[1.0, 2.0, 3.0])
        pm.Uniform("d", 0, 8)
        pm.Potential("priors", -((flat("e") - 5) ** 2) - (hidden("f") - 6) ** 2)
        idata = sample(miis.MIISGibbs(), 600)
    assert_means(idata, dict(zip("abcdef", range(1, 7), strict=True)))


def test_a_variable_whose_density_is_in_its_siblings_term_is_sampled():
    """That is how pymc-extras writes the variables that depend on one that it has summed out."""

    class Pair(OpFromGraph, MeasurableOp):
        pass

    @_logprob.register(Pair)
    def joint(op, values, centre, **_):
        y, x = values
        return -((x - centre) ** 2 + (y - x) ** 2) / 2, pt.constant(0.0)

    with pm.Model() as model:
        centre = pt.dscalar()
        y, x = Pair([centre], [centre + 1, centre + 2])(pm.Normal("centre"))
        model.register_rv(y, "y", observed=3.0)
        model.register_rv(x, "x", initval=0.0)
        assert_means(sample(miis.MIISGibbs(), 300), {"centre": 1, "x": 2})


def test_a_claimed_variable_with_a_real_logp_is_sampled():
    with pm.Model():
        pm.CustomDist("claimed", logp=lambda value: -((value - 2) ** 2))
        pm.Normal("x")
        step = miis.MIISGibbs()
        assert [x.name for x in step.vars] == ["claimed", "x"]
        assert_means(sample(step, 300), {"claimed": 2})


def test_a_flat_variable_that_another_step_moves_too_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="'f' has a constant logp and another step"):
        pm.Normal("y", (f := flat("f")) + pm.Normal("x"), observed=3.0)
        sample([miis.MIISGibbs(), Conjugate([f])], 10)


def test_data_that_the_other_step_edits_in_place_do_not_go_stale():
    with pm.Model():
        f, held = flat("claimed"), pytensor.shared(np.zeros(()))
        pm.Normal("y", held + pm.Normal("x"), observed=3.0)
        steps = [Conjugate([f], held), miis.MIISGibbs()]
        with pytest.warns(UserWarning, match="data changed in mid-chain") as caught:
            sample(steps, 3, tune=0, chains=1)
    assert len(caught) == 1
    # Fitted to the chain's own value, the untuned proposal would bias every such update.
    step = steps[1]
    np.testing.assert_array_equal(step._sampler.graph.start, 0)
    held.get_value(borrow=True)[...] = 5.0
    point, draws = {"claimed": np.array(0.0), "x": np.array(0.0)}, []
    step.set_rng(SEED)
    for number in range(1100):
        step.tune = number < 100
        point, _ = step.step(point)
        draws.append(point["x"])
    ess = az.ess(np.array([draws[100:]]))
    assert ess > 300 and abs(np.mean(draws[100:]) + 1) < LARGEST_Z * np.sqrt(0.5 / ess)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_beside_bart():
    bart = pytest.importorskip("pymc_bart")
    rng = np.random.default_rng(SEED)
    x = rng.uniform(-1, 1, 60)
    y = np.sin(3 * x) + rng.normal(0, 0.3, 60)
    with pm.Model():
        f = bart.BART("f", x[:, None], y, m=20)
        pm.Normal("y", f, pm.HalfNormal("sigma"), observed=y)
        for kind in STEPS:
            with pytest.raises(ValueError, match="'f' has its prior in its own step, PGBART"):
                kind([f])
        idata = pm.sample(
            300,
            tune=100,
            chains=2,
            cores=1,
            step=miis.MIISGibbs(),
            random_seed=SEED,
            progressbar=False,
            compute_convergence_checks=False,
        )
    fits = draws_of(idata, "f").reshape(-1, 60)
    assert np.std(fits.mean(axis=0) - np.sin(3 * x)) < 0.25 < np.std(fits.mean(axis=0))
    # BART's posterior has no closed form, but that of the noise given each of its draws has.
    grid = np.linspace(0.05, 2, 1000)
    means = [
        quadrature(lambda s, total=total: -60 * np.log(s) - total / s**2 / 2 - s**2 / 2, grid)
        @ grid
        for total in np.square(y - fits).sum(axis=1)
    ]
    # The trees mix slowly, so the errors are mostly theirs. Given them, the draws are nearly new.
    assert_means(idata, {"sigma": np.mean(means)}, least_ess=2)
    noise = draws_of(idata, "sigma").ravel() - means
    assert (ess := az.ess(noise.reshape(2, -1))) > 150
    for method in METHODS:
        found = miis.estimate(idata, var_names="sigma", method=method)["sigma"].values[0]
        assert abs(found - np.mean(means)) < LARGEST_Z * noise.std() / np.sqrt(ess)
    row = miis.summary(idata, var_names="sigma").loc["sigma"]
    assert abs(row["mean"] - np.mean(means)) < LARGEST_Z * row["mcse_mean"]
