"""Our reading of the format against the library's, and the files that the library refuses."""

import json
import tracemalloc
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
import safetensors
from safetensors.numpy import save, save_file

import repair_cli
from repair_cli.formats import safetensors_file, tensors
from repair_cli.formats.checkpoint import open_checkpoint
from tests.helpers import load

TYPES = [
    "?",
    "u1",
    "i1",
    "u2",
    "i2",
    "u4",
    "i4",
    "u8",
    "i8",
    "f2",
    "f4",
    "f8",
    "c8",
    ml_dtypes.bfloat16,
    ml_dtypes.float8_e4m3fn,
]


def random_file(rng):
    arrays = {}
    for number in range(rng.integers(1, 6)):
        shape, dtype = rng.integers(0, 5, rng.integers(4)), np.dtype(TYPES[rng.integers(len(TYPES))])
        arrays[f"é/{number}.[b]"] = np.frombuffer(rng.bytes(int(shape.prod()) * dtype.itemsize), dtype).reshape(shape)
    return save(arrays, {"k": "v"} if rng.random() < 0.5 else None)


def theirs(content):
    return {name: (tuple(t["shape"]), bytes(t["data"])) for name, t in safetensors.deserialize(content)}


def ours(path):
    with open_checkpoint(path) as model:
        return {
            n: (t.shape, b"".join(model.read(n, i).tobytes() for i in t.pieces())) for n, t in model.tensors.items()
        }


def with_header(header, data=b""):
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data


def test_we_read_what_the_library_reads(rng, monkeypatch):
    monkeypatch.setattr(tensors, "PIECE", 3)
    for _ in range(200):
        Path("model").write_bytes(content := random_file(rng))
        assert ours("model") == theirs(content)


def test_no_mutated_header_gives_a_traceback_or_a_large_allocation_or_passes_unlike_the_library(rng, cli):
    junk = [
        b"9" * 12,
        b"9" * 30,
        b"-1",
        b"1e9",
        b"null",
        b"[]",
        b"{}",
        b'"',
        b"[" * 2000,
        b"true",
        b"\\ud800",
        b"\xff",
        b"",
    ]
    codes = set()
    tracemalloc.start()
    for _ in range(600):
        content = bytearray(random_file(rng))
        length = int.from_bytes(content[:8], "little")
        digits = [i for i in range(8, 8 + length) if chr(content[i]).isdigit()]
        if rng.random() < 0.3:
            content[rng.integers(8 + length)] ^= 1 << rng.integers(8)
        else:
            at, text = (
                rng.choice(digits if rng.random() < 0.6 else range(8, 8 + length)),
                junk[rng.integers(len(junk))],
            )
            content[at : at + 1] = text
            content[:8] = (length + len(text) - 1).to_bytes(8, "little")
        Path("model").write_bytes(content)
        outcome = cli("verify model --json")
        assert "a bug" not in outcome.err and outcome.err.count("\n") == (outcome.code == 2), bytes(content)
        if outcome.code == 0:
            assert ours("model") == theirs(bytes(content))
        codes.add(outcome.code)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert codes == {0, 1, 2} and peak < 50e6


def test_a_header_that_claims_terabytes_is_just_cut_short(story, cli, refuses):
    story.train()
    story.describe(story.x)
    entry = {"dtype": "F32", "shape": [10**10, 300], "data_offsets": [0, 12 * 10**12]}
    Path(story.broken).write_bytes(with_header({"weight": entry}, bytes(64)))
    assert "cut short" in story.is_refused()
    refuses("corrupt broken.safetensors -o more.h5 --fraction 0.1", "cut short")
    assert story.repair(partial=True).status == "unrepairable" and Path(story.fixed).stat().st_size < 1000
    refuses("repair broken.safetensors --design design.safetensors -o more.h5 --partial", "cut short")


def test_a_header_over_the_limit_is_refused(refuses):
    Path("model").write_bytes((10**8 + 1).to_bytes(8, "little") + b"{}")
    refuses("verify model", "header")


