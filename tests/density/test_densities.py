"""Groups never split a true dependence, and batched densities equal PyMC's own."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from scipy import sparse

import pymc_miis as miis
from pymc_miis import _compat
from pymc_miis.density.conditional import Target
from pymc_miis.graph.model import ModelGraph
from pymc_miis.structure.groups import Coupling
from tests.helpers import group_sizes, ifelse, interpreted


def check_against_pymc(model, blocks=None, seed=0):
    """Move one group at a time in PyMC's density, and then all of a colour at once."""
    rng, point = np.random.default_rng(seed), _compat.initial_point(model)
    graph = ModelGraph(model, [x.name for x in model.free_RVs], point, interpreted())
    with pytensor.config.change_flags(cxx=""):
        joint = model.compile_logp(mode=pytensor.compile.mode.Mode("py", "stabilize"))
    whole = np.zeros(graph.size, dtype=bool)
    whole[graph.elements([name for name in graph.unknowns if graph.is_discrete(name)])] = True
    state = graph.start + 0.2 * rng.normal(size=graph.size) * ~whole

    def change(elements, values):
        moved = state.copy()
        moved[elements] = values
        points = [
            {key: graph.value(x, s).astype(point[key].dtype) for x, key in graph.point_keys.items()}
            for s in (moved, state)
        ]
        with np.errstate(all="ignore"):
            return joint(points[0]) - joint(points[1])

    for names in blocks or [[name] for name in graph.unknowns]:
        coupling = Coupling(graph, names)
        for grouping in filter(None, [coupling.groups(), coupling.colours()]):
            for _, elements in grouping.batches()[:3]:
                points = state[elements][..., None] + 0.4 * rng.normal(size=(*elements.shape, 3))
                points[whole[elements]] = rng.integers(0, 2, points.shape)[whole[elements]]
                points[..., 0] = state[elements]
                values = Target(graph, elements, None).density(state, points)
                found = values[:, 1:] - values[:, :1]
                for n in range(2):
                    alone = [change(x, y[:, n + 1]) for x, y in zip(elements, points, strict=True)]
                    np.testing.assert_allclose(found[:, n], alone, rtol=1e-7, atol=1e-7)
                    together = change(elements, points[..., n + 1])
                    np.testing.assert_allclose(found[:, n].sum(), together, rtol=1e-7, atol=1e-7)


@wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
def black_box(x):
    return np.tanh(x[::-1])


def running(x):
    return pytensor.scan(
        lambda item, last: 0.5 * last + item, [x], [pt.zeros((), "float64")], return_updates=False
    )


SIZE = 6
# Each maps the running vector x, a vector y, labels z and a generator to a new vector.
OPERATIONS = {
    "tanh": lambda x, y, z, rng: pt.tanh(x),
    "product": lambda x, y, z, rng: x * y,
    "broadcast": lambda x, y, z, rng: x + y[int(rng.integers(SIZE))],
    "gather": lambda x, y, z, rng: x[rng.integers(SIZE, size=SIZE)],
    "reverse": lambda x, y, z, rng: x[::-1],
    "matrix": lambda x, y, z, rng: (rng.random((SIZE, SIZE)) < 0.25) * 0.7 @ x,
    "axis sum": lambda x, y, z, rng: pt.tile(x.reshape((3, 2)).sum(axis=1), 2),
    "outer": lambda x, y, z, rng: (x[:, None] * y).max(axis=1),
    "centre": lambda x, y, z, rng: x - x.mean(),
    "switch": lambda x, y, z, rng: pt.switch(y > 0.3, x[::-1], x),
    "mask": lambda x, y, z, rng: pt.switch(rng.random(SIZE) < 0.5, x, y),
    "label": lambda x, y, z, rng: x[z],
    "row label": lambda x, y, z, rng: pt.stack([x, y], axis=1)[np.arange(SIZE), z],
    "set": lambda x, y, z, rng: pt.set_subtensor(x[1:3], y[4:]),
    "scatter": lambda x, y, z, rng: pt.inc_subtensor(x[rng.integers(SIZE, size=3)], y[:3]),
    "join": lambda x, y, z, rng: pt.concatenate([x[2:], y[:2]]),
    "cumsum": lambda x, y, z, rng: x.reshape((2, 3)).cumsum(axis=1).ravel(),
    "softmax": lambda x, y, z, rng: pt.special.softmax(x.reshape((3, 2)), axis=-1).ravel(),
    "sort": lambda x, y, z, rng: pt.sort(x),
    "scan": lambda x, y, z, rng: running(x),
    "black box": lambda x, y, z, rng: black_box(pt.as_tensor(x, dtype="float64")),
}
LIKELIHOODS = {
    "normal": lambda x, y: pm.Normal("data", x, pt.exp(y), observed=np.arange(SIZE) / 4),
    "checked": lambda x, y: pm.Normal("data", y, 0.6 + pt.sin(x) ** 2, observed=np.ones(SIZE)),
    "logit": lambda x, y: pm.Bernoulli("data", logit_p=x, observed=np.arange(SIZE) % 2),
    "poisson": lambda x, y: pm.Poisson("data", pt.exp(x), observed=np.arange(SIZE)),
    "potential": lambda x, y: pm.Potential("data", -pt.exp(y[0]) * (x**2).sum() / 2),
    "coupled": lambda x, y: pm.Potential("data", -(x.sum() ** 2)),
}


