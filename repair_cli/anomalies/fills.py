"""The huge numbers that programs write on purpose: a mask's -1e9, the type's minimum, a bound of 1e30."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from repair_cli.anomalies.bits import FloatBits
from repair_cli.core.floats import Array

FLOAT32_MAX = float(np.finfo(np.float32).max)
ROUND_NUMBERS = (
    *(float(f"{digit}e{power}") for digit in range(1, 10) for power in range(4, 39)),
    *(1e2, 1e3),
    *(2.0**bits - less for bits in (15, 16, 31, 32, 53, 63, 64) for less in (0, 1)),  # the limits of integers
    *(share * FLOAT32_MAX for share in (1, 0.7, 0.5)),  # JAX's attention uses 0.7
    *(3.4e38, 3.402823e38, 3.40282e38, 65500.0, 65000.0, 1e100, 1e300, 1e308),
)
# In 16 bits one top flip in some tens lands on a round number. Below this, in bfloat16, it would have to come from a
# weight under 4e-9.
RARELY_IMITATED = 2.0**100


@cache
def round_magnitudes(layout: FloatBits) -> Array:
    largest = layout.infinity - 1
    half_of_largest = largest - (1 << layout.mantissa_bits)
    return np.array(sorted({largest, half_of_largest, *map(layout.encode, ROUND_NUMBERS)}), layout.unsigned)


def meant_fills(layout: FloatBits, counts: Mapping[int, int], strays: int, is_constant: bool) -> list[int]:
    """Of the round magnitudes among a tensor's `strays`, each with its count, those that are no accident."""
    if layout.width > 16 or is_constant:
        return list(counts)
    lone_limit = layout.encode(RARELY_IMITATED)
    return [bits for bits, count in counts.items() if 2 * count > strays and (count > 1 or bits <= lone_limit)]
