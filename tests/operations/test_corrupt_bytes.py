"""Damage to a file's bytes, as a disk or a download does it."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.helpers import load, same_bits


@pytest.fixture
def tensors(rng):
    tensors = {"a": rng.normal(size=(100, 300)).astype("f4"), "b": rng.normal(size=(50, 300)).astype("f2")}
    save_file(tensors, "model.safetensors")
    return tensors


def both(suffix="safetensors"):
    return (np.fromfile(f"{name}.{suffix}", "u1") for name in ("model", "broken"))


def test_bits_flip_at_the_rate_and_the_report_counts_them(tensors):
    report = repair_cli.corrupt("model.safetensors", "broken.safetensors", fraction=1e-3, in_bytes="flip")
    clean, broken = both()
    assert int(np.bitwise_count(clean ^ broken).sum()) == pytest.approx(1200, rel=0.1)
    assert report.changed_bytes == (clean != broken).sum()
    changed = {name: (~same_bits(values, tensors[name])).sum() for name, values in load("broken.safetensors").items()}
    assert changed == {tensor.name: tensor.changed_values for tensor in report.tensors}


@pytest.mark.parametrize("kind", ["hole", "garbage"])
def test_whole_blocks_of_the_chosen_tensor_are_overwritten(kind, tensors, cli):
    outcome = cli(f"corrupt model.safetensors -o broken.safetensors --bytes {kind} --fraction 1e-9 --tensor b")
    assert outcome.code == 0 and "bytes changed" in outcome.out
    clean, broken = both()
    (block,) = set(np.flatnonzero(clean != broken) // 4096)
    assert broken[block * 4096 :][:4096].any() == (kind == "garbage")
    assert [t.name for t in repair_cli.verify("broken.safetensors").tensors if t.status == "damaged"] == ["b"]


def test_a_cut_takes_the_end(tensors, cli):
    report = json.loads(cli("corrupt model.safetensors -o broken.safetensors --bytes cut --fraction 0.1 --json").out)
    clean, broken = both()
    assert report["removed_bytes"] == len(clean) - len(broken) == round(len(clean) / 10)
    assert (clean[: len(broken)] == broken).all() and [t["name"] for t in report["tensors"]] == ["b"]


def test_checksums_stay_stale(tensors):
    np.savez("model.npz", **tensors)
    repair_cli.corrupt("model.npz", "broken.npz", fraction=1e-4, in_bytes="flip", tensors="b")
    with zipfile.ZipFile("broken.npz") as archive:
        assert archive.testzip() == "b.npy"


def test_anywhere_reaches_the_header(tensors):
    repair_cli.corrupt("model.safetensors", "broken.safetensors", fraction=1, in_bytes="flip", anywhere=True)
    clean, broken = both()
    assert (clean == ~broken).all()


def test_a_folder_is_copied_whole(tensors):
    Path("in").mkdir()
    Path("model.safetensors").rename("in/model.safetensors")
    Path("in/config.json").write_text("{}")
    repair_cli.corrupt("in", "out", fraction=0.1, in_bytes="hole")
    assert Path("out/config.json").read_text() == "{}"
    assert (repair_cli.verify("in").status, repair_cli.verify("out").status) == ("intact", "damaged")


@pytest.mark.parametrize(
    "options",
    [
        "-o broken.h5 --bytes flip",
        "-o model.safetensors --bytes flip",
        "-o broken.safetensors --bytes flip --noise nan",
        "-o broken.safetensors --bytes cut --tensor a",
        "-o broken.safetensors --anywhere",
    ],
)
def test_what_does_not_go_together_is_refused(options, tensors, cli):
    assert cli(f"corrupt model.safetensors --fraction 0.1 {options}").code == 2
    assert [path.name for path in Path().iterdir()] == ["model.safetensors"]
