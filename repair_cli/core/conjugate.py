"""Conjugate gradients on the Gram matrices of a block of units, which are never formed."""

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace

NEGLIGIBLE = np.float32(1e-30)  # keeps a unit that has converged from dividing zero by zero
STILL_GOING = 0.75  # the share of units at which it pays to copy them and drop the finished ones


class ConjugateGradients:
    """Solves Q diag(w) Q' x = b for each unit, in float32, at one projection a step.

    `weights` is (units, p). `moments`, the b, and `solution` are (units, rank).
    """

    def __init__(self, space: RowSpace, weights: Array, moments: Array) -> None:
        self.solution = np.zeros_like(moments)
        self.going = np.arange(len(moments))  # the units that still take steps; the arrays below are theirs
        self.squared_gradient = np.vecdot(moments, moments) + NEGLIGIBLE
        self._space, self._weights = space, weights
        self._gradient, self._direction = moments.copy(), moments.copy()

    def advance(self) -> tuple[Array, Array]:
        """Take a step. Returns its length, and the share of its direction that the next keeps. Each is (going,)."""
        change = self._space.combination(self._direction)
        change *= self._weights
        bent = self._space.coordinates(change)
        length = self.squared_gradient / (np.vecdot(self._direction, bent) + NEGLIGIBLE)
        self.solution[self.going] += length[:, None] * self._direction
        self._gradient -= length[:, None] * bent
        before, self.squared_gradient = self.squared_gradient, np.vecdot(self._gradient, self._gradient) + NEGLIGIBLE
        kept = self.squared_gradient / before
        self._direction = self._gradient + kept[:, None] * self._direction
        return length, kept

    def go_on_with(self, wanted: Array) -> bool:
        """Whether any of the (going,) units is `wanted`. The others are dropped as soon as that pays."""
        if wanted.mean() <= STILL_GOING:
            self.going, self.squared_gradient = self.going[wanted], self.squared_gradient[wanted]
            self._weights, self._gradient, self._direction = (
                values[wanted] for values in (self._weights, self._gradient, self._direction)
            )
        return bool(len(self.going))

    def run(self, squared_goal: Array, most_steps: int) -> Array:
        """Step until each unit's squared gradient is down to its (units,) goal. Returns which got there."""
        reached = np.zeros(len(self.solution), bool)
        for remaining in reversed(range(most_steps + 1)):
            reached[self.going] = self.squared_gradient <= squared_goal[self.going]
            if not remaining or not self.go_on_with(~reached[self.going] & np.isfinite(self.squared_gradient)):
                break
            self.advance()
        return reached
