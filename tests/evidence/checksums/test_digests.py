"""Digests of whole files: given, in a file's name, beside it, or in its metadata."""

import hashlib
import os
import time
from pathlib import Path

import gguf
import pytest
from safetensors.numpy import save

import repair_cli
from tests.benchmarks.soak import damaged_files
from tests.formats import gguf_models, onnx_models
from tests.frameworks.containers import SAVED, weight

MODEL = Path("m.safetensors")


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def git_sha1(data):
    return hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()


def flipped(data, at=-4, mask=1):
    damaged = bytearray(data)
    damaged[at] ^= mask
    return bytes(damaged)


def put(path, data):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(data.encode() if isinstance(data, str) else data)
    return Path(path)


@pytest.fixture
def arrays(rng):
    return {name: rng.normal(0, 0.05, (32, 64)).astype("f4") for name in "ab"}


@pytest.fixture
def clean(arrays):
    return save(arrays)


def in_cache(data, name="model.safetensors", hashed=sha256):
    put(f"blobs/{hashed(data)}", data)
    Path("snapshots/main").mkdir(parents=True, exist_ok=True)
    (link := Path("snapshots/main", name)).symlink_to(f"../../blobs/{hashed(data)}")
    return link


def in_shared_cache(data):
    link, blob = in_cache(data), Path("blobs", sha256(data))
    blob.unlink()
    blob.symlink_to(put(f"store/blobs/{'0' * 64}", data).absolute())
    return link


def downloaded(data):
    put(
        "local/.cache/huggingface/download/sub/m.safetensors.metadata",
        f"{'c' * 40}\n{sha256(data)}\n{time.time() + 60}\n",
    )
    return put("local/sub/m.safetensors", data)


def with_sidecar(name, line, encoding="utf-8"):
    def place(data):
        put(name, line.format(sha256(data), upper=sha256(data).upper()).encode(encoding))
        return put(MODEL, data)

    return place


