"""How far an undamaged value may lie from the row space, and how that is told from the residuals."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, DType, epsilon, smallest_normal, within_rounding

ARITHMETIC = 16 * float(np.finfo(np.float64).eps)  # the drift of our own float64 sums
ROUGH = 1e-3  # drift that no rounding explains
ROUNDING_RMS = 0.21  # of a value rounded once, in steps of the unit's magnitude


@dataclass(frozen=True)
class Tolerance:
    """Storage rounds a value once. Training adds drift: an rms distance, relative to the unit's magnitude.

    A unit may show more drift than `typical`, but never more than `limit`: otherwise a bad fit would pass
    as a noisy good one.
    """

    dtype: DType
    typical: float = ARITHMETIC
    limit: float = 32 * ARITHMETIC
    stalls: bool = False  # training may have rounded at every step

    @property
    def eps(self) -> float:
        return epsilon(self.dtype)

    @property
    def tiny(self) -> float:
        return smallest_normal(self.dtype)

    @property
    def noise(self) -> float:
        """The rms distance of clean values from the row space, relative to the unit's magnitude."""
        return ROUNDING_RMS * self.eps + self.typical

    @property
    def learns(self) -> bool:
        """Whether there can be enough drift to show through the rounding."""
        return self.limit > max(self.eps / 8, self.typical)

    def agreement(self, size: Array, magnitude: Array, drift: Array, uncertainty: Array) -> Array:
        """The largest residual of a value that counts as evidence, if its fit has `uncertainty` times its variance."""
        # The distance of an approximate layer is close to Gaussian. Accumulated rounding has longer tails.
        drift = np.where(drift > ROUGH, drift / 2, drift)
        allowed = np.sqrt(uncertainty) * (magnitude * (6 * np.hypot(ROUNDING_RMS * self.eps, drift)))
        allowed += size * (self.eps / 2 + 3 * drift)
        allowed += magnitude * (self.eps / 4 + 5 * drift)
        return allowed

    def alarm(self, size: Array, magnitude: Array, drift: Array | float) -> Array:
        """The residual that makes a unit damaged. It is wider than `agreement`, so that a repair verifies."""
        alarm = size * (self.eps + 8 * drift + self._stall(drift))
        alarm += magnitude * (2 * self.eps + 16 * drift)
        return alarm

    def promise(self, drift: Array | float) -> Array | float:
        """The most that a proven value differs from the original, relative to its unit's largest weight."""
        return within_rounding(self.dtype) + 48 * drift + self._stall(drift)

    def _stall(self, drift: Array | float) -> Array | float:
        """An update under half a rounding step is lost, time after time, which strays a few large weights far."""
        return np.minimum(96 * drift, 5e-4) if self.stalls else 0.0

    def drift(self, residuals: Array) -> Array:
        """Each unit's drift, from residuals relative to its magnitude: (units, p) -> (units, 1)."""
        rounding = 1.5 * ROUNDING_RMS * self.eps
        level = _widest_cluster(residuals, np.hypot(self.limit, rounding))
        learned = np.sqrt(np.maximum(level**2 - rounding**2, 0))
        return np.maximum(learned * (learned <= self.limit), self.typical)


def _widest_cluster(residuals: Array, limit: float) -> Array:
    """The rms of the widest cluster of residuals under `limit`, or zero if there is none.

    The widest, because values from an earlier repair lie exactly in the row space and form a narrower one.
    A cluster ends sharply; flipped bits, spread evenly over the octaves, do not.
    """
    units, p = residuals.shape
    octaves = 64
    top = 64 * limit
    relative = np.clip(residuals / top, 2.0**-octaves, 1)
    octave = 1 - np.frexp(relative)[1]  # octave k holds [2^-k, 2^(1-k)); 0 holds all that is larger
    bins = (octave + (octaves + 1) * np.arange(units)[:, None]).ravel()
    counts = np.bincount(bins, minlength=units * (octaves + 1)).reshape(units, -1)
    squares = np.bincount(bins, relative.ravel() ** 2, counts.size).reshape(units, -1)
    first = 5  # the first band that starts at four times the limit
    band = counts[:, first:-2] + counts[:, first + 1 : -1]
    beyond = counts[:, first - 3 : -5] + counts[:, first - 2 : -4]
    population = np.maximum(np.isfinite(residuals).sum(axis=1, keepdims=True), 1)
    ends = (band >= np.maximum(0.08 * population, min(8, p // 4))) & (band >= 4 * beyond)
    # From the edge of the cluster, climb to its peak.
    climbing = np.pad(band[:, :-1] < band[:, 1:], ((0, 0), (0, 1)))
    peak = first + (np.logical_or.accumulate(ends, axis=1) & ~climbing).argmax(axis=1)[:, None]
    inside = np.abs(np.arange(octaves + 1) - peak - 0.5) <= 2.5
    mean_square = (squares * inside).sum(axis=1) / np.maximum((counts * inside).sum(axis=1), 1)
    return (top * np.sqrt(mean_square) * ends.any(axis=1))[:, None]


def first_gap(residuals: Array, rank: int, fewest: int = 6) -> Array:
    """Where the narrowest cluster of residuals ends: (units, p) -> (units, 1). Infinite ones are left out.

    Any `rank` values can be fitted exactly, so that many of the smallest say nothing. The cluster has `fewest` more.
    """
    ordered = np.sort(residuals.astype(np.float32), axis=1)[:, rank:]
    ends = np.ones((len(ordered), ordered.shape[1] + 1), bool)
    for parity in (0, 1):  # a residual ends the cluster if it is over 8 times the median of those before it
        later = ordered[:, parity::2]
        ends[:, parity:-1:2] = later > 8 * ordered[:, : later.shape[1]]
    ends[:, :fewest] = False
    ends[:, :-1] |= np.isinf(ordered)
    ends[:, -1] = True
    last = np.take_along_axis(ordered, np.maximum(ends.argmax(axis=1) - 1, 0)[:, None], axis=1)
    return last.astype(np.float64) * (1 + 1e-6)
