"""A model changes after `protect`. Work must not be undone in place, and damage must be."""

from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli

REPAIR = "repair new.safetensors --parity parity"


def noise(rng, like, scale=0.05):
    return (scale * rng.normal(size=like.shape)).astype(like.dtype)


def in_part(head, part, values):
    head = head.copy()
    head.reshape(-1)[part] = values.reshape(-1)[part]
    return head


EDITS = {
    "retrained": lambda head, rng: noise(rng, head),
    "fine-tuned": lambda head, rng: head + noise(rng, head, 1e-3),
    "barely tuned": lambda head, rng: head + noise(rng, head, 3e-5),
    "one row retrained": lambda head, rng: in_part(head, slice(128, 256), noise(rng, head)),
    "scaled": lambda head, rng: head + head,
    "pruned": lambda head, rng: np.where(abs(head) < 0.03, np.zeros_like(head), head),
}
DAMAGE = {
    "zeroed": lambda head, rng: np.zeros_like(head),
    "filled": lambda head, rng: np.full_like(head, 0.05),
    "NaN": lambda head, rng: np.full_like(head, np.nan),
    "random bytes": lambda head, rng: np.frombuffer(rng.bytes(head.nbytes), head.dtype).reshape(head.shape),
    "loud noise": lambda head, rng: head + noise(rng, head, 2),
    "a row zeroed": lambda head, rng: in_part(head, slice(128, 256), np.zeros_like(head)),
    "a misdirected block": lambda head, rng: in_part(head, slice(70, 330), noise(rng, head)),
    "scattered": lambda head, rng: in_part(head, slice(0, None, 50), noise(rng, head)),
}


def protect_then_change(change, dtype, rng, start=noise):
    head = start(rng, np.empty((4, 128), dtype))
    trunk = {"trunk.weight": noise(rng, np.empty((256, 256), dtype))}
    save_file(trunk | {"head.weight": head}, "old.safetensors")
    repair_cli.protect("old.safetensors", "parity")
    save_file(trunk | {"head.weight": change(head, rng)}, "new.safetensors")


@pytest.mark.parametrize("dtype", ["f4", "f2", ml_dtypes.bfloat16])
@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_is_undone_only_in_a_copy(kind, dtype, rng, cli, refuses):
    protect_then_change(EDITS[kind], dtype, rng)
    refuses(f"{REPAIR} --in-place", "head.weight looks like an edit")
    for command, code in (("verify new.safetensors --parity parity", 1), (f"{REPAIR} -o back.safetensors", 0)):
        outcome = cli(command)
        assert outcome.code == code and "looks like an edit" in outcome.out
    assert Path("back.safetensors").read_bytes() == Path("old.safetensors").read_bytes()


def test_training_a_tensor_that_started_at_zero_is_an_edit(rng, refuses):
    protect_then_change(EDITS["retrained"], "f4", rng, start=lambda _, like: np.zeros_like(like))
    refuses(f"{REPAIR} --in-place", "looks like an edit")


@pytest.mark.parametrize("dtype", ["f4", "f2", ml_dtypes.bfloat16])
@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_to_one_tensor_is_repaired_in_place(kind, dtype, rng, cli):
    protect_then_change(DAMAGE[kind], dtype, rng)
    outcome = cli(f"{REPAIR} --in-place")
    assert outcome.code == 0 and "edit" not in outcome.out
    assert Path("new.safetensors").read_bytes() == Path("old.safetensors").read_bytes()
