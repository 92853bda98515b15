"""`verify` of large safetensors, GGUF and PyTorch files, beside `openssl dgst -sha256`. An argument gives the MiB."""

import struct
import sys
import tempfile
import zipfile
from contextlib import chdir
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np
from safetensors.numpy import save_file

from tests.benchmarks.timing import COMMAND, row, run

DEFAULT_MEBIBYTES = 2048
TIME_LIMIT, MEMORY_LIMIT = 1.5, 300  # times openssl's, and MB
SHAPE = (2048, 2048)
TOKENS, MERGES = 128_256, 280_147  # as in Llama 3


def weights():
    return np.random.default_rng(0).normal(0, 0.02, SHAPE).astype("f4")


def save_safetensors(path, size, dtype):
    data = weights().astype(dtype)
    save_file({f"layers.{number}.weight": data for number in range(size // data.nbytes)}, path)


def save_gguf(path, size, kind):
    data = gguf.quantize(weights(), kind)
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_token_list([f"token{number}" for number in range(TOKENS)])
    writer.add_token_merges([f"merge {number}" for number in range(MERGES)])
    for number in range(size // data.nbytes):
        writer.add_tensor(f"blk.{number}.weight", data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def save_torch(path, size):
    """A state dict of float32 matrices, as `torch.save` lays it out."""
    data = weights().tobytes()
    count = size // len(data)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model/data.pkl", b"\x80\x02}(" + b"".join(map(_pickled_item, range(count))) + b"u.")
        archive.writestr("model/byteorder", "little")
        for number in range(count):
            archive.writestr(f"model/data/{number}", data)
        archive.writestr("model/version", "3\n")


def _pickled_item(number):
    """The opcodes of a name, and of the call that rebuilds its tensor."""

    def text(value):
        return b"X" + struct.pack("<I", len(value)) + value.encode()

    def integers(*values):
        return b"".join(b"J" + struct.pack("<i", value) for value in values)

    storage = text("storage") + b"ctorch\nFloatStorage\n" + text(str(number)) + text("cpu") + integers(np.prod(SHAPE))
    view = integers(0) + b"(" + integers(*SHAPE) + b"t(" + integers(SHAPE[1], 1) + b"t"
    arguments = b"(" + storage + b"tQ" + view + b"\x89ccollections\nOrderedDict\n)R"
    return text(f"layers.{number}.weight") + b"ctorch._utils\n_rebuild_tensor_v2\n(" + arguments + b"tR"


def measure(title, path):
    """Whether it keeps to both limits."""
    theirs, _ = run("openssl", "dgst", "-sha256", path, repeats=2)
    ours, megabytes = run(COMMAND, "verify", path, repeats=2)
    row(title, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}x", f"{megabytes:.0f} MB")
    Path(path).unlink()
    return ours <= TIME_LIMIT * theirs and megabytes <= MEMORY_LIMIT


def main(mebibytes=DEFAULT_MEBIBYTES):
    size, kept = mebibytes << 20, []
    row(f"verify {mebibytes} MiB", "ours", "openssl", "ratio", "our peak")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for dtype in map(np.dtype, (np.float32, np.float16, ml_dtypes.bfloat16)):
            save_safetensors("model.safetensors", size, dtype)
            kept.append(measure(f"safetensors, {dtype}", "model.safetensors"))
        for kind in ("Q8_0", "F16", "BF16"):
            save_gguf("model.gguf", size, gguf.GGMLQuantizationType[kind])
            kept.append(measure(f"GGUF, {kind}", "model.gguf"))
        save_torch("model.pt", size)
        kept.append(measure("PyTorch, float32", "model.pt"))
    print(f"{sum(kept)} of {len(kept)} are within {TIME_LIMIT} times openssl and {MEMORY_LIMIT} MB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
