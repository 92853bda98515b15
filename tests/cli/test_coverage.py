"""A verdict says what it covered, and what it rests on."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.helpers import load

VERIFY = "verify model.safetensors"
DESIGN = "--design design.safetensors"


def last_line(outcome):
    return outcome.out.splitlines()[-1]


@pytest.fixture
def _partly_covered(story):
    story.train()
    save_file(load(story.model) | {"trunk": np.ones((3, 3), "f4")}, story.model)
    story.describe(story.x)
    repair_cli.protect(story.model, "parity")


def test_the_last_line_is_a_plain_pass_only_if_everything_was_covered(story, cli, _partly_covered):
    assert last_line(cli(VERIFY)).startswith("no damage found, but nothing vouches for the values: 2 of 2")
    assert last_line(cli(f"{VERIFY} {DESIGN}")).startswith("intact as far as checked, which is 1 of 2")
    assert last_line(cli(f"{VERIFY} --parity parity")) == "intact: bit for bit the original"
    story.corrupt(tensors=["weight"])
    assert last_line(cli(f"repair broken.safetensors {DESIGN} --in-place")).startswith("repaired as far as checked")


@pytest.mark.parametrize(
    ("options", "evidence", "code"),
    [
        ("", [], 1),
        (DESIGN, ["design"], 1),
        ("--parity parity", ["parity"], 0),
        ("--reference model.safetensors", ["reference"], 0),
        (f"{DESIGN} --parity parity --reference model.safetensors", ["design", "parity", "reference"], 0),
    ],
)
def test_fail_unchecked_passes_only_what_evidence_covers(options, evidence, code, cli, _partly_covered):
    assert cli(f"{VERIFY} {options}").code == 0
    assert ("--fail-unchecked" in last_line(cli(f"{VERIFY} {options} --fail-unchecked"))) == bool(code)
    outcome = cli(f"{VERIFY} {options} --fail-unchecked --json")
    report = outcome.json
    assert (outcome.code, report["status"]) == (code, "unchecked" if code else "intact")
    assert (report["path"], report["conclusive"]) == ("model.safetensors", True)
    assert report["evidence"] == ["structure", "values", *evidence]
    assert {tensor["file"] for tensor in report["tensors"]} == {"model.safetensors"}


def test_repair_without_evidence_copies_a_sound_model_and_refuses_a_damaged_one(story, cli, refuses):
    story.train()
    assert cli("repair model.safetensors -o copy.safetensors --json").json["evidence"] == ["structure", "values"]
    assert Path("copy.safetensors").read_bytes() == Path(story.model).read_bytes()
    story.corrupt(noise="nan")
    assert cli("repair broken.safetensors -o fixed.safetensors").code == 1 and not Path(story.fixed).exists()
    refuses("repair broken.safetensors -o fixed.safetensors --solver highs", "need --design")


@pytest.fixture
def _unexplained(story, rng):
    """A clean model that started from random weights, which its design does not know."""
    x = rng.normal(size=(30, 2000))
    weight = 0.01 * rng.normal(size=(8, 30)) @ x + rng.uniform(-1, 1, (8, 2000)) / 2000**0.5
    save_file({"weight": weight.astype("f4"), "trunk": np.ones((3, 3), "f4")}, story.model)
    story.describe(x)


@pytest.mark.parametrize(
    ("command", "status"), [(VERIFY, "damaged"), ("repair model.safetensors --in-place", "unrepairable")]
)
def test_a_layer_that_the_design_does_not_explain_fails_with_cannot_tell(command, status, cli, _unexplained):
    outcome = cli(f"{command} {DESIGN} --json")
    assert (outcome.code, outcome.json["status"], outcome.json["conclusive"]) == (1, status, False)
    line = last_line(cli(f"{command} {DESIGN}"))
    assert line.startswith("cannot tell") and line.endswith(outcome.json["tensors"][-1]["note"])


def test_other_evidence_or_other_damage_settles_it(story, _unexplained):
    report = story.verify(story.model, reference=story.model)
    assert (report.status, report.conclusive) == ("intact", True)
    repair_cli.protect(story.model, "parity")
    report = story.verify(story.model, parity="parity")
    assert not report.conclusive and "nothing has changed since `protect`" in report.notes[-1]
    story.edit(lambda trunk: trunk.fill(np.nan), "trunk")
    assert (story.verify().status, story.verify().conclusive) == ("damaged", True)


def test_a_flaw_in_the_structure_is_named_and_needs_no_evidence_to_repair(cli):
    with h5py.File("open.h5", "w", libver="latest") as file:
        file["weight"] = np.ones((4, 4))
        file.flush()
        shutil.copy("open.h5", "model.h5")  # as a killed writer leaves it
    found = cli("verify model.h5 --json")
    assert (found.code, found.json["status"], found.json["repairable"]) == (1, "damaged", True)
    assert "flag" in found.json["notes"][-1]
    assert cli("protect model.h5 -o parity").code == 2
    assert cli("repair model.h5 -o fixed.h5 --json").json["status"] == "repaired"
    assert cli("verify fixed.h5").code == 0 and load("fixed.h5")["weight"].all()
