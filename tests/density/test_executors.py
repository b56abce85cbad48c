"""An executor reaches a chain's process with its options, or is refused."""

import os
import pickle
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security
from distributed.cfexecutor import ClientExecutor
from distributed.comm import inproc
from distributed.diagnostics.plugin import SchedulerPlugin

from pymc_miis.density.workers import Workers
from tests.density.test_black_boxes import run

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "n_workers": 1}


class Witness(SchedulerPlugin):
    """Notes who submits each particle, and with what options."""

    def __init__(self, scheduler):
        self.scheduler, self.seen = scheduler, set()

    def transition(self, key, start, finish, *args, **options):
        if finish == "processing":
            task = self.scheduler.tasks[key]
            self.seen.add((str(task.resource_restrictions), task.retries, -task.priority[0]))


@pytest.fixture
def security(tmp_path):
    if shutil.which("openssl") is None:
        pytest.skip("Making a certificate needs openssl")
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "certificate.pem")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test"
    subprocess.run([*command.split(), "-keyout", key, "-out", certificate], check=True)
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{x}_key": key for x in roles} | {f"tls_{x}_cert": certificate for x in roles}
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


def test_spawned_chains_keep_dask_s_options(security):
    options = {"protocol": "tls", "security": security, "resources": {"GPU": 2}}
    with LocalCluster(**LOOPBACK, **options) as cluster, Client(cluster) as client:
        cluster.scheduler.add_plugin(witness := Witness(cluster.scheduler))
        executor = client.get_executor(resources={"GPU": 1}, retries=3)
        with dask.annotate(priority=7):
            draws = run(executor, cores=2, mp_ctx="spawn")
    assert witness.seen == {("{'GPU': 1}", 3, 7)}
    np.testing.assert_array_equal(draws, run())


def test_a_cluster_inside_this_process_is_refused_for_chain_processes(monkeypatch):
    # Dask would otherwise look for this machine's outward address.
    monkeypatch.setattr(inproc.global_manager, "_ip", "127.0.0.1")
    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0") as client:
        for start_method in ("spawn", "fork"):
            with pytest.raises(ValueError, match=r"inproc://.*cores=1"):
                run(client, cores=2, mp_ctx=start_method)


def test_an_executor_of_the_user_s_own_class_is_not_replaced_by_a_plain_one():
    class Own(ClientExecutor):
        pass

    with Client(**LOOPBACK, protocol="tcp") as client, pytest.raises(ValueError, match="cores=1"):
        Workers(Own(client)).check_chain_processes("spawn")


def test_a_chain_s_threads_are_started_as_the_user_s_are(monkeypatch):
    monkeypatch.setenv("MIIS_TEST_STARTED", "no")

    def start(value):
        os.environ["MIIS_TEST_STARTED"] = value

    with ThreadPoolExecutor(2, initializer=start, initargs=("yes",)) as pool:
        copy = pickle.loads(cloudpickle.dumps(Workers(pool)))
    with copy._current() as rebuilt:
        assert rebuilt.submit(os.getenv, "MIIS_TEST_STARTED").result() == "yes"


def test_options_that_cannot_be_pickled_are_refused_unless_chains_fork():
    with ThreadPoolExecutor(2, initializer=id, initargs=(threading.Lock(),)) as pool:
        workers = Workers(pool)
    workers.check_chain_processes("fork")
    with pytest.raises(ValueError, match=r"cannot be sent.*cores=1"):
        workers.check_chain_processes("spawn")
