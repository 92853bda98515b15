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

# What training leaves. The multiples from here on are margins, not derived; the soak is what tests them.
FLOAT32_DRIFT = 3e-5  # the most that counts as rounding; float32 SGD left 2e-6 after 6,000 steps
FLOAT64_DRIFT = 1e-11  # the same for training in float64
MOST_UNITS = 0.75  # the share of units that must be under those limits; nearly dead ones drift further
NEARLY_ALL_UNITS = 0.9  # the quantile from which the drift of the worst unit is foreseen
SPREAD_OF_UNITS = 3  # times the median: the least that this quantile is taken to be, since the sample is small
WORST_UNIT = 30  # times as much for any one unit; a nearly dead one measured 2e-4
RECORDED_MARGIN = 4  # times the drift of the clean model, which a damaged one shows less exactly
APPROXIMATE_DRIFT = 0.3  # the most of an approximate layer; jointly trained ones measured up to 0.25
# The same, as a share of how far training moved it. Adam leaves more than the first, unless an earlier
# layer has ruled Adam out, and damage past the limit leaves more than the second.
UNEXPLAINED, UNEXPLAINED_AFTER_SGD = 0.35, 0.6

# What float64 arithmetic leaves, which grows with the condition number of the design.
ARITHMETIC_FLOOR = 16  # times ARITHMETIC, allowed however well conditioned the design is
HARMLESS_CONDITION = 64  # up to this condition number, the typical drift is just ARITHMETIC
FOREIGN_SOLVER = 32  # times as much: other people's solvers gather their error in a few weights, like damage
MOST_SOLVING_DRIFT = 1e-8  # however ill conditioned: under a float32 rounding step

# What repaired earlier layers leave, in their rounding steps: they pass their rounding on to this layer's design.
TYPICAL_INHERITED_STEPS = 2
EXACT_INHERITED_STEPS = 64  # the most in an exact layer
SURVEY_INHERITED_STEPS, SURVEY_MARGIN = 256, 16  # the survey looks much further, to measure before it judges
FINEST_STEP = 1e-13  # a float64 layer is restored only to the accuracy of the fit, not to its last bit
COARSE_STEP_DISCOUNT = 8  # a 16-bit step is coarse, so there this many times fewer must do
MOST_COARSE_STEPS = 0.5  # and never more than one rounding can cause

# A float64 value is a float32 by accident almost never, unless it is a round number.
FLOAT32_SHARE = 0.05  # of the values; low, since damage in float64 may have hit most of them
FEWEST_FLOAT32_VALUES = 8  # distinct ones, so that a few round numbers do not count
SMALLEST_TELLING_VALUE = 1e-30  # anything smaller is as good as zero, which every type holds


@dataclass(frozen=True, kw_only=True)
class Settled:
    """What a sample has shown of the whole layer."""

    tolerance: Tolerance
    approximate: bool


