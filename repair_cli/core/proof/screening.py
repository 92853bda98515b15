"""The short proof for a clean unit: one projection, and every value is near it."""

import numpy as np

from repair_cli.core.block import sizes
from repair_cli.core.floats import Array, largest
from repair_cli.core.proof.chance import MAX_BLIND_CHANCE, convincing
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import APPROXIMATE, Margin, Tolerance

# The magnitude here includes any damage, so a tolerance that is a good part of it would cover the damage. Empirical.
MAX_DRIFT = 4 * APPROXIMATE
BLIND_CHANCE = Margin(steps=4, drifts=32)  # the alarm of a value of the unit's magnitude, 3 and 24, rounded up


def screen(space: RowSpace, weights: Array, offset: Array | None, tolerance: Tolerance) -> Array:
    """Which units one projection shows to be clean: (units, p) as stored -> (units,).

    The others need the whole proof, and may be clean too.
    """
    if not space.checkable or tolerance.typical > MAX_DRIFT:
        return np.zeros(len(weights), bool)
    scaled = weights * (1 / space.scale)
    size, magnitude = sizes(space, scaled, tolerance.tiny)
    residual = _into_residuals(space, scaled, offset)
    clean = (residual <= tolerance.alarm(size, magnitude, tolerance.typical)).all(axis=1)
    clean &= np.isfinite(magnitude[:, 0])
    if not clean.any():
        return clean
    if (zeros := weights == 0).any():  # zeros are erasures, although a unit of them lies in every row space
        clean &= ~(zeros & space.live).any(axis=1)

    # As in condition 4: where the alarm could hide more than is promised, the residuals must stay well within that.
    promised = tolerance.promise(tolerance.typical) * (largest(weights) + tolerance.tiny)
    alarm = tolerance.alarm(magnitude, magnitude, tolerance.typical)[:, 0]
    coarse = np.flatnonzero(clean & (alarm * space.scale.max() > promised))
    clean[coarse] = (residual[coarse] * space.scale).max(axis=1) <= promised[coarse] / 2
    return clean & _full_agreement_is_no_accident(space, tolerance)


def _into_residuals(space: RowSpace, scaled: Array, offset: Array | None) -> Array:
    """Overwrite (units, p) scaled weights with their leave-one-out residuals. A copy would slow every clean unit."""
    if offset is not None:
        scaled -= offset / space.scale
    scaled -= space.project(scaled)
    # A value pulls its own fit towards it, and shows only 1 - leverage of its error.
    scaled *= 1 / (1 - space.leverage)
    return np.abs(scaled, out=scaled)


def _full_agreement_is_no_accident(space: RowSpace, tolerance: Tolerance) -> Array:
    """Condition 3 when every live value agrees, which is the same for all units. -> (1,)"""
    live = np.array([space.live.sum()])
    chance = np.minimum(tolerance.width(BLIND_CHANCE, tolerance.typical), MAX_BLIND_CHANCE)
    return convincing(live, live, space.rank, np.array([chance]))
