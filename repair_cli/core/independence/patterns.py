"""Exact relations among the errors in shared columns, which a wrong design leaves and damage does not.

With U the units' coefficients, inputs that are off by D leave the errors U D. Sharing columns is no sign by
itself: a run of bytes in a Keras kernel hits the same columns of every unit.
"""

import math

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.independence.changes import Changes

ACCIDENT = 1e-4  # the most chance allowed, for each test, that real damage is blamed on the design
SAME_BIT = 1 / 16  # that two flips hit the same bit, in the narrowest type
SCALES = (1e-3, 1e3)  # inputs in other units; flipped exponent bits mostly scale by far more
ALIKE = 0.05  # errors this close in two units are one constant, added or written, and not a sample's share
CLEAR = 8  # times its noise: a smaller error leaves a value next to its own place in any order
SPARE_UNITS = 8  # beyond the rank; random errors then pass `IN_SPAN` with a chance of about 0.05 ** 8
IN_SPAN = 0.05  # of the residual that random errors would leave; bfloat16 rounding stays under it


def values_are_permuted(shared: Changes) -> bool:
    """Whether some unit holds all the right values, in another order."""
    if shared.errors.shape[1] < 2:
        return False
    stored, restored = np.sort(shared.learned + shared.errors), np.sort(shared.learned)
    noise = shared.noise.max(axis=1, keepdims=True)
    same = (np.abs(stored - restored) <= noise).all(axis=1)
    moved = np.median(np.abs(shared.errors) * ~shared.flipped, axis=1) > CLEAR * noise[:, 0]
    return bool(np.mean(same & moved) >= 0.5)


def values_are_scaled(shared: Changes) -> bool:
    """Whether a column is off by one factor in all units, or a unit in all these columns."""
    arrays = shared.errors, shared.learned, shared.noise, shared.flipped
    for errors, learned, noise, flipped in (arrays, tuple(array.T for array in arrays)):
        factors = 1 + _common_ratios(errors, learned, noise, noise, flipped)
        if ((factors > SCALES[0]) & (factors < SCALES[1])).any():
            return True
    return False


def errors_have_rank_one(shared: Changes) -> bool:
    """Whether two units have the same errors but for a factor, as two shares of one sample are."""
    errors, noise, flipped = shared.errors, shared.noise, shared.flipped
    ratios = _common_ratios(errors[1:], errors[:-1], noise[1:], noise[:-1], flipped[1:] & flipped[:-1])
    return bool((np.abs(ratios - 1) > ALIKE).any())


def columns_follow_the_weights(shared: Changes, learned: Array, rank: int) -> bool:
    """Whether the errors in some column are a linear function of what each unit learned.

    That is so for any change to a column of the inputs, but shows only in more units than there are samples.
    """
    units = len(learned)
    varying = shared.errors.std(axis=0) > ALIKE * np.abs(shared.errors).mean(axis=0)
    errors = shared.errors[:, varying & (shared.flipped.mean(axis=0) < 0.5)]
    if units < rank + SPARE_UNITS or not errors.size:
        return False
    outside = np.linalg.eigh(learned @ learned.T)[1][:, : units - rank]
    left = np.linalg.norm(outside.T @ errors, axis=0) / np.linalg.norm(errors, axis=0)
    return bool((left < IN_SPAN * math.sqrt(1 - rank / units)).any())


def _common_ratios(top: Array, bottom: Array, top_noise: Array, bottom_noise: Array, flipped: Array) -> Array:
    """For each row, the ratio top / bottom that most entries share beyond accident, or NaN: (rows, m) -> (rows,)."""
    rows, length = top.shape
    if not rows or length < 2:
        return np.full(rows, np.nan)
    middle = np.sort(top / bottom, axis=1)[:, (length - 1) // 2, None]
    noise = top_noise + np.abs(middle) * bottom_noise
    agreeing = (np.abs(top - middle * bottom) <= noise) & (top != 0)
    chance = np.clip(4 * noise / np.abs(top), np.where(flipped, SAME_BIT, 0), 1)
    surprise = np.where(agreeing, -np.log(chance), 0)
    # One entry only sets the ratio, and each one that disagrees could have been any of them.
    evidence = surprise.sum(axis=1) - surprise.max(axis=1) - (~agreeing).sum(axis=1) * math.log(length)
    found = (agreeing.mean(axis=1) > 0.5) & (evidence > math.log(rows / ACCIDENT))
    return np.where(found, middle[:, 0], np.nan)
