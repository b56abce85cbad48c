"""Any selection of chains or draws gives the estimates of those draws in order, or is refused."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_miis as miis
from pymc_miis.record.alignment import aligned
from tests.helpers import METHODS, SEED, assert_means, correlated_pair, sample

pytestmark = pytest.mark.filterwarnings("ignore:The draws of")
N = 400
RNG = np.random.default_rng(SEED)
SHUFFLED, RESAMPLED = RNG.permutation(N), RNG.integers(N, size=N)


def groups_of(idata):
    groups = {name: idata[name] for name in ("posterior", "sample_stats")}
    return {name: x.to_dataset() if hasattr(x, "children") else x for name, x in groups.items()}


def each(run, change):
    return {name: change(group) for name, group in run.items()}


def joined(dim, *runs):
    return {name: xr.concat([run[name] for run in runs], dim, join="outer") for name in runs[0]}


def relabelled(group):
    return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in ("chain", "draw")})


def part(run, **index):
    return each(run, lambda group: group.isel(index))


@pytest.fixture(scope="module")
def runs():
    with correlated_pair(0.9):
        step = miis.MIISGibbs(blocks=[["x1"], ["x2"]])
        return [groups_of(sample(step, N, random_seed=SEED + n)) for n in (0, 100)]


@pytest.fixture(scope="module")
def run(runs):
    return runs[0]


@pytest.fixture(scope="module")
def coins():
    with pm.Model():
        pm.Bernoulli("k", 0.3)
        return groups_of(sample(miis.MIISGibbs(), N, tune=20))


def assert_same(found, expected):
    for method in METHODS:
        tables = [miis.summary(x, method=method) for x in (found, expected)]
        np.testing.assert_allclose(*(x[["mean", "sd", "mcse_mean"]] for x in tables), 1e-6, 1e-9)


def own_dims(group):
    return [dim for dim in group.dims if "miis" in dim]


REORDERINGS = {
    "shuffled": lambda x: x.isel(draw=SHUFFLED),
    "reversed": lambda x: x.isel(draw=slice(None, None, -1)),
    "chains reversed": lambda x: x.isel(chain=[1, 0]),
    "transposed": lambda x: x.transpose(),
    "shifted": lambda x: x.assign_coords(draw=x.draw / 2 + 7, chain=["b", "a"]),
    "unlabelled": lambda x: x.drop_vars(["chain", "draw"]),
    "own dims reversed": lambda x: x.isel(dict.fromkeys(own_dims(x), slice(None, None, -1))),
}


@pytest.mark.parametrize("name", REORDERINGS)
def test_a_reordering_changes_nothing(run, name):
    assert_same(each(run, REORDERINGS[name]), run)


@pytest.mark.parametrize("group", ["posterior", "sample_stats"])
def test_the_groups_are_paired_by_their_labels(run, group):
    assert_same(run | {group: run[group].isel(draw=SHUFFLED, chain=[1, 0])}, run)


def test_one_group_may_be_cut_alone(run):
    cut = part(run, draw=slice(50, None, 2), chain=[1])
    assert_same(run | {"posterior": cut["posterior"]}, cut)
    with pytest.warns(UserWarning, match="have no sample stats"):
        assert_same(run | {"sample_stats": cut["sample_stats"]}, cut)
    assert_same(part(run, chain=1), part(run, chain=[1]))


def test_stacked_draws_are_unstacked(run):
    (prefix,) = [x.removesuffix("header") for x in run["sample_stats"] if x.endswith("header")]
    stacked = each(run, lambda x: x.stack(sample=("chain", "draw")))
    shuffled = part(stacked, sample=RNG.permutation(2 * N))
    for result in (stacked, shuffled, each(shuffled, lambda x: x.reset_index("sample"))):
        assert_same(dict(zip(run, aligned(*result.values(), [prefix]), strict=True)), run)
    for index, reason in ((SHUFFLED[:99], "evenly"), (RESAMPLED, "repeated")):
        with pytest.raises(ValueError, match=reason):
            aligned(*part(stacked, sample=index).values(), [prefix])


def test_thinning_and_joins_of_separate_runs_work(runs):
    cut = [part(run, draw=slice(100, None, step)) for run, step in zip(runs, (1, 2), strict=True)]
    thinned = part(runs[0], draw=np.linspace(0, N - 1, 150).astype(int))
    for result in (joined("chain", *runs), joined("draw", *runs), joined("draw", *cut), thinned):
        assert_means(result, {"x1": 0, "x2": 0}, least_ess=10)
    halves = [part(runs[0], draw=x) for x in (slice(200, None), slice(200))]
    assert_same(joined("draw", *halves), runs[0])
    assert_same(joined("chain", *runs), each(joined("chain", *runs), relabelled))
    with pytest.warns(UserWarning, match="Stretches of these draws were left out"):
        miis.estimate(part(runs[0], draw=np.r_[:150, 250:N]))


def first_chain(run):
    return run["posterior"]["x1"].isel(chain=0, drop=True)


def by_chain(run):
    places = xr.DataArray(np.argsort(run["posterior"]["x1"].values), dims=("chain", "draw"))
    return part(run, draw=places)


REFUSED = {
    "bootstrap": (lambda x: part(x, draw=RESAMPLED), "repeated"),
    "sorted bootstrap": (lambda x: part(x, draw=np.sort(RESAMPLED)), "repeated"),
    "relabelled bootstrap": (lambda x: each(part(x, draw=RESAMPLED), relabelled), "copies"),
    "a chain twice": (lambda x: part(x, chain=[0, 1, 0]), "copies"),
    "itself by chain": (lambda x: each(joined("chain", x, x), relabelled), "copies"),
    "itself by draw": (lambda x: joined("draw", x, x), "copies"),
    "itself relabelled": (lambda x: each(joined("draw", x, x), relabelled), "copies"),
    "overlap": (lambda x: part(x, draw=np.r_[:300, 200:N]), "copies"),
    "random": (lambda x: part(x, draw=SHUFFLED[:200]), "evenly"),
    "by value": (lambda x: part(x, chain=[0], draw=first_chain(x).values > 0), "evenly"),
    "by value, relabelled": (
        lambda x: each(part(x, chain=[0], draw=first_chain(x).values > 0), relabelled),
        "evenly",
    ),
    "one outlier": (lambda x: part(x, draw=np.delete(np.arange(N), 200)), "evenly"),
    "where": (lambda x: each(x, lambda y: y.where(x["posterior"]["x1"] > 0)), "evenly"),
    "where and drop": (
        lambda x: each(x, lambda y: y.where(x["posterior"]["x1"] > 0, drop=True)),
        "evenly",
    ),
    "the posterior masked": (
        lambda x: x | {"posterior": x["posterior"].where(x["posterior"]["x1"] > 0)},
        "mask",
    ),
    "sorted in each chain": (by_chain, "one by one"),
    "the posterior shifted": (
        lambda x: x | {"posterior": relabelled(x["posterior"].isel(draw=slice(100, None)))},
        "labelled with other",
    ),
    "the posterior's chain renamed": (
        lambda x: x | {"posterior": x["posterior"].isel(chain=1, drop=True)},
        "labelled with other",
    ),
    "no label shared": (
        lambda x: x | {"posterior": x["posterior"].assign_coords(chain=[5, 6])},
        "different labels",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_run_is_refused(run, name):
    change, reason = REFUSED[name]
    result = change(run)
    for function in (miis.summary, miis.quantiles, miis.diagnose):
        with pytest.raises(ValueError, match=reason):
            function(result)


@pytest.mark.parametrize("index", [0, slice(-1), [0, 0]], ids=str)
def test_a_part_of_a_stat_is_refused(run, index):
    stats = run["sample_stats"]
    dims = [dim for dim in own_dims(stats) if stats.sizes[dim] > 1]
    # A fit may leave out the last controls.
    for dim in (dim for dim in dims if not ("control" in dim and index == slice(-1))):
        with pytest.raises(ValueError, match="only a part of it"):
            miis.estimate(run | {"sample_stats": stats.isel({dim: index})})
    assert len(dims) > 5


def test_the_particles_show_a_shuffle_that_new_labels_hide():
    with correlated_pair(0.5):
        run = groups_of(sample(miis.MIISRandomWalk(), N))
    for index in (SHUFFLED, slice(None, None, -1)):
        with pytest.raises(ValueError, match="not in the order of their run"):
            miis.estimate(each(part(run, draw=index), relabelled))
    assert_means(each(part(run, draw=slice(None, None, 2)), relabelled), {"x1": 0}, least_ess=30)


def test_a_variable_that_a_later_step_moves_is_still_paired():
    with pm.Model():
        x = pm.Normal("x")
        idata = sample([miis.MIISRandomWalk([x], n_particles=2), pm.Slice([x])], N)
    assert_means(idata, {"x": 0}, methods=["cv"])


def test_values_that_recur_for_lack_of_digits_are_in_order():
    with pm.Model():
        pm.Normal("x", 1e9, 1e-6)
        idata = sample(miis.MIISGibbs(), N)
    # The error is that of rounding, so the floor is on the draws' own ESS.
    assert_means(thinned := idata.isel(draw=slice(None, None, 2)), {"x": 1e9}, least_ess=0)
    assert miis.summary(thinned, method="mc")["ess_plain"].item() > 50


def test_discrete_draws_recur_and_are_copies_only_as_whole_runs(coins):
    assert_means(coins, {"k": 0.3}, slack=1e-7)
    for copied in (part(coins, chain=[0, 0]), joined("draw", coins, coins)):
        with pytest.raises(ValueError, match="copies"):
            miis.estimate(copied)


def test_chains_that_never_leave_a_state_are_no_copies():
    with pm.Model():
        pm.Bernoulli("k", 1e-9)
        idata = sample(miis.MIISGibbs(), 100, tune=10)
    assert miis.estimate(idata, method="rb")["k"][0] == pytest.approx(1e-9, rel=1e-4)
