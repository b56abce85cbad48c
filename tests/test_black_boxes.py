import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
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
@pytest.mark.parametrize("make", [miis.MIIS, miis.MIISRandomWalk])
def test_only_fresh_particles_are_evaluated(make, as_float):
    op, counts = Counted(as_float), []
    with model_with(op):
        step = make(n_particles=6)
        idata = sample(step, 800, chains=1, callback=lambda **_: counts.append(len(op.calls)))
    assert set(np.diff(counts[-799:])) == {5}
    assert_means(idata, {"x": 0.5}, least_ess=60)


def test_an_op_that_takes_a_batch_gets_it_in_one_call():
    op = Batched()
    with model_with(op):
        sample(miis.MIIS(n_particles=6), 20, tune=0, chains=1)
    assert op.calls[-19:] == [(5, 2)] * 19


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
        idata = sample([miis.MIIS([a], n_particles=2), miis.MIIS([b], n_particles=2)], 1500)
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


def test_processes_get_the_model_once_each(serial):
    class Watched(ProcessPoolExecutor):
        sent = 0

        def submit(self, function, token, payload, arguments):
            self.sent += payload is not None
            return super().submit(function, token, payload, arguments)

    with Watched(1, get_context("spawn")) as pool:
        np.testing.assert_array_equal(run(pool), serial)
        assert pool.sent == 1
        with pytest.raises(ValueError, match="cores=1"):
            run(pool, cores=2)


def test_dask_with_a_dying_worker(serial):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:

        def kill_a_worker(draw, **_):
            if (draw.chain, draw.draw_idx) == (0, 20):
                next(iter(cluster.workers.values())).process.process.kill()

        np.testing.assert_array_equal(run(client.get_executor(), callback=kill_a_worker), serial)
        np.testing.assert_array_equal(run(client, cores=2, mp_ctx="spawn"), serial)
        with pytest.raises(ValueError, match="spawn"):
            run(client, cores=2, mp_ctx="fork")
