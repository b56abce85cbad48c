"""The plan is plain data, made without sampling."""

import pickle

import numpy as np
import pymc as pm

import pymc_miis as miis
from tests.models import targets


def plan_of(step):
    return pickle.loads(pickle.dumps(step._sampler.plan))


def sizes(plan):
    return [(x.strategy, [move.elements.size for move in x.moves]) for x in plan.candidates]


def test_a_hierarchy_starts_as_a_field_and_has_rivals():
    step = miis.MIISGibbs(model=targets.funnel().model)
    plan = plan_of(step)
    assert [(x.names, x.strategy) for x in plan.blocks] == [
        (["theta"], "importance"),
        (["mu", "tau"], "importance"),
    ]
    assert sizes(plan) == [("nuts", [10]), ("latent_gaussian", [10, 1])]
    assert [x.is_baseline for x in plan.candidates] == [True, False]
    assert "latent_gaussian (field), nuts?" in str(step) and "fused" in str(step)


def test_a_trajectory_stays_within_a_given_block_and_leaves_integers_alone(no_fields):
    with pm.Model():
        a, b = pm.Normal("a", shape=60), pm.Normal("b", shape=2)
        pm.Normal("y", a.sum() + b.sum() + pm.Poisson("k", 3), observed=0.0)
        given, chosen = plan_of(miis.MIISGibbs(blocks=[[a], [b]])), plan_of(miis.MIISGibbs())
    assert sizes(given) == [("nuts", [60]), ("nuts", [2])]
    assert [x.is_required for x in given.candidates] == [True, False]
    assert sizes(chosen) == [("nuts", [62])]
    assert [(x.strategy, len(x.updates)) for x in chosen.blocks] == [("nuts", 0), ("counts", 1)]


def test_without_adaptation_there_is_nothing_to_choose():
    assert not plan_of(miis.MIISGibbs(model=targets.funnel().model, adapt=False)).candidates


def test_the_table_names_the_back_end():
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=np.zeros(3))
        assert "pytensor" in str(miis.MIISGibbs(backend="pytensor"))
