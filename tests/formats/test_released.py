"""A small file of every format version that was ever released. Never regenerate these: add new ones."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import repair_cli
from tests import byte_damage
from tests.helpers import assert_restored

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize(
    ("model", "design"),
    [
        ("network.safetensors", "network-design-1.safetensors"),
        ("features.h5", "features-design-1.h5"),
        ("tuned.safetensors", "tuned-design-1.safetensors"),
        ("sparse.safetensors", "sparse-design-2.safetensors"),
    ],
)
def test_designs(story, model, design):
    story.model, story.design = RELEASED / model, RELEASED / design
    assert story.verify(story.model, strict=True).status == "intact"
    story.corrupt(0.15)
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model, within=1e-5)


def test_a_design_with_a_layers_own_inputs(story):
    story.model, story.design = RELEASED / "hardened.safetensors", RELEASED / "hardened-design-2.safetensors"
    story.corrupt(0.15)
    story.comes_back(1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_parity(version, rng):
    original = (RELEASED / "network.safetensors").read_bytes()
    byte_damage.run(np.frombuffer(original, np.uint8).copy(), rng, 0.02, start=0).tofile("broken")
    report = repair_cli.repair("broken", "fixed", parity=RELEASED / f"network-{version}.parity")
    assert Path("fixed").read_bytes() == original and report.parity_damaged is False


@pytest.mark.parametrize("version", [1, 2])
def test_parity_of_a_folder(version, rng):
    parity = RELEASED / f"sharded-{version}.parity"
    shutil.copytree(RELEASED / "sharded", "model")
    assert repair_cli.verify("model", parity=parity).status == "intact"
    byte_damage.run(np.fromfile("model/b.safetensors", np.uint8), rng, 0.1).tofile("model/b.safetensors")
    report = repair_cli.repair("model", parity=parity, in_place=True)
    assert {tensor.name: tensor.status for tensor in report.tensors} == {"a": "intact", "b": "repaired"}
    assert all(Path("model", p.name).read_bytes() == p.read_bytes() for p in (RELEASED / "sharded").iterdir())
