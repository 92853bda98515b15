"""A bias that was trained along with the weights is one more weight, on an input that is always 1."""

import math
from dataclasses import replace

import numpy as np

from repair_cli.core.block import sizes
from repair_cli.core.decode import Decoder, Outcome, Units, decode
from repair_cli.core.floats import Array, rms, widen
from repair_cli.core.rowspace import RowSpace

# A bias agrees if it is within its alarm, the residual that would make a unit damaged, of what the weights imply.
NEAR_MISS = 4  # alarms; a bias that is further off than one, but within so many, is a near miss
AGREEING_PER_NEAR_MISS = 2  # agreement must end sharply; an intercept that is merely close has as many near misses
MOST_CHANCE = 0.25  # cap on the chance that one bias agrees by accident, which is estimated from those that miss
CLEARLY_NOT_ZERO = 4  # alarms; see `_agreement_is_no_accident`
ACCIDENT = 0.001  # the most chance allowed that so many biases agree by accident
ACCIDENT_IF_TELLING = 0.02  # the same where the agreement is on a value that no intercept would imply
FAR_OFF = 1e30  # alarms; stands for NaN and Inf, so that a median can be taken

BEYOND_MISFIT = 16  # times its expected error; a wrong activation has put a sound bias ten times that far off


def with_bias(weights: Array, bias: Array | None) -> Array:
    """(units, width) and (units,) to (units, width + 1), in float64. A missing bias is zero."""
    return np.column_stack([widen(weights), np.zeros(len(weights)) if bias is None else widen(bias)])


def follows_weights(decoder: Decoder, units: Units, *, expected: bool, approximate: bool) -> bool:
    """Whether the last value of these (units, p), whose weights are sound, lies in the row space where undamaged.

    A separately fitted intercept does not. It is `expected` to if the bias of the layer before did.
    """
    (code,) = decoder.codes
    space, tolerance = code.space, code.tolerance
    # With the bias erased, the weights alone say what it should be.
    erased = with_bias(units.weights[:, :-1], np.full(len(units.weights), np.nan))
    outcome = decode(decoder, Units(erased, units.offset))
    if not outcome.proven.all():
        return False
    size, magnitude = sizes(space, outcome.weights / space.scale, tolerance.tiny)
    alarm = tolerance.alarm(size[:, -1], magnitude[:, 0], outcome.drift)
    alarm *= space.scale[-1] / math.sqrt(1 - space.leverage[-1])
    with np.errstate(all="ignore"):
        missed_by = np.abs(units.weights[:, -1] - outcome.weights[:, -1])
        ratio = np.nan_to_num(missed_by / alarm, nan=FAR_OFF, posinf=FAR_OFF)
    if (ratio <= 1).all() or (expected and approximate):
        return True
    trained = outcome.weights if units.offset is None else outcome.weights - units.offset
    return _agreement_is_no_accident(ratio, alarm, trained, expected)


def _agreement_is_no_accident(ratio: Array, alarm: Array, trained: Array, expected: bool) -> bool:
    """Whether the biases that miss are damaged, since the others agree too well for a separate intercept.

    `ratio` is each miss over its `alarm`, both (units,). `trained` is (units, p): what training added to each unit.
    """
    moved = rms(trained)[:, 0] > alarm  # a unit that training never moved agrees whatever was done to the biases
    agreeing = int((moved & (ratio <= 1)).sum())
    near_misses = int((moved & (ratio <= NEAR_MISS)).sum()) - agreeing
    chance = min(1 / float(np.median(ratio[ratio > 1])), MOST_CHANCE)
    accident = math.comb(int(moved.sum()), agreeing) * chance**agreeing
    # Beside an intercept that was fitted to the end, the weights imply a bias of zero. Any other value is telling.
    telling = bool(((ratio <= 1) & (np.abs(trained[:, -1]) > CLEARLY_NOT_ZERO * alarm)).any())
    unlikely = accident < (ACCIDENT_IF_TELLING if telling else ACCIDENT)
    return agreeing > AGREEING_PER_NEAR_MISS * near_misses and (expected or unlikely)


def spare_doubtful_biases(space: RowSpace, stored: Array, outcome: Outcome) -> tuple[Outcome, Array]:
    """In an approximate layer, leave alone a bias that is only somewhat off, and say how far off each may be.

    Whatever the features lack in common, such as the mean of the true activation, falls on the bias alone.
    `stored` is (units, p), with the bias last. The estimates are (units,), and zero for unproven units.
    """
    with np.errstate(all="ignore"):
        expected = outcome.drift[:, None] * rms(outcome.weights / space.scale) * space.scale
        expected[:, -1] /= math.sqrt(1 - space.leverage[-1])
        moved = np.where(outcome.damaged, np.abs(stored - outcome.weights), 0)
        far = ~(moved <= BEYOND_MISFIT * expected)
    doubtful = outcome.damaged[:, -1] & ~far[:, -1]
    damaged = outcome.damaged.copy()
    damaged[doubtful, -1] = False
    damaged[doubtful & ~far.any(axis=1)] = False  # the bias was the only reason to change this unit
    errors = np.where(doubtful, moved[:, -1], np.where(outcome.proven, expected[:, -1], 0))
    return replace(outcome, damaged=damaged, weights=np.where(damaged, outcome.weights, stored)), errors
