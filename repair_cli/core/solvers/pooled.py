"""Propagation in which all errors share one variance, so that a round costs a projection and no Gram matrix.

Each round moves every value from its prediction towards what the `prior` makes of it, by just so much that what is
left of its error does not depend on that prediction. A plain projection is then the best fit, and its residual tells
how far off the next predictions are. This is vector approximate message passing (Rangan, Schniter and Fletcher, 2019).
It needs inputs that are well mixed, so that no value has much say in the fit.

The constants are empirical. They decide how soon and how often a unit is found, never whether it is proven.
"""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers.prior import HUGE, OFF_THE_GRID, TINY, Prior
from repair_cli.core.solvers.unit import Patience, Unit, each_by_itself

FEWEST_SAMPLES = 32  # with fewer, Gram matrices are as cheap, and averages too rough
MOST_LEVERAGE = 0.8
ROUNDS = 300  # bounds the cost of a unit that keeps making slow progress
IDLE_ROUNDS = 30  # without progress, after which a unit is given up
DONE = 1e-5  # the uncertainty, over the fit's magnitude, from which the proof's own fit takes over
DAMPING = 0.8  # of the way to the new values; the whole way oscillates near the threshold
# Under the right prior the mean curvature equals the mean squared slope. A wrong one can leave it at zero, or below.
LEAST_CURVATURE = 0.5  # of the mean squared slope


def suits(space: RowSpace) -> bool:
    well_mixed = space.sparse_rows is None and bool(space.leverage.max() <= MOST_LEVERAGE)
    return well_mixed and space.rank >= FEWEST_SAMPLES


def solve(space: RowSpace, block: Block, noise: float) -> Array:
    """Each unit by itself. -> (units, rank)"""
    return each_by_itself(space, block, noise, _propagate)


def _propagate(space: RowSpace, unit: Unit) -> Array:
    """`cleaned` and `prediction` are (p,) in the scaled coordinates; `variance` is that of the usable predictions."""
    usable, scale, slack = unit.usable, unit.scale, 1 - space.leverage
    prior, patience = Prior(space.rank, len(unit.stored)), Patience(IDLE_ROUNDS)
    cleaned, prediction, variance = np.zeros(space.width), np.zeros(space.width), (unit.smallest * scale) ** 2
    for count in range(ROUNDS):
        error = unit.stored - prediction[usable] * scale
        pull = _pull(prior, error, np.clip(variance, TINY, HUGE), space.rank + space.redundancy)
        cleaned += (DAMPING if count else 1) * (prediction + unit.everywhere(pull / scale)[0] - cleaned)

        coordinates = space.coordinates(cleaned[None].astype(np.float32))
        fit = space.combination(coordinates)[0]
        residual = cleaned - fit
        prediction = cleaned - residual / slack
        variance = (space.leverage / slack)[usable] * scale**2 * (residual @ residual / space.redundancy)

        magnitude, uncertainty = np.sqrt(np.mean((fit[usable] * scale) ** 2)), np.sqrt(variance.mean())
        if not uncertainty > max(DONE * magnitude, unit.rounding(magnitude)) or not patience.lasts(uncertainty):
            break
    return coordinates[0]


def _pull(prior: Prior, error: Array, variance: Array, live: int) -> Array:
    """How far to move each value from its prediction. The arrays are (usable,); the other live values do not move."""
    slope, curvature = prior.weigh(error, variance)
    heeded = variance * (np.abs(error) <= OFF_THE_GRID)
    mean_curvature = max(heeded @ curvature, LEAST_CURVATURE * ((heeded * slope) @ slope)) / live
    return heeded * slope / mean_curvature
