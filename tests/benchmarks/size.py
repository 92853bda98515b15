"""Large files: verifying beside sha256sum, and peak memory."""

import filecmp
import json
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

import repair_cli
from tests.benchmarks.timing import COMMAND, row, run
from tests.helpers import relative_error

WIDTH = 8192


def gibibyte_layer(seed=0):
    """The weights of a layer trained on 50 samples, whose design goes to design.safetensors."""
    x = np.random.default_rng(0).standard_normal((50, WIDTH), np.float32)
    np.save("x.npy", x)
    repair_cli.design("x.npy", "design.safetensors", layers=["weight"])
    rng = np.random.default_rng(seed + 1)
    return np.vstack([(rng.normal(0, 0.01, (1024, 50)) @ x).astype("f4") for _ in range(2**18 // WIDTH)])


def verifying():
    save_file({"weight": gibibyte_layer()}, "model.safetensors")
    ours, megabytes = run(COMMAND, "verify", "model.safetensors", "--design", "design.safetensors", repeats=2)
    theirs, _ = run("sha256sum", "model.safetensors", repeats=2)
    row(
        "verify 1 GiB, no digests",
        f"{ours:.2f} s",
        f"sha256sum {theirs:.2f} s",
        f"{ours / theirs:.2f}x",
        f"{megabytes:.0f} MB",
    )


def memory():
    weight, other = gibibyte_layer(), gibibyte_layer(seed=1)
    save_file({"weight": np.vstack([weight, other])}, "single.safetensors")
    Path("sharded").mkdir()
    save_file({"weight": weight}, "sharded/1.safetensors")
    save_file({"other": other}, "sharded/2.safetensors")
    shards = {"weight": "1.safetensors", "other": "2.safetensors"}
    Path("sharded/model.safetensors.index.json").write_text(json.dumps({"weight_map": shards}))
    for model, suffix, shard in (("single.safetensors", ".safetensors", ""), ("sharded", "", "1.safetensors")):
        broken, fixed = f"broken{suffix}", f"fixed{suffix}"
        repair_cli.corrupt(model, broken, fraction=1e-5, tensors=["weight"])
        for name, *arguments, code in (
            ("design", "x.npy", "-o", "design.safetensors", "--layer", "weight", "--model", model, 0),
            ("verify", broken, "--design", "design.safetensors", 1),
            ("repair", broken, "--design", "design.safetensors", "-o", fixed, 0),
            ("verify", fixed, "--reference", model, 0),
            ("protect", model, "-o", "parity", 0),
            ("repair", broken, "--parity", "parity", "--in-place", 0),
        ):
            seconds, megabytes = run(COMMAND, name, *arguments, expect=[code])
            row(f"2 GiB {Path(model).stem}", f"{name} {arguments[1]}", f"{seconds:.1f} s", f"{megabytes:.0f} MB")
        assert relative_error(load_file(Path(fixed, shard))["weight"][: len(weight)], weight) < 1e-6
        assert filecmp.cmp(Path(broken, shard), Path(model, shard), shallow=False)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["verifying", "memory"]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            globals()[part]()
