"""How far from its row space a layer may lie, and still be called exact or approximate.

Drift is relative to the weights. docs/method.md gives the measurements behind these limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.decode import Outcome, Units
from repair_cli.core.floats import FLOAT32, FLOAT64, Array, DType, cast, epsilon, rms
from repair_cli.core.tolerance import ARITHMETIC, Tolerance
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer

FLOAT32_DRIFT = 3e-5  # of three units in four, if it is to count as rounding
FLOAT64_DRIFT = 1e-11
WORST_UNIT = 30  # times as much
NEAR = 0.3  # of an approximate layer
# The same, as a share of how far training moved it. Adam leaves more than the first, unless an earlier
# layer has ruled Adam out, and damage past the limit leaves more than the second.
UNEXPLAINED, UNEXPLAINED_AFTER_SGD = 0.35, 0.6


@dataclass(frozen=True)
class Allowance:
    layer: Layer
    features: Features
    dtype: DType
    condition: float

    @property
    def exact(self) -> float:
        """The most drift that is still rounding: of our arithmetic, of training, and of repaired earlier layers."""
        training = FLOAT64_DRIFT if self.dtype == FLOAT64 else FLOAT32_DRIFT
        if self.layer.drift_limit is not None:
            training = min(self.layer.drift_limit, training)
        return min(ARITHMETIC * (16 + self.condition), FLOAT32_DRIFT) + training + self._inherited(64)

    def _inherited(self, steps: float) -> float:
        """So many rounding steps of the earlier layers. A 16-bit step is coarse, so there far fewer must do."""
        step = self.features.inherited
        return min(steps * max(step, 1e-13), max(min(steps / 8, 0.5) * step, FLOAT32_DRIFT)) if step else 0.0

    @property
    def worst_exact_unit(self) -> float:
        recorded = self.layer.drift_limit
        unrecorded = WORST_UNIT * min(self.exact, FLOAT32_DRIFT)
        return max(self.exact, unrecorded if recorded is None else recorded)

    def strict(self) -> Tolerance:
        """For a layer of which no sample has told more."""
        # Weights that were solved for, in float64, are only as exact as the design is well conditioned.
        # Other people's solvers gather their error in a few weights, where it would pass for damage.
        foreign = self.layer.drift_limit != 0
        solving = min(ARITHMETIC * max(self.condition / 64, 1) * (32 if foreign else 1), 1e-8)
        return Tolerance(self.dtype, max(solving, self._inherited(2)), self.exact, loses_updates=foreign)

    def widest(self) -> Tolerance:
        """For the sample that will tell."""
        near = self.features.hidden and (self.layer.fit != "exact" or self.features.approximate)
        limit = max(self.worst_exact_unit, NEAR if near else 16 * self._inherited(256))
        return replace(self.strict(), limit=limit)

    def settle(self, sample: Units, outcome: Outcome) -> tuple[Tolerance, bool] | None:
        """The tolerance for the whole layer and whether it is approximate, or None if it lies too far."""
        median, most, high = map(float, np.quantile(outcome.drift[outcome.proven], [0.5, 0.75, 0.9]))
        # In 16 bits, rounding hides whether a layer's inputs moved while it was trained.
        unknowable = self.layer.drift_limit != 0 and self.features.inherited > FLOAT32_DRIFT and self.features.moved
        if most > self.exact or self.layer.fit == "approximate" or self.features.approximate or unknowable:
            near = self.features.hidden and self._explains_training(sample, outcome)
            return (replace(self.widest(), typical=median), True) if near else None
        limit = self.worst_exact_unit
        if self.layer.drift_limit is None:
            limit = min(limit, WORST_UNIT * max(high, 3 * median, _unseen(self.dtype)))
        return replace(self.strict(), typical=median, limit=limit), False

    def _explains_training(self, sample: Units, outcome: Outcome) -> bool:
        weights = outcome.weights[outcome.proven]
        moved = weights if sample.offset is None else weights - sample.offset[outcome.proven]
        unexplained = np.maximum(outcome.drift[outcome.proven] - self.exact, 0) * rms(weights)[:, 0]
        share = UNEXPLAINED_AFTER_SGD if self.features.by_descent else UNEXPLAINED
        return bool(np.linalg.norm(unexplained) <= share * np.linalg.norm(rms(moved)))


def limit_to_record(drift: float, dtype: DType) -> float:
    """What to accept of a layer whose clean units showed this much drift."""
    return float(f"{4 * max(drift, _unseen(dtype)):.0e}")


def _unseen(dtype: DType) -> float:
    """Drift that passes the screen for clean units unmeasured, yet upsets a proof that does not expect it."""
    return min(epsilon(dtype), epsilon(FLOAT32))


def rounded_as(sample: Array) -> DType:
    """The type whose rounding the weights carry. A float64 file often holds float32 weights."""
    if sample.dtype != FLOAT64:
        return sample.dtype
    values = sample[(np.abs(sample) > 1e-30) & np.isfinite(sample)]
    narrow = np.unique(values[cast(values, FLOAT32) == values])
    return FLOAT32 if len(narrow) > max(0.05 * len(values), 8) else FLOAT64
