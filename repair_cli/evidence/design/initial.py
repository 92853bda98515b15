"""Initial weights: drawn again from a seed, or read from the checkpoint that training began with."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from repair_cli.core.seeded_weights import seeded_weights
from repair_cli.errors import MismatchError, listing
from repair_cli.evidence.design.file import Design, Layer, combined_digest
from repair_cli.evidence.design.prefixes import aligned
from repair_cli.evidence.design.view import views_of_chains
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.source import PathLike
from repair_cli.formats.tensors import MemoryStore, Store
from repair_cli.options import require


def draw(seed: int, layers: Sequence[Layer], shapes: Mapping[str, tuple[int, ...]]) -> MemoryStore:
    """The initial weights of those layers that started from the seed."""
    return MemoryStore(
        {
            layer.weight: seeded_weights(seed, depth, layer.spread, shapes[layer.weight])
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
    """Of all its tensors, while the layers are yet to be found."""
    names = [name for layer in layers for name in layer.names] or sorted(initial.tensors)
    initial = aligned(initial, names)
    return combined_digest(initial, [name for name in names if name in initial.tensors])


def with_initial_weights(design: Design, initial: Checkpoint, clean: Checkpoint | None, output: PathLike) -> Design:
    """The design, to be written at `output`, with a reference to the checkpoint that training began with."""
    require(not initial.source.piped, "--init needs a file, since the design refers to it by its path")
    initial.require_whole()
    names = [name for layer in design.layers for name in layer.names]
    start = aligned(initial, clean.tensors if clean else names)
    if clean is None:
        views_of_chains(start, design, initial.label)
    else:
        _require_same_model(start, initial.label, clean, names)
    # A new head on a pretrained model is not in the initial checkpoint, and may have started at zero.
    layers = tuple(replace(layer, start="file") if layer.weight in start.tensors else layer for layer in design.layers)
    # Folders are resolved but the file is not: in a cache it is a link to a nameless blob.
    source = initial.source.path
    path = os.path.relpath(Path(os.path.realpath(source.parent), source.name), os.path.realpath(Path(output).parent))
    return replace(design, layers=layers, init_path=Path(path).as_posix(), init_digest=initial_digest(initial, layers))


def _require_same_model(start: Store, label: str, clean: Store, names: Sequence[str]) -> None:
    way_out = "give the checkpoint that training began with"
    if start.tensors.keys().isdisjoint(clean.tensors):
        raise MismatchError(f"{label} has no tensor of the model (it holds {listing(start.tensors)}); {way_out}")
    for name in names:
        if name in start.tensors and name in clean.tensors and clean.tensors[name].shape != start.tensors[name].shape:
            raise MismatchError(f"{name} has another shape in {label}; {way_out}")
