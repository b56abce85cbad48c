"""The plan is plain data, made without sampling."""

import pickle

import numpy as np
import pymc as pm

import pymc_miis as miis
from examples import targets


def plan_of(step):
    return pickle.loads(pickle.dumps(step._sampler.plan))


def test_a_hierarchy_starts_as_a_field_and_has_rivals():
    step = miis.MIISGibbs(model=targets.funnel().model)
    plan = plan_of(step)
    assert [(x.names, x.kind) for x in plan.blocks] == [
        (["theta"], "fitted"),
        (["mu", "tau"], "fitted"),
    ]
    moves = [(x.proposal, x.elements.size, x.followers) for x in plan.extras]
    assert moves == [
        ("trajectory", 10, None),
        ("fitted", 2, 0),
        ("orbit", 10, None),
        ("fitted", 1, None),
    ]
    assert plan.regions[0].fields == [2, 3] and not plan.regions[0].required
    assert "field, fitted?, trajectory?, carried?" in str(step) and "fused" in str(step)


def test_a_trajectory_stays_within_a_given_block_and_leaves_integers_alone(no_fields):
    with pm.Model():
        a, b = pm.Normal("a", shape=60), pm.Normal("b", shape=2)
        pm.Normal("y", a.sum() + b.sum() + pm.Poisson("k", 3), observed=0.0)
        given, chosen = plan_of(miis.MIISGibbs(blocks=[[a], [b]])), plan_of(miis.MIISGibbs())
    assert [x.elements.size for x in given.extras] == [60, 2] and given.regions[0].required == [0]
    assert [x.elements.size for x in chosen.extras] == [62]
    assert [(x.kind, len(x.updates)) for x in chosen.blocks] == [("trajectory", 0), ("counts", 1)]


def test_without_adaptation_there_is_nothing_to_choose():
    assert not plan_of(miis.MIISGibbs(model=targets.funnel().model, adapt=False)).extras


def test_the_table_names_the_back_end():
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=np.zeros(3))
        assert "pytensor" in str(miis.MIISGibbs(backend="pytensor"))
