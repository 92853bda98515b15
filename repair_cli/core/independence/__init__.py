"""Test what the proof assumes: that damage takes no account of the inputs.

A design that is slightly wrong leaves a clean model just outside its row space, and the difference decodes
like damage. But it has a structure that damage lacks. `positions` looks at where the changes fall, and
`patterns` at how their values are related. See "Testing the assumptions" in docs/method.md.
"""

from enum import Enum, auto

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.independence import patterns, positions
from repair_cli.core.independence.changes import Changes

__all__ = ["Changes", "DesignFault", "design_fault", "units_to_examine"]

MOST_VALUES = 1 << 21  # in the units that are examined: they are held in several float64 copies


class DesignFault(Enum):
    MISSING_SAMPLE = auto()
    REORDERED_COLUMNS = auto()
    SCALED_COLUMNS = auto()
    ALTERED_COLUMNS = auto()
    ROUNDED_INPUTS = auto()
    DAMAGED_START = auto()


def units_to_examine(rank: int, width: int) -> int:
    """Enough for `patterns.columns_follow_the_weights`, as far as memory allows."""
    return min(rank + 2 * patterns.SPARE_UNITS, max(MOST_VALUES // width, 4))


def design_fault(changes: Changes, inputs: Array, rank: int, layer_units: int) -> DesignFault | None:
    """What might be wrong with the (n, p) `inputs`, if that would explain the changes as well as damage does."""
    with np.errstate(all="ignore"):  # stored values may be NaN or overflow; those are never plausible
        if changes.would_add_outliers():
            return DesignFault.DAMAGED_START
        shared, scattered = changes.in_shared_columns(), changes.are_in_scattered_shared_columns()
        if patterns.values_are_permuted(shared):
            return DesignFault.REORDERED_COLUMNS
        if patterns.values_are_scaled(shared, scattered):
            return DesignFault.SCALED_COLUMNS
        if patterns.errors_have_rank_one(shared, scattered) or positions.fall_like_samples(
            changes, inputs, layer_units
        ):
            return DesignFault.MISSING_SAMPLE
        if patterns.columns_follow_the_weights(shared, changes.learned, rank):
            return DesignFault.ALTERED_COLUMNS
    return None