@pytest.mark.parametrize("recorded", [True, False])
def test_other_tensors_and_the_header_are_copied_byte_for_byte(story, recorded, rng):
    story.train()
    others = {
        "steps": np.array(7),
        "flags": rng.random(5) < 0.5,
        "small": np.ones(4, ml_dtypes.float8_e4m3fn),
        "none": np.zeros((0, 3), "f4"),
        "scalar": np.array(2.5, "f4"),
    }
    save_file(load(story.model) | others, story.model, dict.fromkeys("abcdef", "text"))
    story.describe(story.x, recorded=recorded)
    story.corrupt(tensors=["weight"])
    assert story.repair().status == "repaired"
    before, after = Path(story.model).read_bytes(), Path(story.fixed).read_bytes()
    header = 8 + int.from_bytes(before[:8], "little")
    assert before[:header] == after[:header] and all(theirs(before)[name] == theirs(after)[name] for name in others)
    repair_cli.corrupt(story.model, "there.h5", fraction=0)
    repair_cli.corrupt("there.h5", "back.safetensors", fraction=0)
    assert theirs(Path("back.safetensors").read_bytes()) == theirs(before)


def test_values_packed_under_a_byte_are_carried_along():
    header = {
        "packed": {"dtype": "F4", "shape": [2, 4], "data_offsets": [0, 4]},
        "weight": {"dtype": "F32", "shape": [1], "data_offsets": [4, 8]},
    }
    Path("model").write_bytes(with_header(header, b"abcdefgh"))
    repair_cli.corrupt("model", "broken", fraction=1, noise="zero")
    assert Path("broken").read_bytes() == with_header(header, b"abcd" + bytes(4))


def test_a_transposed_array_is_not_scrambled(rng):
    array = rng.normal(size=(3, 5)).T
    safetensors_file.SafetensorsFile.save(Path("model"), {"weight": array}, {})
    assert (load("model")["weight"] == array).all()


@pytest.mark.parametrize("recorded", [True, False])
def test_a_file_cut_short_is_repaired_while_its_last_unit_has_enough_left(story, recorded):
    story.train()
    story.describe(story.x, recorded=recorded)
    content = Path(story.model).read_bytes()
    Path(story.broken).write_bytes(content[:-801])
    for report in (
        story.verify(),
        repair_cli.verify(story.broken),
        repair_cli.verify(story.broken, reference=story.model),
    ):
        assert report.status == "damaged" and "801 of 4,800 bytes are missing" in report.tensors[0].note
    assert story.repair().status == "repaired"
    assert np.abs(load(story.fixed)["weight"] - load(story.model)["weight"]).max() < 1e-8
    Path(story.fixed).unlink()
    Path(story.broken).write_bytes(content[:-1300])
    assert "1,300 of 4,800" in story.is_refused()


def test_trailing_bytes_are_damage_and_are_dropped(story):
    story.train()
    content = Path(story.model).read_bytes()
    Path(story.broken).write_bytes(content + b"extra")
    for report in (story.verify(), repair_cli.verify(story.broken)):
        assert report.status == "damaged" and "5 trailing bytes" in " ".join(report.notes)
    assert story.repair().status == "repaired" and Path(story.fixed).read_bytes() == content


def test_a_run_of_wrong_float16_values_is_repaired_and_listed(story, cli):
    story.train(dtype="float16")
    story.edit(lambda weight: weight[1, 40:60].fill(0.5))
    story.comes_back()
    (tensor,) = cli("verify broken.safetensors --design design.safetensors --positions --json").json["tensors"]
    assert tensor["positions"] == [[1, column] for column in range(40, 60)]
    assert "[1,40] [1,41]" in cli("verify broken.safetensors --design design.safetensors --positions").out


def test_a_file_of_the_right_size_with_zero_tensors_is_damaged(story):
    story.train()
    story.corrupt(1, noise="zero")
    assert repair_cli.verify(story.broken).status == "damaged"
    assert story.is_refused()
