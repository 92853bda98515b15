"""From a bit of a value to its place in the file, and back."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.runs import Placement
from repair_cli.formats.tensors import Location, Tensor


@dataclass(frozen=True, order=True)
class Bit:
    """Of a file."""

    position: int
    mask: int


@dataclass(frozen=True)
class Placed:
    """A tensor whose values lie in its file as they are."""

    tensor: Tensor
    location: Location

    @property
    def extent(self) -> range:
        return Placement(self.location.start, self.tensor.dtype, self.tensor.shape, self.location.strides).extent

    def bit(self, index: int, bit: int) -> Bit:
        """`index` is flat, and bit 0 the least significant."""
        byte = bit // 8 if self.location.byte_order == "little" else self.tensor.dtype.itemsize - 1 - bit // 8
        return Bit(self.start_of(tuple(map(int, np.unravel_index(index, self.tensor.shape)))) + byte, 1 << bit % 8)

    def start_of(self, value: tuple[int, ...]) -> int:
        return self.location.start + sum(at * stride for at, stride in zip(value, self.location.strides, strict=True))

    def value_at(self, position: int) -> tuple[int, ...] | None:
        """The one that holds this byte of the file. Of an expanded axis, the first."""
        shape, strides = self.tensor.shape, self.location.strides
        rest, value = position - self.location.start, [0] * len(shape)
        if rest < 0 or not self.tensor.size:
            return None
        for axis in sorted((axis for axis, stride in enumerate(strides) if stride), key=lambda axis: -strides[axis]):
            value[axis] = min(rest // strides[axis], shape[axis] - 1)
            rest -= value[axis] * strides[axis]
        return tuple(value) if rest < self.tensor.dtype.itemsize else None


def placed(model: Checkpoint, names: Iterable[str]) -> list[Placed]:
    return [Placed(model.tensors[name], location) for name in names if (location := model.location(name))]
