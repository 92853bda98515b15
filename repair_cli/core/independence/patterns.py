"""Exact relations among the errors in shared columns, which a wrong design leaves and damage does not.

With U the units' coefficients, inputs that are off by D leave the errors U D. Sharing columns is no sign by
itself: a run of bytes in a Keras kernel hits the same columns of every unit.
"""

import math

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.independence.changes import CLEAR, Changes

ACCIDENT = 1e-4  # the most chance allowed, for each test, that real damage is blamed on the design
# Damage seldom hits just the same scattered columns of several units. If all its errors then fit one pattern, the
# design is in doubt even where they are too few or too coarse to rule out an accident as firmly.
ACCIDENT_IF_UNANIMOUS = 0.1
SAME_BIT = 1 / 16  # that two flips hit the same bit, in the narrowest type
SCALES = (1e-3, 1e3)  # inputs in other units; flipped exponent bits mostly scale by far more
ALIKE = 0.05  # errors this close in two units are one constant, added or written, and not a sample's share
WIDER = 8  # times the noise: the near misses within that reach tell how easily values agree by accident
TILTS = 1 + np.geomspace(1e-3, 1e6, 60)  # each gives a valid Chernoff bound, and one of these nearly the best
SPARE_UNITS = 8  # beyond the rank; random errors then pass `IN_SPAN` with a chance of about 0.05 ** 8
IN_SPAN = 0.05  # of the residual that random errors would leave; bfloat16 rounding stays under it


def values_are_permuted(shared: Changes) -> bool:
    """Whether the wrong values are the right values of other columns, beyond accident."""
    moved = ~shared.flipped & (np.abs(shared.errors) > CLEAR * shared.noise)
    if moved.sum(axis=1).max(initial=0) < 2:
        return False
    stored, restored = shared.stored, np.sort(shared.learned)
    # In 16 bits any value is near one of many others, but all of them in order are not.
    in_order = (np.abs(np.sort(stored) - restored) <= shared.noise.max(axis=1, keepdims=True)).all(axis=1)
    if np.mean(in_order & (moved.mean(axis=1) > 0.5)) >= 0.5:
        return True
    found = [_matches(*unit) for unit in zip(stored, restored, shared.noise, moved, strict=True)]
    matched, chances = zip(*found, strict=True)
    return _surprise_of_unlike(sum(matched), np.concatenate(chances)) > math.log(1 / ACCIDENT)


def _matches(stored: Array, restored: Array, noise: Array, moved: Array) -> tuple[int, Array]:
    """How many of the sorted `restored` values some moved value equals, and each one's chance to by accident."""
    values, noise = stored[moved], noise[moved]
    first, last, wide_first, wide_last = (np.searchsorted(restored, values + k * noise) for k in (-1, 1, -WIDER, WIDER))
    near_misses = (wide_last - wide_first - (last - first)) / (WIDER - 1)
    evenly = len(restored) * noise / (np.sqrt(np.mean(restored**2)) + np.abs(values))
    return len(np.unique(first[last > first])), -np.expm1(-np.maximum(near_misses, evenly))


def _surprise(successes: Array, trials: Array | int, chance: Array) -> Array:
    """Minus the logarithm of Chernoff's bound on so many successes, each with this chance."""
    share, chance = successes / np.maximum(trials, 1), np.clip(chance, 1e-300, 1 - 1e-9)
    divergence = share * np.log(share / chance) + (1 - share) * np.log(np.maximum(1 - share, 1e-300) / (1 - chance))
    return np.where(share > chance, trials * divergence, 0)


def _surprise_of_unlike(successes: int, chances: Array) -> float:
    """The same where each trial has a chance of its own, so that one likely success does not hide the unlikely ones."""
    return max(successes * math.log(tilt) - float(np.log1p(chances * (tilt - 1)).sum()) for tilt in TILTS)


def values_are_scaled(shared: Changes, scattered: bool) -> bool:
    """Whether a column is off by one factor in all units, or a unit in all these columns."""
    for rows in (shared, shared.transposed()):
        # Equal weights, as words of one document have, are scaled alike by any damage that is constant.
        telling = (rows.errors != 0) & ~_repeats(rows.learned)
        top, bottom = (rows.stored * telling, rows.stored_noise), (rows.learned, rows.restored_noise)
        leeway = np.minimum(np.abs(rows.stored), np.abs(rows.errors))
        factors = _common_ratios(top, bottom, leeway, rows.flipped, scattered)
        if ((factors > SCALES[0]) & (factors < SCALES[1])).any():
            return True
    return False


