"""Small files that carry checksums, damaged at random, through `repair` and `verify` themselves.

python -m tests.benchmarks.soak.damaged_files [FILES [FIRST_SEED]]

A file is wrong if either exits 0 and the result is not the original: byte for byte under a digest, member for member
under the CRCs of a zip archive, as `zipfile` reads it.
"""

import functools
import hashlib
import io
import os
import sys
import tempfile
import zipfile
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import ml_dtypes
import numpy as np
from safetensors.numpy import save

import repair_cli
from repair_cli.errors import ModelRepairError
from tests.benchmarks.timing import row
from tests.formats import gguf_models, onnx_models
from tests.helpers import ROOT

BLIND = "renamed, in the blind spot"
COLUMNS = ["units", "restored", "harmless", "refused", "unreadable", "wrong", BLIND]
VARIANTS = 64  # clean files of each container; making one costs more than judging it
VERIFIED = 16  # one file in so many meets `verify` as well, which runs the same code as `repair` up to the writing
SAVED = ROOT / "tests/frameworks/saved"
IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # where syncing a file costs nothing


@dataclass(frozen=True)
class Original:
    name: str  # of the file that is damaged
    data: bytes
    beside: dict = field(default_factory=dict)  # other files, by name
    given: str | None = None  # the path for the command, if it is another
    sha256: str | None = None
    has_digest: bool = True


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def weights(rng, types=("f4", "f2", "f8", ">f4")):
    shapes = [(int(rng.integers(2, 40)), 32), (int(rng.integers(1, 60)),), (8, int(rng.integers(2, 40)))]
    scales = rng.choice([0.02, 1], 3)
    return {f"w{n}": rng.normal(0, scales[n], s).astype(types[rng.integers(len(types))]) for n, s in enumerate(shapes)}


def npz_bytes(rng, write):
    write(
        stream := io.BytesIO(),
        **{name: np.asarray(w, order=rng.choice(["C", "F"])) for name, w in weights(rng).items()},
    )
    return stream.getvalue()


def torch_bytes(rng):
    return (SAVED / rng.choice(["linear.pt", "module.pt", "state.pt"], p=[0.6, 0.3, 0.1])).read_bytes()


def torch_zip(rng):
    return Original("m.pt", torch_bytes(rng), has_digest=False)


def torch_zip_with_sha256(rng):
    return Original("m.pt", data := torch_bytes(rng), sha256=sha256(data))


def torch_legacy_in_sums(rng):
    data = (SAVED / "state-legacy.pt").read_bytes()
    return Original("m.pt", data, {"SHA256SUMS": f"{sha256(data)}  m.pt\n".encode()})


def npz(rng):
    return Original("m.npz", npz_bytes(rng, np.savez), has_digest=False)


def npz_deflated(rng):
    return Original("m.npz", npz_bytes(rng, np.savez_compressed), has_digest=False)


def safetensors_with_sidecar(rng):
    data = save(weights(rng, ("f4", "f2", ml_dtypes.bfloat16)))
    return Original("m.safetensors", data, {"m.safetensors.sha256": sha256(data).encode()})


def gguf_of_ollama(rng):
    with tempfile.TemporaryDirectory() as folder:
        gguf_models.save(path := Path(folder, "m"), weights(rng, ("f4", "f2")))
        return Original(f"sha256-{sha256(data := path.read_bytes())}", data)


def onnx_data_with_sha1(rng):
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "m.onnx"), Path(folder, "weights.data")
        onnx_models.save_linear(model, weights(rng, ("f4", "f2"))["w0"], "external")
        onnx_models.set_external_key(model, "checksum", onnx_models.sha1(data))
        return Original(data.name, data.read_bytes(), {model.name: model.read_bytes()}, given=model.name)


CONTAINERS = [
    *(torch_zip, torch_zip_with_sha256, torch_legacy_in_sums, npz, npz_deflated),
    *(safetensors_with_sidecar, gguf_of_ollama, onnx_data_with_sha1),
]


def one_bit(data, rng):
    data[rng.integers(len(data))] ^= 1 << int(rng.integers(8))


def some_bits(data, rng):
    for _ in range(rng.integers(2, 6)):
        one_bit(data, rng)


