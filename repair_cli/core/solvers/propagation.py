"""Expectation propagation with a learned distribution of errors, for damage past the median's limit.

Each error gets a Gaussian stand-in for its `prior`, which is tuned until the two give the same mean and variance.

The constants are empirical. They decide how soon and how often a unit is found, never whether it is proven.
"""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers.prior import HUGE, OFF_THE_GRID, TINY, Prior
from repair_cli.core.solvers.unit import Patience, Unit, each_by_itself

ROUNDS = 200  # bounds the cost of a unit that keeps making slow progress
IDLE_ROUNDS = 30  # without progress, after which a unit is given up
# A large layer has the law of large numbers on its side: it makes steady progress or none.
LARGE_GRAM, IDLE_ROUNDS_IF_LARGE = 1e8, 8
MOST_GRAM_COST = 5e9  # multiplications: half a second a round, beyond which `pooled` has the last word
DONE = 1e-5  # the uncertainty, over the fit's magnitude, from which the proof's own fit takes over
DAMPING = 0.5  # all stand-ins move at once, and would oscillate if they moved the whole way
MIN_SHARE, MAX_SHARE = 1e-9, 0.999  # of an error's variance that the prior removes: the precision stays in (0, inf)

# These only keep the arithmetic finite.
RIDGE = 1e-14  # of the Gram matrix's trace: just above the rounding of float64
MIN_SLACK = 1e-9  # 1 - leverage, which is divided by


def suits(space: RowSpace) -> bool:
    return space.products.gram_cost <= MOST_GRAM_COST


def solve(space: RowSpace, block: Block, noise: float) -> Array:
    """Each unit by itself, at the cost of a Gram matrix a round. -> (units, rank)"""
    return each_by_itself(space, block, noise, _propagate)


def _propagate(space: RowSpace, unit: Unit) -> Array:
    """Each stand-in is held as its `precision` and its `shift`, precision times mean."""
    products, stored, scale = space.products, unit.stored, unit.scale
    prior = Prior(space.rank, len(stored))
    patience = Patience(IDLE_ROUNDS_IF_LARGE if space.rank**2 * space.width >= LARGE_GRAM else IDLE_ROUNDS)
    precision = 1 / (stored**2 + unit.smallest**2)  # a value is trusted at first as far as it is small
    shift = np.zeros_like(stored)
    for _ in range(ROUNDS):
        (gram,) = products.grams(unit.everywhere(precision * scale**2))
        inverse = np.linalg.inv(gram + RIDGE * np.trace(gram) * np.eye(space.rank))
        coordinates = inverse @ products.coordinates(unit.everywhere((precision * stored - shift) * scale))[0]
        fit = products.combination(coordinates[None])[0, unit.usable] * scale
        variance = np.abs(products.quadratic(inverse[None])[0, unit.usable]) * scale**2
        magnitude, uncertainty = np.sqrt(np.mean(fit**2)), np.sqrt(variance.mean())
        rounding = unit.rounding(magnitude)
        if not uncertainty > max(DONE * magnitude, rounding) or not patience.lasts(uncertainty):
            break
        # What the other values say of each error.
        slack = np.maximum(1 - variance * precision, MIN_SLACK)
        error = (stored - fit - variance * shift) / slack
        error_variance = np.clip(variance / slack, max(rounding**2, TINY), HUGE)
        new_precision, mean = _stand_in(prior, error, error_variance)
        precision += DAMPING * (new_precision - precision)
        shift += DAMPING * (new_precision * mean - shift)
    return coordinates


def _stand_in(prior: Prior, error: Array, variance: Array) -> tuple[Array, Array]:
    """The precision and mean of the Gaussian that acts as the prior does on each N(error, variance). All (usable,)"""
    slope, curvature = prior.weigh(error, variance)
    share = np.clip(variance * curvature, MIN_SHARE, MAX_SHARE)
    off_the_grid = np.abs(error) > OFF_THE_GRID  # such an error is just given a variance of its own size
    precision = np.where(off_the_grid, 1 / (error**2 + 1), share / (variance * (1 - share)))
    return precision, np.where(off_the_grid, 0, error - slope * variance / share)
