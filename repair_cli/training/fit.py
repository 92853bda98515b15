"""Train any of the paper's models in memory."""

import itertools
from dataclasses import dataclass

import numpy as np

from repair_cli.core.activation import Activation
from repair_cli.core.floats import Array, cast, named_type, widen
from repair_cli.core.seeded_weights import seeded_weights
from repair_cli.formats.data import VALUE_LIMIT
from repair_cli.options import require
from repair_cli.report import Progress, silent
from repair_cli.training.linear import batches, train_linear
from repair_cli.training.network import train_jointly
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class TrainedLayer:
    name: str
    shape: tuple[int, int]  # (units, inputs)
    spread: float | None = None  # standard deviation of the values drawn from the seed
    from_zero: bool = False  # its last training began at zero, and not at those values
    frozen: bool = False  # it keeps those values
    inputs_moved: bool = False  # it was trained while the layers before it were


@dataclass(frozen=True, kw_only=True)
class Trained:
    recipe: Recipe
    layers: tuple[TrainedLayer, ...]
    tensors: dict[str, Array]
    inputs: Array  # (samples, features): the rows that training visited
    scores: Array  # (all samples, outputs), from the weights as stored


def fit(inputs: Array, objective: Objective, recipe: Recipe, progress: Progress = silent) -> Trained:
    sizes = [inputs.shape[1], *recipe.widths, objective.targets.shape[1]]
    largest = max(a * max(b, len(inputs)) for b, a in itertools.pairwise(sizes))
    require(largest <= VALUE_LIMIT, f"a layer would hold over {VALUE_LIMIT:,} values; use a smaller --width")
    require(inputs.any(), "the inputs are all zero; check the data file")
    layers = _layers(recipe, inputs, sizes, objective.scale)
    with np.errstate(all="ignore"):  # divergence is reported, as an error
        tensors, scores = _train(inputs, objective, recipe, layers, progress)
    if recipe.method == "sgd":
        inputs = inputs[np.unique(np.concatenate(batches(recipe, len(inputs))))]
    return Trained(recipe=recipe, layers=layers, tensors=tensors, inputs=inputs, scores=scores)


def _layers(recipe: Recipe, inputs: Array, sizes: list[int], scale: float) -> tuple[TrainedLayer, ...]:
    if recipe.kind == "linear":
        return (TrainedLayer(name="weight", shape=(sizes[1], sizes[0]), from_zero=True),)
    length = np.linalg.norm(widen(inputs)) / np.sqrt(len(inputs))
    spreads = [float(1 / length), *(width**-0.5 for width in recipe.widths)]
    spreads[-1] *= scale
    return tuple(
        TrainedLayer(
            name=f"layers.{depth}.weight",
            shape=(sizes[depth + 1], sizes[depth]),
            spread=spread,
            from_zero=depth == len(spreads) - 1 and not recipe.joint,  # the output layer is trained again
            frozen=depth == 0 and recipe.kind == "random-features",
            inputs_moved=depth > 0 and recipe.joint,
        )
        for depth, spread in enumerate(spreads)
    )


def _train(
    inputs: Array, objective: Objective, recipe: Recipe, layers: tuple[TrainedLayer, ...], progress: Progress
) -> tuple[dict[str, Array], Array]:
    """Each layer is rounded to its stored type before the next one sees its outputs, as in a repair."""
    activation = Activation(recipe.activation, recipe.centred)
    starts = [
        seeded_weights(recipe.seed, depth, layer.spread, layer.shape)
        for depth, layer in enumerate(layers)
        if layer.spread is not None
    ]
    tensors: dict[str, Array] = {}
    together: list[Array] = []
    for depth, layer in enumerate(layers):
        if layer.frozen:
            weights = starts[depth]
        elif layer.from_zero:
            weights = train_linear(inputs, objective, recipe, progress)
        else:
            if not (recipe.joint and together):
                together = train_jointly(widen(inputs), [*map(widen, starts[depth:])], objective, recipe, progress)
            weights = together.pop(0)
        stored = tensors[layer.name] = cast(weights, named_type(recipe.dtype))
        kept = np.isfinite(stored).all() and (stored.any() or not weights.any())
        require(kept, f"the weights of {layer.name} are out of the range of {recipe.dtype}; use a wider --dtype")
        scores = widen(inputs) @ widen(stored).T
        inputs = activation(scores)
    return tensors, scores
