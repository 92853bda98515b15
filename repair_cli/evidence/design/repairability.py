"""What `train` and `design` predict of each layer: whether it can be repaired, and from how much damage."""

from collections.abc import Mapping

from repair_cli.core.activation import Activation
from repair_cli.core.capacity import capacity
from repair_cli.core.floats import FLOAT32, Array, DType, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.file import Design
from repair_cli.evidence.design.view import chain
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Repairability

UNSEEN = "if it was trained by SGD or with an L2 penalty; --model CLEAN would tell"


def of_layer(name: str, space: RowSpace, *, repair: str, units: int, dtype: DType, note: str = "") -> Repairability:
    """`repair` is what the weights allow. The row space may allow less."""
    fraction = round(capacity(space, units, dtype), 2) if repair != "none" else 0.0
    if obstacle := explanations.of_space(space):
        repair, note, fraction = "none", obstacle, 0.0
    elif not fraction and not note:
        note = f"next to no redundancy; {explanations.PROTECT}"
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
    """Without the model only the first layer's row space is known, and its size only from the initial weights."""
    first, *later = design.layers
    views = chain(initial, design.layers, design.inputs.shape[1], initial.label)[0] if initial else []
    units, dtype = (views[0].units, views[0].tensor.dtype) if views else (1, FLOAT32)
    return (
        of_layer(first.weight, RowSpace.of(design.inputs), repair="unknown", units=units, dtype=dtype, note=UNSEEN),
        *(Repairability(name=layer.weight, repair="unknown", note=UNSEEN) for layer in later),
    )
