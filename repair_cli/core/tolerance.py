"""How far an undamaged value may lie from the row space.

There are three widths, from the narrowest: a value within `agreement` is evidence for a fit, one beyond `alarm`
makes its unit damaged, and `promise` is the error that the user is told a proven value may have.

A value's *size* is its absolute value, and a unit's *magnitude* the rms of its sizes: see `core.block.sizes`.
"""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.clusters import widest_cluster
from repair_cli.core.floats import Array, DType, epsilon, smallest_normal, within_rounding


@dataclass(frozen=True, kw_only=True)
class Margin:
    """A relative width: so many rounding steps, plus so many times the drift."""

    steps: float
    drifts: float


ARITHMETIC = 16 * float(np.finfo(np.float64).eps)  # the drift of our own float64 sums; empirical
ARITHMETIC_LIMIT = 32 * ARITHMETIC  # and the most that one unit may show of it; empirical
APPROXIMATE = 1e-3  # drift that no rounding explains: float32 training leaves up to 2e-4, joint training 4e-3 or more
# The rms error of a value rounded once, in units of eps times its size. It is 1 / sqrt(12) of the spacing of floats,
# which over an octave has an rms of 0.74 eps times the size.
ROUNDING_RMS = 0.21

PREDICTION_SIGMAS = 6  # a Gaussian error is larger twice in 10^9
# Rounding once moves a value by at most half a step of its size. The other multiples are empirical.
AGREEMENT_BY_SIZE = Margin(steps=1 / 2, drifts=3)
AGREEMENT_BY_MAGNITUDE = Margin(steps=1 / 4, drifts=5)
# A restored value has the error of the fit and is rounded again, and must then raise no alarm. Empirical.
ALARM_BY_SIZE = Margin(steps=1, drifts=8)
ALARM_BY_MAGNITUDE = Margin(steps=2, drifts=16)
PROMISED_DRIFTS = 48  # twice the 8 + 16 of the alarm; empirical

# Float32 training was measured to leave a few large weights up to a hundred times the typical drift away.
LOST_UPDATE_DRIFTS = 96
MAX_LOST_UPDATES = 5e-4  # lost updates are rounding, so they do not grow with an approximate layer's drift; empirical

VISIBLE_DRIFT = 1 / 8  # of a rounding step: less than this is lost in the rounding; empirical
ROUNDING_HEADROOM = 1.5  # residuals up to this many times the rms of rounding are not put down to drift; empirical


@dataclass(frozen=True)
class Tolerance:
    """Storage rounds a value once. Training adds drift: an rms distance, relative to the unit's magnitude.

    A unit may show more drift than `typical`, but never more than `limit`: otherwise a bad fit would pass
    as a noisy good one.
    """

    dtype: DType
    typical: float = ARITHMETIC
    limit: float = ARITHMETIC_LIMIT
    loses_updates: bool = False  # training may have rounded at every step, and so lost the smallest updates

    @property
    def eps(self) -> float:
        """One rounding step, relative to the value."""
        return epsilon(self.dtype)

    @property
    def tiny(self) -> float:
        """The size below which the rounding step stops shrinking."""
        return smallest_normal(self.dtype)

    @property
    def noise(self) -> float:
        """The rms distance of clean values from the row space, relative to the unit's magnitude."""
        return ROUNDING_RMS * self.eps + self.typical

    @property
    def learns(self) -> bool:
        """Whether there can be enough drift to show through the rounding, so that it is learned from the residuals."""
        return self.limit > max(VISIBLE_DRIFT * self.eps, self.typical)

    def width(self, margin: Margin, drift: Array | float) -> Array | float:
        return margin.steps * self.eps + margin.drifts * drift

    def agreement(self, size: Array, magnitude: Array, drift: Array, uncertainty: Array) -> Array:
        """The largest residual of a value that counts as evidence: the error of its prediction, plus its own.

        `uncertainty` is the variance of the prediction over that of one value. It, `size` and the result are
        (units, p); `magnitude` and `drift` are (units, 1).
        """
        # The multiples suit accumulated rounding, which has long tails. An approximate layer is close to Gaussian.
        drift = np.where(drift > APPROXIMATE, drift / 2, drift)
        allowed = np.sqrt(uncertainty) * self.prediction_error(magnitude, drift)
        allowed += size * self.width(AGREEMENT_BY_SIZE, drift)
        allowed += magnitude * self.width(AGREEMENT_BY_MAGNITUDE, drift)
        return allowed

    def prediction_error(self, magnitude: Array, drift: Array) -> Array:
        """The most that a prediction is off if it has the variance of one value. All are (units, 1)."""
        return magnitude * (PREDICTION_SIGMAS * np.hypot(ROUNDING_RMS * self.eps, drift))

    def alarm(self, size: Array, magnitude: Array, drift: Array | float) -> Array:
        """The residual that makes a unit damaged, in the shape of `size`.

        It is wider than `agreement`, so that a repair verifies.
        """
        alarm = size * (self.width(ALARM_BY_SIZE, drift) + self._lost_updates(drift))
        alarm += magnitude * self.width(ALARM_BY_MAGNITUDE, drift)
        return alarm

    def promise(self, drift: Array | float) -> Array | float:
        """The most that a proven value differs from the original, relative to its unit's largest weight."""
        return within_rounding(self.dtype) + PROMISED_DRIFTS * drift + self._lost_updates(drift)

    def _lost_updates(self, drift: Array | float) -> Array | float:
        """An update under half a rounding step is lost, time after time, which strays a few large weights far."""
        return np.minimum(LOST_UPDATE_DRIFTS * drift, MAX_LOST_UPDATES) if self.loses_updates else 0.0

    def drift(self, residuals: Array) -> Array:
        """Each unit's drift, from residuals relative to its magnitude: (units, p) -> (units, 1).

        A unit that shows more than the limit is given the typical drift, under which its values will not agree.
        """
        rounding = ROUNDING_HEADROOM * ROUNDING_RMS * self.eps
        level = widest_cluster(residuals, np.hypot(self.limit, rounding))
        learned = np.sqrt(np.maximum(level**2 - rounding**2, 0))
        return np.maximum(learned * (learned <= self.limit), self.typical)
