"""Train any of the paper's models in memory, and describe it by a design."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.checks import check_numbers
from repair_cli.core.floats import Array, cast, named_type, widen
from repair_cli.evidence.design.features import Activation
from repair_cli.evidence.design.file import Design, Fingerprint, Fit, Layer
from repair_cli.evidence.design.initial import draw, initial_digest
from repair_cli.formats.data import VALUE_LIMIT
from repair_cli.formats.tensors import MemoryStore
from repair_cli.options import require
from repair_cli.report import Progress, silent
from repair_cli.training.linear import batches, train_linear
from repair_cli.training.network import train_jointly
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe


@dataclass(frozen=True)
class Trained:
    tensors: dict[str, Array]
    design: Design
    scores: Array  # on all training samples, from the weights as stored


def fit(inputs: Array, objective: Objective, recipe: Recipe, progress: Progress = silent) -> Trained:
    sizes = [inputs.shape[1], *recipe.widths, objective.targets.shape[1]]
    largest = max(a * max(b, len(inputs)) for b, a in itertools.pairwise(sizes))
    require(largest <= VALUE_LIMIT, f"a layer would hold over {VALUE_LIMIT:,} values; use a smaller --width")
    require(inputs.any(), "the inputs are all zero; check the data file")
    layers = _layers(recipe, inputs, objective.scale)
    shapes = {layer.weight: (sizes[depth + 1], sizes[depth]) for depth, layer in enumerate(layers)}
    initial = draw(recipe.seed, layers, shapes)
    with np.errstate(all="ignore"):  # divergence is reported, as an error
        tensors, scores = _train(inputs, objective, recipe, layers, initial, shapes, progress)

    if recipe.method == "sgd":
        inputs = inputs[np.unique(np.concatenate(batches(recipe, len(inputs))))]
    model = MemoryStore(tensors)
    hidden = recipe.kind != "linear"
    design = Design(
        inputs,
        layers,
        activation=recipe.activation if hidden else None,
        centred=recipe.centred,
        seed=recipe.seed if hidden else None,
        init_digest=initial_digest(initial, layers) if hidden else None,
        fingerprints={name: Fingerprint.of(model, name) for name in tensors},
        checks={layer.weight: check_numbers(widen(tensors[layer.weight])) for layer in layers if layer.fit != "frozen"},
    )
    return Trained(tensors, design, scores)


def _layers(recipe: Recipe, inputs: Array, scale: float) -> tuple[Layer, ...]:
    # Training here is in float64 and rounds once, which leaves no drift.
    if recipe.kind == "linear":
        return (Layer("weight", layout="out-in", fit="exact", drift_limit=0),)
    length = np.linalg.norm(widen(inputs)) / np.sqrt(len(inputs))
    spreads = [float(1 / length), *(width**-0.5 for width in recipe.widths)]
    spreads[-1] *= scale
    first: Fit = "frozen" if recipe.kind == "random-features" else "exact"
    later: Fit = "approximate" if recipe.joint else "exact"
    layers = [
        Layer(f"layers.{depth}.weight", None, "out-in", "seed", spread, later if depth else first, drift_limit=0)
        for depth, spread in enumerate(spreads)
    ]
    if not recipe.joint:  # the output layer is trained again, from zero
        layers[-1] = Layer(layers[-1].weight, None, "out-in", "zero", spreads[-1], "exact", drift_limit=0)
    return tuple(layers)


def _train(
    inputs: Array,
    objective: Objective,
    recipe: Recipe,
    layers: tuple[Layer, ...],
    initial: MemoryStore,
    shapes: dict[str, tuple[int, int]],
    progress: Progress,
) -> tuple[dict[str, Array], Array]:
    """Each layer is rounded to its stored type before the next one sees its outputs, as in a repair."""
    activation = Activation(recipe.activation, recipe.centred)
    starts = []
    if recipe.kind == "network":
        restart = draw(recipe.seed, [replace(layer, start="seed") for layer in layers], shapes)
        starts = [widen(restart.read(layer.weight)) for layer in layers]
    tensors: dict[str, Array] = {}
    together: list[Array] = []
    for depth, layer in enumerate(layers):
        if layer.fit == "frozen":
            weights = initial.read(layer.weight)
        elif layer.start == "zero":
            weights = train_linear(inputs, objective, recipe, progress)
        else:
            if not (recipe.joint and together):
                together = train_jointly(widen(inputs), starts[depth:], objective, recipe, progress)
            weights = together.pop(0)
        stored = tensors[layer.weight] = cast(weights, named_type(recipe.dtype))
        kept = np.isfinite(stored).all() and (stored.any() or not weights.any())
        require(kept, f"the weights of {layer.weight} are out of the range of {recipe.dtype}; use a wider --dtype")
        scores = widen(inputs) @ widen(stored).T
        inputs = activation(scores)
    return tensors, scores