def _repeats(values: Array) -> Array:
    """Which entries equal another in their row, but for one of each value."""
    order, repeats = np.argsort(values, axis=1), np.zeros(values.shape, bool)
    np.put_along_axis(repeats, order[:, 1:], np.diff(np.take_along_axis(values, order, axis=1)) == 0, axis=1)
    return repeats


def errors_have_rank_one(shared: Changes, scattered: bool) -> bool:
    """Whether two units have the same errors but for a factor, as two shares of one sample are."""
    errors, noise, flipped = shared.errors, shared.noise, shared.flipped
    top, bottom = (errors[1:], noise[1:]), (errors[:-1], noise[:-1])
    # Values that were overwritten by small ones are off by their own weights, which two units may well share.
    leeway = np.minimum(np.abs(errors), np.abs(shared.stored))[1:]
    ratios = _common_ratios(top, bottom, leeway, flipped[1:] & flipped[:-1], scattered)
    return bool((np.abs(ratios - 1) > ALIKE).any())


def columns_follow_the_weights(shared: Changes, learned: Array, rank: int) -> bool:
    """Whether the errors in some column are a linear function of what each unit learned.

    That is so for any change to a column of the inputs, but shows only in more units than there are samples.
    """
    units = len(learned)
    varying = shared.errors.std(axis=0) > ALIKE * np.abs(shared.errors).mean(axis=0)
    asked = varying & ((shared.flipped | shared.wiped).mean(axis=0) < 0.5)
    if units < rank + SPARE_UNITS or not asked.any():
        return False
    outside = np.linalg.eigh(learned @ learned.T)[1][:, : units - rank]
    errors, stored = shared.errors[:, asked], shared.stored[:, asked]
    leeway = np.minimum(np.linalg.norm(errors, axis=0), np.linalg.norm(stored, axis=0))
    # The restored values are such a function already, so either of the two will do; the larger has more rounding.
    left = np.minimum(*(np.linalg.norm(outside.T @ values, axis=0) for values in (errors, stored))) / leeway
    return bool((left < IN_SPAN * math.sqrt(1 - rank / units)).any())


def _common_ratios(
    tops: tuple[Array, Array], bottoms: tuple[Array, Array], leeway: Array, flipped: Array, scattered: bool
) -> Array:
    """For each row, a ratio top / bottom that entries share beyond accident, or NaN: (rows, m) -> (rows,).

    Each of the two comes with its noise. `leeway` is about how far from agreeing damage would leave an entry.
    """
    (top, top_noise), (bottom, bottom_noise) = tops, bottoms
    rows, length = top.shape
    if not rows or length < 2:
        return np.full(rows, np.nan)
    ratio = _densest(np.where(top != 0, top / bottom, np.nan))
    noise = top_noise + np.abs(ratio) * bottom_noise
    distance = np.where(top != 0, np.abs(top - ratio * bottom) / noise, np.inf)
    agreeing = distance <= 1
    count = agreeing.sum(axis=1)
    # To agree says little where the noise is wide, where bits were flipped, or where many just fail to.
    blind = np.clip(noise / leeway, np.where(flipped, SAME_BIT, 0), 1)
    typical = np.exp(np.where(agreeing, np.log(blind), 0).sum(axis=1) / count)
    near_misses = ((distance <= WIDER).sum(axis=1) - count) / (WIDER - 1) / length
    evidence = _surprise(count - 1, length - 1, np.maximum(typical, near_misses))  # one entry only sets the ratio
    unanimous = scattered and agreeing.all() and evidence.sum() > -math.log(ACCIDENT_IF_UNANIMOUS)
    return np.where(unanimous | (evidence > math.log(rows * (length - 1) / ACCIDENT)), ratio[:, 0], np.nan)


def _densest(values: Array) -> Array:
    """The middle of the narrowest stretch, for its size, that holds an eighth of each row: (rows, m) -> (rows, 1)."""
    ordered, reach = np.sort(values, axis=1), max(values.shape[1] // 8, 1)
    spread = (ordered[:, reach:] - ordered[:, :-reach]) / np.abs(ordered[:, reach:])
    start = np.nan_to_num(spread, nan=np.inf).argmin(axis=1, keepdims=True)
    return np.take_along_axis(ordered, start + reach // 2, axis=1)
