"""A guess for units that lie only loosely near their row space, as after Adam or from an unsaved start.

Nothing is proven here. A robust fit gives each weight's likely place, and only values far outside the spread around
it are moved there.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from repair_cli.core.block import PLAUSIBLE, Block
from repair_cli.core.decode import Outcome, State, Units
from repair_cli.core.floats import Array, rms, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers import highs

STAGE = "guess"
ROUNDS = 30  # of the robust fit, each a projection
TRIMMED = 4  # spreads: values further off do not pull on the fit
QUARTILE_IN_SPREADS = 0.32  # of a Gaussian's magnitudes; the quartile stands even when half of the values are damaged
# In 24 layers trained by Adam, AdamW and RMSprop, no clean value was more than 6 spreads off.
FAR = 24  # for a value by itself
FAR_FOR_MANY = 9
# Among many far values, a nearer one is likelier to be damaged than to be a rare sound one.
NEAR = 4
MANY = 0.01  # of a unit's values


@dataclass(frozen=True)
class LooseFit:
    """Each array is (units, p) in float64, or (units, 1)."""

    stored: Array
    fit: Array  # with the offset
    distance: Array  # infinite for NaN and Inf
    spread: Array  # of the sound values around the fit
    size: Array  # of the sound values themselves

    def far(self, least_spread: float) -> Array:
        """No clean value lies here. A unit that barely moved has no spread to speak of, so its size counts too."""
        spreads = self.distance / np.maximum(np.maximum(self.spread, self.size), max(least_spread, 1 / PLAUSIBLE))
        many = (spreads > FAR_FOR_MANY).mean(axis=1, keepdims=True) >= MANY
        return spreads > np.where(many, FAR_FOR_MANY, FAR)

    @property
    def typical_spread(self) -> float:
        return float(np.median(np.maximum(self.spread, self.size)))


def loose_fit(space: RowSpace, units: Units, solver: str) -> LooseFit:
    stored = widen(units.weights)
    offset = np.zeros_like(stored) if units.offset is None else widen(units.offset)
    with np.errstate(all="ignore"):
        usable = np.abs(stored) < PLAUSIBLE
        target = np.where(usable, stored - offset, 0)
        if solver == "highs":
            fit = space.combination(highs.solve(space, Block.of(space, stored, units.offset), 0.0)) * space.scale
        else:
            fit = _trimmed_fit(space, target, usable)
        distance = np.where(usable, np.abs(target - fit), np.inf)
        spread = _spread(space, distance)
        sound = np.where(distance <= FAR * spread, np.abs(stored), np.inf)
        return LooseFit(stored, fit + offset, distance, spread, _spread(space, sound))


def replace_outliers(found: LooseFit, least_spread: float, weights: int) -> Outcome:
    """`least_spread` is that of the layer's typical unit. A unit with no far value is left exactly as it is.

    After the first `weights` values may come a bias. That can be large by right, so it raises no alarm by itself.
    """
    far = found.far(least_spread)
    far[:, weights:] &= np.isinf(found.distance[:, weights:])
    heavily_hit = far.mean(axis=1, keepdims=True) >= MANY
    spread = np.maximum(found.spread, least_spread / 2)
    damaged = far | (heavily_hit & (found.distance > NEAR * spread))
    guessed = np.where(damaged, found.fit, found.stored)
    kept = np.where(damaged, 0, found.distance)
    error = np.sqrt(np.vecdot(kept, kept) / np.maximum((~damaged).sum(axis=1), 1))
    changed = damaged.any(axis=1)
    return Outcome(
        state=np.where(changed, State.REPAIRED, State.INTACT),
        drift=error / np.maximum(rms(guessed)[:, 0], 1 / PLAUSIBLE),
        damaged=damaged,
        weights=guessed,
        stages=+Counter({STAGE: int(changed.sum())}),
    )


def _trimmed_fit(space: RowSpace, target: Array, usable: Array) -> Array:
    fit = np.zeros_like(target)
    for _ in range(ROUNDS):
        residual = np.where(usable, target - fit, np.inf)
        inside = np.abs(residual) <= TRIMMED * _spread(space, np.abs(residual))
        fit += space.project(np.where(inside, residual, 0) / space.scale) * space.scale
    return fit


def _spread(space: RowSpace, magnitudes: Array) -> Array:
    """(units, p) -> (units, 1). Infinite entries are left out, unless there is no other."""
    ordered = np.sort(space.live_columns(magnitudes), axis=1)
    quartile = np.take_along_axis(ordered, np.isfinite(ordered).sum(axis=1, keepdims=True) // 4, axis=1)
    return np.where(np.isfinite(quartile), quartile / QUARTILE_IN_SPREADS, 0)
