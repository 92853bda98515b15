"""The floats in a tensor that can be compared with each other: all its values, or one scale of each block."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.anomalies.bits import FLOAT16, FLOAT_BITS, FloatBits
from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Index, Store, Tensor

# GGUF types: the bytes of a block, and where its float16 scales and minima lie. IQ1_M, MXFP4 and Q8_K have none.
BLOCKS: dict[str, tuple[int, tuple[int, ...]]] = {
    "Q4_0": (18, (0,)),
    "Q4_1": (20, (0, 2)),
    "Q5_0": (22, (0,)),
    "Q5_1": (24, (0, 2)),
    "Q8_0": (34, (0,)),
    "Q2_K": (84, (80, 82)),
    "Q3_K": (110, (108,)),
    "Q4_K": (144, (0, 2)),
    "Q5_K": (176, (0, 2)),
    "Q6_K": (210, (208,)),
    "IQ1_S": (50, (0,)),
    "IQ2_XXS": (66, (0,)),
    "IQ2_XS": (74, (0,)),
    "IQ2_S": (82, (0,)),
    "IQ3_XXS": (98, (0,)),
    "IQ3_S": (110, (0,)),
    "IQ4_NL": (18, (0,)),
    "IQ4_XS": (136, (0,)),
    "TQ1_0": (54, (52,)),
    "TQ2_0": (66, (64,)),
}
# Shares of the scales that are over 2: at least when they are misread, and at most from damage.
LARGE_IF_SWAPPED, LARGE_IF_DAMAGED = 0.25, 0.05


@dataclass(frozen=True)
class Piece:
    index: Index
    values: Array  # of the tensor, as read
    start: int  # the place in the series of the first of `bits`
    bits: Array  # a view into `values`


@dataclass(frozen=True)
class Series:
    tensor: Tensor
    layout: FloatBits
    # In the tensor's own flat indices, which for quantised blocks count bytes.
    first: int = 0
    step: int = 1
    byte_order: str = "="

    @property
    def is_scales(self) -> bool:
        return self.tensor.packed is not None

    @property
    def size(self) -> int:
        return self.tensor.size // self.step

    def flat_index(self, place: int) -> int:
        return self.first + place * self.step

    def position(self, place: int) -> tuple[int, ...]:
        return position_in(self.tensor, self.flat_index(place))

    def within(self, values: Array, flat_start: int) -> Array:
        """A view of its bits in a piece of the tensor."""
        if not self.is_scales:
            return self.layout.of(values)
        halves = values.reshape(-1).view(f"{self.byte_order}u2")
        return halves[(self.first - flat_start) % self.step // 2 :: self.step // 2]

    def pieces(self, store: Store) -> Iterator[Piece]:
        flat_start = start = 0
        for index in self.tensor.pieces():
            values = store.read(self.tensor.name, index)
            bits = self.within(values, flat_start)
            yield Piece(index, values, start, bits)
            flat_start, start = flat_start + values.size, start + len(bits)


def series_of(tensor: Tensor) -> list[Series]:
    """There is none in a type that cannot be judged."""
    if tensor.packed:
        step, offsets = BLOCKS.get(tensor.packed[0], (0, ()))
        return [Series(tensor, FLOAT16, offset, step) for offset in offsets]
    layout = FLOAT_BITS.get(tensor.dtype.name)
    return [Series(tensor, layout)] if layout else []


def in_its_byte_order(store: Store, series: Series) -> Series:
    """Blocks are read as bytes, even from a big-endian file. Scales are small, and half of them not when misread."""
    if not series.is_scales:
        return series
    bits = next(series.pieces(store)).bits
    as_read, swapped = (np.mean(FLOAT16.magnitudes(b) >= FLOAT16.encode(2)) for b in (bits, bits.byteswap()))
    is_foreign = as_read > LARGE_IF_SWAPPED and swapped < LARGE_IF_DAMAGED
    return replace(series, byte_order=np.dtype("u2").newbyteorder().byteorder) if is_foreign else series


def position_in(tensor: Tensor, flat_index: int) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(flat_index, tensor.shape)))
