"""The fused loops against NumPy, with rows as lanes and with particles as lanes."""

import pickle

import numpy as np
import pytest

from pymc_miis.density.fused import machine
from pymc_miis.density.fused.program import Program
from pymc_miis.density.fused.schedule import Scheduler
from pymc_miis.graph import algebra, nodes

SIZE = 700
X = nodes.Unknown((SIZE,), name="x", start=0)
FOLDS = {"add": np.sum, "mul": np.prod, "maximum": np.max, "minimum": np.min}
RUNS = {
    "one long": lambda rng: rng.integers(2000, 5000, 1),
    "one short": lambda rng: rng.integers(9, 30, 1),
    "few equal": lambda rng: np.full(rng.integers(2, 8), rng.integers(9, 400)),
    "many equal": lambda rng: np.full(rng.integers(20, 300), rng.integers(9, 30)),
    "short ragged": lambda rng: np.append(9, rng.integers(0, 12, rng.integers(100, 900))),
    "long ragged": lambda rng: np.append([1, 0, 3], rng.integers(1, 500, 10)),
}


def compile_node(node, moving=True, targets=None, copies=1):
    """With `targets`, add the rows of `node` to those results as log densities."""
    elements, rows = np.arange(SIZE * moving), np.arange(node.size)
    scheduler = Scheduler(elements, SIZE, frozenset("x" * moving))
    if targets is None:
        return Program(scheduler, [(node, rows, rows)], node.size, False)
    return Program(scheduler, [(node, rows, targets)] * copies, targets.max() + 1, True)


def positions(rng, runs):
    """Draw a column of each kind that is read in its own way."""
    count, rows = runs.sum(), np.arange(runs.sum())
    within = rows - np.repeat(np.cumsum(runs) - runs, runs)
    by_run = np.repeat(rng.integers(SIZE, size=len(runs)), runs)
    kinds = [rows, -rows - 1, 3 * rows, within, by_run, np.full(count, 5)]
    return [kind % SIZE for kind in (*kinds, rng.integers(SIZE, size=count))]


def random_rows(rng, runs):
    """Return a node with `runs.sum()` rows near one, and the same as a function of (SIZE, n)."""
    columns, count = positions(rng, runs), runs.sum()
    first, second, third = (columns[i] for i in rng.choice(len(columns), 3, replace=False))
    choices = [rng.integers(-3, 4, count), rng.integers(-8, 8, count) / 8, rng.normal(size=count)]
    weights = choices[rng.integers(3)]
    product = algebra.apply("mul", nodes.take([X], first), nodes.take([X], second))
    product = algebra.apply("mul", product, nodes.constant(weights))
    node = algebra.apply("exp", algebra.apply("sub", product, nodes.take([X], third)))
    return node, lambda x: np.exp(x[first] * x[second] * weights[:, None] - x[third])


def fold_runs(function, values, runs):
    parts = np.split(values, np.cumsum(runs)[:-1])
    return np.array([FOLDS[function](x, axis=0, initial=nodes.IDENTITY[function]) for x in parts])


def check(node, expected, rng, x=None):
    x = rng.normal(0, 0.05, (SIZE, 16)) if x is None else x
    moving, state = compile_node(node), x[:, 0].copy()
    for count in (1, rng.choice([3, 8, 11, 16])):
        np.testing.assert_allclose(moving(state, x[:, :count]), expected(x[:, :count]), rtol=1e-11)
    fixed = compile_node(node, moving=False)
    np.testing.assert_allclose(fixed(state, np.empty((0, 1))), expected(x[:, :1]), rtol=1e-11)


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 255, 257, SIZE, 3001])
def test_maps(count):
    rng = np.random.default_rng(count)
    check(*random_rows(rng, np.array([count])), rng)


@pytest.mark.parametrize("function", FOLDS)
@pytest.mark.parametrize("shape", RUNS)
def test_folds(shape, function):
    rng = np.random.default_rng([list(RUNS).index(shape), list(FOLDS).index(function)])
    runs = RUNS[shape](rng)
    rows, expected = random_rows(rng, runs)
    node = nodes.reduce_segments(function, rows, runs, runs.shape)
    x = rng.normal(0, 0.05, (SIZE, 16))
    if function != "add":
        x[rng.integers(SIZE)] = np.nan
    check(node, lambda x: fold_runs(function, expected(x), runs), rng, x)


