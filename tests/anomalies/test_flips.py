"""The flips that values point to."""

import ml_dtypes
import numpy as np
import pytest

from repair_cli.anomalies import Flip, likely_flips
from repair_cli.formats.tensors import MemoryStore


def flips_in(values, *made):
    bits = values.reshape(-1).view(f"u{values.itemsize}")
    for flip in made:
        bits[flip.index] ^= 1 << flip.bit
    return likely_flips(MemoryStore({"w": values}), "w")


@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", ml_dtypes.bfloat16])
def test_top_exponent_flips_come_first(dtype, rng, monkeypatch):
    monkeypatch.setattr("repair_cli.formats.tensors.PIECE", 1000)
    weight = rng.normal(0, 0.05, (64, 64)).astype(dtype)
    made = [Flip(index, 8 * weight.itemsize - 2) for index in (3, 2000, 4095)]
    assert set(flips_in(weight, *made)[:3]) == set(made)


@pytest.mark.parametrize("bit", [27, 28, 29])
def test_a_flip_that_makes_a_weight_tiny_is_found(bit, rng):
    assert flips_in(rng.normal(0, 0.05, 4096).astype("f4"), Flip(7, bit))[0] == Flip(7, bit)


def test_nan_and_inf_point_to_values_near_one():
    assert set(flips_in(np.array([1, 1.5, 0.9, 1.2], "f4"), Flip(0, 30), Flip(1, 30))[:2]) == {Flip(0, 30), Flip(1, 30)}


def test_integers_zeros_and_empty_tensors_have_none():
    assert flips_in(np.arange(9)) == flips_in(np.zeros(9)) == flips_in(np.zeros(0)) == []
