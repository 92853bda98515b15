"""About how much damage a layer can survive."""

import math

import numpy as np

from repair_cli.core.evidence import convincing
from repair_cli.core.floats import DType, epsilon
from repair_cli.core.rowspace import RowSpace


def capacity(space: RowSpace, units: int, dtype: DType) -> float:
    """The fraction of values, hit at random, at which the default solver repairs all units half the time."""
    live = space.rank + space.redundancy
    if not space.rank or not space.redundancy:
        return 0.0
    # Between the half-way points in docs/method.md for large and for weight-sized noise.
    solvable = 1 - (space.rank / live) ** 0.66
    agreeing = np.arange(live + 1)
    provable = convincing(np.full(live + 1, live), agreeing, space.rank, np.array(4 * epsilon(dtype)))
    fraction = min(solvable, 1 - agreeing[provable].min(initial=live) / live)
    # The unluckiest of many units takes more than its share.
    unlucky = math.sqrt(2 * math.log(units) * fraction * (1 - fraction) / live)
    return max(float(fraction - unlucky), 0.0)
