"""The design of a model that `train` made. All that a survey would find out is known."""

from dataclasses import replace

from repair_cli.core.checks import check_numbers
from repair_cli.core.floats import widen
from repair_cli.evidence.design.file import Design, Fingerprint, Layer
from repair_cli.evidence.design.initial import draw, initial_digest
from repair_cli.formats.tensors import MemoryStore
from repair_cli.training.fit import Trained, TrainedLayer


def design_of(trained: Trained) -> Design:
    recipe, tensors = trained.recipe, trained.tensors
    model, layers = MemoryStore(tensors), tuple(map(_as_recorded, trained.layers))
    design = Design(
        trained.inputs,
        layers,
        fingerprints={name: Fingerprint.of(model, name) for name in tensors},
        checks={layer.name: check_numbers(widen(tensors[layer.name])) for layer in trained.layers if not layer.frozen},
    )
    if recipe.kind == "linear":
        return design
    initial = draw(recipe.seed, layers, {layer.name: layer.shape for layer in trained.layers})
    return replace(
        design,
        activation=recipe.activation,
        centred=recipe.centred,
        seed=recipe.seed,
        init_digest=initial_digest(initial, layers),
    )


def _as_recorded(layer: TrainedLayer) -> Layer:
    return Layer(
        layer.name,
        layout="out-in",
        start="zero" if layer.from_zero else "seed",
        spread=layer.spread,
        fit="frozen" if layer.frozen else "approximate" if layer.inputs_moved else "exact",
        drift_limit=0,  # our training is in float64 and rounds once, which leaves no drift
    )
