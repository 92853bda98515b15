"""Damage that crashes or hangs the HDF5 library, and the life of the process that runs it."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

import repair_cli
from repair_cli.formats.hdf5 import child
from repair_cli.formats.hdf5.file import Hdf5File
from tests.benchmarks.hdf5_structure import KERNEL, write_model
from tests.helpers import ROOT, load

FLOAT32 = bytes.fromhex("11201f0004000000")  # how the description of that type begins


@pytest.fixture
def kernel(story, rng):
    """A (200, 6) kernel with damaged values, whose design exists."""
    x = rng.normal(size=(10, 200))
    story.describe(x, [KERNEL])
    values = (x.T @ rng.normal(size=(10, 6))).astype("f4")
    values[::17] += 1
    return values


@pytest.fixture
def impatient(monkeypatch):
    """A child that gives up after half a second of computing."""
    setting = "from repair_cli.formats.hdf5 import watchdog; watchdog.SECONDS_A_STEP = 0.5; serve("
    monkeypatch.setattr(child, "_PROGRAM", child._PROGRAM.replace("serve(", setting))
    child.CHILD.stop()
    yield
    child.CHILD.stop()


def flip(path, landmark, offset, bit):
    content = bytearray(Path(path).read_bytes())
    content[content.index(landmark) + offset] ^= 1 << bit
    Path(path).write_bytes(content)


def write_endless(path, kernel):
    """The size of an object in the global heap sends the library round for ever."""
    write_model(path, "plain", kernel)
    flip(path, b"some text", -7, 3)


def script(text):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    Path("script.py").write_text(text)
    return subprocess.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE, text=True, env=environment)


def test_a_file_that_hangs_the_library_is_refused(kernel, impatient, refuses):
    write_endless("bad.h5", kernel)
    refuses("verify bad.h5", "broken HDF5 structure")


@pytest.mark.parametrize(("form", "offset", "bit"), [("plain", 8, 0), ("plain", 10, 2), ("gzip", 8, 3)])
def test_a_file_that_crashes_the_library_is_refused(kernel, form, offset, bit, cli):
    write_model("bad.h5", form, kernel)
    flip("bad.h5", FLOAT32, offset, bit)
    outcome = cli("repair bad.h5 --design design.safetensors -o fixed.h5")
    assert outcome.code in (1, 2) and "a bug" not in outcome.err and not Path("fixed.h5").exists()


@pytest.mark.parametrize(("offset", "bit"), [(56, 0), (25, 2)], ids=["address", "size"])
def test_a_chunk_that_lies_over_its_neighbour_is_not_written_to(kernel, offset, bit, refuses):
    with h5py.File("bad.h5", "w") as file:
        file.create_dataset(KERNEL, data=kernel, chunks=(50, 4))
    flip("bad.h5", b"TREE\x01", offset, bit)
    refuses("repair bad.h5 --design design.safetensors -o fixed.h5", "overlap")


def test_open_files_outlive_the_child(kernel):
    write_model("model.h5", "gzip", kernel)
    with closing(Hdf5File(Path("model.h5"), "model", writable=True)) as file:
        for step in (1, 2):
            file.write(KERNEL, (slice(0, 70),), kernel[:70] + step)
            popen = child.CHILD._process._popen
            popen.kill()
            popen.wait()
            assert np.array_equal(file.read(KERNEL), np.r_[kernel[:70] + step, kernel[70:]])
        assert file.loss(KERNEL) is None


def test_threads_share_the_child_and_a_bad_file_spoils_no_other(story, kernel, impatient):
    write_model("model.h5", "gzip", kernel)
    write_endless("bad.h5", kernel)

    def repair(number):
        return repair_cli.repair("bad.h5" if number == 2 else "model.h5", f"{number}.h5", design=story.design)

    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(repair, number) for number in range(5)]
    assert "broken HDF5 structure" in str(runs.pop(2).exception())
    assert [run.result().status for run in runs] == ["repaired"] * 4
    assert np.array_equal(load("0.h5")[KERNEL], load("4.h5")[KERNEL])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_script_needs_no_main_guard_and_may_fork(story, kernel):
    story.train()
    write_model("model.h5", "gzip", kernel)
    caller = script(
        "import os, sys, repair_cli\n"
        "repair_cli.verify('model.safetensors')\n"
        "print('repair_cli.formats.hdf5.child' in sys.modules, flush=True)\n"
        "repair_cli.verify('model.h5')\n"
        "fork = os.fork()\n"
        "print(repair_cli.verify('model.h5').status, 'h5py' in sys.modules, flush=True)\n"
        "fork and os.wait()\n"
    )
    assert sorted(caller.communicate(timeout=120)[0].split()) == ["False", "False", "False", "intact", "intact"]


@pytest.mark.skipif(sys.platform != "linux", reason="watches the child through /proc")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_hung_child_ends_with_its_parent(kernel, ending):
    write_model("model.h5", "plain", kernel)
    write_endless("bad.h5", kernel)
    caller = script(
        "import signal, repair_cli\n"
        "from repair_cli.formats.hdf5 import child\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "patient = 'from repair_cli.formats.hdf5 import watchdog; watchdog.SECONDS_A_STEP = 600; serve('\n"
        "child._PROGRAM = child._PROGRAM.replace('serve(', patient)\n"
        "repair_cli.verify('model.h5')\n"
        "print(child.CHILD._process._popen.pid, flush=True)\n"
        "repair_cli.verify('bad.h5')\n"
    )
    pid = int(caller.stdout.readline())
    idle = _ticks(pid)
    while caller.poll() is None and _ticks(pid) < idle + 10:  # until it spins
        time.sleep(0.01)
    caller.send_signal(getattr(signal, ending))
    caller.communicate(timeout=60)
    deadline = time.monotonic() + 60
    while _ticks(pid) is not None:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def _ticks(pid):
    """The processor time that a process has used, or None once it has ended."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return None if fields[0] == "Z" else int(fields[11])
    return None