def exponent_bits(data, rng):
    """Where the values are aligned float32, the top bit of a few."""
    for at in rng.integers(len(data) // 4, size=rng.integers(1, 4)):
        data[4 * at + 3] ^= 0x40


def _run(data, rng):
    start = int(rng.integers(len(data)))
    return slice(start, min(start + int(rng.choice([1, 4, 32, 512, 4096])), len(data)))


def garbage(data, rng):
    run = _run(data, rng)
    data[run] = rng.bytes(len(data[run]))


def hole(data, rng):
    run = _run(data, rng)
    data[run] = bytes(len(data[run]))


def cut(data, rng):
    del data[max(len(data) - int(rng.integers(1, rng.choice([500, len(data)]))), 1) :]


def zeroed_end(data, rng):
    size = len(data)
    cut(data, rng)
    data += bytes(size - len(data))


def bytes_lost(data, rng):
    del data[_run(data, rng)]


def bytes_repeated(data, rng):
    run = _run(data, rng)
    data[run] = data[run] * 2


def bytes_appended(data, rng):
    data += rng.bytes(int(rng.integers(1, 200)))


def flips_and_lost_end(data, rng):
    exponent_bits(data, rng)
    del data[-int(rng.integers(1, 100)) :]


DAMAGE = [
    *(one_bit, some_bits, exponent_bits, garbage, hole, cut, zeroed_end),
    *(bytes_lost, bytes_repeated, bytes_appended, flips_and_lost_end),
]


@functools.cache
def original_of(container, variant):
    return container(np.random.default_rng([variant, 3]))


def members(data):
    """None if the archive does not load. PyTorch needs no serialization_id, which comes last, so a cut may take it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {name: archive.read(name) for name in archive.namelist() if not name.endswith("/serialization_id")}
    except Exception:
        return None


def is_original(data, original):
    if data == original.data or original.has_digest:
        return data == original.data
    found, wanted = members(data), members(original.data)
    return bool(found) and all(found.get(name) == content for name, content in wanted.items())


def is_renamed_past_knowing(result, damaged, original):
    """Every member has its own bytes, but one copy of a name was changed and the other lost. No CRC covers a name."""
    before, after = members(original.data), members(result)
    if original.has_digest or not after or list(after.values())[: len(before)] != list(before.values()):
        return False
    return all(name.encode() not in damaged for name in before if name not in after)


def trial(_, seed):
    rng = np.random.default_rng([seed, 4])
    container, damage = CONTAINERS[seed % len(CONTAINERS)], DAMAGE[seed % len(DAMAGE)]
    original = original_of(container, int(rng.integers(VARIANTS)))
    damaged = bytearray(original.data)
    while damaged == original.data:
        damage(damaged, rng)
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        for name, data in {**original.beside, original.name: damaged}.items():
            Path(folder, name).write_bytes(data)
        outcome = _outcome(Path(folder), original, damaged, with_verify=not rng.integers(VERIFIED))
    if outcome == "wrong":
        print(f"seed {seed}: {damage.__name__} in {container.__name__}", file=sys.stderr)
    return container.__name__, Counter({"units": 1, outcome: 1})


def _outcome(folder, original, damaged, with_verify):
    given, fixed = folder / (original.given or original.name), folder / "fixed"
    fixed.mkdir()
    options = {"sha256": original.sha256, "jobs": 1}
    try:
        if with_verify and not repair_cli.verify(given, **options).exit_code and not is_original(damaged, original):
            return "wrong"
        if repair_cli.repair(given, fixed / given.name, **options).exit_code:
            return "refused"
    except ModelRepairError:
        return "unreadable"
    result = (fixed / original.name).read_bytes()
    if is_original(result, original):
        return "restored" if result == original.data else "harmless"
    return BLIND if is_renamed_past_knowing(result, damaged, original) else "wrong"


def main(files=100_000, first_seed=0):
    rows = defaultdict(Counter)
    for seed in range(first_seed, first_seed + files):
        label, counts = trial(None, seed)
        rows[label] += counts
    total = sum(rows.values(), Counter())
    row("container", "files", *COLUMNS[1:])
    for label, counts in [*rows.items(), ("all", total)]:
        row(label.replace("_", " "), *(f"{counts[column]:,}" for column in COLUMNS))
    return bool(total["wrong"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
