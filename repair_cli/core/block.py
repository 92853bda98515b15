"""A block of units, in the scaled coordinates of their row space."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace

PLAUSIBLE = 1e30  # no weight is this large, or this many times smaller than 1


@dataclass(frozen=True)
class Block:
    """Each array is (units, p)."""

    target: Array  # weights less offset, which should lie in the row space; zero where not usable
    offset: Array
    usable: Array  # not erased
    zero: Array  # not usable, but right if the fit is zero too

    @classmethod
    def of(cls, space: RowSpace, weights: Array, offset: Array | None) -> "Block":
        """NaN and Inf are erasures. So are zeros: they lie in every row space, and damage leaves many."""
        size = np.abs(weights)
        zero = (size <= 1 / PLAUSIBLE) & space.live
        usable = (size < PLAUSIBLE) & ~zero
        scaled = np.broadcast_to(0.0, weights.shape) if offset is None else offset / space.scale
        return cls(np.where(usable, weights / space.scale - scaled, 0), scaled, usable, zero)

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, units: Array) -> "Block":
        """The units at these increasing indices."""
        if len(units) == len(self):
            return self
        return Block(self.target[units], self.offset[units], self.usable[units], self.zero[units])


def sizes(space: RowSpace, scaled: Array, tiny: float) -> tuple[Array, Array]:
    """The size that sets each value's rounding step, and each unit's magnitude: the rms of those sizes.

    The mean is weighted by leverage, as each value's rounding is when it enters a fit.
    (units, p) -> (units, p), (units, 1).
    """
    size = np.abs(scaled)
    size += tiny / space.scale
    return size, np.sqrt((size * size) @ (space.leverage / space.rank))[:, None]
