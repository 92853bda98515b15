"""Find out from a sample of units how a layer was trained: its layout, weight decay, drift and bias."""

import math
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.block import sizes
from repair_cli.core.decode import PATIENCE, Code, Decoder, Outcome, Units, decode
from repair_cli.core.floats import FLOAT32, FLOAT64, Array, DType, cast, epsilon, rms, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import ARITHMETIC, Tolerance
from repair_cli.formats.design_file import Layer
from repair_cli.formats.tensors import Store
from repair_cli.models.features import Features
from repair_cli.models.view import View, read_bias

# Drift is relative to the weights. docs/method.md gives the measurements behind these limits.
FLOAT32_DRIFT = 3e-5  # of most units of a layer, if it is to count as rounding
FLOAT64_DRIFT = 1e-11
WORST_UNIT = 30  # times as much
NEAR = 0.25  # of an approximate layer
NEAR_SHARE_OF_TRAINING = 0.4  # of how far training moved it; Adam leaves more


@dataclass(frozen=True)
class Plan:
    """How to decode a layer."""

    view: View
    decoder: Decoder
    decay: float | None  # the offset is this times the initial weights; None if there is no offset
    with_bias: bool = False
    approximate: bool = False


@dataclass(frozen=True)
class Refusal:
    states: tuple[int, ...] = ()  # of the sample, in which nothing was proven; empty if no unit could be


@dataclass(frozen=True)
class _Probe:
    """One guess at the layer, and what the sample says of it."""

    view: View
    design: Array
    code: Code
    decay: float | None
    sample: Units
    outcome: Outcome
    approximate: bool = False

    @property
    def merit(self) -> tuple[bool, int, float]:
        proven = int(self.outcome.proven.sum())
        return (
            2 * proven > len(self.outcome.state) and not self.approximate,
            proven,
            -self.code.tolerance.typical,
        )


