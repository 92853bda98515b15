"""Find out from a sample of units how a layer was trained: its layout, weight decay, drift and bias."""

from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.decode import Code, Decoder, Outcome, Units, decode
from repair_cli.core.floats import Array, epsilon, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.evidence.design.bias import follows_weights, with_bias
from repair_cli.evidence.design.decay import decay_factor
from repair_cli.evidence.design.drift import Allowance, rounded_as
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.view import View, read_bias
from repair_cli.formats.tensors import Store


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
    def conclusive(self) -> bool:
        return bool(self.outcome.proven.mean() > 0.5) and not self.approximate

    @property
    def merit(self) -> tuple[bool, int, float]:
        return self.conclusive, int(self.outcome.proven.sum()), -self.code.tolerance.typical


@dataclass(frozen=True)
class Survey:
    model: Store
    initial: Store | None
    layer: Layer
    features: Features
    decoder: Decoder  # its codes are yet to be found
    earlier: Plan | None = None  # of the layer before, which was probably trained the same way

    def plan(self, views: list[View]) -> Plan | Refusal:
        layer, first = self.layer, views[0]
        initial = self.initial if self.initial and first.read_sample(self.initial).any() else None
        designs = self.features.designs()[: 1 if layer.is_staged else 2]
        spaces = [(design, RowSpace.of(design, equilibrate=initial is None)) for design in designs]
        if not (spaces := [(design, space) for design, space in spaces if space.checkable]):
            return Refusal()
        allowance = self._allowance(first, spaces[0][1])
        default = Plan(first, self._using(Code(spaces[0][1], allowance.strict())), 1.0 if initial else None)
        if layer.is_staged and layer.drift_limit == 0 and not layer.bias and not allowance.widest().learns:
            return default  # our own training left nothing to find out

        probes: list[_Probe] = []
        for design, space in spaces:
            for view in views:
                if not any(probe.conclusive for probe in probes):
                    probes.append(self._probe(view, design, space, initial))
        best = max(probes, key=lambda probe: probe.merit)
        if not best.outcome.proven.any():
            return default if self.decoder.exhaustive else Refusal(tuple(best.outcome.state.tolist()))
        chosen = [best]
        if best.approximate:  # the stacked design is nearer, and the plain one survives more
            chosen = [probe for probe in reversed(probes) if probe.view == best.view and probe.outcome.proven.any()]
        biased = [self._biased(probe) for probe in chosen if layer.bias]
        follows = bool(biased) and self._bias_follows(chosen[-1], biased[-1])
        codes = biased if follows else [probe.code for probe in chosen]
        return Plan(best.view, self._using(*codes), best.decay, follows, best.approximate)

    def _using(self, *codes: Code) -> Decoder:
        return replace(self.decoder, codes=codes)

    def _allowance(self, view: View, space: RowSpace) -> Allowance:
        dtype = view.tensor.dtype if self.layer.drift_limit == 0 else rounded_as(view.read_sample(self.model))
        return Allowance(self.layer, self.features, dtype, space.condition)

    def _probe(self, view: View, design: Array, space: RowSpace, initial: Store | None) -> _Probe:
        allowance = self._allowance(view, space)
        code = Code(space, allowance.widest())
        sample, decay = Units(view.read_sample(self.model)), None
        if initial:
            start, decay = widen(view.read_sample(initial)), 1.0
            if self.layer.start == "file":
                expected = self.earlier.decay if self.earlier and not self.earlier.approximate else None
                decay = decay_factor(self._using(code), sample.weights, start, expected)
            sample = Units(sample.weights, decay * start)
        outcome = decode(self._using(code), sample)
        settled = allowance.settle(sample, outcome) if outcome.proven.any() else None
        if settled is None:
            return _Probe(view, design, code, decay, sample, outcome.without_proofs())
        return _Probe(view, design, Code(space, settled[0]), decay, sample, outcome, approximate=settled[1])

    def _biased(self, probe: _Probe) -> Code:
        design, tolerance = with_bias(probe.design, np.ones(len(probe.design))), probe.code.tolerance
        coarser = max(tolerance.dtype, self.model.tensors[str(self.layer.bias)].dtype, key=epsilon)
        return Code(RowSpace.of(design, equilibrate=probe.decay is None), replace(tolerance, dtype=coarser))

    def _bias_follows(self, probe: _Probe, code: Code) -> bool:
        if self.layer.bias_in_row_space is not None:
            return self.layer.bias_in_row_space
        proven = probe.outcome.proven
        rows = np.concatenate(probe.view.sample())[proven]
        bias, start = (read_bias(store, self.layer) for store in (self.model, self.initial))
        offset = probe.sample.offset
        if offset is not None and probe.decay is not None:
            offset = with_bias(offset[proven], None if start is None else probe.decay * widen(start[rows]))
        units = Units(with_bias(probe.outcome.weights[proven], None if bias is None else bias[rows]), offset)
        expected = bool(self.earlier and self.earlier.with_bias)
        return code.space.checkable and follows_weights(self._using(code), units, expected, probe.approximate)
