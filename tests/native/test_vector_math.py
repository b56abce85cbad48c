import numba
import numpy as np
import pytest
from scipy import special

from pymc_miis.density.fused import machine, program
from pymc_miis.density.fused.schedule import Scheduler
from pymc_miis.graph import algebra
from pymc_miis.graph.nodes import Unknown
from pymc_miis.native import arrays, jit

WIDE = np.longdouble
EXACT = {
    "exp": np.exp,
    "expm1": np.expm1,
    "tanh": np.tanh,
    "log": np.log,
    "log1p": np.log1p,
    "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
}
EDGES = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, -1e-310, 1.7e308, -1.7e308]
EDGES += [709.78, 709.79, -708.5, -740, -745.1, -745.2, 1 - 2**-53, -1 + 2**-53, 2**-0.5, 2**0.5]


def evaluate(name, x):
    node = algebra.apply(name, Unknown((1,), name="x", start=0))
    rows = np.arange(1)
    compiled = program.Program(Scheduler(rows, 1, frozenset("x")), [(node, rows, rows)], 1, False)
    return compiled(np.zeros(1), x[None])[0]


@pytest.fixture(params=["host", "baseline"])
def processor(request, monkeypatch):
    """Also compile for a processor without wide vectors or fused multiplication."""
    if request.param == "baseline":
        monkeypatch.setattr(jit, "processor", lambda: ("generic", ""))
    machine.compile_loops.cache_clear()
    yield
    machine.compile_loops.cache_clear()


@pytest.mark.parametrize("name", EXACT)
def test_functions_are_within_four_ulps(name, processor):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([10 ** rng.uniform(-320, 308, 20_000), rng.uniform(0, 750, 20_000)])
    x = np.concatenate([EDGES, sizes, -sizes, rng.uniform(-3, 3, 40_000)])
    with np.errstate(all="ignore"):
        exact = EXACT[name](x.astype(WIDE))
        rounded, found = exact.astype(float), evaluate(name, x)
    finite = np.isfinite(rounded)
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    assert np.max(np.abs(found[finite] - exact[finite]) / np.spacing(np.abs(rounded[finite]))) < 4


@pytest.mark.parametrize("name", ["gammaln", "psi"])
def test_gamma_functions_match_scipy(name, processor):
    rng = np.random.default_rng(0)
    positive = [10 ** rng.uniform(-300, 300, 5_000), rng.uniform(0, 14, 40_000), np.arange(40) / 2]
    others = [0.0, -0.0, -1, -2.5, 1.7e308, -1.7e308, np.inf, -np.inf, np.nan]
    x = rng.permutation(np.concatenate([*positive, others, rng.uniform(-30, 0, 500)]))
    found, expected = evaluate(f"scipy.special.{name}", x), getattr(special, name)(x)
    inside = (x > 0) & np.isfinite(expected)
    np.testing.assert_array_equal(found[~inside], expected[~inside])
    scale = np.maximum(np.abs(expected[inside]), 1)
    assert np.max(np.abs(found[inside] - expected[inside]) / np.spacing(scale)) <= 6


@pytest.mark.parametrize("count", [1, 4, 8, 12, 16])
def test_log_gamma_is_zero_at_one_and_two(count):
    assert not evaluate("scipy.special.gammaln", np.resize([1.0, 2.0], count)).any()


def test_other_scipy_functions_are_called_lane_by_lane():
    x = np.linspace(0.1, 30, 13)
    np.testing.assert_array_equal(evaluate("scipy.special.erfcx", x), special.erfcx(x))


def test_normal_quantiles_match_scipy():
    areas = np.concatenate([np.geomspace(1e-21, 0.5, 1001), np.linspace(0.01, 0.5, 500)])
    found = areas.copy()
    numba.njit(lambda x: arrays.normal_distance_in_place(x))(found)
    np.testing.assert_allclose(found, -special.ndtri(areas), rtol=0, atol=1e-13)