@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.sampled_from(list(OPERATIONS)), min_size=1, max_size=4),
    st.sampled_from(list(LIKELIHOODS)),
    st.integers(0, 1000),
)
def test_random_models(operations, likelihood, seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        x, y = pm.Normal("x", shape=SIZE), pm.Laplace("y", 0, 1, shape=SIZE)
        z = pm.Bernoulli("z", 0.4, shape=SIZE)
        for name in operations:
            x = OPERATIONS[name](x, y, z, rng)
        LIKELIHOODS[likelihood](x, y)
    check_against_pymc(model, [["x"], ["z"], ["x", "y"]], seed)


def _lkj():
    root, *_ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("b", pm.Normal("m", shape=3), chol=root, shape=(4, 3))
    pm.LKJCorr("correlation", n=3, eta=2)


def _constrained():
    share = pm.Dirichlet("share", np.ones(3), shape=(2, 3))
    order = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", shape=2, transform=order, initval=[-1, 1])
    effects = pm.ZeroSumNormal("effects", shape=3)
    pm.OrderedLogistic("y", effects, cuts, observed=[0, 1, 2])
    pm.NormalMixture("mixed", share[0], effects, 1, observed=[0.3, -1])
    pm.Uniform("inner", 0, pm.HalfNormal("bound"), shape=2)


def _special():
    a, b = pm.Gamma("a", 2, 1, shape=2), pm.Beta("b", 2, 3)
    pm.StudentT("t", nu=a + 1, mu=b, observed=[0.5, 2])
    pm.NegativeBinomial("n", mu=a, alpha=a[0], observed=[0, 4])
    pm.TruncatedNormal("cut", a, 1, lower=0.5)
    pm.Censored("censored", pm.Normal.dist(b), lower=0, upper=None, observed=[0, 1])
    pm.VonMises("angle", b, a[1])


def _time_series():
    noise = pm.HalfNormal("noise")
    pm.GaussianRandomWalk("walk", sigma=noise, init_dist=pm.Normal.dist(), steps=5)
    lags = pm.Normal("lags", 0, 0.3, shape=2)
    pm.AR("ar", lags, noise, init_dist=pm.Normal.dist(shape=2), observed=np.sin(np.arange(8)))
    path = pytensor.scan(
        lambda older, old, c: pt.tanh(c * old - older[::-1]),
        outputs_info=[{"initial": pt.stack([lags, -lags]), "taps": [-2, -1]}],
        non_sequences=[noise],
        n_steps=5,
        return_updates=False,
    )
    pm.Potential("path", -(path**2).sum())


def _opaque():
    x, length = pm.Normal("x", shape=8), pm.LogNormal("length")
    cov = pm.gp.cov.Matern32(1, length)(np.arange(8.0)[:, None]) + 0.1 * np.eye(8)
    pm.MvNormal("smooth", x, cov, observed=np.ones(8))
    pm.Potential("lazy", ifelse(x[0] > 0, black_box(x).sum(), -x[1]))
    pm.Potential("ragged", -(x[x > 0] ** 2))
    pm.Potential("sparse", -(pytensor.sparse.dot(sparse.eye(8, format="csr"), x[:, None]) ** 2))


@pytest.mark.parametrize("build", [_lkj, _constrained, _special, _time_series, _opaque])
def test_distributions_and_ops(build):
    import pytensor.sparse  # noqa: F401

    with pm.Model() as model:
        build()
    check_against_pymc(model)


def test_groups_follow_how_people_write_hierarchies():
    rng = np.random.default_rng(0)
    person = rng.permutation(np.repeat(np.arange(7), rng.integers(1, 6, 7)))
    item, x = rng.integers(6, size=person.size), rng.normal(size=person.size)
    with pm.Model():
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        level, slope = pm.Normal("level", mu, tau, shape=7), pm.Normal("slope", shape=7)
        crossed, onehot = pm.Normal("crossed", shape=6), pm.Normal("onehot", shape=5)
        mean = (
            level[person]
            + slope[person] * x
            + crossed[item]
            + np.eye(5)[np.arange(person.size) % 5] @ onehot
        )
        pm.Normal("y", mean, observed=x)
        rows = pm.Normal("rows", shape=(9, 3))
        pm.Normal("z", rows @ rng.normal(size=(3, 4)), observed=np.zeros((9, 4)))
        sizes = group_sizes(miis.MIISGibbs())
    assert sizes == {
        ("rows",): [3] * 9,
        ("level", "slope"): [2] * 7,
        ("crossed",): [1] * 6,
        ("onehot",): [1] * 5,
        ("mu", "tau"): [2],
    }


def test_correlated_effects_keep_their_groups():
    with pm.Model():
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("effects", np.zeros(2), chol=root, shape=(30, 2))
        assert group_sizes(miis.MIISGibbs())["effects",] == [2] * 30


def test_a_sum_over_many_elements_couples_them_all():
    with pm.Model():
        x = pm.Normal("x", shape=500)
        pm.Normal("y", x - x.mean(), observed=np.zeros(500))
        assert group_sizes(miis.MIISGibbs()) == {("x",): [500]}
