"""A layer's tensors as rows of units, whichever way they are stored."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.floats import Array, cast, is_weight_type, widen
from repair_cli.core.spread import SpreadCounter, part_edges
from repair_cli.errors import MismatchError, listing
from repair_cli.evidence.design.file import Design, Layer
from repair_cli.formats.tensors import Index, Store, Tensor, WritableStore
from repair_cli.report import Spread

# A block is one task for a worker. Its size trades memory against the cost of a task.
BLOCK_VALUES = 1 << 19  # at most: 4 MB in float64, of which decoding holds several copies
MOST_BLOCK_UNITS = 512  # however narrow they are
BLOCKS_WANTED = 8  # so that a small layer is still shared among workers
FEWEST_BLOCK_UNITS = 32  # but it is not split finer than this, since matrix products are the fast way to decode
BLOCKS_PER_SLAB = 8  # read together where units are columns, since a narrow slice of columns is slow to read

# The survey reads runs, since consecutive units are one read, and several, so that one burst cannot spoil them all.
SAMPLE_RUNS = 4
SAMPLE_RUN = 6  # units in each
SAMPLE_RUN_VALUES = BLOCK_VALUES // 2  # at most, which bounds the survey of a very wide layer


@dataclass(frozen=True)
class View:
    tensor: Tensor
    layout: str  # "out-in" if each unit is a row, as in PyTorch; "in-out" if it is a column, as in Keras
    inputs: int  # of each unit
    left_out: tuple[int, ...] = ()  # the inputs whose weights are neither read nor written

    @property
    def width(self) -> int:
        return self.inputs - len(self.left_out)

    @property
    def units(self) -> int:
        return self.tensor.size // self.inputs

    @property
    def whole(self) -> "View":
        return replace(self, left_out=())

    @property
    def _kept(self) -> Array:
        return np.delete(np.arange(self.inputs), list(self.left_out))

    def read(self, store: Store, units: range) -> Array:
        """(units, width), as stored. `store` may be any with this tensor, such as the initial weights."""
        values = store.read(self.tensor.name, self._index(units))
        values = values.T if self.layout == "in-out" else values.reshape(len(units), self.inputs)
        return values[:, self._kept] if self.left_out else values

    def write(self, store: WritableStore, units: range, block: Array) -> None:
        if self.left_out:
            kept, block = block, self.whole.read(store, units)
            block[:, self._kept] = kept
        index = self._index(units)
        shape = [len(span) for span in self.tensor.bounds(index)]
        store.write(self.tensor.name, index, block.T if self.layout == "in-out" else block.reshape(shape))

    def spans(self) -> list[range]:
        """The blocks depend on the shape alone, so results cannot depend on the number of workers."""
        wanted = max(self.units // BLOCKS_WANTED, FEWEST_BLOCK_UNITS)
        step = max(min(wanted, MOST_BLOCK_UNITS, BLOCK_VALUES // self.inputs), 1)
        return [range(start, min(start + step, self.units)) for start in range(0, self.units, step)]

    def blocks(self, store: Store) -> Iterator[Array]:
        """The (units, width) block of each span."""
        spans = self.spans()
        together = BLOCKS_PER_SLAB if self.layout == "in-out" else 1
        for first in range(0, len(spans), together):
            group = spans[first : first + together]
            slab = self.read(store, range(group[0].start, group[-1].stop))
            yield from (slab[span.start - group[0].start : span.stop - group[0].start] for span in group)

    def sample(self) -> list[range]:
        """A few runs of units from all over the layer."""
        if self.units <= SAMPLE_RUNS * SAMPLE_RUN:
            return [range(self.units)]
        length = max(min(SAMPLE_RUN, SAMPLE_RUN_VALUES // self.width), 1)
        starts = np.linspace(0, self.units - length, SAMPLE_RUNS).astype(int)
        return [range(start, start + length) for start in starts]

    def read_sample(self, store: Store) -> Array:
        """(sampled units, width)"""
        return np.vstack([self.read(store, span) for span in self.sample()])

    def sums(self, store: Store, inputs: Array) -> Array:
        """(samples, units): the weights, rounded as the model stores them, on the inputs. No bias is added."""
        return np.hstack([inputs @ widen(cast(block, self.tensor.dtype)).T for block in self.blocks(store)])

    def positions(self, flat: Array) -> list[tuple[int, ...]]:
        """Indices into the stored tensor, from flat indices into (units, width)."""
        if self.left_out:
            flat = flat // self.width * self.inputs + self._kept[flat % self.width]
        if self.layout == "in-out":
            axes = np.unravel_index(flat, (self.units, self.inputs))[::-1]
        else:
            axes = np.unravel_index(flat, self.tensor.shape)
        return list(zip(*(axis.tolist() for axis in axes), strict=True))

    def spread(self, units: range, changed: Array) -> Spread | None:
        """Over the stored tensor, from ascending flat indices into the (units, width) block of these units."""
        if not len(changed):
            return None
        edges = part_edges(self.tensor.size)
        if self.layout == "out-in":
            unit, at = np.divmod(edges, self.inputs)
            return SpreadCounter((unit - units.start) * self.width + self._kept_before(at)).add(changed).spread
        # The file runs across the units, and so must whatever looks for runs in it.
        block = np.zeros((len(units), self.width), bool)
        block.reshape(-1)[changed] = True
        at, unit = np.divmod(edges, self.units)
        in_row = np.where(np.isin(at, self.left_out), 0, (unit - units.start).clip(0, len(units)))
        return SpreadCounter(self._kept_before(at) * len(units) + in_row).add(np.flatnonzero(block.T)).spread

    def _kept_before(self, inputs: Array) -> Array:
        return inputs - np.searchsorted(sorted(self.left_out), inputs)

    def _index(self, units: range) -> Index:
        span = slice(units.start, units.stop)
        return (slice(None), span) if self.layout == "in-out" else (span,) if len(self.tensor.shape) > 1 else ()


def views_of_chains(store: Store, design: Design, label: str) -> list[list[list[View]]]:
    """For each of the design's chains, the possible views of each layer."""
    found = []
    for layers in design.chains():
        tensor, width = store.tensors.get(layers[0].weight), design.inputs.shape[1]
        if layers[0].source == "own":
            width = (design.own_inputs_of(tensor) if tensor else design.own_inputs[layers[0].weight]).shape[-1]
        found.append(chain(store, layers, width, label))
    return found


