"""Two check numbers a unit, for the damage that stays inside the row space: scaling, negation, swaps.

The first is the unit's length. The second is its projection on whichever of 16 fixed directions gives the
largest, so that it is never near zero; the last four bits of that float64 name the direction.
"""

import hashlib
from functools import lru_cache

import numpy as np

from repair_cli.core.floats import Array, largest, rms
from repair_cli.core.tolerance import Margin, Tolerance

DIRECTIONS = 16
_NAME_BITS = np.uint64(DIRECTIONS - 1)
# Empirical: wide enough for the errors of a proven unit, and narrow enough to catch a scaling by 2% in bfloat16.
MARGIN = Margin(steps=4, drifts=12)
# Independent errors of relative rms e add e^2 / 2 to the length. This is that half, for e a third or so of the margin.
SECOND_ORDER = 1 / 16


def check_numbers(units: Array) -> Array:
    """(units, p) in float64 -> (units, 2)."""
    projections = units @ _directions(units.shape[1]).T
    chosen = np.abs(projections).argmax(axis=1)
    bits = projections[np.arange(len(units)), chosen].view(np.uint64)
    named = ((bits & ~_NAME_BITS) | chosen.astype(np.uint64)).view(np.float64)
    return np.column_stack([np.linalg.norm(units, axis=1), named])


def matches(units: Array, recorded: Array, tolerance: Tolerance, drift: Array | float) -> Array:
    """Condition 6 of the proof: each unit has its check numbers, to within what rounding and `drift` move them.

    `units` is (units, p) in float64, `recorded` (units, 2), and `drift` one number or (units,). -> (units,)
    """
    root = np.sqrt(units.shape[1])
    length, projection = recorded.T
    direction = (np.ascontiguousarray(projection).view(np.uint64) & _NAME_BITS).astype(int)
    projected = (units @ _directions(units.shape[1]).T)[np.arange(len(units)), direction]
    relative = tolerance.width(MARGIN, drift)
    floor = tolerance.tiny * root
    # Errors add up in a projection, but average out in the length.
    peak = np.minimum(largest(units), length)
    length_margin = relative * (peak + floor + relative * length * SECOND_ORDER)
    same_length = np.abs(rms(units)[:, 0] * root - length) <= length_margin
    return same_length & (np.abs(projected - projection) <= relative * (length + floor))


@lru_cache(maxsize=2)
def _directions(width: int) -> Array:
    """(16, width) signs, from a hash so that they never change with NumPy."""
    stream = hashlib.shake_128(b"model-repair check numbers").digest(DIRECTIONS // 8 * width)
    bits = np.unpackbits(np.frombuffer(stream, np.uint8)).reshape(width, DIRECTIONS)
    return np.ascontiguousarray(bits.T) * 2.0 - 1
