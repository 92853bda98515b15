"""Which values of a proven unit are damaged, and what they should be. The constants are all empirical."""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.fitting import weighted_correction
from repair_cli.core.floats import Array, count
from repair_cli.core.proof.agreement import Agreement, Refit, Rows
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import APPROXIMATE, Tolerance

# In an approximate unit, a value a little off is more likely sound than hit, unless the fit is very loose.
APPROXIMATE_LEEWAY = np.float32(1.6)  # tolerances
LOOSE_DRIFT = 0.05
# Flipped bits fill the octaves above the alarm as well as those below it, which the tail of a drift does not.
FLIPPED_BITS_REACH = 32  # alarms
FEWEST_FLIPPED_BITS = 3
# However small a value is, the last fit takes it to be as noisy as one of this size, so that none outweighs the rest.
SIZE_FLOOR = 1 / 12  # of the unit's magnitude; a lower one gains a bit in a hundred values, at four times the steps
DRIFT_IN_STEPS = 5  # a drift d is as noisy as rounding with a step of about 5 d: 1 / ROUNDING_RMS


def locate_damage(
    space: RowSpace, block: Block, agreement: Agreement, tolerance: Tolerance, *, promised: Array, rows: Rows
) -> Array:
    """The values to rewrite: those that disagree, in the units where one does so beyond doubt. -> (rows, p)

    `promised` is the (units, 1) error that a proven weight may have. Beyond it, a value is always damaged.
    """
    residual = agreement.residual[rows]
    alarm = tolerance.alarm(agreement.size[rows], agreement.magnitude[rows], agreement.drift[rows])
    alarm = np.minimum(alarm, promised[rows] / space.scale)
    damaged = _disagreeing(space, block, agreement, tolerance, rows)
    beyond_doubt = damaged & (residual > alarm)
    may_drift = agreement.drift_dominates[rows] | tolerance.learns
    if may_drift.any():
        # Values just off may be the tail of the drift, even of one too small to measure.
        slight = damaged & (residual <= alarm / 2)
        flipped_bits = count(beyond_doubt & (residual <= FLIPPED_BITS_REACH * alarm))
        is_tail = may_drift & (flipped_bits < np.maximum(count(slight), FEWEST_FLIPPED_BITS))
        damaged &= ~(slight & is_tail[:, None])
    return damaged & beyond_doubt.any(axis=1, keepdims=True)


def _disagreeing(space: RowSpace, block: Block, agreement: Agreement, tolerance: Tolerance, rows: Rows) -> Array:
    """The values outside the tolerance, and the erasures, except zeros where the fit is zero too. -> (rows, p)"""
    drift, zero = agreement.drift[rows], block.zero[rows]
    leeway = np.where((drift > APPROXIMATE) & (drift < LOOSE_DRIFT), APPROXIMATE_LEEWAY, np.float32(1))
    disagreeing = agreement.ratio[rows] > leeway
    if zero.any():
        disagreeing &= ~(zero & (agreement.size[rows] <= agreement.allowed[rows] + tolerance.tiny / space.scale))
    return disagreeing


def polish(space: RowSpace, refit: Refit, agreement: Agreement, tolerance: Tolerance, *, rows: Rows) -> Array:
    """The last fit, which weighs each value by its own rounding step. -> (rows, p)

    Small values are stored more finely, and trusting them more restores most damaged values bit for bit. A correction
    that would leave the tolerance anywhere is dropped, because the proof was of the unweighted fit.
    """
    values, drift = refit.fit.values[rows], agreement.drift[rows]
    if (drift > tolerance.eps).all():
        return values
    floor = SIZE_FLOOR + DRIFT_IN_STEPS * drift / tolerance.eps
    coarseness = (agreement.size[rows] / (agreement.magnitude[rows] * floor)).astype(np.float32)
    weights = refit.chosen[rows] / (1 + coarseness * coarseness)
    correction = weighted_correction(space, refit.block.target[rows] - values, weights)
    correction *= (np.abs(correction) <= agreement.allowed[rows]).all(axis=1, keepdims=True)
    return values + correction
