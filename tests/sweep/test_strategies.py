"""Forcing and forbidding strategies, and the table of what warm-up chose."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_miis as miis
from tests.helpers import DATA, assert_means, sample
from tests.models import structured, targets


def chosen(idata):
    return set(miis.diagnose(idata, show="choice").query("outcome == 'chosen'")["strategies"])


@pytest.mark.parametrize(
    ("strategies", "winners"),
    [
        ("nuts", {"nuts"}),
        ("importance", {"importance"}),
        (["latent_gaussian"], {"latent_gaussian"}),
        ({"importance": False, "latent_gaussian": False}, {"nuts"}),
        ({"nuts": False, "latent_gaussian": False}, {"importance"}),
    ],
)
def test_each_strategy_samples_a_hierarchy_alone(strategies, winners):
    target = targets.strong_hierarchy()
    idata = sample(miis.MIISGibbs(model=target.model, strategies=strategies), model=target.model)
    assert chosen(idata) == winners
    assert_means(idata, target.means, slack=1e-6)


@pytest.mark.parametrize("options", [{}, {"adapt": False}])
def test_a_forced_strategy_runs_where_it_would_not_have_been_offered(options):
    with pm.Model():
        pm.Gamma("x", 3, 1)
        idata = sample(miis.MIIS(strategies="nuts", **options))
    assert set(miis.diagnose(idata)["proposal"]) == {"trajectory"}
    assert_means(idata, {"x": 3})


@pytest.mark.parametrize(
    ("make", "strategies", "expected"),
    [
        (targets.labels, {"marginalisation": False}, ("enumeration", None)),
        (targets.labels, "counts", ("counts", "marginalisation")),
        (structured.hidden_chain, {"forward_backward": False}, ("enumeration", None)),
        (structured.selection, {"spike_and_slab": False}, ("enumeration", "marginalisation")),
    ],
)
def test_discrete_strategies_give_way(make, strategies, expected):
    blocks = miis.MIISGibbs(model=make().model, strategies=strategies)._sampler.plan.blocks
    assert [(x.strategy, x.tied_by) for x in blocks if x.traits.discrete] == [expected]


def test_a_large_block_is_updated_in_slices_without_nuts():
    with pm.Model():
        pm.Potential("total", -1e-3 * pt.sort(pm.Normal("x", 1, shape=50)).sum() ** 2)
        idata = sample(
            miis.MIISGibbs(strategies={"nuts": False, "latent_gaussian": False}), 900, tune=100
        )
    assert set(miis.diagnose(idata)["proposal"]) == {"fitted"}
    assert_means(idata, {"x": 1 / 1.1})


@pytest.mark.parametrize(
    ("strategies", "message"),
    [
        ("nuts", "'nuts' cannot apply.* For x: a black box reads them"),
        ("latent_gaussian", "For x: a black box reads them"),
        ("enumeration", "For k: they have too many states"),
        ("marginalisation", "For k: no continuous unknown depends on them"),
        ("spike_and_slab", "For k: they have more than two states"),
        ("custom", "no proposal was given"),
        ({"counts": False}, "Without the strategy 'counts', nothing can sample k"),
        ({"importance": False, "transport": False}, "Without the strategy .* can sample x"),
        ("nust", "no strategy 'nust'. Did you mean 'nuts'"),
        ({"nuts": "yes"}, "Pass True or False"),
        ("nuts.low_rank", "can only be forbidden"),
        (3, "Pass a name"),
    ],
)
def test_a_strategy_that_cannot_apply_is_refused_with_the_reason(strategies, message):
    box = wrap_py([pt.dvector], [pt.dscalar])(lambda x: np.array(-(x.sum() ** 2)))
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Potential("box", box(pm.Normal("x", shape=6)))
        pm.Poisson("k", 3)
        miis.MIISGibbs(strategies=strategies)


def test_the_table_of_the_choice_is_saved_with_the_result(tmp_path):
    with targets.funnel().model:
        sample(miis.MIISGibbs(), 50).to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    table = miis.diagnose(az.from_netcdf(tmp_path / "run.nc", engine="h5netcdf"), show="choice")
    for _, rows in table.groupby("chain"):
        outcomes = dict(zip(rows["strategies"], rows["outcome"], strict=True))
        assert outcomes["latent_gaussian"] == "chosen" and outcomes["nuts"] == "dropped"
        winner = rows.query("outcome == 'chosen'").iloc[0]
        assert winner["sweep"] == 200 and 1 <= winner["autocorrelation_time"] < 5
    assert set(table["chain"]) == {0, 1} and set(table["variables"]) == {"theta, mu, tau"}


def test_an_earlier_result_has_an_empty_table():
    idata = az.from_netcdf(DATA / "format_2.nc", engine="h5netcdf")
    assert miis.diagnose(idata, show="choice").empty
    with pytest.raises(ValueError, match='"blocks" or "choice"'):
        miis.diagnose(idata, show="choise")
