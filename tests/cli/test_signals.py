"""Signals end the real command at any stage, and a run that was killed is cleaned up after."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import repair_cli
from tests.helpers import COMMAND, process

PATIENCE = 60  # seconds, for what should take a fraction of one
STOPS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
# The command, but stuck at its first sync in a call that keeps the GIL and never looks at a signal.
STUCK = """
import itertools, os
from repair_cli.cli import main
def stuck(descriptor):
    os.write(1, b"%d\\n" % os.getpid())
    sum(itertools.repeat(0))
os.fsync = stuck
main()
"""
CORRUPT = ["corrupt", "model.safetensors", "--fraction", "0.1", "-o"]


@pytest.fixture(autouse=True)
def _files(story, monkeypatch):
    story.train()
    Path("tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("tmp").resolve()))


def files():
    return set(Path().rglob("*"))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def started(command, ignoring=()):
    def dispositions():
        for number in STOPS:
            signal.signal(number, signal.SIG_IGN if number in ignoring else signal.SIG_DFL)

    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, preexec_fn=dispositions, start_new_session=True, **pipes) as running:
        try:
            yield running
        finally:
            running.kill()


@contextmanager
def stuck(*arguments):
    with started([sys.executable, "-c", STUCK, *arguments]) as running:
        yield running, int(running.stdout.readline())


def ending(running):
    """The pipes close only when every process of the command has gone."""
    errors = running.communicate(timeout=PATIENCE)[1]
    return running.returncode, errors


@pytest.mark.parametrize("send", [os.kill, os.killpg])
@pytest.mark.parametrize("number", STOPS)
def test_a_call_that_never_returns_is_stopped_and_nothing_is_left(number, send):
    before = files()
    with stuck(*CORRUPT, "broken.safetensors") as (running, _):
        assert files() != before
        send(running.pid, number)
        assert ending(running) == (128 + number, b"")
    assert files() == before


def test_a_new_output_folder_goes_too():
    Path("model.safetensors.index.json").write_text('{"weight_map": {"weight": "model.safetensors"}}')
    before = files()
    with stuck("corrupt", "model.safetensors.index.json", "--fraction", "0.1", "-o", "new/folder") as (running, _):
        running.terminate()
        assert ending(running) == (143, b"")
    assert files() == before


def test_the_copy_of_a_pipe_goes_too():
    with started([*COMMAND, "verify", "-"]) as running:
        wait_for(lambda: list(Path("tmp").glob("*/input")))
        running.send_signal(signal.SIGHUP)
        running.wait(PATIENCE)
        assert ending(running) == (129, b"")
    assert not os.listdir("tmp")


@pytest.mark.parametrize("number", STOPS)
def test_a_pool_of_processes_ends_quietly(number):
    script = """
import os, time
from repair_cli import cli
from repair_cli.parallel import executor_for
def run(arguments):
    with executor_for(2, processes=True) as executor:
        list(executor.map(pow, 2, range(4)))
        os.write(1, b"started\\n")
        time.sleep(600)
cli.run = run
cli.main()
"""
    with started([sys.executable, "-c", script]) as running:
        running.stdout.readline()
        os.killpg(running.pid, number)
        code, errors = ending(running)
    assert code == 128 + number and b"Traceback" not in errors


def test_under_nohup_a_hang_up_is_ignored():
    with started([*COMMAND, "verify", "-"], ignoring=[signal.SIGHUP]) as running:
        wait_for(lambda: os.listdir("tmp"))
        os.killpg(running.pid, signal.SIGHUP)
        running.communicate(Path("model.safetensors").read_bytes(), PATIENCE)
        assert running.returncode == 0


def test_a_later_run_removes_what_a_killed_one_left_but_not_what_a_live_one_holds():
    expected = files() | {Path("other.safetensors")}
    with stuck(*CORRUPT, "broken.safetensors") as (running, _):
        live = files()
        repair_cli.corrupt("model.safetensors", "other.safetensors", fraction=0.1)
        assert files() == live | expected
        running.kill()
        ending(running)
    assert files() != expected
    repair_cli.corrupt("model.safetensors", "other.safetensors", fraction=0.1)
    assert files() == expected


@pytest.mark.parametrize(("number", "cause"), [(signal.SIGKILL, b"memory"), (signal.SIGUSR1, b"crashed")])
def test_work_that_is_killed_or_crashes_gives_one_line(number, cause):
    before = files()
    with stuck(*CORRUPT, "broken.safetensors") as (running, worker):
        os.kill(worker, number)
        code, errors = ending(running)
    assert (code, errors.count(b"\n")) == (2, 1) and cause in errors and files() == before


@pytest.mark.parametrize("closed", [[0], [1], [2], [0, 1, 2]])
def test_closed_standard_streams_leave_the_exit_code_its_meaning(story, closed):
    def without_streams(*arguments):
        return process(*arguments, preexec_fn=lambda: [os.close(number) for number in closed]).returncode

    story.corrupt()
    assert without_streams("verify", story.broken, "--design", story.design) == 1
    assert without_streams("repair", story.broken, "--design", story.design, "--in-place") == 0
    assert story.verify().status == "intact"


@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_a_model_is_not_written_to_a_closed_stream(output):
    result = process(*CORRUPT, output, preexec_fn=lambda: os.close(1))
    assert result.returncode == 2 and b"not open" in result.stderr
