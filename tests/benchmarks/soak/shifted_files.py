"""Bytes lost from a file, added to it or repeated in it, through `repair` itself."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save

import repair_cli
from tests.benchmarks.soak.inputs import gaussian
from tests.helpers import same_bits

WIDTHS = [1, 4, 16, 64, 256]  # units in a layer


def bytes_lost(data, at, length, rng):
    return data[:at] + data[at + length :]


def bytes_added(data, at, length, rng):
    return data[:at] + (rng.bytes(length) if rng.random() < 0.5 else bytes(length)) + data[at:]


def bytes_repeated(data, at, length, rng):
    return data[:at] + data[max(at - length, 0) :]


MISHAPS = [bytes_lost, bytes_added, bytes_repeated]


def trial(_, seed):
    rng, mishap = np.random.default_rng([seed, 2]), MISHAPS[seed % len(MISHAPS)]
    x, units, dtype = gaussian(rng), int(rng.choice(WIDTHS)), np.dtype(rng.choice(["f2", "f4", "f8"]))
    weight = (0.01 * rng.normal(size=(units, len(x))) @ x).astype(dtype)
    original = {"head": np.ascontiguousarray(weight.T if rng.random() < 0.5 else weight)}
    for name in ("backbone", "tail"):  # they are stored before and after the layer
        if rng.random() < 0.4:
            original[name] = rng.normal(0, 0.05, (32, 64)).astype(dtype)
    clean = save(original)
    start = 8 + int.from_bytes(clean[:8], "little")
    # A shift by whole values, rows or units is the hardest to see.
    length = int(rng.choice([1, dtype.itemsize, units * dtype.itemsize, x.shape[1] * dtype.itemsize, 512, 4096]))
    at = int(rng.choice([rng.integers(start, len(clean)), len(clean) - rng.integers(64)], p=[0.8, 0.2]))

    with tempfile.TemporaryDirectory() as name:
        good, bad, design, fixed = (Path(name, f"{n}.safetensors") for n in ("good", "bad", "design", "fixed"))
        good.write_bytes(clean)
        bad.write_bytes(mishap(clean, at, length, rng))
        np.save(Path(name, "x.npy"), x)
        repair_cli.design(Path(name, "x.npy"), design, layers=["head"], model=good if rng.random() < 0.3 else None)
        report = repair_cli.repair(bad, fixed, design=design, jobs=1)
        counts = Counter(layers=1, units=units)
        if report.status.exit_code:
            return mishap.__name__, counts + Counter(refused=units)
        result = load_file(fixed)
    counts["passed"] = units
    for tensor in report.tensors:
        values, truth = result[tensor.name], original[tensor.name]
        with np.errstate(all="ignore"):
            near = np.abs(values.astype(float) - truth) <= (tensor.tolerance or 0)
        if not (near | same_bits(values, truth)).all():
            counts["wrong"] = units
            print(f"seed {seed}: {mishap.__name__} {length} at {at} of {len(clean)}: {tensor}", file=sys.stderr)
    return mishap.__name__, counts
