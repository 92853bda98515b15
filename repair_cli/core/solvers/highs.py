"""The paper's method: median regression as a linear program, solved by HiGHS."""

import math

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace

HUGE = 1e6  # medians: only the sign of a residual this large counts, so clipping it keeps the program well scaled
# Where it was not asked for, the program is a last resort, and must not hold up a refusal.
SECONDS = 2.0  # for one unit; 50 samples of 1,000 inputs take a tenth of one
MOST_ENTRIES = 500_000  # a larger program takes longer than that, and hundreds of megabytes
_OUT_OF_TIME = 1  # the status that `linprog` gives


def suits(space: RowSpace) -> bool:
    """Whether there is a prospect of solving a unit in time."""
    return (space.rank * space.width if space.sparse_rows is None else space.sparse_rows.nnz) <= MOST_ENTRIES


def solve(space: RowSpace, block: Block, noise: float, seconds: float = math.inf) -> Array:
    """One linear program for each unit, until one takes more than `seconds`. -> (units, rank)"""
    solved = np.zeros((len(block), space.rank))
    for row, usable in enumerate(block.usable & space.live):
        coordinates = _median_regression(space, block.target[row], usable, seconds)
        if coordinates is None:
            break
        solved[row] = coordinates
    return solved


def solve_in_time(space: RowSpace, block: Block, noise: float) -> Array:
    return solve(space, block, noise, SECONDS)


def _median_regression(space: RowSpace, target: Array, usable: Array, seconds: float) -> Array | None:
    """Minimise the sum of absolute errors in the weights as stored, through the dual program: (p,) -> (rank,).

    None if time ran out.
    """
    from scipy.optimize import linprog

    values = target[usable]
    if not values.any():
        return np.zeros(space.rank)
    # HiGHS has absolute tolerances, so scale by the median. The rows are scaled to entries of about 1.
    size = np.median(np.abs(values[values != 0]))
    rows = space.basis * np.sqrt(space.width) if space.sparse_rows is None else space.sparse_rows
    cost = space.scale[usable]
    result = linprog(
        -np.clip(values / size, -HUGE, HUGE),
        A_eq=rows[:, usable],
        b_eq=np.zeros(rows.shape[0]),
        bounds=np.column_stack([-cost, cost]),
        method="highs",
        options={"presolve": False, "time_limit": seconds},
    )
    if not result.success:
        return None if result.status == _OUT_OF_TIME else np.zeros(space.rank)
    return space.coordinates(-result.eqlin.marginals @ rows) * size
