"""Bytes that are no longer in their places."""

from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests import byte_damage


def protected(rng, size, kind="weights"):
    values = rng.normal(size=(size // 400, 100)).astype("f4")
    if kind == "sparse":
        values[rng.random(values.shape) < 0.6] = 0
        values[len(values) // 3 : len(values) // 2] = 0
    half = values[: len(values) // 2]
    save_file({"a": half, "b": half.copy()} if kind == "tied" else {"a": values}, "model.safetensors")
    report = repair_cli.protect("model.safetensors", "parity")
    assert report.parity_bytes <= 0.05 * report.model_bytes
    return np.fromfile("model.safetensors", np.uint8)


def comes_back(original, damaged):
    damaged.tofile("broken")
    found = repair_cli.verify("broken", parity="parity")
    assert (found.status, found.repairable) == ("damaged", True)
    report = repair_cli.repair("broken", parity="parity", in_place=True)
    assert Path("broken").read_bytes() == original.tobytes() and report.status == "repaired"
    return " ".join(report.notes)


@pytest.mark.parametrize("kind", ["weights", "sparse", "tied"])
@pytest.mark.parametrize("move", byte_damage.MOVES)
def test_a_megabyte_survives_each_move(move, kind, rng):
    original = protected(rng, 1_000_000, kind)
    for _ in range(2):
        notes = comes_back(original, byte_damage.MOVES[move](original, rng))
    assert ("line ends" if "LF" in move else "lost, added or repeated") in notes


@pytest.mark.parametrize("move", byte_damage.LARGE_FILE_MOVES)
def test_ten_megabytes_survive_twenty_shifts(move, rng):
    original = protected(rng, 10_000_000)
    comes_back(original, byte_damage.LARGE_FILE_MOVES[move](original.copy(), rng))


@pytest.mark.parametrize("at", [0, 3, 16_384, 20_000, 99_000, -3])
def test_a_small_file_survives_one_shift_anywhere(at, rng):
    original = protected(rng, 100_000)
    comes_back(original, np.delete(original, at))
    comes_back(original, np.insert(original, at, 77))


def test_shifts_that_keep_the_size_and_long_insertions(rng):
    original = protected(rng, 1_000_000)
    comes_back(original, np.insert(np.delete(original, 100_000), 900_000, 0))
    junk = np.frombuffer(rng.bytes(300_000), np.uint8)
    comes_back(original, np.r_[original[:200_000], junk, original[200_000:700_000], original[700_001:]])


def test_line_ends_that_cannot_be_undone_are_named(rng):
    original = protected(rng, 3_000_000)
    Path("broken").write_bytes(
        original.tobytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n")[:-200_000] + b"\0" * 200_000
    )
    report = repair_cli.repair("broken", "fixed", parity="parity")
    assert report.status == "unrepairable" and "line ends" in " ".join(report.notes) and not Path("fixed").exists()


def test_a_binary_file_that_lost_its_carriage_returns(rng):
    original = protected(rng, 4_000_000)
    assert "from CR LF to LF" in comes_back(original, np.frombuffer(original.tobytes().replace(b"\r\n", b"\n"), "u1"))


def test_lost_bytes_are_not_taken_for_a_conversion(rng):
    content = rng.bytes(1_200_000).replace(b"\r", b"r")
    Path("blob").write_bytes(content)
    repair_cli.protect("blob", "parity")
    original = np.frombuffer(content, np.uint8)
    assert "line ends" not in comes_back(original, np.r_[original[:500_000], original[503_000:]])


def test_the_lines_of_a_text_get_their_own_ends_back():
    text = b"".join(b"line %d\r\n" % number for number in range(5000))
    Path("text").write_bytes(text)
    repair_cli.protect("text")
    Path("text").write_bytes(text.replace(b"\r\n", b"\n"))
    assert "from CR LF to LF" in " ".join(repair_cli.repair("text", in_place=True).notes)
    assert Path("text").read_bytes() == text


@pytest.mark.parametrize(
    "harm",
    [
        lambda data, rng: byte_damage.run(data, rng, 0.04, start=0, fill=0),
        lambda data, rng: data[: -len(data) // 25],
        lambda data, rng: byte_damage.scattered(data, rng, 300),
    ],
    ids=["start", "end", "scattered"],
)
def test_shifts_are_found_with_a_damaged_parity_file(harm, rng):
    original = protected(rng, 1_000_000)
    harm(np.fromfile("parity", np.uint8), rng).tofile("parity")
    assert "parity file itself is damaged" in comes_back(original, np.delete(original, 400_000))
