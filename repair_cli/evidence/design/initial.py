"""Initial weights: drawn again from a seed, or read from the checkpoint that training began with."""

from collections.abc import Mapping, Sequence

import numpy as np

from repair_cli.errors import MismatchError
from repair_cli.evidence.design.file import Design, Layer, combined_digest
from repair_cli.formats.tensors import MemoryStore, Store


def draw(seed: int, layers: Sequence[Layer], shapes: Mapping[str, tuple[int, ...]]) -> MemoryStore:
    """NumPy has frozen the stream of RandomState. Rounding to float32 hides a platform's last bit of `log`."""
    return MemoryStore(
        {
            layer.weight: np.random.RandomState([seed, depth])
            .normal(0, layer.spread, shapes[layer.weight])
            .astype("f4")
            for depth, layer in enumerate(layers)
            if layer.start == "seed" and layer.spread is not None
        }
    )


def redraw(design: Design) -> Store | None:
    if design.seed is None:
        return None
    shapes = {name: record.shape for name, record in design.fingerprints.items()}
    initial = draw(design.seed, design.layers, shapes)
    if initial_digest(initial, design.layers) != design.init_digest:
        raise MismatchError(
            "the seed no longer gives the recorded initial weights; use the NumPy that trained the model"
        )
    return initial


def initial_digest(initial: Store, layers: Sequence[Layer]) -> str:
    names = [name for layer in layers for name in layer.names]
    return combined_digest(initial, [name for name in names if name in initial.tensors])
