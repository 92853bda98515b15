"""Build the design of a model that someone else trained."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from repair_cli import options
from repair_cli.core.checks import check_numbers
from repair_cli.core.decode import State
from repair_cli.core.floats import FLOAT32, Array, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.errors import MismatchError, operation
from repair_cli.evidence.design import causes, loop
from repair_cli.evidence.design.bias import with_bias
from repair_cli.evidence.design.drift import FLOAT32_DRIFT, WORST_UNIT, limit_to_record
from repair_cli.evidence.design.file import Design, Fingerprint, Fit, Layer, write_design
from repair_cli.evidence.design.initial import initial_digest
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.layer import LayerRepair
from repair_cli.evidence.design.outlook import outlook
from repair_cli.evidence.design.view import View, chain, read_bias
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, open_checkpoint
from repair_cli.formats.data import open_data
from repair_cli.formats.output import format_for
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require, require_choice
from repair_cli.parallel import executor_for
from repair_cli.report import DesignReport, Outlook, Progress, silent

UNSEEN = "if it was trained by SGD or with an L2 penalty; --model CLEAN would tell"


@operation
def design(
    inputs: PathLike,
    output: PathLike,
    *,
    layers: Sequence[str],
    activation: str | None = None,
    init: PathLike | None = None,
    model: PathLike | None = None,
    layout: str | None = None,
    x_key: str | None = None,
    progress: Progress = silent,
) -> DesignReport:
    """Write a design for `layers`, each "WEIGHT" or "WEIGHT,BIAS", in forward order.

    `init` is the checkpoint that training began with. A clean `model` adds digests and check numbers.
    """
    require_choice("--activation", activation, options.ACTIVATIONS)
    require_choice("--layout", layout, options.LAYOUTS)
    named = _parse([layers] if isinstance(layers, str) else layers, layout)
    require(len(named) == 1 or activation, "several layers need --activation tanh or relu")
    require(
        STREAM not in (str(init), str(output)),
        "--init and -o need paths, since the design refers to one from the other",
    )
    with ExitStack() as stack:
        clean, initial = (stack.enter_context(open_checkpoint(path)) if path else None for path in (model, init))
        sources = [Path(inputs), *(path for file in (clean, initial) if file for path in file.paths)]
        staging = stack.enter_context(Staging(sources))
        staging.check(output)
        format_for(output)
        with open_data(inputs) as file:
            built = Design(file.inputs(x_key), named, activation)
        if initial:
            built = _with_initial(built, initial, clean, output)
        if clean:
            built, outlooks = _with_model(built, clean, initial, progress)
        else:
            outlooks = _unseen(built, initial)
        write_design(staging, output, built)
        staging.commit()
    return DesignReport(samples=len(built.inputs), tensors=tuple(outlooks))


def _parse(texts: Sequence[str], layout: str | None) -> tuple[Layer, ...]:
    require(texts, "give at least one --layer WEIGHT[,BIAS]")
    layers = []
    for text in texts:
        names = [name.strip().lstrip("/") for name in text.split(",")]
        require(len(names) <= 2 and all(names), f"--layer {text} should be WEIGHT or WEIGHT,BIAS")
        layers.append(Layer(names[0], names[1] if names[1:] else None, layout))
    names = [name for layer in layers for name in layer.names]
    require(len(set(names)) == len(names), "a tensor is named twice; give each --layer once")
    return tuple(layers)


def _with_initial(built: Design, initial: Checkpoint, clean: Checkpoint | None, output: PathLike) -> Design:
    require(not initial.source.piped, "--init needs a file, since the design refers to it by its path")
    initial.require_whole()
    if clean is None:
        chain(initial, built.layers, built.inputs.shape[1], initial.label)
    # A new head on a pretrained model is not in the initial checkpoint, and may have started at zero.
    layers = tuple(replace(layer, start="file") if layer.weight in initial.tensors else layer for layer in built.layers)
    for name in (name for layer in layers for name in layer.names if name in initial.tensors):
        if clean and name in clean.tensors and clean.tensors[name].shape != initial.tensors[name].shape:
            raise MismatchError(
                f"{name} has another shape in {initial.label}; give the checkpoint that training began with"
            )
    # Folders are resolved but the file is not: in a cache it is a link to a nameless blob.
    source = initial.source.path
    path = os.path.relpath(Path(os.path.realpath(source.parent), source.name), os.path.realpath(Path(output).parent))
    return replace(built, layers=layers, init_path=Path(path).as_posix(), init_digest=initial_digest(initial, layers))


def _unseen(built: Design, initial: Checkpoint | None) -> list[Outlook]:
    first, *later = built.layers
    found = chain(initial, built.layers, built.inputs.shape[1], initial.label)[0] if initial else []
    units, dtype = (found[0].units, found[0].tensor.dtype) if found else (1, FLOAT32)
    outlooks = [outlook(first.weight, "unknown", RowSpace.of(built.inputs), units, dtype, UNSEEN)]
    return outlooks + [Outlook(name=layer.weight, repair="unknown", note=UNSEEN) for layer in later]


def _with_model(
    built: Design, clean: Checkpoint, initial: Checkpoint | None, progress: Progress
) -> tuple[Design, list[Outlook]]:
    """Run the repair loop on the clean model: a layer is repairable if every unit comes out intact."""
    layers, checks = [], {}
    outlooks: dict[str, Outlook] = {}
    clean.require_whole()
    with executor_for(None) as executor:
        trial = replace(
            built, layers=tuple(replace(layer, drift_limit=WORST_UNIT * FLOAT32_DRIFT) for layer in built.layers)
        )
        job = Job(clean, trial, lambda: initial, clean.label, executor=executor, progress=progress, trusted=True)
        for examined in loop.layers(job):
            layer, prospect = _recorded(examined)
            layers.append(layer)
            outlooks[layer.weight] = prospect
            if layer.fit != "none" and examined.view:
                checks[layer.weight] = _check_numbers(clean, layer, examined.view)
            if layer.bias:
                alone = Outlook(name=layer.bias, repair="none", note=causes.BIAS_OUTSIDE * (layer.fit != "none"))
                outlooks[layer.bias] = replace(prospect, name=layer.bias) if layer.bias_in_row_space else alone
    fingerprints = {name: Fingerprint.of(clean, name) for name in clean.tensors}
    clean.require_whole()
    for name, record in fingerprints.items():
        if initial and name in initial.tensors and not initial.loss(name) and Fingerprint.of(initial, name) == record:
            outlooks[name] = Outlook(name=name, repair="exact", capacity=1.0, note="frozen: comes back from --init")
        outlooks.setdefault(name, Outlook(name=name, repair="none", note="in no --layer; its digest shows damage"))
    return replace(built, layers=tuple(layers), fingerprints=fingerprints, checks=checks), list(outlooks.values())


def _recorded(examined: LayerRepair) -> tuple[Layer, Outlook]:
    layer, view, plan, tally = examined.layer, examined.view, examined.plan, examined.tally
    layer = replace(layer, layout=view.layout if view else None, fit="none", bias_in_row_space=False, drift_limit=None)
    if examined.features is None or view is None:
        return layer, Outlook(name=layer.weight, repair="none", note=examined.cause)
    space = RowSpace.of(examined.features.final)
    if plan is None or tally is None or tally.unproven or tally.damaged > plan.approximate * 0.01 * view.tensor.size:
        sparse = tally and tally.states[State.ERASED] + tally.states[State.PRUNED]
        cause = f"{causes.SPARSE}; {causes.PROTECT}" if sparse else examined.cause
        cause = cause or examined.likeliest_cause(examined.features)
        return layer, outlook(layer.weight, "none", space, view.units, view.tensor.dtype, cause)
    fit: Fit = "approximate" if plan.approximate else "exact"
    limit = limit_to_record(tally.drift, plan.decoder.codes[0].tolerance.dtype)
    layer = replace(layer, fit=fit, bias_in_row_space=plan.with_bias, drift_limit=limit)
    note = f"restored values will be off by about {tally.error_estimate:.1g}" if plan.approximate else ""
    return layer, outlook(layer.weight, fit, space, view.units, view.tensor.dtype, note)


def _check_numbers(clean: Checkpoint, layer: Layer, view: View) -> Array:
    bias = read_bias(clean, layer) if layer.bias_in_row_space else None
    numbers = []
    for span, block in zip(view.spans(), view.blocks(clean), strict=True):
        units = widen(block) if bias is None else with_bias(block, bias[span.start : span.stop])
        numbers.append(check_numbers(units))
    return np.vstack(numbers)
