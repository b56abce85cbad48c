import gc
import multiprocessing
import os
import pickle
import sys
import tempfile
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from pymc.sampling.parallel import ParallelSamplingError
from pytensor.compile.ops import wrap_py
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node

import pymc_miis as miis
from tests.helpers import assert_means, draws_of, ifelse, sample


class Counted(Op):
    """The log density of N(1, 1) in each element, with only `perform`."""

    itypes, otypes = [pt.dvector], [pt.dscalar]

    def __init__(self, as_float=False):
        self.calls, self.as_float = [], as_float

    def perform(self, node, inputs, outputs):
        self.calls.append(threading.get_ident())
        value = -0.5 * np.sum((inputs[0] - 1) ** 2)
        outputs[0][0] = float(value) if self.as_float else np.array(value)


class Batched(Counted):
    def make_node(self, x):
        return Apply(self, [x], [pt.tensor(shape=x.type.shape[:-1])])

    def perform(self, node, inputs, outputs):
        self.calls.append(inputs[0].shape)
        outputs[0][0] = np.asarray(-0.5 * ((inputs[0] - 1) ** 2).sum(axis=-1))


@_vectorize_node.register(Batched)
def _keep_batched(op, node, x):
    return op.make_node(x)


def model_with(op):
    with pm.Model() as model:
        pm.Potential("box", op(pm.Normal("x", shape=2)))
    return model


@pytest.mark.parametrize("as_float", [False, True])
@pytest.mark.parametrize(("make", "n_fresh"), [(miis.MIIS, 4), (miis.MIISRandomWalk, 5)])
def test_only_fresh_particles_are_evaluated(make, n_fresh, as_float):
    """A transport map also knows the retained particle's mirror image."""
    op, counts = Counted(as_float), []
    with model_with(op):
        step = make(n_particles=6)
        idata = sample(step, 800, chains=1, callback=lambda **_: counts.append(len(op.calls)))
    assert set(np.diff(counts[-799:])) == {n_fresh}
    assert_means(idata, {"x": 0.5}, least_ess=60)


def test_an_op_that_takes_a_batch_gets_it_in_one_call():
    op = Batched()
    with model_with(op):
        sample(miis.MIIS(n_particles=6), 20, tune=0, chains=1)
    assert op.calls[-19:] == [(4, 2)] * 19


def test_an_unrelated_term_is_never_called():
    op = Counted()
    with model_with(op) as model:
        step = miis.MIIS([pm.Normal("other", model["x"].sum())])
    point = model.initial_point()
    for _ in range(20):
        point, _ = step.step(point)
    assert op.calls == [] and point["other"] != 0


def test_a_cached_density_is_dropped_when_another_step_moves_its_input():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("box", Counted()(3 * (a + b)[None]))
        idata = sample([miis.MIIS([a], n_particles=2), miis.MIIS([b], n_particles=2)], 5000)
    square = {"square": lambda p: (p["a"] + p["b"]) ** 2}
    assert_means(idata, {"square": 2 / 19 + (6 / 19) ** 2}, square, least_ess=100)


def test_ifelse_guards_a_black_box():
    class Positive(Counted):
        def perform(self, node, inputs, outputs):
            assert inputs[0][0] > 0
            outputs[0][0] = np.array(np.log(3.0))

    with pm.Model():
        x = pm.Normal("x", shape=1, initval=[0.5])
        pm.Potential("box", ifelse(x[0] > 0, Positive()(x), np.array(0.0)))
        idata = sample(miis.MIIS(n_particles=4), 600)
    assert_means(idata, {"high": 0.75}, {"high": lambda p: p["x"] > 0})


class Failing(Counted):
    def perform(self, node, inputs, outputs):
        if inputs[0][0] > 1.5:
            raise ZeroDivisionError("the solver gave up")
        super().perform(node, inputs, outputs)


@pytest.mark.parametrize("threads", [0, 2])
def test_an_exception_keeps_its_message_and_gains_the_values(threads):
    with model_with(Failing()), ThreadPoolExecutor(2) as pool:
        step = miis.MIIS(executor=pool if threads else None)
        with pytest.raises(ZeroDivisionError, match=r"gave up\nThe model raised this at x = \["):
            sample(step)


