"""Parity beside par2cmdline-turbo, whole process."""

import argparse
import filecmp
import json
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from functools import partial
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


def one_file(mebibytes, is_wanted, repeats):
    rng = np.random.default_rng(0)
    save_file({f"{n}.weight": rng.standard_normal((1024, 4096), np.float32) for n in range(mebibytes // 16)}, MODEL)
    clean = np.fromfile(MODEL, np.uint8)
    put(clean)
    seconds = {}

    def measure(work, ours, theirs):
        """The two take turns, so that a slow spell of the machine hits both."""
        if is_wanted(work):
            tries = [(ours(), PAR2 and theirs and theirs()) for _ in range(repeats)]
            best = [min(results) if results[0] else None for results in zip(*tries, strict=True)]
            compare(work, *best)
            seconds[work] = best[0][0]

    verify, their_verify = partial(run, COMMAND, "verify", MODEL), partial(run, PAR2, "verify", "p.par2")
    measure("protect", protected, protected_by_par2)
    if not seconds:
        protected()
        if PAR2:
            protected_by_par2()
    measure("verify, clean", verify, their_verify)
    measure("the floor of a repair: a copy, flushed to the disk", copied, None)
    for name, damage in (TARGETS | SCATTERED | OTHERS).items():
        is_verified = name in TARGETS and is_wanted(f"verify, {name}")
        if not (is_verified or is_wanted(f"repair, {name}")):
            continue
        damaged = damage(clean.copy(), np.random.default_rng(0))
        if is_verified:
            put(damaged)
            measure(f"verify, {name}", partial(verify, expect=[1]), partial(their_verify, expect=[1]))
        ours = partial(repaired, damaged, clean, COMMAND, "repair", MODEL, "--in-place")
        theirs = partial(repaired, damaged, clean, PAR2, "repair", "p.par2")
        measure(f"repair, {name}", ours, None if name in SCATTERED else theirs)
    for work in (f"repair, {name}" for name in SCATTERED):
        if work in seconds and (of_run := seconds.get(f"repair, {RUN}")):
            row(f"{work}, over the run of 1%", f"{seconds[work] / of_run:.2f}x")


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


def protected():
    Path(f"{MODEL}.parity").unlink(missing_ok=True)
    return run(COMMAND, "protect", MODEL)


def protected_by_par2():
    for path in Path().glob("*.par2"):
        path.unlink()
    return run(PAR2, "create", "-r5", "p.par2", MODEL)


def copied():
    Path("copy").unlink(missing_ok=True)
    return run("dd", f"if={MODEL}", "of=copy", "bs=8M", "conv=fsync")


def repaired(damaged, clean, *command):
    put(damaged)
    seconds, megabytes = run(*command, expect=range(8))
    Path(f"{MODEL}.1").unlink(missing_ok=True)  # par2 keeps the damaged file
    return seconds if np.array_equal(np.fromfile(MODEL, np.uint8), clean) else np.inf, megabytes


def compare(work, ours, theirs=None):
    times = [
        "" if not result else "fails" if result[0] == np.inf else f"{result[0]:.2f} s" for result in (ours, theirs)
    ]
    ratio = f"{theirs[0] / ours[0]:.2f}x" if theirs and "fails" not in times else ""
    row(work, *times, ratio, f"{ours[1]:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mebibytes", nargs="?", type=int, default=1024)
    parser.add_argument("--only", action="append", metavar="TEXT", help="run the rows whose names hold this")
    parser.add_argument("--repeats", type=int, default=1, help="take the best of so many, for the single file")
    options = parser.parse_args()

    def is_wanted(work):
        return not options.only or any(text in work for text in options.only)

    row(f"{options.mebibytes:,} MiB, 5%", "ours", "par2", "par2 / ours", "our peak")
    if options.only != ["files"]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            one_file(options.mebibytes, is_wanted, options.repeats)
    if is_wanted(f"{FILES:,} files"):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            many_files(options.mebibytes)


if __name__ == "__main__":
    main()
