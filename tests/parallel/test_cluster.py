"""Clusters that are not as they should be. These run inside this process, on loopback and with no nanny."""

import os
import platform
import subprocess
import sys
import time

import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

from repair_cli import ModelRepairError
from repair_cli.parallel import cluster as ours
from repair_cli.parallel import executor_for
from tests.helpers import ROOT

SIMULATE = "simulate linear --samples 5 --features 30 --trials 1 --fraction 0.1 --scheduler"


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(ours, "POLL_SECONDS", 0.02)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **settings) as cluster:
        yield cluster


def test_losing_the_last_worker_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(ours, "WORKER_SECONDS", 0.1)

    def items():
        yield 1
        cluster.sync(cluster.workers[0].close)
        yield 2

    with pytest.raises(ModelRepairError, match="no workers"), executor_for(1, cluster.scheduler_address) as executor:
        list(executor.map(pow, 2, items()))


def test_a_slow_task_is_waited_for_and_its_own_timeout_is_passed_on(cluster):
    def fail(shared, item):
        raise TimeoutError("of the task")

    with executor_for(1, cluster.scheduler_address) as executor:
        assert list(executor.map(lambda _, seconds: time.sleep(seconds), None, [0.2])) == [None]
        with pytest.raises(TimeoutError, match="of the task"):
            list(executor.map(fail, None, [0]))


def test_a_worker_without_a_nanny_uses_one_blas_thread(cluster):
    def threads(shared, item):
        return {pool["num_threads"] for pool in threadpool_info()}

    cluster.sync(cluster.workers[0].close)
    options = "--no-nanny --nthreads 2 --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *options.split()]
    with subprocess.Popen(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "2", "PYTHONPATH": str(ROOT)}) as worker:
        try:
            with executor_for(1, cluster.scheduler_address) as executor:
                assert list(executor.map(threads, None, range(8))) == [{1}] * 8
        finally:
            worker.kill()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_worker_under_a_nanny_reuses_the_memory_of_its_arrays():
    program = """
import resource, numpy
from repair_cli.parallel.remote import in_a_tuned_worker

def faults():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    numpy.ones(1 << 17)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

print(min(faults(), faults()), min(in_a_tuned_worker(faults), in_a_tuned_worker(faults)))
"""
    as_under_a_nanny = {"MALLOC_TRIM_THRESHOLD_": "65536", "PYTHONPATH": str(ROOT)}
    before, after = map(int, subprocess.check_output([sys.executable, "-c", program], env=as_under_a_nanny).split())
    assert after < before / 10


def test_a_scheduler_without_the_package(cluster, refuses, monkeypatch):
    def unpickle(*arguments):
        raise ModuleNotFoundError("No module named 'repair_cli'")

    monkeypatch.setattr(Client, "run_on_scheduler", unpickle)
    refuses(SIMULATE, "does not have this version of model-repair", cluster.scheduler_address)


@pytest.mark.parametrize("answer", ["0.0.1", Exception("No module named 'repair_cli'")])
def test_a_worker_with_another_version_or_none(answer, cluster, refuses, monkeypatch):
    monkeypatch.setattr(Client, "run", lambda *arguments, **settings: {"far": answer})
    refuses(SIMULATE, "worker at far does not have this version", cluster.scheduler_address)


def test_a_scheduler_of_an_older_dask(cluster, cli):
    cluster.scheduler.handlers["identity"] = lambda: {}  # it took no arguments then
    outcome = cli(SIMULATE, cluster.scheduler_address)
    assert outcome.code == 2 and "another version of Dask" in outcome.err


def test_a_neighbouring_version_of_dask_that_works_is_used(cluster, cli, monkeypatch):
    monkeypatch.setattr(ours, "version", lambda package: "2000.1.0")
    assert cli(SIMULATE, cluster.scheduler_address).code == 0
