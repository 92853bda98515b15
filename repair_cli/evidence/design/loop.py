"""The one repair loop, the paper's Algorithm 2: each layer in turn, on the outputs of those already repaired.

`verify` runs it with nowhere to write, and `design` on a clean model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from repair_cli.core.scalers import scaled
from repair_cli.errors import MismatchError
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Design, Layer
from repair_cli.evidence.design.frozen import judge_by_digest
from repair_cli.evidence.design.layer import repair_layer
from repair_cli.evidence.design.outputs import outputs_of
from repair_cli.evidence.design.results import LayerResult
from repair_cli.evidence.design.view import View, views_of_chains
from repair_cli.formats.tensors import Store
from repair_cli.report import TensorReport


def repair_model(context: RepairContext) -> tuple[TensorReport, ...]:
    """Stage the repairs in `context.sink`, and report on every tensor."""
    tensors = context.model.tensors
    reports = {name: report for result in repair_layers(context) for name, report in result.reports.items()}
    by_values = {tensors[name].alias_of or name: report for name, report in reports.items()}
    for name, tensor in tensors.items():
        if name not in reports:
            linked = by_values.get(tensor.alias_of or name)  # another name of the same values was repaired
            reports[name] = replace(linked, name=name) if linked else judge_by_digest(context, name)
    return tuple(reports[name] for name in tensors)


def repair_layers(context: RepairContext) -> Iterator[LayerResult]:
    """Each layer of the design, once it is done."""
    views = views_of_chains(context.model, context.design, context.label)
    _require_same_model(context)
    for layers, views_of_layers in zip(context.design.chains(), views, strict=True):
        yield from _repair_chain(context, layers, views_of_layers)


def first_features(design: Design, model: Store, layer: Layer) -> Features:
    """The inputs of a layer that begins a chain."""
    if layer.source == "own":
        return Features.of_own_inputs(design.own_inputs_of(model.tensors[layer.weight]))
    return Features(final=scaled(design.inputs, layer.scaler))


def _repair_chain(
    context: RepairContext, layers: Sequence[Layer], views_of_layers: Sequence[Sequence[View]]
) -> Iterator[LayerResult]:
    features: Features | None
    features = context.known_features.get(layers[0].weight) or first_features(context.design, context.model, layers[0])
    earlier = None
    for depth, (layer, views) in enumerate(zip(layers, views_of_layers, strict=True)):
        later = layers[depth + 1 :]
        feeds_next = any(not context.unchanged.issuperset(other.names) for other in later)
        result = repair_layer(context, layer, views=views, features=features, earlier=earlier, feeds_next=feeds_next)
        yield result
        maybe_joint = any(not other.is_staged for other in later)
        earlier, features = result, outputs_of(context, result, maybe_joint=maybe_joint) if feeds_next else None


def _require_same_model(context: RepairContext) -> None:
    design = context.design
    shapes: dict[str, tuple[int, ...] | None] = {name: None for layer in design.layers for name in layer.names}
    shapes |= {name: record.shape for name, record in design.fingerprints.items()}
    for name, shape in shapes.items():
        tensor = context.model.tensors.get(name)
        if not tensor or shape not in (None, tensor.shape):
            problem = f"{name} has shape {tensor.shape}, not {shape}" if tensor else f"it has no tensor {name}"
            raise MismatchError(f"the design is for another model than {context.label}: {problem}; use its own design")