def test_an_exception_while_a_shape_is_sought_names_the_point():
    class Shapeless(Failing):
        otypes = (pt.dvector,)

    with pm.Model():
        pm.Potential("box", Shapeless()(pm.Normal("x", 2, shape=1)))
        with pytest.raises(ZeroDivisionError, match=r"gave up\n.*initial point, x = \[2"):
            miis.MIIS()


def run(executor=None, op=None, **options):
    with model_with(op or Counted()):
        step = miis.MIIS(n_particles=4, executor=executor)
        return draws_of(sample(step, 25, tune=15, **options), "x")


@pytest.fixture(scope="module")
def serial():
    return run()


def test_threads(serial):
    op = Counted()
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run(pool, op), serial)
        np.testing.assert_array_equal(run(pool, cores=2), serial)
    assert len(set(op.calls)) > 1


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as threads:
        yield threads


NOTEBOOK = """
import dataclasses, threading
import numpy as np, pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from pytensor.graph.op import Op

wrap = wrap_py([pt.dvector], [pt.dscalar])
centre = 1

@wrap
def function(x):
    return np.array(-0.5 * np.sum((x - centre) ** 2))

def closure(centre):
    @wrap_py([pt.dvector], [pt.dscalar], infer_shape=lambda *_: [()])
    def inner(x):
        return np.array(-0.5 * np.sum((x - centre) ** 2))
    return inner

class Box(Op):
    itypes, otypes = [pt.dvector], [pt.dscalar]
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(-0.5 * np.sum((inputs[0] - centre) ** 2))

parts = [function, closure(1), wrap(lambda x: np.array(-0.5 * np.sum((x - 1) ** 2))), Box()]

def every_kind(x):
    a, b, c, d = (part(x) for part in parts)
    return ((a + b) + (c + d)) / 4

class TwoArguments(Exception):
    def __init__(self, code, *, stage):
        super().__init__(f"code {code} in {stage}")
        self.code = code

class Formats(ValueError):
    def __init__(self, code):
        super().__init__(f"code {int(code)}")
        self.code, self.lock = code, threading.Lock()

@dataclasses.dataclass
class OwnMessage(Exception):
    code: int
    def __str__(self):
        return f"code {self.code}"

def failing(make):
    def solve(x):
        if x[0] > 0.5:
            raise make()
        return np.array(0.0)
    return wrap(solve)

errors = {
    "TwoArguments": lambda: TwoArguments(3, stage="a"),
    "Formats": lambda: Formats(3),
    "OwnMessage": lambda: OwnMessage(3),
    "OSError": lambda: FileNotFoundError(2, "code 3", "mesh.txt"),
    "KeyError": lambda: KeyError("code 3", 4),
}

def made_in_the_worker():
    held = threading.Lock()
    class Unsendable(ArithmeticError):
        lock = held
    return Unsendable("code 3")
"""


@pytest.fixture(scope="module")
def notebook():
    """Define things as a notebook does: in a `__main__` that no other process can import."""
    cells = {"__name__": "__main__"}
    exec(NOTEBOOK, cells)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules["__main__"], "function", cells["function"], raising=False)
        yield cells


@pytest.mark.parametrize("kind", ["pool", "client"])
def test_a_notebook_s_code_reaches_workers(kind, notebook, request):
    op = notebook["every_kind"]
    np.testing.assert_array_equal(run(request.getfixturevalue(kind), op), run(None, op))


def test_a_notebook_s_code_reaches_spawned_chains_and_their_workers(notebook, client):
    op = notebook["every_kind"]
    np.testing.assert_array_equal(run(client, op, cores=2, mp_ctx="spawn"), run(None, op))


def test_code_that_cannot_be_pickled_is_refused(notebook, pool):
    lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match=r"lock.*Create that object inside"):
        run(pool, notebook["wrap"](lambda x: np.array(float(lock.locked()))))