@dataclass(frozen=True, kw_only=True)
class Allowance:
    """The drift that one layer is allowed."""

    layer: Layer
    features: Features
    dtype: DType  # whose rounding the weights carry
    condition: float  # of the design

    @property
    def exact(self) -> float:
        """The most drift that is still rounding: of our arithmetic, of training, and of repaired earlier layers."""
        training = FLOAT64_DRIFT if self.dtype == FLOAT64 else FLOAT32_DRIFT
        if self.layer.drift_limit is not None:
            training = min(self.layer.drift_limit, training)
        arithmetic = min(ARITHMETIC * (ARITHMETIC_FLOOR + self.condition), FLOAT32_DRIFT)
        return arithmetic + training + self._inherited(EXACT_INHERITED_STEPS)

    def _inherited(self, steps: float) -> float:
        """So many rounding steps of the earlier layers. Past FLOAT32_DRIFT, the steps count as coarse."""
        step = self.features.inherited
        if not step:
            return 0.0
        coarse = min(steps / COARSE_STEP_DISCOUNT, MOST_COARSE_STEPS) * step
        return min(steps * max(step, FINEST_STEP), max(coarse, FLOAT32_DRIFT))

    @property
    def worst_exact_unit(self) -> float:
        recorded = self.layer.drift_limit
        unrecorded = WORST_UNIT * min(self.exact, FLOAT32_DRIFT)
        return max(self.exact, unrecorded if recorded is None else recorded)

    def strict(self) -> Tolerance:
        """For a layer of which no sample has told more."""
        # Weights that were solved for, in float64, are only as exact as the design is well conditioned.
        foreign = self.layer.drift_limit != 0
        solving = ARITHMETIC * max(self.condition / HARMLESS_CONDITION, 1) * (FOREIGN_SOLVER if foreign else 1)
        typical = max(min(solving, MOST_SOLVING_DRIFT), self._inherited(TYPICAL_INHERITED_STEPS))
        return Tolerance(self.dtype, typical=typical, limit=self.exact, loses_updates=foreign)

    def widest(self) -> Tolerance:
        """For the sample that will tell."""
        near = self.features.hidden and (self.layer.fit != "exact" or self.features.approximate)
        reach = APPROXIMATE_DRIFT if near else SURVEY_MARGIN * self._inherited(SURVEY_INHERITED_STEPS)
        limit = max(self.worst_exact_unit, reach)
        return replace(self.strict(), limit=limit)

    def settle(self, sample: Units, outcome: Outcome) -> Settled | None:
        """From the decoded sample, of which some unit is proven. None if the layer lies too far."""
        median, most, high = map(float, np.quantile(outcome.drift[outcome.proven], [0.5, MOST_UNITS, NEARLY_ALL_UNITS]))
        # In 16 bits, rounding hides whether a layer's inputs moved while it was trained.
        unknowable = self.layer.drift_limit != 0 and self.features.inherited > FLOAT32_DRIFT and self.features.moved
        if most > self.exact or self.layer.fit == "approximate" or self.features.approximate or unknowable:
            near = self.features.hidden and self._explains_training(sample, outcome)
            return Settled(tolerance=replace(self.widest(), typical=median), approximate=True) if near else None
        limit = self.worst_exact_unit
        if self.layer.drift_limit is None:
            limit = min(limit, WORST_UNIT * max(high, SPREAD_OF_UNITS * median, _unseen(self.dtype)))
        return Settled(tolerance=replace(self.strict(), typical=median, limit=limit), approximate=False)

    def _explains_training(self, sample: Units, outcome: Outcome) -> bool:
        """Whether most of what training added to the proven units lies in the row space."""
        weights = outcome.weights[outcome.proven]
        moved = weights if sample.offset is None else weights - sample.offset[outcome.proven]
        unexplained = np.maximum(outcome.drift[outcome.proven] - self.exact, 0) * rms(weights)[:, 0]
        share = UNEXPLAINED_AFTER_SGD if self.features.by_descent else UNEXPLAINED
        return bool(np.linalg.norm(unexplained) <= share * np.linalg.norm(rms(moved)))


def limit_to_record(drift: float, dtype: DType) -> float:
    """What to accept of a layer whose clean units showed this much drift."""
    return float(f"{RECORDED_MARGIN * max(drift, _unseen(dtype)):.0e}")


def _unseen(dtype: DType) -> float:
    """Drift that passes the screen for clean units unmeasured, yet upsets a proof that does not expect it."""
    return min(epsilon(dtype), epsilon(FLOAT32))


def rounded_as(sample: Array) -> DType:
    """The type whose rounding these (units, width) weights carry. A float64 file often holds float32 weights."""
    if sample.dtype != FLOAT64:
        return sample.dtype
    values = sample[(np.abs(sample) > SMALLEST_TELLING_VALUE) & np.isfinite(sample)]
    narrow = np.unique(values[cast(values, FLOAT32) == values])
    return FLOAT32 if len(narrow) > max(FLOAT32_SHARE * len(values), FEWEST_FLOAT32_VALUES) else FLOAT64
