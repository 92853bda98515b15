"""Complete a design from the clean model."""

from dataclasses import replace

import numpy as np

from repair_cli.core.checks import check_numbers
from repair_cli.core.decode import State
from repair_cli.core.floats import Array, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.evidence.design import causes, loop
from repair_cli.evidence.design.bias import with_bias
from repair_cli.evidence.design.drift import FLOAT32_DRIFT, WORST_UNIT, limit_to_record
from repair_cli.evidence.design.file import Design, Fingerprint, Fit, Layer
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.layer import LayerRepair
from repair_cli.evidence.design.repairability import of_layer
from repair_cli.evidence.design.view import View, read_bias
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.parallel import executor_for
from repair_cli.report import Progress, Repairability


def calibrate(
    built: Design, clean: Checkpoint, initial: Checkpoint | None, progress: Progress
) -> tuple[Design, tuple[Repairability, ...]]:
    """Run the repair loop on the clean model: a layer is repairable if every unit comes out intact."""
    layers, checks = [], {}
    found: dict[str, Repairability] = {}
    clean.require_whole()
    with executor_for(None) as executor:
        trial = replace(
            built, layers=tuple(replace(layer, drift_limit=WORST_UNIT * FLOAT32_DRIFT) for layer in built.layers)
        )
        job = Job(clean, trial, lambda: initial, clean.label, executor=executor, progress=progress, trusted=True)
        for examined in loop.layers(job):
            layer, prospect = _recorded(examined)
            layers.append(layer)
            found[layer.weight] = prospect
            if layer.fit != "none" and examined.view:
                checks[layer.weight] = _check_numbers(clean, layer, examined.view)
            if layer.bias:
                alone = Repairability(name=layer.bias, repair="none", note=causes.BIAS_OUTSIDE * (layer.fit != "none"))
                found[layer.bias] = replace(prospect, name=layer.bias) if layer.bias_in_row_space else alone
    fingerprints = {name: Fingerprint.of(clean, name) for name in clean.tensors}
    clean.require_whole()
    for name, record in fingerprints.items():
        if initial and name in initial.tensors and not initial.loss(name) and Fingerprint.of(initial, name) == record:
            found[name] = Repairability(name=name, repair="exact", capacity=1.0, note="frozen: comes back from --init")
        found.setdefault(name, Repairability(name=name, repair="none", note="in no --layer; its digest shows damage"))
    return replace(built, layers=tuple(layers), fingerprints=fingerprints, checks=checks), tuple(found.values())


def _recorded(examined: LayerRepair) -> tuple[Layer, Repairability]:
    layer, view, plan, tally = examined.layer, examined.view, examined.plan, examined.tally
    layer = replace(layer, layout=view.layout if view else None, fit="none", bias_in_row_space=False, drift_limit=None)
    if examined.features is None or view is None:
        return layer, Repairability(name=layer.weight, repair="none", note=examined.cause)
    space = RowSpace.of(examined.features.final)
    if plan is None or tally is None or tally.unproven or tally.damaged > plan.approximate * 0.01 * view.tensor.size:
        sparse = tally and tally.states[State.ERASED] + tally.states[State.PRUNED]
        cause = f"{causes.SPARSE}; {causes.PROTECT}" if sparse else examined.cause
        cause = cause or examined.likeliest_cause(examined.features)
        return layer, of_layer(
            layer.weight, space, repair="none", units=view.units, dtype=view.tensor.dtype, note=cause
        )
    fit: Fit = "approximate" if plan.approximate else "exact"
    limit = limit_to_record(tally.drift, plan.decoder.codes[0].tolerance.dtype)
    layer = replace(layer, fit=fit, bias_in_row_space=plan.with_bias, drift_limit=limit)
    note = f"restored values will be off by about {tally.error_estimate:.1g}" if plan.approximate else ""
    return layer, of_layer(layer.weight, space, repair=fit, units=view.units, dtype=view.tensor.dtype, note=note)


def _check_numbers(clean: Checkpoint, layer: Layer, view: View) -> Array:
    bias = read_bias(clean, layer) if layer.bias_in_row_space else None
    numbers = []
    for span, block in zip(view.spans(), view.blocks(clean), strict=True):
        units = widen(block) if bias is None else with_bias(block, bias[span.start : span.stop])
        numbers.append(check_numbers(units))
    return np.vstack(numbers)
