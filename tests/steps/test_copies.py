"""A step that is copied with its model still samples that model."""

import copy
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_miis as miis
from tests.helpers import assert_means, draws_of, sample

WAYS = {"pickle": lambda x: cloudpickle.loads(cloudpickle.dumps(x)), "deepcopy": copy.deepcopy}


def built():
    with pm.Model(coords={"row": range(2)}) as model:
        data = pm.Data("data", np.zeros(2), dims="row")
        share, x = pm.Uniform("share"), pm.Normal("x")
        near = pm.Normal("near", share)
        pm.Normal("y", x, observed=data, dims="row")
        return model, miis.MIISGibbs(proposal={near: pm.Normal.dist(share, 2)})


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("way", WAYS)
def test_the_copy_follows_its_own_model(way, order):
    original, first = built()
    model, step = WAYS[way]((original, first)[::order])[::order]
    assert set(step.vars) == set(model.value_vars) != set(original.value_vars)
    pm.set_data({"data": [3.0, 3.0, 6.0]}, model=model, coords={"row": range(3)})
    assert_means(sample(step, 300, model=model), {"x": 3, "share": 0.5, "near": 0.5})
    assert_means(sample(first, 300, model=original), {"x": 0})


@pytest.mark.parametrize("way", WAYS)
def test_the_copy_sees_new_terms(way):
    with pm.Model() as model:
        pm.Normal("x")
        model, step = WAYS[way]((model, miis.MIIS()))
    with model:
        pm.Normal("y", model["x"], observed=4.0)
        assert_means(sample(step, 300), {"x": 2})


def test_the_copy_gives_the_same_draws_in_spawned_chains():
    original, first = built()
    expected = sample(first, 20, tune=20, model=original)
    model, step = WAYS["pickle"]((original, first))
    found = sample(step, 20, tune=20, model=model, cores=2, mp_ctx="spawn")
    np.testing.assert_array_equal(draws_of(found, "near"), draws_of(expected, "near"))


@pytest.mark.parametrize(
    "way", [*WAYS.values(), copy.copy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_step_alone_goes_on_where_it_was(way):
    with pm.Model() as model:
        box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(-(x**2)))
        pm.Potential("box", box(pm.Uniform("x")))
        step = miis.MIISGibbs(rng=1)
    point, _ = step.step(miis._compat.initial_point(model))
    twin = way(step)
    np.testing.assert_equal(twin.step(point), step.step(point))
