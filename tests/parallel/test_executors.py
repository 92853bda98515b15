"""Threads, and a real Dask cluster of processes on loopback."""

import os
import signal
import socket
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from repair_cli import ModelRepairError
from repair_cli.parallel import executor_for
from repair_cli.simulation.run import simulate
from tests.helpers import assert_restored, process


@pytest.fixture
def cluster():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_results_are_in_order_and_few_items_are_in_flight():
    drawn = []
    with executor_for(2) as executor:
        for number, result in enumerate(executor.map(pow, 2, (drawn.append(i) or i for i in range(50)))):
            assert result == 2**number and len(drawn) <= number + 4


def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(story, cluster, rng):
    story.train(y=rng.normal(size=(20, 8000)), dtype="float64")
    story.corrupt(0.5)
    local = story.repair(), Path(story.fixed).read_bytes()
    victims = list(cluster.run(os.getpid).values())[:1]

    def kill(task, done, total):
        if task == "weight" and done and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    remote = story.repair(scheduler=cluster.scheduler.address, progress=kill), Path(story.fixed).read_bytes()
    assert remote == local and not victims
    assert_restored(story.fixed, story.model)
    finished = cluster.run_on_scheduler(
        lambda dask_scheduler: {n: p.state_counts["memory"] for n, p in dask_scheduler.task_prefixes.items()}
    )
    assert finished["decode_block"] >= 16 and finished["as_it_is"] <= 2  # the row space went once, not with each block


def test_simulate_on_a_cluster(cluster):
    settings = {"samples": 10, "features": [60], "trials": 3}
    assert simulate("linear", **settings, scheduler=cluster.scheduler.address) == simulate("linear", **settings, jobs=1)


def test_a_scheduler_that_goes_away_is_an_error_and_nothing_is_written(story, cluster, rng):
    story.train(y=rng.normal(size=(20, 8000)))
    story.corrupt(0.5)
    with pytest.raises(ModelRepairError, match="cluster"):
        story.repair(
            scheduler=cluster.scheduler.address, progress=lambda task, done, _: done and cluster.cluster.close()
        )
    assert not Path(story.fixed).exists()


def test_an_unreachable_scheduler_gives_one_line(story):
    story.train()
    with socket.socket() as ours:  # bound, so that nobody else has the port, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        result = process("repair", story.model, "--design", story.design, "-o", story.fixed, "--scheduler", address)
    assert (result.returncode, result.stderr.count(b"\n")) == (2, 1) and b"no Dask scheduler" in result.stderr


def test_without_dask_the_message_says_how_to_install_it(refuses, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    refuses("simulate linear --scheduler tcp://127.0.0.1:1", "pip install")
