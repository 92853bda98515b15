"""Flip one bit in the structure of an HDF5 model, then run `verify` and `repair` on it.

python -m tests.benchmarks.hdf5_structure [FILES]
"""

import contextlib
import io
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np

import repair_cli
from repair_cli.cli import run

KERNEL = "layers/dense/vars/0"
FORMS = {
    "plain": ("earliest", {}),
    "gzip": ("earliest", {"chunks": (50, 4), "compression": "gzip", "shuffle": True}),
    "lzf": ("earliest", {"chunks": (50, 4), "compression": "lzf", "fletcher32": True, "maxshape": (None, 6)}),
    "szip": ("earliest", {"chunks": (50, 4), "compression": "szip"}),
    "latest": ("latest", {"chunks": (50, 4), "compression": "gzip"}),
}


def write_model(path, form, kernel):
    """Returns the positions of the bytes that are structure, but for long runs of zeros, which are spare room."""
    libver, settings = FORMS[form]
    with h5py.File(path, "w", libver=libver) as file:
        dataset = file.create_dataset(KERNEL, data=kernel, **settings)
        dataset.attrs["dtype"], file.attrs["backend"] = "float32", "torch"
        file["steps"], file["notes"] = np.arange(4), "some text"
        file["half"] = np.full(4, 0x3F80, "u2").view("V2")
        file["half"].attrs["dtype"] = "bfloat16"
        if dataset.chunks:
            chunks = map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
            values = [(chunk.byte_offset, chunk.size) for chunk in chunks]
        else:
            values = [(dataset.id.get_offset(), dataset.nbytes)]
        values += [(file[name].id.get_offset(), file[name].nbytes) for name in ("steps", "half")]
    structure = np.convolve(np.fromfile(path, np.uint8) != 0, np.ones(17), "same") > 0
    for start, size in values:
        structure[start : start + size] = False
    return np.flatnonzero(structure)


def command(line):
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        return run(line.split()), output.getvalue()


def main(files):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(10, 200))
    clean = (inputs.T @ rng.normal(size=(10, 6))).astype("f4")
    damaged = clean.copy()
    damaged[::17] += 1
    np.save("x.npy", inputs)
    write_model("clean.h5", "plain", clean)
    repair_cli.design("x.npy", "design.safetensors", layers=[KERNEL], model="clean.h5")
    positions = {form: write_model(f"{form}.h5", form, damaged) for form in FORMS}
    counts, slowest = Counter(), 0.0
    for trial in range(files):
        form = list(FORMS)[trial % len(FORMS)]
        position, bit = rng.choice(positions[form]), rng.integers(8)
        content = bytearray(Path(f"{form}.h5").read_bytes())
        content[position] ^= 1 << bit
        Path("bad.h5").write_bytes(content)
        Path("fixed.h5").unlink(missing_ok=True)
        for line in ("verify bad.h5", "repair bad.h5 --design design.safetensors -o fixed.h5 --jobs 1"):
            start = time.monotonic()
            code, text = command(line)
            slowest = max(slowest, time.monotonic() - start)
            counts[f"{line.split()[0]} exits {code}"] += 1
            events = [event for event in ("library crashes", "library hangs", "a bug", "free some") if event in text]
            if code == 2 and text.count("\n") != 1:
                events.append("not one line")
            if code == 0 and line.startswith("repair") and not _restored(clean):
                events.append("WRONG REPAIR")
            for event in events:
                counts[f"{line.split()[0]}: {event}"] += 1
                print(f"{form}, byte {position}, bit {bit}, {line.split()[0]}: {event}: {text[:150]!r}", flush=True)
    print(*(f"{count:6} {event}" for event, count in sorted(counts.items())), sep="\n")
    print(f"slowest command: {slowest:.1f} s")


def _restored(clean):
    try:
        with h5py.File("fixed.h5") as file:
            others = (file["steps"][()] == np.arange(4)).all() and (file["half"][()].view("u2") == 0x3F80).all()
            return others and np.allclose(file[KERNEL][()], clean, atol=1e-4)
    except (OSError, KeyError, RuntimeError):
        return False


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(int(sys.argv[1]) if sys.argv[1:] else 1500)
