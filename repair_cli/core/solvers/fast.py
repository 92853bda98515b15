"""Least squares inside a shrinking window, for a whole block in float32 matrix products.

Each round takes one steepest-descent step on the values whose residual is inside the window, then narrows
the window to their spread. Once it holds only clean values, the error falls several times a round.

The constants are empirical. They decide how soon and how often a unit is found, never whether it is proven.
"""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.clusters import first_gap
from repair_cli.core.floats import Array, rms
from repair_cli.core.rowspace import RowSpace

ROUNDS = 60  # a unit that takes longer is left to the next stage
BULK = 4  # `from_bulk` passes over one in this many values
FEWEST_IN_WINDOW = 8  # beyond those passed over, so that the first window has a spread to measure
WINDOW_SPREADS = 2.5  # the next window, which keeps 99% of Gaussian residuals
FASTEST_SHRINK, SLOWEST_SHRINK = 1 / 16, 0.9  # a window must not outrun the fit, nor come to rest on the damage
NOISE_WINDOW = 4  # times the noise of clean values: a narrower window would cut into them
STILL_GOING = 0.75  # the share of units at which it pays to copy them and drop the finished ones
DONE = 1e-4  # of the first window: the proof's own fit takes over from there
# A few values decide each direction of sparse inputs, and the slowest direction lags far behind the spread. A window
# that left it behind would lose all the values that could correct it, so it shrinks more slowly and for longer.
FASTEST_SHRINK_IF_SPARSE, DONE_IF_SPARSE = 0.6, 1e-6
FAR = 1e9  # outside every window
NEGLIGIBLE = np.float32(1e-30)  # keeps a unit that has converged from dividing zero by zero


def from_bulk(space: RowSpace, block: Block, noise: float) -> Array:
    """Start wide enough to pass over the tiny values that flipped exponent bits leave."""
    return _descend(space, block, noise, max(space.rank, int(space.live.sum()) // BULK))


def from_smallest(space: RowSpace, block: Block, noise: float) -> Array:
    """Start on the smallest values, which are the clean ones when large damage has hit nearly all."""
    return _descend(space, block, noise, space.rank)


def _descend(space: RowSpace, block: Block, noise: float, passed_over: int) -> Array:
    """Start from zero, with a window that holds the `passed_over` smallest values and their cluster."""
    size = np.where(block.usable & space.live, np.abs(block.target), np.inf)
    start = first_gap(size, passed_over, max(FEWEST_IN_WINDOW, passed_over // 2))
    start = np.where((start > 0) & np.isfinite(start), start, 1)
    # From here on, each unit is measured in its first window, so that float32 has the range.
    residual = np.clip(block.target / start, -FAR, FAR).astype(np.float32)
    residual[np.isinf(size)] = FAR
    fastest, done = (FASTEST_SHRINK, DONE) if space.sparse_rows is None else (FASTEST_SHRINK_IF_SPARSE, DONE_IF_SPARSE)
    floor = np.maximum(NOISE_WINDOW * noise * rms(block.offset) / start, done)[:, 0]

    solved = np.zeros((len(block), space.rank))
    units = np.arange(len(block))
    coefficients = np.zeros((len(block), space.rank), np.float32)
    window = np.ones((len(block), 1), np.float32)
    for _ in range(ROUNDS):
        inside = (np.abs(residual) <= window).astype(np.float32)
        kept = residual * inside
        gradient = space.coordinates(kept)
        change = space.combination(gradient)
        slope = np.vecdot(gradient, gradient)
        spare = np.vecdot(inside, inside) - np.float32(space.rank)
        inside *= change
        # The step that minimises the squares inside the window.
        step = slope / (np.vecdot(inside, inside) + NEGLIGIBLE)
        change *= step[:, None]
        residual -= change
        coefficients += step[:, None] * gradient

        spread = np.sqrt(np.maximum(np.vecdot(kept, kept) - step * slope, 0) / np.maximum(spare, 1))
        window = np.clip(WINDOW_SPREADS * spread[:, None], fastest * window, SLOWEST_SHRINK * window)
        magnitude = np.linalg.norm(coefficients, axis=1) / np.sqrt(space.width)
        going = (window[:, 0] > floor[units] + NOISE_WINDOW * noise * magnitude) & (spare > 0)
        if going.mean() <= STILL_GOING:
            solved[units] = coefficients
            units, residual, coefficients, window = (x[going] for x in (units, residual, coefficients, window))
            if not len(units):
                break
    solved[units] = coefficients
    return solved * start
