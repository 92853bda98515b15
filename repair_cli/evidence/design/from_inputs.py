"""A design from a file of training inputs and, if the user gives them, the names of the layers."""

import re
from collections.abc import Callable, Container, Sequence
from dataclasses import replace

from repair_cli.evidence.design.file import Design, Layer
from repair_cli.formats.data import Dataset
from repair_cli.options import require

_LIKE_A_WEIGHT = re.compile(r"weight|kernel|coef|vars/\d+$", re.IGNORECASE)


def parse_layers(texts: str | Sequence[str], layout: str | None) -> tuple[Layer, ...]:
    layers = []
    for text in [texts] if isinstance(texts, str) else texts:
        names = [name.strip().lstrip("/") for name in text.split(",")]
        require(len(names) <= 2 and all(names), f"--layer {text} should be WEIGHT or WEIGHT,BIAS")
        layers.append(Layer(names[0], names[1] if names[1:] else None, layout))
    names = [name for layer in layers for name in layer.names]
    require(len(set(names)) == len(names), "a tensor is named twice; give each --layer once")
    return tuple(layers)


def weight_test(layers: Sequence[Layer], tensors: Container[str] | None) -> Callable[[str], bool]:
    """Which arrays are a layer's own inputs. With a model, a misspelt name counts too, so that it is reported."""
    if layers:
        return {layer.weight for layer in layers}.__contains__
    return lambda name: (bool(_LIKE_A_WEIGHT.search(name)) and "sample" not in name) or name in (tensors or ())


def design_of(dataset: Dataset, layers: Sequence[Layer], activation: str | None) -> Design:
    layers = [replace(layer, source="own") if layer.weight in dataset.own_inputs else layer for layer in layers]
    if layers and layers[0].source != "own":
        require(dataset.inputs.size, f"{dataset.report.path} holds no inputs for {layers[0].weight}; save them as X")
    chained = any(layer.source == "before" for layer in layers[1:])
    require(activation or not chained, "several layers need --activation, such as relu; or leave out --layer")
    return Design(dataset.inputs, tuple(layers), activation, own_inputs=dataset.own_inputs)
