"""Parity finishes what other evidence began."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.helpers import load

BOTH = {"design": "design.safetensors", "parity": "parity"}


@pytest.fixture
def original(rng):
    x = rng.normal(size=(20, 1000))
    np.save("x.npy", x)
    weight, trunk = (rng.normal(size=(30, 20)) @ x).astype("f4"), rng.normal(size=(50, 100)).astype("f4")
    save_file({"weight": weight, "trunk": trunk}, "model.safetensors")
    repair_cli.design("x.npy", "design.safetensors", layers=["weight"])
    repair_cli.protect("model.safetensors", "parity")
    return Path("model.safetensors").read_bytes()


def harm(rng, share_of_trunk):
    tensors = load("model.safetensors")
    for name, share in (("weight", 0.1), ("trunk", share_of_trunk)):
        tensors[name][rng.random(tensors[name].shape) < share] += 1000
    save_file(tensors, "broken.safetensors")


def test_design_and_parity_restore_what_neither_can_alone(original, rng):
    harm(rng, 0.002)
    assert repair_cli.repair("broken.safetensors", "out", parity="parity").status == "unrepairable"
    repair_cli.repair("broken.safetensors", "out", design="design.safetensors", partial=True)
    assert Path("out").read_bytes() != original
    assert repair_cli.verify("broken.safetensors", **BOTH).repairable
    report = repair_cli.repair("broken.safetensors", in_place=True, **BOTH)
    assert Path("broken.safetensors").read_bytes() == original and (report.status, report.bit_identical) == (
        "repaired",
        True,
    )


def test_what_both_cannot_restore_is_not_written(original, rng, refuses):
    harm(rng, 0.9)
    assert repair_cli.repair("broken.safetensors", "out", **BOTH).status == "unrepairable" and not Path("out").exists()
    refuses("repair broken.safetensors --parity parity --design absent -o out", "absent does not exist")
    refuses("repair broken.safetensors --parity parity --design design.safetensors -o design.safetensors", "inputs")


def test_the_design_repairs_what_was_protected_too_late(original, rng):
    harm(rng, 0)
    repair_cli.protect("broken.safetensors", "parity")
    report = repair_cli.repair("broken.safetensors", "out.safetensors", **BOTH)
    assert np.allclose(load("out.safetensors")["weight"], load("model.safetensors")["weight"], atol=1e-4)
    assert (report.status, report.bit_identical) == ("repaired", False)


def test_a_given_digest_judges_what_parity_restored(original):
    Path("broken").write_bytes(original[:-1] + b"\x01")
    assert repair_cli.verify("broken", parity="parity", sha256=hashlib.sha256(original).hexdigest()).repairable
    assert repair_cli.repair("broken", "out", parity="parity", sha256="0" * 64).status == "unrepairable"


def test_a_checksum_mends_one_file_so_that_parity_can_restore_another(rng):
    Path("m").mkdir()
    np.savez("m/model.npz", **{f"w{number}": rng.normal(size=100).astype("f4") for number in range(200)})
    Path("m/notes").write_bytes(rng.bytes(4000))
    original = {path: path.read_bytes() for path in Path("m").iterdir()}
    longest_run = repair_cli.protect("m", "parity").longest_run
    Path("m/notes").write_bytes(original[Path("m/notes")][:-longest_run])
    data = bytearray(original[Path("m/model.npz")])
    for values in np.load("m/model.npz").values():
        data[data.index(values.tobytes()) + 41] ^= 4
    Path("m/model.npz").write_bytes(data)
    report = repair_cli.repair("m", parity="parity", in_place=True)
    assert {path: path.read_bytes() for path in original} == original and "other evidence" in " ".join(report.notes)


@pytest.fixture
def vouched_for(original, rng):
    """A design with digests, and so much damage that the last bits of its repair are too many for the parity."""
    tensors = load("model.safetensors")
    tensors["weight"] = rng.normal(size=(30, 20)).astype("f4") @ np.load("x.npy").astype("f4")  # rounded at each step
    save_file(tensors, "model.safetensors")
    repair_cli.protect("model.safetensors", "parity")
    repair_cli.design("x.npy", "design.safetensors", layers=["weight"], model="model.safetensors")
    tensors["weight"][rng.random(tensors["weight"].shape) < 0.5] += 1000
    save_file(tensors, "broken.safetensors")


@pytest.mark.parametrize("options", [{"output": "out"}, {"output": "out", "partial": True}, {"in_place": True}])
def test_the_design_s_repair_stands_where_parity_cannot_restore_its_last_bits(vouched_for, options):
    alone = repair_cli.repair("broken.safetensors", "alone", design="design.safetensors")
    found = repair_cli.verify("broken.safetensors", **BOTH)
    assert (alone.status, found.status, found.repairable) == ("repaired", "damaged", True)
    report = repair_cli.repair("broken.safetensors", **options, **BOTH)
    assert (report.status, report.bit_identical, report.written) == ("repaired", False, True)
    assert report.tensors == alone.tensors and "within rounding" in " ".join(report.notes)
    assert {"design", "parity"} <= set(report.evidence)
    assert Path(options.get("output", "broken.safetensors")).read_bytes() == Path("alone").read_bytes()


def test_it_does_not_stand_against_a_given_digest(vouched_for):
    digest = hashlib.sha256(Path("model.safetensors").read_bytes()).hexdigest()
    report = repair_cli.repair("broken.safetensors", "out", sha256=digest, **BOTH)
    assert report.status == "unrepairable" and not Path("out").exists()


def test_it_does_not_stand_beside_a_tensor_that_nothing_vouches_for(vouched_for):
    repair_cli.design("x.npy", "design.safetensors", layers=["weight"])
    assert repair_cli.repair("broken.safetensors", "alone", design="design.safetensors").status == "repaired"
    assert repair_cli.repair("broken.safetensors", "out", **BOTH).status == "unrepairable" and not Path("out").exists()


@pytest.mark.parametrize("harmed", ["config", "model.safetensors", None])
def test_it_stands_only_if_parity_sees_no_other_damage(vouched_for, harmed):
    Path("m").mkdir()
    Path("m/config").write_bytes(b"\0" + b"a" * 999)
    metadata = {"text": "a" * 50_000}
    save_file(load("model.safetensors"), "m/model.safetensors", metadata)
    repair_cli.protect("m", "parity")
    save_file(load("broken.safetensors"), "m/model.safetensors", metadata)
    if harmed:
        Path("m", harmed).write_bytes(Path("m", harmed).read_bytes().replace(b"a" * 20, b"b" * 20, 1))
    report = repair_cli.repair("m", "out", **BOTH)
    assert report.status == ("unrepairable" if harmed else "repaired")
    assert Path("out/config").exists() == Path("out/model.safetensors").exists() == (not harmed)
