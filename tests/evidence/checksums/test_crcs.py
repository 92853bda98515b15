"""The checksums inside a file: what they find, and what they prove."""

import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import repair_cli
from repair_cli.evidence.checksums import checking, crc
from tests.frameworks.containers import GRID, LAYERS, SAVED, inputs, weight
from tests.helpers import load

TOP = 0x40  # of a float32's most significant byte: the top bit of its exponent


def flip(path, values, *places):
    """Each place is a byte of these values as the file stores them, and a mask. Returns the bytes as they were."""
    clean = Path(path).read_bytes()
    data, start = bytearray(clean), clean.index(values if isinstance(values, bytes) else values.tobytes())
    for byte, mask in places:
        data[start + byte] ^= mask
    Path(path).write_bytes(data)
    return clean


def copy_of(name):
    Path(name).write_bytes((SAVED / name).read_bytes())
    return name


def statuses(report):
    return {tensor.name: tensor.status for tensor in report.tensors}


@pytest.fixture
def arrays(rng):
    arrays = {"big": rng.normal(0, 0.05, (64, 64)).astype("f4"), "small": rng.normal(0, 0.05, 32).astype("f4")}
    np.savez("m.npz", **arrays)
    return arrays


def test_a_lone_bit_is_located_as_a_search_of_every_bit_would(rng):
    data = rng.bytes(300)
    for position in range(len(data)):
        damaged, mask = bytearray(data), 1 << position % 8
        damaged[position] ^= mask
        assert crc.lone_bit(zlib.crc32(damaged) ^ zlib.crc32(data), len(data)) == (position, mask)
    assert crc.lone_bit(crc.effect(1, 300), 300) is None
    assert crc.lone_bit(crc.effect(4, 400_000_000), 500_000_000) == (99_999_999, 4)


@pytest.mark.parametrize("name", ["state.pt", "script.pt", "dense.keras"])
def test_matching_crcs_cover_every_tensor(name, monkeypatch):
    monkeypatch.setattr(checking, "SPAN", 100)
    monkeypatch.setattr(checking, "PARALLEL_FROM", 0)
    report = repair_cli.verify(SAVED / name, fail_unchecked=True)
    assert report.status == "intact" and "checksums" in report.evidence


def test_a_file_saved_without_crcs_is_no_alarm():
    report = repair_cli.verify(SAVED / "state-unchecked.pt")
    assert report.status == "intact" and "checksums" not in report.evidence


@pytest.mark.parametrize("name", ["state.pt", "dense.keras"])
def test_flips_that_the_values_point_to_are_undone_byte_for_byte(name):
    stored = weight() if name == "state.pt" else np.ascontiguousarray(weight().T)
    clean = flip(copy_of(name), stored, (3, TOP), (403, TOP), (1003, TOP))
    found = repair_cli.verify(name)
    assert (found.status, found.repairable) == ("damaged", True)
    assert [(t.name, t.damaged_values) for t in found.tensors if t.status != "intact"] == [(LAYERS[name], 3)]
    report = repair_cli.repair(name, "fixed")
    assert report.status == "repaired" and Path("fixed").read_bytes() == clean and "resealed" not in str(report.notes)
    assert repair_cli.repair(name, "fixed.safetensors").status == "repaired"
    assert np.array_equal(load("fixed.safetensors")[LAYERS[name]], stored)


def test_a_flip_in_a_big_endian_array_in_fortran_order(arrays):
    np.savez("m.npz", w=np.asfortranarray(arrays["big"].astype(">f4")))
    clean = flip("m.npz", arrays["big"].T.astype(">f4"), (4 * 65 + 4, TOP))
    (tensor,) = repair_cli.repair("m.npz", "fixed.npz").tensors
    assert tensor.positions == ((2, 1),) and Path("fixed.npz").read_bytes() == clean
    repair_cli.repair("m.npz", "fixed.safetensors")
    assert np.array_equal(load("fixed.safetensors")["w"], arrays["big"])


def test_a_lone_bit_is_proven_in_a_small_member(arrays):
    clean = flip("m.npz", arrays["small"], (8, 1))
    assert repair_cli.repair("m.npz", "fixed.npz").status == "repaired" and Path("fixed.npz").read_bytes() == clean


@pytest.mark.parametrize("others", [[], [(403, TOP)]], ids=["alone", "beside one that shows"])
def test_a_lone_bit_is_a_guess_in_a_large_member(cli, arrays, others):
    clean = flip("m.npz", arrays["big"], (8, 1), *others)
    found = repair_cli.verify("m.npz")
    assert statuses(found) == {"big": "damaged", "small": "intact"} and found.repairable is False
    refusal = cli("repair m.npz -o fixed.npz")
    assert refusal.code == 1 and "--guess" in refusal.out and not Path("fixed.npz").exists()
    guess = cli("repair m.npz -o fixed.npz --guess --json")
    assert guess.code == 3 and Path("fixed.npz").read_bytes() == clean
    assert guess.json["tensors"][0]["guesses"][0]["position"] == [0, 2]


def test_other_damage_that_imitates_a_lone_bit_is_not_called_repaired(arrays):
    """Bits that are spaced like the CRC's own polynomial leave it as it is."""
    flip("m.npz", arrays["big"], (8, 1), *enumerate((0x1DB710641).to_bytes(5, "little"), 400))
    assert repair_cli.repair("m.npz", "fixed.npz").status == "unrepairable"


