import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b", shape=3)
        pm.Poisson("k", 3)
        pm.Deterministic("d", 2 * a)
        pm.Normal("y", a + b, observed=np.zeros(3))
    return model


def foreign():
    with pm.Model(model=None):
        return pm.Normal("a")


def normal(*args, **kwargs):
    return pm.Normal.dist(*args, **kwargs)


CASES = {
    "at least 2": lambda m: miis.MIIS(n_particles=1),
    "integer": lambda m: miis.MIIS(n_particles=4.5),
    "even number": lambda m: miis.MIIS(n_particles=5, scheme="antithetic"),
    "at least 4": lambda m: miis.MIIS(n_particles=2, scheme="antithetic"),
    "Unknown scheme": lambda m: miis.MIIS(scheme="sobol"),
    "Unknown backend": lambda m: miis.MIIS(backend="jax"),
    "Unknown store": lambda m: miis.MIIS(store="all"),
    "True or False": lambda m: miis.MIIS(adapt="no"),
    "Did you mean 'n_particles'": lambda m: miis.MIISGibbs(particles=8),
    "no option 'cov'": lambda m: miis.MIIS(cov=1.0),
    "is observed": lambda m: miis.MIIS([m["y"]]),
    "is not in this model": lambda m: miis.MIIS([foreign()]),
    "is derived": lambda m: miis.MIIS([m["d"]]),
    "listed twice": lambda m: miis.MIIS([m["a"], m["a"]]),
    "no free variables": lambda m: miis.MIIS([]),
    "overlap in 'a'": lambda m: miis.MIISGibbs(blocks=[[m["a"], m["b"]], [m["a"]]]),
    "not in vars": lambda m: miis.MIISGibbs([m["a"]], blocks=[[m["b"]]]),
    "not positive definite": lambda m: miis.MIISRandomWalk([m["b"]], cov=np.ones((3, 3))),
    "symmetric": lambda m: miis.MIISRandomWalk([m["b"]], cov=np.triu(np.ones((3, 3)))),
    "has 3 unconstrained": lambda m: miis.MIISRandomWalk([m["b"]], cov=np.eye(2)),
    "its own block": lambda m: miis.MIIS([m["a"]], proposal=normal(m["a"])),
    "depends on 'a'": lambda m: miis.MIIS([m["a"], m["b"]], proposal={m["b"]: normal(m["d"])}),
    r"shape=\(3,\)": lambda m: miis.MIIS([m["b"]], proposal=normal(shape=2)),
    "must be discrete": lambda m: miis.MIIS([m["k"]], proposal=normal()),
    "random parameter": lambda m: miis.MIIS([m["a"]], proposal=normal(normal())),
    "with .dist": lambda m: miis.MIIS([m["a"]], proposal=m["b"]),
    "does not sample": lambda m: miis.MIIS([m["a"]], proposal={m["b"]: normal()}),
    "several variables": lambda m: miis.MIIS([m["a"], m["b"]], proposal=normal()),
    "instance of pymc_miis.Proposal": lambda m: miis.MIIS([m["a"]], proposal="wide"),
    "needs the CDF": lambda m: miis.MIIS(
        [m["b"]], proposal=pm.MvNormal.dist(np.zeros(3), np.eye(3)), scheme="stratified"
    ),
    "MetropolisKernel": lambda m: miis.MIIS(kernel="metropolis"),
    "is discrete": lambda m: miis.MIIS([m["k"]], proposal=miis.EIS()),
    "concurrent.futures": lambda m: miis.MIIS(executor=4),
    "between 0 and 1": lambda m: miis.Defensive(prior_weight=1),
    "positive integer": lambda m: miis.EIS(rounds=0),
    "positive, finite": lambda m: miis.MetropolisKernel(0),
}


@pytest.mark.parametrize("message", CASES)
def test_a_bad_argument_is_refused_when_the_step_is_built(model, message):
    with model, pytest.raises(ValueError, match=message):
        CASES[message](model)


def test_variables_may_be_given_as_themselves_their_values_or_names(model):
    value = model.rvs_to_values[model["a"]]
    for given in (model["a"], [value], "a"):
        assert miis.MIIS(given, model=model).vars == [value]