@dataclass(frozen=True)
class Survey:
    model: Store
    initial: Store | None
    layer: Layer
    features: Features
    decoder: Decoder  # its codes are yet to be found
    earlier: Plan | None = None  # of the layer before, which was probably trained the same way

    def plan(self, views: list[View]) -> Plan | Refusal:
        offset = self.initial is not None and self._sample(self.initial, views[0]).any()
        designs = self.features.designs()[: 1 if self.layer.is_staged else 2]
        spaces = [(design, RowSpace.of(design, equilibrate=not offset)) for design in designs]
        spaces = [(design, space) for design, space in spaces if space.checkable]
        if not spaces:
            return Refusal()
        first = Code(spaces[0][1], self._widest(views[0], spaces[0][1]))
        default = Plan(views[0], replace(self.decoder, codes=[first]), 1.0 if offset else None)
        if self._all_known(views, first.tolerance):
            return default

        probes: list[_Probe] = []
        for design, space in spaces:
            for view in views:
                if not any(probe.merit[0] for probe in probes):
                    probes.append(self._probe(view, design, space, bool(offset)))
        best = max(probes, key=lambda probe: probe.merit)
        if not best.outcome.proven.any():
            if not self.decoder.exhaustive:
                return Refusal(tuple(best.outcome.state.tolist()))
            strict = Code(
                first.space, replace(first.tolerance, limit=self._exact_drift(views[0], first.space))
            )
            return replace(default, decoder=replace(self.decoder, codes=[strict]))
        chosen = [best]
        if best.approximate:  # the stacked design is nearer, the plain one survives more
            usable = (p for p in probes if p.view == best.view and p.outcome.proven.any())
            chosen = sorted(usable, key=lambda probe: -len(probe.design))
        codes = [probe.code for probe in chosen]
        biased = [self._biased(probe) for probe in chosen if self.layer.bias]
        with_bias = bool(biased) and self._bias_follows(chosen[-1], biased[-1])
        return Plan(
            best.view,
            replace(self.decoder, codes=biased if with_bias else codes),
            best.decay,
            with_bias,
            best.approximate,
        )

    def _all_known(self, views: list[View], tolerance: Tolerance) -> bool:
        layer = self.layer
        if layer.drift_limit is None or not layer.is_staged or layer.bias or views[1:]:
            return False
        return not tolerance.learns or (views[0].units == 1 and not self.features.hidden)

    def _sample(self, store: Store, view: View) -> Array:
        return np.vstack([view.read(store, span) for span in view.sample()])

    def _dtype(self, view: View) -> DType:
        """The type whose rounding the weights carry. A float64 file often holds float32 weights."""
        dtype = view.tensor.dtype
        if dtype == FLOAT64:
            sample = view.read(self.model, view.sample()[0])
            sample = sample[(np.abs(sample) > 1e-30) & np.isfinite(sample)]
            exact = sample[cast(sample, FLOAT32) == sample]
            if self.layer.drift_limit != 0 and len(np.unique(exact)) > max(0.05 * len(sample), 8):
                return FLOAT32
        return dtype

    def _exact_drift(self, view: View, space: RowSpace) -> float:
        """The most drift that is still rounding: of our arithmetic, of training, and of repaired earlier layers."""
        dtype = self._dtype(view)
        training = FLOAT64_DRIFT if dtype == FLOAT64 else FLOAT32_DRIFT
        if self.layer.drift_limit is not None:
            training = min(self.layer.drift_limit, training)
        inherited = self.features.inherited
        passed_on = min(256 * inherited + 1e-12, max(inherited / 4, FLOAT32_DRIFT)) if inherited else 0
        return min(ARITHMETIC * (16 + space.condition), FLOAT32_DRIFT) + training + passed_on

    def _widest(self, view: View, space: RowSpace) -> Tolerance:
        exact, recorded = self._exact_drift(view, space), self.layer.drift_limit
        limit = WORST_UNIT * exact if recorded is None else max(exact, recorded)
        if self.features.hidden and (self.layer.fit != "exact" or self.features.approximate):
            limit = NEAR
        elif self.features.hidden:
            limit = max(limit, min(256 * self.features.inherited, NEAR))
        # Weights that were solved for, in float64, are only as exact as the design is well conditioned.
        typical = max(ARITHMETIC, min(ARITHMETIC * space.condition / 64, 1e-8))
        return Tolerance(self._dtype(view), typical, limit)

    def _probe(self, view: View, design: Array, space: RowSpace, offset: bool) -> _Probe:
        code = Code(space, self._widest(view, space))
        sample, decay = Units(self._sample(self.model, view)), None
        if offset and self.initial is not None:
            start = widen(self._sample(self.initial, view))
            decay = self._decay(code, sample.weights, start) if self.layer.start == "file" else 1.0
            sample = Units(sample.weights, decay * start)
        outcome = decode(replace(self.decoder, codes=[code]), sample)
        probe = _Probe(view, design, code, decay, sample, outcome)
        if not outcome.proven.any():
            return probe

        drift = outcome.drift[outcome.proven]
        median, most, high = map(float, np.quantile(drift, [0.5, 0.75, 0.9]))
        exact = self._exact_drift(view, space)
        approximate = most > exact or self.layer.fit == "approximate" or self.features.approximate
        limit = code.tolerance.limit
        if not approximate:
            seen = WORST_UNIT * max(high, 3 * median, min(code.tolerance.eps, epsilon(FLOAT32)))
            recorded = self.layer.drift_limit
            limit = max(exact, recorded) if recorded is not None else min(seen, WORST_UNIT * exact)
        elif not self.features.hidden or not _is_near(sample, outcome, exact):
            return replace(probe, outcome=outcome.disowned())
        tolerance = replace(code.tolerance, typical=median, limit=limit)
        return replace(probe, code=Code(space, tolerance), approximate=approximate)

    def _decay(self, code: Code, weights: Array, start: Array) -> float:
        """Decay leaves one unknown factor on all initial weights: solve a few units with theirs as one more row."""
        factors: list[float] = []
        space = code.space
        failures = 0
        for unit in np.argsort(np.arange(len(weights)) % 6, kind="stable"):
            outside = start[unit] - space.project(start[unit])
            outside -= space.project(outside)
            length = float(np.linalg.norm(outside))
            if not length > 1e-6 * np.linalg.norm(start[unit]):
                continue
            wider = Code(space.including(outside / length), code.tolerance)
            outcome = decode(replace(self.decoder, codes=[wider]), Units(weights[unit : unit + 1]))
            factors += [float(row @ outside) / length**2 for row in outcome.weights[outcome.proven]]
            failures += not outcome.proven[0]
            if len(factors) == 7 or (failures >= PATIENCE + len(factors) and not self.decoder.exhaustive):
                break
        factor = float(np.median(factors)) if factors else 1.0
        error = 2 * float(np.median(np.abs(np.array(factors) - factor))) if factors else 0
        # An approximate layer tells its factor only roughly, and an exact one before it knew better.
        known = self.earlier.decay if self.earlier and not self.earlier.approximate else None
        if known is not None and (not factors or abs(factor - known) <= 4 * error):
            return known
        # Decay cannot grow or negate the weights; a scaled copy of the layer could.
        return factor if -0.05 < factor < 1 - error - code.tolerance.eps / 16 else 1.0

    def _biased(self, probe: _Probe) -> Code:
        """A bias is one more weight, on an input that is always 1."""
        design = np.hstack([probe.design, np.ones((len(probe.design), 1))])
        bias = self.model.tensors[str(self.layer.bias)]
        tolerance = replace(
            probe.code.tolerance, dtype=max(probe.code.tolerance.dtype, bias.dtype, key=epsilon)
        )
        return Code(RowSpace.of(design, equilibrate=probe.decay is None), tolerance)

    def _bias_follows(self, probe: _Probe, code: Code) -> bool:
        """Whether the bias was trained along with the weights. A separately fitted intercept was not."""
        if self.layer.bias_in_row_space is not None:
            return self.layer.bias_in_row_space
        rows = np.concatenate(probe.view.sample())[probe.outcome.proven]
        weights = probe.outcome.weights[probe.outcome.proven]
        bias, start = read_bias(self.model, self.layer), read_bias(self.initial, self.layer)
        assert bias is not None
        offset = None
        if probe.sample.offset is not None and probe.decay is not None:
            bias_offset = np.zeros(len(rows)) if start is None else probe.decay * widen(start[rows])
            offset = np.column_stack([probe.sample.offset[probe.outcome.proven], bias_offset])
        # With the bias erased, the weights alone say what it should be.
        erased = Units(np.column_stack([weights, np.full(len(rows), np.nan)]), offset)
        outcome = decode(replace(self.decoder, codes=[code]), erased)
        if not outcome.proven.all():
            return False
        size, magnitude = sizes(code.space, outcome.weights / code.space.scale, code.tolerance.tiny)
        alarm = code.tolerance.alarm(size[:, -1], magnitude[:, 0], outcome.drift)
        alarm *= code.space.scale[-1] / math.sqrt(max(1 - code.space.leverage[-1], 1e-12))
        with np.errstate(invalid="ignore"):
            ratio = np.abs(widen(bias[rows]) - outcome.weights[:, -1]) / alarm
        expected = bool(self.earlier and self.earlier.with_bias)
        if (ratio <= 1).all() or (expected and probe.approximate):
            return True
        # A unit that training never moved agrees whatever was done to the biases.
        moved = rms(outcome.weights if offset is None else outcome.weights - offset)[:, 0] > alarm
        agreeing, near = (int((moved & (ratio <= reach)).sum()) for reach in (1, 4))
        chance = min(1 / float(np.median(np.nan_to_num(ratio[~(ratio <= 1)], nan=1e30))), 0.25)
        accident = math.comb(int(moved.sum()), agreeing) * chance**agreeing
        return agreeing > 2 * (near - agreeing) and (expected or accident < 1e-3)


def _is_near(sample: Units, outcome: Outcome, exact: float) -> bool:
    """Whether the row space explains most of what training did."""
    weights = outcome.weights[outcome.proven]
    moved = weights if sample.offset is None else weights - sample.offset[outcome.proven]
    unexplained = np.maximum(outcome.drift[outcome.proven] - exact, 0) * rms(weights)[:, 0]
    return bool(np.linalg.norm(unexplained) <= NEAR_SHARE_OF_TRAINING * np.linalg.norm(rms(moved)))
