import json
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests import byte_damage
from tests.helpers import load, process


def protected(rng, size=100_000, name="model.safetensors", **options):
    """Writes a model and its parity, and returns the model's bytes."""
    tensors = {key: rng.normal(size=(size // 400, 25)).astype("f4") for key in "abcd"}
    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            for key, values in tensors.items():
                file.create_dataset(key, data=values, compression="gzip" if key > "b" else None)
    else:
        save_file(tensors, name)
    repair_cli.protect(name, "parity", **options)
    return np.fromfile(name, np.uint8)


def comes_back(original, damaged):
    damaged.tofile("broken")
    found = repair_cli.verify("broken", parity="parity")
    assert (found.status, found.repairable, found.bit_identical) == ("damaged", True, False)
    report = repair_cli.repair("broken", "fixed", parity="parity")
    assert (report.status, report.bit_identical) == ("repaired", True)
    assert Path("fixed").read_bytes() == original.tobytes() and Path("broken").read_bytes() == damaged.tobytes()
    return report


@pytest.mark.parametrize("name", ["model.safetensors", "model.h5"])
@pytest.mark.parametrize("kind", byte_damage.KINDS)
def test_a_small_model_survives_each_kind_of_damage(kind, name, rng):
    original = protected(rng, name=name)
    assert Path("parity").stat().st_size <= 0.05 * len(original)
    for _ in range(5):
        comes_back(original, byte_damage.KINDS[kind](original.copy(), rng))


@pytest.mark.parametrize("kind", byte_damage.KINDS | byte_damage.LARGE_FILE_KINDS)
def test_a_model_of_several_stripes_survives_each_kind_of_damage(kind, rng):
    original = protected(rng, 30_000_000)
    comes_back(original, (byte_damage.KINDS | byte_damage.LARGE_FILE_KINDS)[kind](original.copy(), rng))


@pytest.mark.parametrize("overhead", [1, 2, 20, 100])
def test_the_promised_run_is_repaired_at_any_overhead(overhead, rng):
    original = protected(rng, 1_000_000)
    report = repair_cli.protect("model.safetensors", "parity", overhead=overhead)
    assert 0.7 < Path("parity").stat().st_size / len(original) / overhead * 100 <= 1
    comes_back(original, byte_damage.run(original.copy(), rng, report.longest_run / len(original)))


def test_a_tiny_model(rng):
    save_file({"a": np.ones(2, "f2")}, "model.safetensors")
    repair_cli.protect("model.safetensors", "parity")
    original = np.fromfile("model.safetensors", np.uint8)
    comes_back(original, byte_damage.scattered(original.copy(), rng, len(original)))


@pytest.mark.parametrize("name", ["model.safetensors", "model.h5"])
def test_the_report_names_what_was_hit(name, rng):
    original = protected(rng, name=name)
    damaged, start = original.copy(), original.tobytes().index(load(name)["b"].tobytes())
    damaged[[1, start + 104, start + 105]] ^= 1
    report = comes_back(original, damaged)
    assert [(t.name, t.damaged_values, t.positions) for t in report.tensors if t.status != "intact"] == [
        ("b", 1, ((1, 1),))
    ]
    assert "header" in report.notes[0] and len(report.tensors) == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, rng: byte_damage.run(data, rng, 0.06),
        lambda data, rng: byte_damage.scattered(data, rng, 10),
        lambda data, rng: data[: len(data) // 2],
        lambda data, rng: data * 0,
    ],
)
def test_too_much_damage_is_unrepairable(damage, rng, tmp_path):
    damage(protected(rng), rng).tofile("broken")
    assert repair_cli.verify("broken", parity="parity").repairable is False
    assert repair_cli.repair("broken", "fixed", parity="parity").status == "unrepairable"
    assert {path.name for path in tmp_path.iterdir()} == {"model.safetensors", "parity", "broken"}


def test_a_correction_that_misses_the_digest_is_refused(rng, monkeypatch):
    byte_damage.scattered(protected(rng), rng).tofile("broken")
    monkeypatch.setattr("repair_cli.evidence.parity.reed_solomon.ReedSolomon.correct", lambda *_: np.zeros(0, int))
    assert repair_cli.repair("broken", "fixed", parity="parity").status == "unrepairable"
    assert not Path("fixed").exists()


@pytest.mark.parametrize(
    "flipped", [[500, 1500, 3000], [0, 9, 30], [-1, -50]], ids=["checks", "header", "second header"]
)
def test_a_few_flips_in_the_parity_are_reported_and_do_not_stop_a_repair(flipped, rng):
    original = protected(rng)
    assert repair_cli.verify("model.safetensors", parity="parity").parity_damaged is False
    parity = np.fromfile("parity", np.uint8)
    parity[flipped] ^= 4
    parity.tofile("parity")
    assert comes_back(original, byte_damage.run(original.copy(), rng, 0.03)).parity_damaged


def test_ruined_parity_cannot_harm_a_good_model(rng, refuses):
    original = protected(rng)
    byte_damage.run(np.fromfile("parity", np.uint8), rng, 0.9, start=200)[:-300].tofile("parity")
    report = repair_cli.repair("model.safetensors", parity="parity", in_place=True)
    assert (report.status, report.parity_damaged, report.written) == ("intact", True, False)
    assert "parity file itself is damaged" in report.notes[0]
    assert Path("model.safetensors").read_bytes() == original.tobytes()
    Path("parity").write_bytes(Path("parity").read_bytes()[:50])
    refuses("repair model.safetensors --parity parity --in-place", "parity file parity is damaged")


@pytest.mark.parametrize("size", [100_000, 4_000, 300_000])
def test_parity_for_another_model_is_named_as_such(size, rng, refuses):
    protected(rng, size, "other.safetensors")
    protected(rng)
    refuses("repair other.safetensors --parity parity --in-place", "another model")
    refuses("verify other.safetensors --parity parity", "another model")


def test_parity_from_a_newer_release(rng, refuses):
    protected(rng)
    data = bytearray(Path("parity").read_bytes())
    length, data[8] = int.from_bytes(data[10:14], "little"), 3
    data[length - 4 : length] = zlib.crc32(data[: length - 8]).to_bytes(4, "little")
    Path("parity").write_bytes(data)
    refuses("verify model.safetensors --parity parity", "newer")


def test_a_damaged_model_is_not_protected(rng, refuses):
    original = protected(rng)
    for damaged, cause in ((original[:-9], "cut short"), (np.r_[original, original[:9]], "trailing")):
        damaged.tofile("broken")
        refuses("protect broken -o other", cause)
    refuses("repair broken --parity parity -o fixed.h5", "own bytes")


def test_a_sharded_model_is_covered_as_a_whole(rng, refuses):
    Path("model").mkdir()
    sizes = {"big": 50_000, "middle": 9_001, "small": 500}
    for name, size in sizes.items():
        save_file({name: rng.normal(size=size).astype("f2")}, f"model/{name}.safetensors")
    index = {"weight_map": {name: f"{name}.safetensors" for name in sizes}}
    Path("model/model.safetensors.index.json").write_text(json.dumps(index))
    repair_cli.protect("model", "parity")
    refuses("repair model/small.safetensors --parity parity --in-place", "name the folder")
    shutil.copytree("model", "broken")
    Path("broken/small.safetensors").unlink()
    Path("broken/model.safetensors.index.json").write_text("garbage")
    assert repair_cli.verify("broken", parity="parity").repairable
    for settings, result in (({"output": "fixed"}, "fixed"), ({"in_place": True}, "broken")):
        report = repair_cli.repair("broken", parity="parity", **settings)
        assert {t.name: t.status for t in report.tensors} == {"big": "intact", "middle": "intact", "small": "repaired"}
        assert {p.name: p.read_bytes() for p in Path(result).iterdir()} == {
            p.name: p.read_bytes() for p in Path("model").iterdir()
        }


def test_pipes(rng):
    original = protected(rng)
    assert process("protect", "-", "-o", "-", input=original.tobytes()).stdout == Path("parity").read_bytes()
    damaged = byte_damage.run(original.copy(), rng, start=0).tobytes()
    assert process("repair", "-", "--parity", "parity", "-o", "-", input=damaged).stdout == original.tobytes()
