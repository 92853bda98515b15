"""A bias that was trained along with the weights is one more weight, on an input that is always 1."""

import math
from dataclasses import replace

import numpy as np

from repair_cli.core.block import sizes
from repair_cli.core.decode import Decoder, Outcome, Units, decode
from repair_cli.core.floats import Array, rms, widen
from repair_cli.core.rowspace import RowSpace

BEYOND_MISFIT = 16  # times its expected error; a wrong activation has put a sound bias ten times that far off


def with_bias(weights: Array, bias: Array | None) -> Array:
    """Append the bias to each unit, in float64. A missing one is zero."""
    return np.column_stack([widen(weights), np.zeros(len(weights)) if bias is None else widen(bias)])


def follows_weights(decoder: Decoder, units: Units, expected: bool, approximate: bool) -> bool:
    """Whether the last value of these units, whose weights are sound, lies in the row space where undamaged.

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
        ratio = np.nan_to_num(np.abs(units.weights[:, -1] - outcome.weights[:, -1]) / alarm, nan=1e30, posinf=1e30)
    if (ratio <= 1).all() or (expected and approximate):
        return True

    trained = outcome.weights if units.offset is None else outcome.weights - units.offset
    moved = rms(trained)[:, 0] > alarm  # a unit that training never moved agrees whatever was done to the biases
    agreeing, near = (int((moved & (ratio <= reach)).sum()) for reach in (1, 4))
    chance = min(1 / float(np.median(ratio[ratio > 1])), 0.25)
    accident = math.comb(int(moved.sum()), agreeing) * chance**agreeing
    # Beside an intercept that was fitted to the end, the weights imply a bias of zero. Any other value is telling.
    telling = bool(((ratio <= 1) & (np.abs(trained[:, -1]) > 4 * alarm)).any())
    return agreeing > 2 * (near - agreeing) and (expected or accident < (0.02 if telling else 0.001))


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
