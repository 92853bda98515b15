"""Decode a whole layer in one pass. Blocks are read, decoded and written as they come, so memory stays bounded."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from repair_cli.core.decode import State
from repair_cli.core.floats import Array, differs, widen
from repair_cli.core.independence import Changes, units_to_examine
from repair_cli.evidence.design.blocks import DecodedBlock, StoredBlock, decode_block
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.summary import Summary
from repair_cli.evidence.design.survey import Plan
from repair_cli.evidence.design.view import read_bias

# Units that may defeat every solver before the rest of a layer is left untried. One already makes the layer
# unrepairable, and they cost the most, so this bounds the time of a refusal. --partial lifts it.
MOST_FAILURES = 8


@dataclass(frozen=True, kw_only=True)
class DecodedLayer:
    plan: Plan
    summary: Summary
    stored_bias: Array | None  # (units,)
    bias: Array | None  # (units,): the same, restored if it lies in the row space
    sums: Array | None  # (samples, units): the restored weights on the inputs; None unless every unit is proven

    # For the test of the assumptions, and to withdraw the repair if it fails.
    changed_spans: tuple[range, ...]
    changes: Changes | None  # in the first units that were changed, if there are no check numbers
    head_replaced: bool  # in any block


def decode_layer(context: RepairContext, layer: Layer, plan: Plan, inputs: Array | None) -> DecodedLayer:
    """Decode every unit, and stage the restored weights. With (samples, width) `inputs`, also find the sums."""
    view, sink = plan.view, context.sink_for(layer.weight)
    stored_bias = read_bias(context.model, layer)
    bias = None if stored_bias is None else stored_bias.copy()
    sample = _ChangeSample(plan, wanted=layer.weight not in context.design.checks and plan.loose_spread is None)
    summary, sums, changed_spans, head_replaced = Summary(), [], [], False

    with closing(_decoded_blocks(context, plan, inputs, _stored_blocks(context, layer, plan, stored_bias))) as blocks:
        for stored, decoded in blocks:
            span = stored.span
            summary += decoded.summary
            head_replaced |= decoded.head_replaced
            if decoded.sums is not None:
                sums.append(decoded.sums)
            if decoded.weights is not None:
                changed_spans.append(span)
                sample.add(stored, decoded.weights)
                if sink:
                    view.write(sink, span, decoded.weights)
            if bias is not None and decoded.bias is not None:
                bias[span.start : span.stop] = decoded.bias
            context.progress(layer.weight, span.stop, view.units)
            if _is_hopeless(summary) and not plan.decoder.exhaustive:
                summary = summary.with_rest_untried(view.units)
                break

    return DecodedLayer(
        plan=plan,
        summary=summary,
        stored_bias=stored_bias,
        bias=bias,
        sums=np.hstack(sums) if sums and not summary.unproven else None,
        changed_spans=tuple(changed_spans),
        changes=sample.changes(),
        head_replaced=head_replaced,
    )


def put_back(context: RepairContext, decoded: DecodedLayer) -> None:
    """Write the stored weights wherever restored ones were staged."""
    view = decoded.plan.view
    if sink := context.sink_for(view.tensor.name):
        for span in decoded.changed_spans:
            view.write(sink, span, view.read(context.model, span))


def stage_bias(context: RepairContext, layer: Layer, decoded: DecodedLayer) -> None:
    if not (decoded.plan.with_bias and layer.bias and (sink := context.sink_for(layer.bias))):
        return
    assert decoded.bias is not None and decoded.stored_bias is not None
    if differs(decoded.bias, decoded.stored_bias).any():
        sink.write(layer.bias, (), decoded.bias.reshape(context.model.tensors[layer.bias].shape))


def _is_hopeless(summary: Summary) -> bool:
    """A block has given up, or too many units have failed over several blocks."""
    return summary.states[State.UNTRIED] > 0 or summary.states[State.UNPROVEN] >= MOST_FAILURES


def _stored_blocks(context: RepairContext, layer: Layer, plan: Plan, bias: Array | None) -> Iterator[StoredBlock]:
    view, initial = plan.view, context.initial_of(layer)
    initial_bias, checks = read_bias(initial, layer), context.design.checks.get(layer.weight)
    initial_blocks = view.blocks(initial) if initial and plan.decay is not None else None
    for span, weights in zip(view.spans(), view.blocks(context.model), strict=True):
        yield StoredBlock(
            span=span,
            weights=weights,
            initial=next(initial_blocks) if initial_blocks else None,
            bias=_rows(bias, span),
            initial_bias=_rows(initial_bias, span),
            checks=_rows(checks, span),
        )


def _rows(values: Array | None, span: range) -> Array | None:
    return None if values is None else values[span.start : span.stop]


def _decoded_blocks(
    context: RepairContext, plan: Plan, inputs: Array | None, blocks: Iterator[StoredBlock]
) -> Generator[tuple[StoredBlock, DecodedBlock], None, None]:
    """Each block with its result, in order. Only those that the workers have in hand are kept."""
    in_flight: deque[StoredBlock] = deque()

    def sent() -> Iterator[StoredBlock]:
        for block in blocks:
            in_flight.append(block)
            yield block

    with closing(context.executor.map(decode_block, (plan, inputs), sent())) as results:
        for decoded in results:
            yield in_flight.popleft(), decoded


class _ChangeSample:
    """Gathers the first changed units of a layer, on which the design itself is tested."""

    def __init__(self, plan: Plan, wanted: bool) -> None:
        self._plan = plan
        self._room = units_to_examine(plan.code.space.rank, plan.view.width) if wanted else 0
        self._parts: list[tuple[Array, Array, Array]] = []  # stored, restored and offset, each (units, width)

    def add(self, block: StoredBlock, restored: Array) -> None:
        if not self._room:
            return
        stored = np.ascontiguousarray(block.weights)
        units = np.flatnonzero(differs(stored, restored).any(axis=1))[: self._room]
        initial = np.zeros(stored[units].shape) if block.initial is None else widen(block.initial[units])
        self._parts.append((stored[units], restored[units], initial * (self._plan.decay or 0)))
        self._room -= len(units)

    def changes(self) -> Changes | None:
        if not any(len(stored) for stored, _, _ in self._parts):
            return None
        stored, restored, offset = map(np.vstack, zip(*self._parts, strict=True))
        code = self._plan.code
        return Changes.of(stored, restored, offset, code.tolerance, code.space.scale[: self._plan.view.width])
