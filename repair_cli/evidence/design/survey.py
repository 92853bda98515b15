"""Find out from a sample of units how a layer was trained: its layout, weight decay, drift and bias."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.decode import Code, Decoder, Outcome, Units, decode
from repair_cli.core.floats import Array, epsilon, rms, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance
from repair_cli.evidence.design.bias import follows_weights, with_bias
from repair_cli.evidence.design.decay import decay_factor
from repair_cli.evidence.design.drift import Allowance, rounded_as
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.view import View, read_bias
from repair_cli.formats.tensors import Store

# A unit speaks for the design only if training moved it by this many times the noise of rounding.
# One that stayed at its initial weights agrees with any inputs.
CLEARLY_MOVED = 8
MAJORITY = 0.5  # of the sample; a hypothesis that proves more than this exactly ends the search


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How to decode a layer."""

    view: View
    decoder: Decoder
    decay: float | None  # the offset is this times the initial weights; None if there is no offset
    with_bias: bool = False  # the bias is one more weight of each unit
    approximate: bool = False
    proven_share: float = 0.0  # of the sample, if one was decoded
    trained: bool = True  # some proven unit of the sample has left its initial weights
    loose_spread: float | None = None  # of the typical unit, if the plan is to guess and not to prove

    @property
    def code(self) -> Code:
        """The one that every unit meets first. Only an approximate layer may have a second."""
        return self.decoder.codes[0]


def clearly_moved(units: Units, outcome: Outcome, tolerance: Tolerance) -> Array:
    """For each proven unit, whether it speaks for the design."""
    if units.offset is None:
        return np.ones(int(outcome.proven.sum()), bool)
    weights = outcome.weights[outcome.proven]
    return (rms(weights - units.offset[outcome.proven]) > CLEARLY_MOVED * tolerance.noise * rms(weights))[:, 0]


@dataclass(frozen=True)
class Refusal:
    states: tuple[int, ...] = ()  # of the sample, in which nothing was proven; empty if no unit could be
    found_but_unproven: int = 0


@dataclass(frozen=True, kw_only=True)
class _Hypothesis:
    """One layout on one design, and what the sample says of it."""

    view: View
    design: Features
    code: Code
    decay: float | None
    sample: Units
    outcome: Outcome
    approximate: bool = False

    @property
    def conclusive(self) -> bool:
        return bool(self.outcome.proven.mean() > MAJORITY) and not self.approximate

    @property
    def merit(self) -> tuple[bool, int, float]:
        """Conclusive first, then the most units proven, then the least drift."""
        return self.conclusive, int(self.outcome.proven.sum()), -self.code.tolerance.typical


