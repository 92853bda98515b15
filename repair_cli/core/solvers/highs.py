"""The paper's method: median regression as a linear program, solved by HiGHS."""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace

HUGE = 1e6  # medians: only the sign of a residual this large counts, so clipping it keeps the program well scaled


def solve(space: RowSpace, block: Block, noise: float) -> Array:
    """One linear program for each unit. -> (units, p)"""
    units = zip(block.target, block.usable & space.live, strict=True)
    return np.stack([_median_regression(space, target, usable) for target, usable in units])


def _median_regression(space: RowSpace, target: Array, usable: Array) -> Array:
    """Minimise the sum of absolute errors in the weights as stored, through the dual program. All are (p,)."""
    from scipy.optimize import linprog

    values = target[usable]
    if not values.any():
        return np.zeros_like(target)
    # HiGHS has absolute tolerances, so scale by the median. The basis is scaled to entries of about 1.
    size = np.median(np.abs(values[values != 0]))
    cost = space.scale[usable]
    result = linprog(
        -np.clip(values / size, -HUGE, HUGE),
        A_eq=space.basis[:, usable] * np.sqrt(space.width),
        b_eq=np.zeros(space.rank),
        bounds=np.column_stack([-cost, cost]),
        method="highs",
        options={"presolve": False},
    )
    if not result.success:
        return np.zeros_like(target)
    return (-result.eqlin.marginals * (size * np.sqrt(space.width))) @ space.basis