@pytest.mark.parametrize("function", ["add", "maximum"])
@pytest.mark.parametrize("shape", ["one long", "short ragged", "long ragged"])
def test_folds_of_joins(shape, function):
    rng = np.random.default_rng(list(RUNS).index(shape))
    runs = RUNS[shape](rng)
    sizes = [20, runs.sum() - 25]
    (first, of_first), (second, of_second) = (random_rows(rng, np.array([n])) for n in sizes)
    order = rng.permutation(runs.sum())
    join = nodes.take([first, second, nodes.constant(np.arange(5))], order)

    def expected(x):
        pieces = [of_first(x), of_second(x), np.arange(5)[:, None] + 0 * x[0]]
        return fold_runs(function, np.vstack(pieces)[order], runs)

    check(nodes.reduce_segments(function, join, runs, runs.shape), expected, rng)


@pytest.mark.parametrize("shape", RUNS)
def test_minus_infinity_overrules_only_its_own_log_density(shape):
    rng = np.random.default_rng(list(RUNS).index(shape))
    runs = np.maximum(RUNS[shape](rng), 1)
    index, weights = rng.integers(SIZE, size=runs.sum()), rng.uniform(1, 2, runs.sum())
    node = algebra.apply("mul", nodes.take([X], index), nodes.constant(weights))
    compiled = compile_node(node, targets=np.repeat(np.arange(len(runs)), runs), copies=2)
    x = rng.uniform(size=(SIZE, 12))
    for particle in range(1, 12):
        x[rng.choice(index, 3), particle] = rng.choice([-np.inf, np.inf, np.nan], 3)
    with np.errstate(invalid="ignore"):
        expected = 2 * fold_runs("add", x[index] * weights[:, None], runs)
    expected[fold_runs("maximum", 1.0 * (x[index] == -np.inf), runs) > 0] = -np.inf
    one_by_one = np.hstack([compiled(np.zeros(SIZE), column[:, None]) for column in x.T])
    np.testing.assert_allclose(one_by_one, expected, rtol=1e-12)
    np.testing.assert_allclose(compiled(np.zeros(SIZE), x), expected, rtol=1e-12)


@pytest.mark.parametrize("count", [5, 30, 300])
def test_lookups(count):
    rng = np.random.default_rng(count)
    x = rng.integers(4, size=(SIZE, 16)).astype(float)
    x[3] = np.nan
    for base, rows in [(np.arange(count), np.full(count, 9)), (np.zeros(count, int), range(count))]:
        rows = np.array(rows)
        node = nodes.Lookup((count,), (X, nodes.take([X], rows)), base=base, choices=np.arange(4))

        def expected(x, base=base, rows=rows):
            index = base[:, None] + np.nan_to_num(x[rows]).astype(int)
            return np.take_along_axis(x, index, axis=0) + 0 * x[rows]

        check(node, expected, rng, x)


def test_a_recurrence_reads_what_earlier_rows_wrote():
    last, item = nodes.Node((1,)), nodes.Node((1,))
    node = nodes.Recurrence(
        (SIZE + 1,),
        (X,),
        n_steps=SIZE,
        feeds={last: (None, 0, 1), item: (X, 0, 1)},
        results=[(algebra.apply("add", last, item), 1, nodes.constant([0.0]))],
    )
    check(node, lambda x: np.cumsum(np.vstack([0 * x[0], x]), axis=0), np.random.default_rng(0))


def test_loops_for_one_point_take_any_stride():
    rng = np.random.default_rng(0)
    node, expected = random_rows(rng, np.array([SIZE]))
    compiled, x = pickle.loads(pickle.dumps(compile_node(node))), rng.normal(size=(SIZE, 3))
    np.testing.assert_allclose(machine.run(compiled.prepare(1)[0], np.zeros(SIZE), x), expected(x))


def test_equal_stages_run_once():
    first, second = (nodes.reduce("add", algebra.apply("exp", X), [0]) for _ in range(2))
    both = compile_node(algebra.apply("mul", first, second))
    assert both.cost == compile_node(algebra.apply("mul", first, first)).cost
    x = np.random.default_rng(0).normal(size=(SIZE, 1))
    np.testing.assert_allclose(both(np.zeros(SIZE), x), np.exp(x).sum() ** 2)