@dataclass(frozen=True, kw_only=True)
class Survey:
    model: Store
    initial: Store | None
    layer: Layer
    features: Features
    decoder: Decoder  # its codes are yet to be found
    earlier: Plan | None = None  # of the layer before, which was probably trained the same way

    def plan(self, views: Sequence[View]) -> Plan | Refusal:
        initial = self.initial if self.initial and views[0].read_sample(self.initial).any() else None
        designs = self._checkable_designs(equilibrate=initial is None)
        if not designs:
            return Refusal()

        _, space = designs[0]
        allowance = self._allowance(views[0], space)
        strict = self._using(Code(space, allowance.strict()))
        default = Plan(view=views[0], decoder=strict, decay=1.0 if initial else None)
        if self._is_known(allowance):
            return default

        hypotheses: list[_Hypothesis] = []
        for (design, space), view in itertools.product(designs, views):
            hypotheses.append(self._try(view, design, space, initial))
            if hypotheses[-1].conclusive:
                break
        best = max(hypotheses, key=lambda hypothesis: hypothesis.merit)
        if best.outcome.proven.any():
            return self._plan_from(best, hypotheses)
        refusal = Refusal(tuple(best.outcome.state.tolist()), best.outcome.found_but_unproven)
        return default if self.decoder.exhaustive else refusal

    def _checkable_designs(self, equilibrate: bool) -> list[tuple[Features, RowSpace]]:
        """The final inputs and, unless the layer is known to be staged, those stacked on the initial ones."""
        designs = [self.features, None if self.layer.is_staged else self.features.both_ends]
        spaces = [(design, design.space(equilibrate=equilibrate)) for design in designs if design]
        return [(design, space) for design, space in spaces if space.checkable]

    def _is_known(self, allowance: Allowance) -> bool:
        """Our own training leaves nothing to find out, unless repaired earlier layers add drift."""
        layer = self.layer
        return layer.is_staged and layer.drift_limit == 0 and not layer.bias and not allowance.widest().learns

    def _try(self, view: View, design: Features, space: RowSpace, initial: Store | None) -> _Hypothesis:
        """Decode the sample under the widest tolerance, and narrow that to the drift which it shows."""
        allowance = self._allowance(view, space)
        code = Code(space, allowance.widest())
        sample, decay = Units(view.read_sample(self.model)), None
        if initial:
            start = widen(view.read_sample(initial))
            decay = self._decay(code, sample.weights, start)
            sample = Units(sample.weights, decay * start)
        outcome = decode(self._using(code), sample)
        tried = _Hypothesis(view=view, design=design, code=code, decay=decay, sample=sample, outcome=outcome)
        settled = allowance.settle(sample, outcome) if outcome.proven.any() else None
        if settled is None:
            return replace(tried, outcome=outcome.without_proofs())
        return replace(tried, code=Code(space, settled.tolerance), approximate=settled.approximate)

    def _decay(self, code: Code, weights: Array, initial: Array) -> float:
        if self.layer.start != "file":
            return 1.0  # our own training has no weight decay
        expected = self.earlier.decay if self.earlier and not self.earlier.approximate else None
        return decay_factor(self._using(code), weights, initial, expected)

    def _plan_from(self, best: _Hypothesis, hypotheses: Sequence[_Hypothesis]) -> Plan:
        chosen = [best]
        if best.approximate:  # the stacked design is nearer, and the plain one survives more
            chosen = [each for each in reversed(hypotheses) if each.view == best.view and each.outcome.proven.any()]
        biased = [self._code_with_bias(each) for each in chosen if self.layer.bias]
        follows = bool(biased) and self._bias_follows(chosen[-1], biased[-1])
        codes = biased if follows else [each.code for each in chosen]
        return Plan(
            view=best.view,
            decoder=self._using(*codes),
            decay=best.decay,
            with_bias=follows,
            approximate=best.approximate,
            proven_share=float(best.outcome.proven.mean()),
            trained=bool(clearly_moved(best.sample, best.outcome, best.code.tolerance).any()),
        )

    def _code_with_bias(self, hypothesis: _Hypothesis) -> Code:
        space = hypothesis.design.space(equilibrate=hypothesis.decay is None, biased=True)
        tolerance = hypothesis.code.tolerance
        coarser = max(tolerance.dtype, self.model.tensors[str(self.layer.bias)].dtype, key=epsilon)
        return Code(space, replace(tolerance, dtype=coarser))

    def _bias_follows(self, hypothesis: _Hypothesis, code: Code) -> bool:
        """Whether the bias lies in the row space, as the design records or the proven units of the sample show."""
        if self.layer.bias_in_row_space is not None:
            return self.layer.bias_in_row_space
        proven = hypothesis.outcome.proven
        rows = np.concatenate(hypothesis.view.sample())[proven]
        bias, start = (read_bias(store, self.layer) for store in (self.model, self.initial))
        offset = hypothesis.sample.offset
        if offset is not None and hypothesis.decay is not None:
            offset = with_bias(offset[proven], None if start is None else hypothesis.decay * widen(start[rows]))
        units = Units(with_bias(hypothesis.outcome.weights[proven], None if bias is None else bias[rows]), offset)
        expected = bool(self.earlier and self.earlier.with_bias)
        return code.space.checkable and follows_weights(
            self._using(code), units, expected=expected, approximate=hypothesis.approximate
        )

    def _using(self, *codes: Code) -> Decoder:
        return replace(self.decoder, codes=codes)

    def _allowance(self, view: View, space: RowSpace) -> Allowance:
        dtype = view.tensor.dtype if self.layer.drift_limit == 0 else rounded_as(view.read_sample(self.model))
        return Allowance(layer=self.layer, features=self.features, dtype=dtype, condition=space.condition)
