"""Pins on the private API of PyMC and PyTensor. A failure here says what an upgrade changed."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import BlockedStep
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.graph.replace import vectorize_graph

import pymc_miis as miis
from pymc_miis import _compat
from tests.helpers import interpreted, sample


def test_the_settings_of_pm_sample_can_be_read():
    calls = []
    with pm.Model():
        pm.Normal("x")
        watch = {"callback": lambda **_: calls.append(_compat.sampling_call())}
        sample(miis.MIIS(), 3, tune=2, chains=1, cores=2, mp_ctx="fork", **watch)
    assert calls[0] == _compat.SamplingCall(3, 2, 1, 1, 2, "fork", False, False, is_quiet=True)
    assert _compat.sampling_call() is None


def test_pymc_still_has_the_hooks_that_steps_override():
    assert hasattr(BlockedStep, "set_rng") or hasattr(BlockedStep, "setup_chain")
    assert BlockedStep._progressbar_config(2) == ([], {})
    assert len(BlockedStep._make_progressbar_update_functions()) == 1


def test_checks_stay_per_particle():
    scale, scales = pt.dscalar(), pt.dvector()
    (density,) = _compat.checks_to_switches([pm.logp(pm.Normal.dist(0, scale), 0.0)])
    with np.errstate(invalid="ignore"):
        (values,) = _compat.evaluate([vectorize_graph(density, {scale: scales})], {scales: [1, -1]})
    assert np.isfinite(values).tolist() == [True, False]


def test_indices_scans_and_wrapped_graphs_come_apart():
    x = pt.dmatrix()
    node = x[1:, 2].owner
    assert _compat.numpy_index(node.op, [1, 2]) == (slice(1, None), 2)
    path = pytensor.scan(lambda row, total: row + total, [x], [x[0]], return_updates=False)
    parts = _compat.scan_parts(path.owner.inputs[0].owner)
    assert (len(parts.sequences), list(parts.states[0][0]), len(parts.outputs)) == (1, [-1], 1)
    inlined = _compat.inline(OpFromGraph([x], [2 * x])(x).owner)
    assert _compat.evaluate(inlined, {x: np.ones((1, 1))}) == [2]


def test_users_code_is_told_from_the_librarys():
    x = pt.dscalar()
    assert _compat.has_black_box([wrap_py([pt.dscalar], [pt.dscalar])(abs)(x)])
    assert not _compat.has_black_box([pm.logp(pm.Gamma.dist(2, 1), x)])


def test_setting_data_replaces_the_stored_array():
    data = pytensor.shared(np.zeros(2))
    before = _compat.stored_value(data)
    assert _compat.stored_value(data) is before
    data.set_value(np.ones(2))
    assert _compat.stored_value(data) is not before


def test_simplify_reaches_the_late_rewrites_and_the_inside_of_scans():
    x = pt.dmatrix()
    (size,) = _compat.simplify([pt.linalg.slogdet(x)[1]])
    assert np.isclose(_compat.evaluate([size], {x: 1e-200 * np.eye(2)})[0], -400 * np.log(10))
    path = pytensor.scan(lambda row: pt.log(1 + pt.exp(row)), [x], return_updates=False)
    body = _compat.scan_parts(path.owner).outputs
    assert "Softplus" in map(_compat.op_name, _compat.operations(body))


def test_the_parts_of_wrapped_distributions_can_be_read():
    truncated = pm.Truncated.dist(pm.Poisson.dist(3), lower=1, upper=7)
    assert [x.eval(**interpreted()) for x in _compat.truncation_bounds(truncated)] == [1, 7]
    assert isinstance(_compat.defining_graph(truncated).owner.op, pm.Poisson)
    censored = pm.Censored.dist(pm.Normal.dist(), 0, 1)
    assert _compat.op_name(_compat.defining_graph(censored).owner.op) == "Clip"
    with pm.Model() as model, pytest.warns(UserWarning, match="missing values"):
        pm.Censored("y", pm.Normal.dist(), 0, 1, observed=np.array([0.5, np.nan]))
    whole, mask = _compat.imputed_part(model["y_unobserved"])
    assert _compat.is_draw(whole)
    assert mask.eval(**interpreted()).tolist() == [False, True]


def test_the_parts_of_a_transform_that_were_added():
    ordered = pm.distributions.transforms.ordered
    with pm.Model() as model:
        plain, rising = pm.Gamma("a", 2, 1), pm.Gamma("b", 2, 1, shape=2, transform=ordered)
    assert _compat.added_transforms(model, plain) == []
    assert _compat.added_transforms(model, rising) == [ordered]


def test_the_lkj_laws_and_their_constant():
    with pm.Model() as model:
        pm.LKJCorr("a", n=3, eta=2.0)
        pm.LKJCholeskyCov("b", n=3, eta=2.0, sd_dist=pm.HalfNormal.dist())
    for variable in model.free_RVs:
        assert _compat.evaluate(_compat.lkj_parameters(variable), {}) == [3, 2]
    (constant,) = _compat.evaluate([_compat.lkj_constant(2, 1.0)], {})
    assert abs(constant) == pytest.approx(np.log(2))
