"""What is found in the graph: the order, the state, and the term in the way."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_miis.graph.model import ModelGraph
from pymc_miis.samplers.series.analysis import paths
from pymc_miis.samplers.series.analysis.tape import Unprovable
from tests.models import series


def path_of(model):
    names = [x.name for x in model.free_RVs]
    graph = ModelGraph(model, names, model.initial_point(), {})
    reals = [name for name in names if not graph.is_discrete(name)]
    core = paths.counted_series(graph, names, False) or paths.real_series(graph, reals)
    return graph, core and paths.find_path(graph, core, names)


def order_of(model):
    graph, path = path_of(model)
    return [min(graph.names_of(x)).partition("_")[0] for x in path.stages.elements[:, None]]


@pytest.mark.parametrize("form", ["slices", "scan", "loop", "sites", "sites last"])
def test_a_markov_chain_has_a_state_of_one_number(form):
    _, path = path_of(series.population(form))
    n_series = 1 + ("sites" in form)
    assert path.stages.n_series == n_series
    assert path.stages.widths.tolist() == ([1] * 11 + [0]) * n_series
    assert len(path.stages.templates) <= 6


def test_a_missing_observation_follows_its_own_state():
    order = order_of(series.population("missing"))
    assert [n for n, name in enumerate(order) if name == "y"] == [4, 6, 12]


@pytest.mark.parametrize("form", series.EPIDEMIC_FORMS)
def test_running_sums_are_a_small_state_and_are_the_anchors(form):
    _, path = path_of(series.epidemic(form))
    stages = path.stages
    assert stages.widths.max() <= 10 and stages.longest_life <= 3
    assert all(stages.templates[kind].anchor >= 0 for kind in stages.kinds[2:6])
    # Each element completes its own law, and no other's.
    assert {sum(not x for _, x in template.addends) for template in stages.templates} == {1}


def test_an_element_waits_for_those_that_its_law_reads():
    with pm.Model() as model:
        size = pm.DiscreteUniform("size", 0, 99, shape=8, initval=[9] * 8)
        kept = pm.DiscreteUniform("kept", 0, 99, shape=7, initval=[5] * 7)
        pm.Potential("survival", pm.logp(pm.Binomial.dist(size[:-1], 0.7), kept))
        pm.Potential("arrival", pm.logp(pm.Poisson.dist(3), size[1:] - kept))
    assert order_of(model) == ["size", "kept"] * 7 + ["size"]


def test_effects_join_the_path_only_if_they_pass_with_time():
    with pm.Model() as model:
        shape = (6, 12)
        site, year = pm.Normal("site", shape=(6, 1)), pm.Normal("year", shape=12)
        own = pm.Normal("own", shape=(6, 11))
        x = pm.DiscreteUniform("x", 0, 99, shape=shape, initval=np.ones(shape, int))
        rate = pt.exp(site + year[1:] + own) + 0.5 * x[:, :-1]
        pm.Potential("law", pm.logp(pm.Poisson.dist(rate), x[:, 1:]))
    _, path = path_of(model)
    assert path.names == ["own", "x"] and path.stages.n_series == 6


def test_independent_counts_and_few_states_are_no_series():
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", 9, shape=30), 0.5, observed=np.ones(30))
        z = pm.Bernoulli("z", 0.5, shape=30)
        pm.Potential("tie", pt.eq(z[1:], z[:-1]))
        pm.Normal("effect", shape=30)
    assert not path_of(model)[1]


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda x: -pt.sort(x)[3], "SortOp"),
        (lambda x: -pt.sqr(x[:, None] - x) / 1e4, "more than 48 numbers"),
        (lambda x: pt.as_tensor(np.cos(np.arange(100)))[x], "indexes over 64"),
    ],
)
def test_the_term_in_the_way_is_named(write, reason):
    with pm.Model() as model:
        x = pm.DiscreteUniform("x", 0, 99, shape=60)
        pm.Potential("law", pm.logp(pm.Poisson.dist(x[:-1] + 1), x[1:]))
        pm.Potential("awkward", write(x))
    with pytest.raises(Unprovable, match=f"'awkward' is in the way.*{reason}"):
        path_of(model)


def test_a_label_is_checked_at_its_own_stage():
    """The check of its sign is also the start of indexing by it, a stage later."""
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=20)
        x = pm.DiscreteUniform("x", 0, 99, shape=20)
        growth = pm.Normal("growth", shape=2)[z[1:]]
        pm.Potential("law", pm.logp(pm.Poisson.dist(pt.exp(growth) * x[:-1]), x[1:]))
    _, path = path_of(model)
    assert path.names == ["z", "x"]
    for template in path.stages.templates:
        assert sum(0 in template.operations[place][1] for place, _ in template.conditions) >= 2
