"""Parity beside par2cmdline-turbo, whole process. An argument gives the size in MiB, which is 1,024 otherwise."""

import filecmp
import json
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

from tests import byte_damage
from tests.benchmarks.timing import COMMAND, row, run

PAR2 = shutil.which("par2", path=Path(sys.executable).parent)
MODEL = Path("model.safetensors")
FILES = 10_000
RUN = "a run of 1% overwritten"
# Both programs verify and repair these.
TARGETS = {
    "one flipped byte": lambda data, rng: byte_damage.scattered(data, rng, len(data)),
    RUN: lambda data, rng: byte_damage.run(data, rng, 0.01),
}
# par2 cannot repair these, and takes long to find that out. They are compared with the run.
SCATTERED = {
    "1,000 flipped bytes": lambda data, rng: byte_damage.scattered(data, rng, len(data) // 1000),
    "one byte in 1,000 changed": byte_damage.scattered,
    **byte_damage.LARGE_FILE_KINDS,
}
OTHERS = {
    "a run of 4% zeroed": byte_damage.KINDS["a run of 4% zeroed"],
    "the last 4% missing": byte_damage.KINDS["the last 4% missing"],
    "bytes lost, added or repeated at 20 places": lambda data, rng: byte_damage.shifted(data, rng, 20),
    "a download resumed from the start": lambda data, rng: np.concatenate([data[: len(data) // 3], data]),
}


def one_file(mebibytes):
    rng = np.random.default_rng(0)
    save_file({f"{n}.weight": rng.standard_normal((1024, 4096), np.float32) for n in range(mebibytes // 16)}, MODEL)
    clean = np.fromfile(MODEL, np.uint8)
    row(f"{mebibytes:,} MiB, 5%", "ours", "par2", "par2 / ours", "our peak")
    compare("protect", run(COMMAND, "protect", MODEL), PAR2 and run(PAR2, "create", "-r5", "p.par2", MODEL))
    compare("verify, clean", run(COMMAND, "verify", MODEL), PAR2 and run(PAR2, "verify", "p.par2"))
    seconds = {}
    for name, damage in (TARGETS | SCATTERED | OTHERS).items():
        damaged = damage(clean.copy(), np.random.default_rng(0))
        put(damaged)
        if name in TARGETS:
            theirs = PAR2 and run(PAR2, "verify", "p.par2", expect=[1])
            compare(f"verify, {name}", run(COMMAND, "verify", MODEL, expect=[1]), theirs)
        ours, theirs = repaired(clean, COMMAND, "repair", MODEL, "--in-place"), None
        if PAR2 and name not in SCATTERED:
            put(damaged)
            theirs = repaired(clean, PAR2, "repair", "p.par2")
            Path(f"{MODEL}.1").unlink(missing_ok=True)
        compare(f"repair, {name}", ours, theirs)
        seconds[name] = ours[0]
    for name in SCATTERED:
        row(f"repair, {name}, over the run of 1%", f"{seconds[name] / seconds[RUN]:.2f}x")


def many_files(mebibytes):
    rng, size = np.random.default_rng(0), mebibytes * 2**20 // FILES
    for number in range(FILES):
        path = Path("clean", str(number % 100), f"{number}.json")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(json.dumps(rng.bytes(size // 2).hex()).encode())
    shutil.copytree("clean", "folder")
    compare(f"{FILES:,} files: protect", run(COMMAND, "protect", "folder"))
    compare(f"{FILES:,} files: verify, clean", run(COMMAND, "verify", "folder"))
    shutil.rmtree("folder/7")
    Path("folder/8/8.json").rename("folder/renamed")
    result = run(COMMAND, "repair", "folder", "--in-place")
    assert all(filecmp.cmp(p, Path("folder", *p.parts[1:]), shallow=False) for p in Path("clean").rglob("*.json"))
    compare(f"{FILES:,} files: repair, 100 lost and one renamed", result)


def put(content):
    """On the disk, so that neither program waits for it."""
    with open(MODEL, "wb") as file:
        content.tofile(file)
        file.flush()
        os.fsync(file.fileno())


def repaired(clean, *command):
    seconds, megabytes = run(*command, expect=range(8))
    return seconds if np.array_equal(np.fromfile(MODEL, np.uint8), clean) else np.inf, megabytes


def compare(work, ours, theirs=None):
    times = [
        "" if not result else "fails" if result[0] == np.inf else f"{result[0]:.2f} s" for result in (ours, theirs)
    ]
    ratio = f"{theirs[0] / ours[0]:.2f}x" if theirs and "fails" not in times else ""
    row(work, *times, ratio, f"{ours[1]:.0f} MB")


if __name__ == "__main__":
    for part in (one_file, many_files):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            part(int(sys.argv[1]) if sys.argv[1:] else 1024)
