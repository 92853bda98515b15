"""Project a clean model's wide layers onto their row spaces, which makes each an exact codeword.

A layer's outputs on the training samples do not change, and so neither do the inputs of any later layer.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.activation import Activation
from repair_cli.core.capacity import capacity
from repair_cli.core.floats import Array, cast, widen
from repair_cli.errors import FileError, MismatchError, UsageError, listing
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.bias import with_bias
from repair_cli.evidence.design.candidates import is_matrix, named_bias, weights_on
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Design, Layer
from repair_cli.evidence.design.loop import first_features
from repair_cli.evidence.design.view import View, read_bias, views_of, views_of_chains
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.report import HardenedLayer

LEAST_CAPACITY = 0.05  # a layer that would survive less damage is not worth the change to its outputs


def layers_by_shape(model: Store, design: Design, label: str, layout: str | None) -> tuple[Layer, ...]:
    """Before hardening nothing fits, so only names and shapes can tell the layers. Where they leave a choice, ask."""
    layers = []
    for name in design.own_inputs:
        if name not in model.tensors:
            raise MismatchError(f"the inputs hold {name}, which is no tensor of {label}; name each after its weight")
        views = views_of(model.tensors[name], design.own_inputs_of(model.tensors[name]).shape[1])
        layers.append(Layer(name, named_bias(model, views[0]) if views else None, layout, source="own"))
    width, chain = design.inputs.shape[1], list[Layer]()
    while width and (not chain or design.activation):
        taken = {name for layer in (*layers, *chain) for name in layer.names}
        found = weights_on(model, width, taken, layout)
        found = [views for views in found if is_matrix(views)] or ([] if chain else found)
        if not found:
            break
        if len(found) > 1 or (chain and _has_gain(model, width, taken)):
            names = listing(views[0].tensor.name for views in found)
            raise UsageError(
                f"the shapes do not tell whether {names} reads {chain[-1].weight if chain else 'the inputs'} directly; "
                "name the layers with --layer, or record each one's own inputs"
            )
        view = found[0][0]
        chain.append(Layer(view.tensor.name, named_bias(model, view), layout, source="before" if chain else "inputs"))
        width = view.units
    if not chain and not layers:
        raise MismatchError(f"no weights in {label} take {width:,} inputs; check for a label column to --drop")
    return (*chain, *layers)


def _has_gain(model: Store, width: int, taken: set[str]) -> bool:
    """A vector that is no known bias may belong to a normalisation between two layers."""
    return any(not is_matrix(views) for views in weights_on(model, width, taken))


def harden(model: Store, design: Design, label: str, draft: WritableStore) -> tuple[Design, dict[str, str]]:
    """Write the projected layers to `draft`. Returns their design, and why each of the others was only copied."""
    layers, copied = [], {}
    for chain, views_of_layers in zip(design.chains(), views_of_chains(model, design, label), strict=True):
        inputs = first_features(design, model, chain[0]).final
        for layer, views in zip(chain, views_of_layers, strict=True):
            if not views:
                layers.append(replace(layer, fit="none"))
                copied[layer.weight] = explanations.CONVOLUTION
                continue
            view = _the_view(views, layer)
            hardened, reason = _harden_layer(model, replace(layer, layout=view.layout), view, inputs, draft)
            layers.append(hardened)
            copied |= {layer.weight: reason} if reason else {}
            inputs = _outputs(draft, design, layer, view, inputs)
    return replace(design, layers=tuple(layers)), copied


def _the_view(views: Sequence[View], layer: Layer) -> View:
    """Either way round, a square layer can be projected, but only one leaves its outputs as they were."""
    if len(views) == 1:
        return views[0]
    name = layer.weight
    if name.endswith("weight"):
        return next(view for view in views if view.layout == "out-in")
    if "kernel" in name or name.endswith("vars/0"):
        return next(view for view in views if view.layout == "in-out")
    raise UsageError(f"{name} is square, and its name does not tell its layout; give --layout")


def _harden_layer(model: Store, layer: Layer, view: View, inputs: Array, draft: WritableStore) -> tuple[Layer, str]:
    features = Features(final=inputs)
    left_out = () if features.space().checkable else features.weak_columns()
    checked = features.without(left_out).space()
    if not checked.checkable or capacity(checked, view.units, view.tensor.dtype) < LEAST_CAPACITY:
        return replace(layer, fit="none"), explanations.of_space(checked) or explanations.TOO_NARROW

    bias = read_bias(model, layer)
    if bias is not None and not features.without(left_out).space(biased=True).checkable:
        bias = None  # on centred inputs nothing can check it, so it stays as it is
    # Without equilibration the projection is the least change to the weights.
    nearest = features.space(equilibrate=False, biased=bias is not None)
    for span, block in zip(view.spans(), view.blocks(model), strict=True):
        units = widen(block) if bias is None else with_bias(block, bias[span.start : span.stop])
        if not np.isfinite(units).all():
            raise FileError(f"{layer.weight} or its bias holds NaN or Inf; harden needs a clean model")
        projected = nearest.project(units)
        view.write(draft, span, cast(projected[:, : view.width], block.dtype))
        if bias is not None:
            bias[span.start : span.stop] = cast(projected[:, -1], bias.dtype)
    if bias is not None and layer.bias:
        draft.write(layer.bias, (), bias.reshape(model.tensors[layer.bias].shape))
    return replace(layer, fit="exact", bias_in_row_space=bias is not None, left_out=left_out), ""


def _sums(store: Store, layer: Layer, view: View, inputs: Array) -> Array:
    bias = read_bias(store, layer)
    return view.sums(store, inputs) + (0 if bias is None else widen(bias))


def _outputs(store: Store, design: Design, layer: Layer, view: View, inputs: Array) -> Array:
    return Activation(design.activation or "identity")(_sums(store, layer, view, inputs))


@dataclass(frozen=True)
class Shift:
    """How far hardening moved one layer's outputs."""

    change: float  # rms, relative to the outputs' rms
    same_largest: float  # the share of samples whose largest output, or the sign of a single one, is the same


def shifts(before: Store, after: Store, design: Design, label: str) -> Iterator[tuple[str, Shift]]:
    """On the inputs in `design`. Along a chain, each model is fed its own outputs."""
    for chain, views_of_layers in zip(design.chains(), views_of_chains(before, design, label), strict=True):
        old = new = first_features(design, before, chain[0]).final
        for layer, views in zip(chain, views_of_layers, strict=True):
            if not views:
                break
            old, new = _sums(before, layer, views[0], old), _sums(after, layer, views[0], new)
            same = (old > 0) == (new > 0) if old.shape[1] == 1 else old.argmax(axis=1) == new.argmax(axis=1)
            change = np.linalg.norm(new - old) / (np.linalg.norm(old) or 1)
            yield layer.weight, Shift(float(change), float(same.mean()))
            old, new = map(Activation(design.activation or "identity"), (old, new))


def summarised(
    design: Design, on_training: Mapping[str, Shift], held_out: Mapping[str, Shift]
) -> Iterator[HardenedLayer]:
    for layer in design.layers:
        name, checked = layer.weight, held_out.get(layer.weight)
        yield HardenedLayer(
            name=name,
            hardened=layer.fit != "none",
            training_change=on_training[name].change if name in on_training else 0.0,
            held_out_change=checked.change if checked else None,
            held_out_agreement=checked.same_largest if checked else None,
        )
