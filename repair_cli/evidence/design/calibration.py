"""Complete a design from the clean model: how each layer fits, its check numbers, and every tensor's digest."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from repair_cli.core.checks import check_numbers
from repair_cli.core.floats import Array, widen
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.bias import with_bias
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.diagnosis import why_design_does_not_fit
from repair_cli.evidence.design.drift import FLOAT32_DRIFT, WORST_UNIT, limit_to_record
from repair_cli.evidence.design.file import Design, Fingerprint, Layer
from repair_cli.evidence.design.loop import repair_layers
from repair_cli.evidence.design.repairability import of_layer
from repair_cli.evidence.design.results import Declined, LayerResult
from repair_cli.evidence.design.view import View, read_bias
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import Store
from repair_cli.parallel import executor_for
from repair_cli.report import Progress, Repairability

# The share of a clean approximate layer's values that may be taken for damage, as it only lies near its row space.
# An exact layer may have none.
MOST_FALSE_ALARMS = 0.01
NO_LAYER = "in no layer whose inputs are known; its digest will reveal any later damage"


def calibrate(
    design: Design, clean: Store, label: str, initial: Checkpoint | None, progress: Progress
) -> tuple[Design, tuple[Repairability, ...]]:
    """Run the repair loop on the clean model: a layer is repairable if every unit comes out intact."""
    layers, checks = [], {}
    found: dict[str, Repairability] = {}
    lenient = tuple(replace(layer, drift_limit=WORST_UNIT * FLOAT32_DRIFT) for layer in design.layers)
    with executor_for(None) as executor:
        context = RepairContext(
            model=clean,
            design=replace(design, layers=lenient),
            open_initial=lambda: initial,
            label=label,
            trusted=True,
            executor=executor,
            progress=progress,
        )
        for result in repair_layers(context):
            layer = _as_measured(result)
            layers.append(layer)
            found[layer.weight] = _of_weights(context, result, layer)
            if layer.bias:
                found[layer.bias] = _of_bias(layer.bias, layer, found[layer.weight])
            if layer.fit != "none" and result.view:
                checks[layer.weight] = _check_numbers(clean, layer, result.view)
    fingerprints = {name: Fingerprint.of(clean, name) for name in clean.tensors}
    found |= _without_row_space(fingerprints, context.initial, found)
    return replace(design, layers=tuple(layers), fingerprints=fingerprints, checks=checks), tuple(found.values())


def _as_measured(result: LayerResult) -> Layer:
    plan, summary = result.plan, result.summary
    layer = replace(result.layer, layout=result.view.layout if result.view else None)
    if plan and summary and not summary.unproven:
        allowed = MOST_FALSE_ALARMS * plan.view.tensor.size if plan.approximate else 0
        if summary.restored_values <= allowed:
            return replace(
                layer,
                fit="approximate" if plan.approximate else "exact",
                bias_in_row_space=plan.with_bias,
                left_out=plan.view.left_out,
                drift_limit=limit_to_record(summary.drift, plan.code.tolerance.dtype),
            )
    return replace(layer, fit="none", bias_in_row_space=False, drift_limit=None)


def _of_weights(context: RepairContext, result: LayerResult, measured: Layer) -> Repairability:
    view, features, summary = result.view, result.features, result.summary
    note = result.decision.reason if isinstance(result.decision, Declined) else ""
    if features is None or view is None:
        return Repairability(name=measured.weight, repair="none", note=note)
    if measured.fit == "none" and summary and summary.mostly_zero:
        note = f"{explanations.SPARSE}; {explanations.PROTECT}"
    elif measured.fit == "none":
        note = note or why_design_does_not_fit(context, result.layer, result.views, features)
    elif measured.fit == "approximate" and summary:
        note = f"restored values will be off by about {summary.error_estimate:.1g}"
    if measured.left_out:
        note = "; ".join(filter(None, [note, explanations.of_left_out(view.units * len(measured.left_out), 0)]))
    space = features.without(measured.left_out).space()
    return of_layer(
        measured.weight, space, repair=str(measured.fit), units=view.units, dtype=view.tensor.dtype, note=note
    )


def _of_bias(name: str, measured: Layer, weights: Repairability) -> Repairability:
    if measured.bias_in_row_space:
        return replace(weights, name=name)
    return Repairability(name=name, repair="none", note="" if measured.fit == "none" else explanations.BIAS_OUTSIDE)


def _without_row_space(
    fingerprints: Mapping[str, Fingerprint], initial: Store | None, in_layers: Mapping[str, Repairability]
) -> dict[str, Repairability]:
    """The tensors that training never changed, and those that only a digest covers."""
    found = {}
    for name, record in fingerprints.items():
        if initial and name in initial.tensors and not initial.loss(name) and Fingerprint.of(initial, name) == record:
            found[name] = Repairability(name=name, repair="exact", capacity=1.0, note="frozen: comes back from --init")
        elif name not in in_layers:
            found[name] = Repairability(name=name, repair="none", note=NO_LAYER)
    return found


def _check_numbers(clean: Store, layer: Layer, view: View) -> Array:
    """(units, 2)"""
    bias = read_bias(clean, layer) if layer.bias_in_row_space else None
    numbers = []
    for span, block in zip(view.spans(), view.blocks(clean), strict=True):
        units = widen(block) if bias is None else with_bias(block, bias[span.start : span.stop])
        numbers.append(check_numbers(units))
    return np.vstack(numbers)
