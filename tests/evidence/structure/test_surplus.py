"""Files that are too long: bytes were appended, or added in the middle, which shifts all that follows."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save, save_file

import repair_cli
from tests.helpers import assert_restored, load

REPAIR = "repair broken.safetensors --design design.safetensors"


def with_trunk(story, rng, name, recorded=False):
    """Tensors lie in the order of their names, and only `weight` is in the design."""
    story.train()
    save_file(load(story.model) | {name: rng.normal(size=(64, 64)).astype("f4")}, story.model)
    story.describe(story.x, recorded=recorded)
    return Path(story.model).read_bytes()


def repeated(content, at=-5000, length=1024):
    return content[:at] + content[at - length :]


@pytest.mark.parametrize("options", ["-o out.safetensors", "-o out.h5", "-o out.safetensors --partial", "--in-place"])
def test_the_real_end_of_a_shifted_file_is_not_dropped(story, rng, cli, options):
    Path(story.broken).write_bytes(broken := repeated(with_trunk(story, rng, "z")))
    outcome = cli(f"{REPAIR} {options}")
    assert outcome.code == 1 and "--guess" in outcome.out
    assert not list(Path().glob("out.*")) and Path(story.broken).read_bytes() == broken


def test_verify_promises_nothing_and_corrupt_does_not_hide_the_shift(story, rng, refuses):
    Path(story.broken).write_bytes(repeated(with_trunk(story, rng, "z")))
    for report in (story.verify(), repair_cli.verify(story.broken)):
        assert report.status == "damaged" and not report.repairable and "drops" not in " ".join(report.notes)
    refuses("corrupt broken.safetensors -o out.h5 --fraction 0", "trailing bytes")


@pytest.mark.parametrize("output", ["out.safetensors", "out.h5"])
@pytest.mark.parametrize(
    ("damage", "change"), [(repeated, "repeat those before"), (lambda content: content + bytes(1024), "dropped")]
)
def test_a_guess_is_listed_and_exits_3(story, rng, cli, damage, change, output, monkeypatch):
    Path(story.broken).write_bytes(damage(with_trunk(story, rng, "z")))
    monkeypatch.setattr("repair_cli.formats.tensors.PIECE", 500)
    outcome = cli(f"{REPAIR} -o {output} --guess --json")
    assert (outcome.code, outcome.json["status"]) == (3, "approximate") and change in outcome.json["notes"][0]
    assert np.array_equal(load(output)["z"], load(story.model)["z"])


@pytest.mark.parametrize(("name", "recorded"), [("a", False), ("z", True)], ids=["row space", "digest"])
def test_appended_bytes_are_dropped_once_the_last_tensor_is_found_in_place(story, rng, name, recorded):
    with_trunk(story, rng, name, recorded)
    story.corrupt(tensors=["weight"])
    Path(story.broken).write_bytes(Path(story.broken).read_bytes() + b"extra")
    assert story.verify().repairable and "repair drops" in story.verify().notes[-1]
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model)


@pytest.mark.parametrize(("name", "recorded"), [("a", False), ("z", True)], ids=["row space", "digest"])
def test_no_guess_overrules_evidence_of_a_shift(story, rng, name, recorded):
    Path(story.broken).write_bytes(repeated(with_trunk(story, rng, name, recorded), at=-9000))
    assert story.repair(guess=True).status == "unrepairable" and not Path(story.fixed).exists()


def test_a_last_bias_that_was_rebuilt_does_not_clear_the_tensors_before_it(story, rng):
    x = rng.normal(size=(20, 300))
    coefficients = rng.normal(size=(8, 20))
    tensors = {"a": coefficients @ x, "b": rng.normal(size=(64, 64)), "c": coefficients.sum(axis=1)}
    save_file(tensors, story.model)
    story.describe(x, layers=["a,c"])
    Path(story.broken).write_bytes(repeated(Path(story.model).read_bytes()))
    assert story.repair().status == "unrepairable"


@pytest.mark.parametrize(("longer", "status"), [("weight", "repaired"), ("trunk", "unrepairable")])
def test_each_shard_is_judged_by_its_own_end(story, rng, longer, status):
    with_trunk(story, rng, "trunk")
    Path("model").mkdir()
    for name, values in load(story.model).items():
        Path(f"model/{name}.safetensors").write_bytes(save({name: values}) + b"extra" * (name == longer))
    shards = {name: f"{name}.safetensors" for name in ("weight", "trunk")}
    Path("model/model.safetensors.index.json").write_text(json.dumps({"weight_map": shards}))
    report = repair_cli.repair("model", "fixed", design=story.design)
    assert report.status == status and f"{longer}.safetensors" in report.notes[0]
    assert {tensor.name: tensor.file for tensor in report.tensors} == {n: f"model/{s}" for n, s in shards.items()}


def test_without_a_design_dropping_is_always_a_guess(story, cli):
    story.train()
    Path(story.broken).write_bytes(Path(story.model).read_bytes() + b"extra")
    assert cli("repair broken.safetensors --in-place").code == 1
    assert cli("repair broken.safetensors --in-place --guess").code == 3
    assert Path(story.broken).read_bytes() == Path(story.model).read_bytes()