def test_executors_that_chains_cannot_reach_are_refused(pool, client):
    with pytest.raises(ValueError, match="cores=1"):
        run(pool, cores=2)
    with pytest.raises(ValueError, match="spawn"):
        run(client, cores=2, mp_ctx="fork")


def raised_by(op, kind, request):
    if kind == "chains":
        with pytest.raises(ParallelSamplingError) as caught:
            run(None, op, cores=2, mp_ctx="fork")
        return caught.value.__cause__
    with pytest.raises(Exception, match="code 3") as caught:
        run(kind and request.getfixturevalue(kind), op)
    return caught.value


@pytest.mark.parametrize("kind", [None, "threads", "pool", "client", "chains"])
def test_exceptions_keep_their_type_message_and_point(kind, notebook, request):
    for make in notebook["errors"].values():
        expected, error = make(), raised_by(notebook["failing"](make), kind, request)
        assert type(error) is type(expected)
        assert getattr(error, "code", None) == getattr(expected, "code", None)
        assert str(error).partition("\nThe model raised")[0] == str(expected)
        text = "\n".join([str(error), *getattr(error, "__notes__", [])])
        assert text.count("The model raised this at x = [") == 1


def test_a_class_that_cannot_travel_arrives_as_its_base(notebook, pool, request, monkeypatch):
    monkeypatch.setattr("pymc_miis.sweep.run.JITTER", 0.0)  # which would make the class here too
    error = raised_by(notebook["failing"](notebook["made_in_the_worker"]), "pool", request)
    assert type(error) is ArithmeticError and "raised this at x = [" in str(error)
    assert "Unsendable" in error.__notes__[-1] and "in solve" in str(error.__cause__)


class Counting(Executor):
    def __init__(self, inner):
        self.inner, self.sent = inner, 0

    def submit(self, function, token, payload, task):
        self.sent += payload is not None
        return self.inner.submit(function, token, payload, task)


@pytest.mark.parametrize("kind", ["pool", "client"])
def test_one_task_carries_the_model(kind, serial, request, tmp_path, monkeypatch):
    counting = Counting(request.getfixturevalue(kind))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    np.testing.assert_array_equal(run(counting), serial)
    assert counting.sent == 1
    gc.collect()
    assert not list(tmp_path.glob("pymc_miis*"))


def test_workers_are_served_without_a_file(serial, pool, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    np.testing.assert_array_equal(run(pool), serial)


def test_dask_serves_each_worker_once_and_replaces_a_dying_one(
    serial, cluster, client, monkeypatch
):
    served, send = [], client.run

    def watched(*arguments, workers, **options):
        served.extend(workers)
        return send(*arguments, workers=workers, **options)

    def kill_a_worker(draw, **_):
        if (draw.chain, draw.draw_idx) == (0, 20):
            next(iter(cluster.workers.values())).process.process.kill()
        if (draw.chain, draw.draw_idx) == (1, 0):
            client.wait_for_workers(2)

    monkeypatch.setattr(client, "run", watched)
    np.testing.assert_array_equal(run(client.get_executor(), callback=kill_a_worker), serial)
    assert len(served) == len(set(served)) == 3


def dying(is_fatal):
    @wrap_py([pt.dvector], [pt.dscalar])
    def box(x):
        if multiprocessing.parent_process() is not None and is_fatal(x):
            os._exit(1)
        return np.array(-0.5 * np.sum((x - 1) ** 2))

    return box


def test_a_pool_whose_worker_dies_is_replaced_and_loses_no_draw(serial, tmp_path):
    def is_fatal(x):
        is_first = x[0] > 1.5 and not (tmp_path / "died").exists()
        return is_first and not (tmp_path / "died").touch()

    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        np.testing.assert_array_equal(run(pool, dying(is_fatal)), serial)
    assert (tmp_path / "died").exists()


def test_a_point_that_kills_every_worker_is_named():
    is_named = pytest.raises(RuntimeError, match=r"given this point died.\n.*at x = \[")
    with ProcessPoolExecutor(2, get_context("fork")) as pool, is_named:
        run(pool, dying(lambda x: 1.2 < x[0] < 1.25))
