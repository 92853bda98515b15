"""No unit that is called intact or repaired differs from the original by more than the stated tolerance."""

from collections import Counter

import ml_dtypes
import numpy as np
import pytest

from repair_cli.core.checks import check_numbers, matches
from repair_cli.core.decode import Code, Decoder, Units, decode
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance
from tests.benchmarks.soak import found_layers, many_samples, shifted_files, threshold, wrong_designs


@pytest.mark.parametrize("seeds", [range(0, 40), range(40, 80), range(80, 120), [9, 2698, 4504, 1]], ids=str)
def test_a_slice_of_the_long_run(seeds):
    counts = sum((threshold.trial(None, seed)[1] for seed in seeds), Counter())
    assert counts["wrong"] == 0
    assert 0.15 * counts["units"] < counts["proven"] < counts["units"]  # both sides of the threshold were met


def test_a_slice_of_the_long_run_with_many_samples():
    counts = sum((many_samples.trial(None, seed)[1] for seed in range(18)), Counter())
    assert counts["wrong"] == 0 and counts["proven"] > 0.6 * counts["units"]


def proven(x, stored):
    return decode(Decoder([Code(RowSpace.of(x), Tolerance(stored.dtype))]), Units(stored)).proven.all()


@pytest.mark.parametrize("witnesses", [1, 2, 3])
def test_a_direction_whose_few_values_all_had_their_sign_flipped_is_not_proven(witnesses, rng):
    x = np.zeros((11, 300))
    x[:10, witnesses:], x[10, :witnesses] = rng.normal(size=(10, 300 - witnesses)), 1
    stored = (rng.normal(size=(1, 11)) @ x).astype("f4")
    stored[0, :100] *= -1
    assert not proven(x, stored)


def test_dead_columns_are_no_evidence(rng):
    x = np.c_[rng.normal(size=(10, 40)), np.zeros((10, 2000))]
    assert not proven(x, np.c_[rng.normal(size=(1, 40)), np.zeros((1, 2000))].astype("f4"))


@pytest.mark.parametrize("size", [3e-6, 1e-4, 1e-2])
def test_small_noise_on_every_value_is_not_taken_for_rounding(size, rng):
    x = rng.normal(size=(10, 400))
    clean = rng.normal(size=(1, 10)) @ x
    assert proven(x, clean.astype("f4"))
    assert not proven(x, (clean + rng.normal(0, size * clean.std(), clean.shape)).astype("f4"))


def test_check_numbers_catch_every_negated_or_slightly_scaled_unit_even_in_bfloat16(rng):
    units = rng.normal(size=(2000, 200))
    recorded, tolerance = check_numbers(units), Tolerance(np.dtype(ml_dtypes.bfloat16))
    assert matches(units.astype(ml_dtypes.bfloat16).astype(float), recorded, tolerance, 0).all()
    for changed in (-units, 1.02 * units, 0 * units):
        assert not matches(changed, recorded, tolerance, 0).any()


@pytest.mark.parametrize(
    "seeds",
    [
        range(0, 42),
        [79, 134, 169, 296, 548, 695, 778, 995],
        [1467, 1796, 2011, 3203, 3798, 3858, 4770, 5720, 5800],
        [6818, 7092, 7812, 9317, 9527, 11294, 11386, 12330, 13496],
    ],
    ids=str,
)
def test_a_slice_of_the_wrong_designs(seeds):
    counts = sum((wrong_designs.trial(None, seed)[1] for seed in seeds), Counter())
    assert counts["wrong"] == counts["wrong, in the blind spot"] == counts["clean but changed"] == 0 < counts["refused"]


def test_a_slice_of_the_shifted_files():
    counts = sum((shifted_files.trial(None, seed)[1] for seed in range(60)), Counter())
    assert counts["wrong"] == 0 < min(counts["passed"], counts["refused"])


def test_a_slice_of_the_found_and_hardened_layers():
    counts = sum((found_layers.trial(None, seed)[1] for seed in range(8)), Counter())
    assert counts["wrong"] == counts["clean but changed"] == 0 < counts["passed"]