def chain(store: Store, layers: Sequence[Layer], width: int, label: str) -> list[list[View]]:
    """The possible views of each layer, each taking the outputs of the one before."""
    found: list[list[View]] = []
    for layer in layers:
        found.append(_checked_views(store, layer, width, label) if all(found) else [])
        width = found[-1][0].units if found[-1] else 0
    return found


def _checked_views(store: Store, layer: Layer, width: int, label: str) -> list[View]:
    """The ways to read the layer as units of `width` inputs: two for a square one, none for a convolution."""
    tensor = store.tensors.get(layer.weight)
    found = [view for view in views_of(tensor, width) if layer.layout in (None, view.layout)] if tensor else []
    if not found and not (tensor and len(tensor.shape) > 2 and is_weight_type(tensor.dtype)):
        fitting = listing(f"{t.name} {t.shape}" for t in store.tensors.values() if views_of(t, width))
        shape = f"{tensor.dtype} {tensor.shape}" if tensor else ""
        problem = f"{layer.weight} in {label} is {shape}" if tensor else f"{label} has no tensor {layer.weight}"
        raise MismatchError(
            f"{problem}, where the design needs {layer.layout or 'float'} weights on {width} inputs; "
            f"is it for another model, or is there a label column to --drop? Tensors that would fit: {fitting}"
        )
    if layer.bias and found:
        biases = [t for t in store.tensors.values() if is_bias(t, found[0].units) and t is not tensor]
        if store.tensors.get(layer.bias) not in biases:
            raise MismatchError(
                f"{label} has no bias {layer.bias} with one value for each of the {found[0].units} outputs of "
                f"{layer.weight}; tensors that would fit: {listing(t.name for t in biases)}"
            )
    return found


def read_bias(store: Store | None, layer: Layer) -> Array | None:
    """(units,), or None if the layer or the store has none."""
    return store.read(layer.bias).reshape(-1) if store and layer.bias in store.tensors and layer.bias else None


def views_of(tensor: Tensor, width: int) -> list[View]:
    shape = tensor.shape
    if not is_weight_type(tensor.dtype) or not tensor.size or not shape:
        return []
    layouts = {"out-in": math.prod(shape[1:] or shape) == width, "in-out": len(shape) == 2 and shape[0] == width}
    return [View(tensor, layout, width) for layout, fits in layouts.items() if fits]


def is_bias(tensor: Tensor, units: int) -> bool:
    return is_weight_type(tensor.dtype) and tensor.size == units == max(tensor.shape, default=1)