def test_undoing_a_flip_does_not_pass_off_nan_that_was_saved(arrays):
    arrays["big"][0, 0], arrays["big"][9, 9] = 1.5, np.nan
    np.savez("m.npz", **arrays)
    flip("m.npz", arrays["big"], (3, TOP))
    report = repair_cli.repair("m.npz", "fixed.npz")
    assert report.status == "unrepairable" and "saved with NaN" in report.tensors[0].note
    assert repair_cli.repair("m.npz", "fixed.npz", ignore="big").status == "repaired"


def test_a_flip_in_an_arrays_header_is_undone_but_not_converted(arrays):
    np.savez("m.npz", w=GRID)
    clean = flip("m.npz", b"<f4", (0, ord("<") ^ ord(">")))
    assert repair_cli.verify("m.npz").status == "damaged"
    assert repair_cli.repair("m.npz", "fixed.npz").status == "repaired" and Path("fixed.npz").read_bytes() == clean
    assert repair_cli.repair("m.npz", "fixed.safetensors").status == "unrepairable"


def test_a_member_without_tensors_is_checked_too():
    flip(copy_of("dense.keras"), b"keras_version", (0, 0xFF), (5, 0xFF))
    report = repair_cli.verify("dense.keras")
    assert report.status == "damaged" and "metadata.json" in str(report.notes)
    assert set(statuses(report).values()) == {"intact"}


def test_one_crc_over_many_tensors_blames_the_file(arrays):
    with h5py.File("model.weights.h5", "w") as file:
        file.update(arrays)
    with zipfile.ZipFile("m.keras", "w") as archive:
        archive.write("model.weights.h5")
    flip("m.keras", arrays["big"], (0, 3), (40, 3))
    report = repair_cli.verify("m.keras")
    assert report.status == "damaged" and set(statuses(report).values()) == {"unchecked"}


def test_a_damaged_deflated_member_is_named(arrays):
    np.savez_compressed("m.npz", **arrays)
    flip("m.npz", b"big.npy", (5000, 1))
    assert statuses(repair_cli.verify("m.npz")) == {"big": "damaged", "small": "intact"}


def test_partial_keeps_a_failing_crc_and_says_when_a_conversion_drops_it(arrays):
    flip("m.npz", arrays["big"], (0, 3), (40, 3))
    flip("m.npz", arrays["small"], (3, TOP))
    report = repair_cli.repair("m.npz", "fixed.npz", partial=True)
    assert statuses(report) == {"big": "unrepairable", "small": "repaired"}
    assert statuses(repair_cli.verify("fixed.npz")) == {"big": "damaged", "small": "intact"}
    assert "failed a CRC-32" in str(repair_cli.repair("m.npz", "fixed.safetensors", partial=True).notes)


def test_a_flip_and_a_lost_directory_are_both_mended():
    clean = flip(copy_of("state.pt"), weight(), (3, TOP))
    Path("state.pt").write_bytes(Path("state.pt").read_bytes()[:-300])
    assert repair_cli.repair("state.pt", "fixed.pt").status == "repaired" and Path("fixed.pt").read_bytes() == clean


@pytest.mark.parametrize("field", [6, 8], ids=["version", "flags"])
def test_a_directory_that_loaders_refuse_is_rebuilt(arrays, field):
    clean = flip("m.npz", b"PK\x01\x02", (field, 0x40))
    assert repair_cli.repair("m.npz", "fixed.npz").status == "repaired" and Path("fixed.npz").read_bytes() == clean


def test_what_is_left_of_a_directory_still_shows_a_changed_name(refuses, arrays):
    flip("m.npz", b"big.npy", (0, 1))
    Path("m.npz").write_bytes(Path("m.npz").read_bytes()[:-5])
    refuses("repair m.npz -o fixed.npz", "another name")


def test_a_designs_repair_is_resealed_aloud(story, rng):
    x = rng.normal(size=(10, 300))
    w = (rng.normal(size=(3, 10)) @ x).astype("f8")
    story.use(".npz")
    np.savez(story.broken, weight=w)
    story.describe(x)
    flip(story.broken, w, *((8 * value + 6, 0x0F) for value in range(0, 900, 9)))
    report = story.repair()
    assert report.status == "repaired" and "resealed: weight.npy" in str(report.notes)
    assert story.verify(story.fixed).status == "intact" and zipfile.ZipFile(story.fixed).testzip() is None


def test_a_flip_that_a_design_finds_too_comes_back_exactly(story):
    story.use(".pt")
    story.describe(inputs())
    Path(story.broken).write_bytes((SAVED / "linear.pt").read_bytes())
    clean = flip(story.broken, weight(), (3, TOP))
    assert story.repair().status == "repaired" and Path(story.fixed).read_bytes() == clean


def test_a_crc_does_not_overrule_a_design_on_damage_that_was_saved(story):
    story.use(".npz")
    story.describe(inputs())
    np.savez(story.broken, weight=(saved := weight() + np.eye(3, 160, dtype="f4")))
    flip(story.broken, saved, (3, TOP), (43, TOP))
    assert story.repair().status == "repaired"
    assert np.allclose(np.load(story.fixed)["weight"], weight(), atol=1e-5)


def test_fletcher32_vouches_unless_a_chunk_fails_or_is_all_zero(arrays):
    with h5py.File("m.h5", "w") as file:
        for number, name in enumerate(("sound", "flipped", "zeroed")):
            file.create_dataset(name, data=arrays["big"] + np.float32(number), chunks=(8, 64), fletcher32=True)
        file["plain"] = arrays["small"]
        chunk = file["zeroed"].id.get_chunk_info(1)
    flip("m.h5", arrays["big"][:8] + np.float32(1), (0, 1))
    with open("m.h5", "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    found = statuses(repair_cli.verify("m.h5"))
    assert found.pop("zeroed") != "intact" and found == {"sound": "intact", "flipped": "damaged", "plain": "unchecked"}