PLACES = {
    "cache": in_cache,
    "cache that links onward": in_shared_cache,
    "local folder": downloaded,
    "ollama": lambda data: put(f"blobs/sha256-{sha256(data)}", data),
    "own file": with_sidecar("m.safetensors.sha256", "{} *build/m.safetensors\n"),
    "bare": with_sidecar("m.safetensors.sha256", "{upper}\r\n", "utf-16"),
    "list": with_sidecar("SHA256SUMS", "0" * 64 + "  other\n{}  ./m.safetensors\n"),
    "tagged list": with_sidecar("SHA256SUMS", "SHA256 (m.safetensors) = {}\n"),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_digest_beside_the_file_vouches_finds_and_proves(clean, place):
    path = PLACES[place](clean)
    report = repair_cli.verify(path, fail_unchecked=True)
    assert (report.status, report.bit_identical) == ("intact", True)
    path.write_bytes(flipped(clean))
    report = repair_cli.verify(path)
    assert (report.status, report.repairable) == ("damaged", False)
    assert {tensor.status for tensor in report.tensors} == {"unchecked"}
    assert repair_cli.repair(path, "fixed").status == "unrepairable" and not Path("fixed").exists()
    path.write_bytes(flipped(flipped(clean, -1, 0x40), -9001, 0x40))
    assert repair_cli.verify(path).repairable
    assert repair_cli.repair(path, in_place=True).bit_identical and path.read_bytes() == clean


def test_the_other_files_of_a_folder_are_checked(cli, clean):
    in_cache(clean)
    config = in_cache(b'{"layers": 2}', "config.json", git_sha1)
    assert cli("verify snapshots/main").code == 0
    config.write_bytes(b'{"layers": 3}')
    outcome = cli("verify snapshots/main")
    assert outcome.code == 1 and "config.json" in outcome.out
    assert cli("repair snapshots/main -o fixed").code == 1


def test_digests_that_are_known_to_be_stale_are_only_noted(cli, clean):
    path = downloaded(clean)
    path.write_bytes(flipped(clean))
    os.utime(path, (time.time() + 100,) * 2)
    outcome = cli(f"verify {path}")
    assert outcome.code == 0 and "after it was downloaded" in outcome.out
    PLACES["list"](clean).write_bytes(flipped(clean))
    outcome = cli(f"verify {MODEL} --sha256 {sha256(flipped(clean))}")
    assert outcome.code == 0 and "out of date" in outcome.out


@pytest.mark.parametrize(("key", "prefix"), [("sshs_model_hash", ""), ("modelspec.hash_sha256", "0x")])
def test_a_hash_in_the_metadata_vouches_but_does_not_accuse(arrays, key, prefix):
    clean = save(arrays, {key: prefix + sha256(arrays["a"].tobytes() + arrays["b"].tobytes())})
    assert repair_cli.verify(put(MODEL, clean), fail_unchecked=True).status == "intact"
    report = repair_cli.verify(put(MODEL, flipped(clean)))
    assert report.status == "intact" and key in str(report.notes) and report.tensors[0].status == "unchecked"
    assert repair_cli.repair(put(MODEL, flipped(clean, -1, 0x40)), "fixed").status == "repaired"
    assert Path("fixed").read_bytes() == clean


def test_sha256_takes_any_file(cli, refuses, clean):
    put("notes.txt", "hello")
    right = sha256(b"hello")
    assert cli(f"verify notes.txt --strict --sha256 {right.upper()}").code == 0
    assert cli(f"repair notes.txt -o copy.txt --sha256 {right}").code == 0 and Path("copy.txt").read_text() == "hello"
    assert (
        cli(f"verify notes.txt --sha256 {'0' * 64}").code == cli(f"repair notes.txt -o x --sha256 {'0' * 64}").code == 1
    )
    assert cli(f"verify {put(MODEL, clean)} --strict --sha256 {sha256(clean)}").code == 0
    refuses("verify notes.txt --sha256 abc", "64 hexadecimal digits")
    refuses(f"verify . --sha256 {right}", "one file")


def test_sha256_judges_what_parity_restores(clean):
    repair_cli.protect(put(MODEL, clean), "m.parity")
    put(MODEL, flipped(clean))
    assert repair_cli.repair(MODEL, "fixed", parity="m.parity", sha256=sha256(clean)).status == "repaired"
    assert repair_cli.repair(MODEL, "other", parity="m.parity", sha256="0" * 64).status == "unrepairable"


def test_a_sha256_proves_the_bit_that_a_crc_locates_or_refutes_it():
    clean = (SAVED / "state.pt").read_bytes()
    put("m.pt", flipped(clean, clean.index(weight().tobytes()))[:-10])
    assert repair_cli.repair("m.pt", "fixed.pt", guess=True, sha256="0" * 64).status == "unrepairable"
    assert repair_cli.repair("m.pt", "fixed.pt", sha256=sha256(clean)).status == "repaired"
    assert Path("fixed.pt").read_bytes() == clean


@pytest.mark.parametrize("name", ["m.safetensors", "m.gguf"])
def test_a_digest_vouches_for_removing_surplus_bytes(arrays, name):
    if name == "m.gguf":
        gguf_models.save(name, {"a": arrays["a"], "odd": arrays["a"][0, :5], "b": arrays["b"]})
    clean = Path(name).read_bytes() if name == "m.gguf" else save(arrays)
    for damaged in (clean + b"tail" * 20, clean[:3000] + clean[2000:]):
        put(name, damaged)
        assert repair_cli.repair(name, "fixed").status == "unrepairable"
        assert repair_cli.repair(name, "fixed", sha256=sha256(damaged)).status == "unrepairable"
        assert repair_cli.repair(name, "fixed", sha256=sha256(clean)).status == "repaired"
        assert Path("fixed").read_bytes() == clean
        assert repair_cli.repair(name, "fixed.h5", sha256=sha256(clean)).status == "repaired"


def test_a_repeated_block_is_removed_from_a_big_endian_file(arrays):
    gguf_models.save("m.gguf", arrays, endianess=gguf.GGUFEndian.BIG)
    clean = Path("m.gguf").read_bytes()
    put("m.gguf", clean[:3000] + clean[2000:])
    assert repair_cli.repair("m.gguf", "fixed.gguf", guess=True).status == "approximate"
    assert Path("fixed.gguf").read_bytes() == clean


def test_a_design_that_leaves_tensors_unchecked_does_not_explain_a_mismatch(story, rng, arrays):
    story.describe(x := rng.normal(size=(10, 300)))
    w = rng.normal(size=(3, 10)) @ x
    for others, status in ({}, "repaired"), (arrays, "unrepairable"):
        put(story.broken, save({"weight": w + (rng.random(w.shape) < 0.1), **others}))
        report = story.repair(sha256=sha256(save({"weight": w, **others})))
        assert report.status == status and "--sha256" in str(report.notes)


def test_an_onnx_sha1_is_never_renewed_in_silence(story, rng):
    story.describe(x := rng.normal(size=(10, 300)))
    w = (rng.normal(size=(3, 10)) @ x).astype("f4")
    onnx_models.save_linear("model/m.onnx", w, "external")
    onnx_models.set_external_key("model/m.onnx", "checksum", onnx_models.sha1("model/weights.data"))
    w[0], w[1, 0] = rng.normal(size=300), 5
    put("model/weights.data", w.tobytes())
    report = repair_cli.repair("model/m.onnx", "fixed", design=story.design, partial=True)
    assert report.status == "unrepairable" and "resealed: weights.data" in str(report.notes)


def test_a_slice_of_the_soak():
    outcomes = [outcome for seed in range(176) for outcome in damaged_files.trial(None, seed)[1]]
    assert "wrong" not in outcomes and outcomes.count("restored") > 10
