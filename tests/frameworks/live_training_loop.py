"""The recipe for a training loop, with PyTorch itself."""

import os
from pathlib import Path

import pytest
import torch

from tests import recipes
from tests.helpers import srbct

FUNCTIONS, LOOP = recipes.blocks(recipes.SECTIONS["A training loop"], "python")
SECOND, LAST = Path("checkpoints/step-00000200.pt"), Path("checkpoints/step-00000300.pt")


def run_job():
    """The step that it resumed from, and the weights that it ended with."""
    names = dict(srbct())
    exec(FUNCTIONS + LOOP, names)
    return names["done"], names["model"].state_dict()


def flip_bytes(path):
    content = bytearray(path.read_bytes())
    content[::5000] = bytes(byte ^ 0xFF for byte in content[::5000])
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("mishap", "resumed_from"),
    [
        (lambda: flip_bytes(LAST), 300),
        (lambda: os.remove(f"{LAST}.parity"), 300),
        (lambda: (os.remove(f"{LAST}.parity"), flip_bytes(LAST)), 200),
        (lambda: (os.truncate(LAST, 100_000), flip_bytes(SECOND)), 200),
    ],
    ids=["damaged", "unprotected", "unprotected and damaged", "beyond repair, after a damaged one"],
)
def test_a_resumed_job_ends_with_the_same_weights(mishap, resumed_from):
    done, weights = run_job()
    assert done == 0
    mishap()
    done, resumed = run_job()
    assert done == resumed_from
    torch.testing.assert_close(resumed, weights, rtol=0, atol=0)


def test_the_slightest_edit_by_other_code_is_not_rolled_back():
    run_job()
    state = torch.load(LAST)
    state["model"]["2.bias"][0] += 0.001
    torch.save(state, LAST)
    edited = LAST.read_bytes()
    with pytest.raises(RuntimeError, match="written after its parity"):
        run_job()
    assert LAST.read_bytes() == edited
