"""A small file of every format version that was ever released. Never regenerate these: add new ones."""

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


def test_parity(rng):
    original = (RELEASED / "network.safetensors").read_bytes()
    byte_damage.run(np.frombuffer(original, np.uint8).copy(), rng, 0.02, start=0).tofile("broken")
    report = repair_cli.repair("broken", "fixed", parity=RELEASED / "network-1.parity")
    assert Path("fixed").read_bytes() == original and report.parity_damaged is False
