"""What `train` and `design` predict of each layer: whether it can be repaired, and from how much damage."""

from collections.abc import Mapping

from repair_cli.core.activation import Activation
from repair_cli.core.capacity import capacity
from repair_cli.core.floats import FLOAT32, Array, DType, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Design, Layer
from repair_cli.evidence.design.prefixes import aligned
from repair_cli.evidence.design.view import View, views_of_chains
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Repairability

FIRST_LAYER = "(the first layer)"  # whose name is found only in the model
UNSEEN = "if it was trained by SGD or with an L2 penalty; --model CLEAN would tell"


def of_layer(name: str, space: RowSpace, *, repair: str, units: int, dtype: DType, note: str = "") -> Repairability:
    """`repair` is what the weights allow. The row space may allow less."""
    fraction = round(capacity(space, units, dtype), 2) if repair != "none" else 0.0
    if obstacle := explanations.of_space(space):
        repair, note, fraction = "none", obstacle, 0.0
    elif not fraction and not note:
        note = explanations.TOO_NARROW
    return Repairability(name=name, repair=repair, rank=space.rank, width=space.width, capacity=fraction, note=note)


def of_trained_model(design: Design, tensors: Mapping[str, Array]) -> tuple[Repairability, ...]:
    """For a model from `train`, whose design says how each layer fits."""
    activation = Activation(design.activation or "tanh", design.centred)
    inputs, found = widen(design.inputs), []
    for layer in design.layers:
        name, weights = layer.weight, tensors[layer.weight]
        if layer.fit == "frozen":
            found.append(Repairability(name=name, repair="exact", capacity=1.0, note="comes back from the seed"))
        else:
            space = RowSpace.of(inputs)
            found.append(of_layer(name, space, repair=str(layer.fit), units=len(weights), dtype=weights.dtype))
        inputs = activation(inputs @ widen(weights).T)
    return tuple(found)


def of_unseen_model(design: Design, initial: Checkpoint | None) -> tuple[Repairability, ...]:
    """Without the model only the row spaces of the given inputs are known, and sizes only from the initial weights."""
    layers = design.layers or (
        *[Layer(FIRST_LAYER)] * bool(design.inputs.size),
        *(Layer(n, source="own") for n in design.own_inputs),
    )
    first_views = {}
    if initial and design.layers:
        first_views = {
            views[0][0].tensor.name: views[0][0]
            for views in views_of_chains(aligned(initial, [layer.weight for layer in layers]), design, initial.label)
            if views[0]
        }
    found = []
    for depth, layer in enumerate(layers):
        if depth and layer.source == "before":
            found.append(Repairability(name=layer.weight, repair="unknown", note=UNSEEN))
            continue
        inputs = design.own_inputs[layer.weight] if layer.source == "own" else design.inputs
        found.append(_of_inputs(layer, inputs.reshape(-1, inputs.shape[-1]), first_views.get(layer.weight)))
    return tuple(found)


def _of_inputs(layer: Layer, inputs: Array, view: View | None) -> Repairability:
    units, dtype = (view.units, view.tensor.dtype) if view else (1, FLOAT32)
    features = Features(final=inputs)
    space, note = features.space(), UNSEEN
    if not space.checkable and (weak := features.weak_columns()):
        space = features.without(weak).space()
        note = f"{note}; {explanations.of_left_out(units * len(weak), 0)}"
    return of_layer(layer.weight, space, repair="unknown", units=units, dtype=dtype, note=note)
