"""Reading and writing part of an array that lies at a byte offset of a file, in any order of axes or bytes."""

import io
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from repair_cli.core.floats import Array, DType
from repair_cli.formats.tensors import LOST, Index, as_bytes

SHORT_ROW = 1 << 14  # bytes; copying so many costs about as much as asking for them, so such rows are moved whole
BAND = 1 << 20  # bytes that are moved at once where only some of them are wanted


class Bytes(Protocol):
    """Each `run` is a one-dimensional array of uint8."""

    def read_at(self, position: int, run: Array) -> None: ...

    def write_at(self, position: int, run: Array) -> None: ...


class ByteFile:
    """A file that may be cut short. Bytes past its end read as LOST, and so does a gap that a write leaves there."""

    def __init__(self, path: Path, writable: bool = False) -> None:
        self._file = io.FileIO(path, "r+" if writable else "r")
        self.size = os.fstat(self._file.fileno()).st_size

    def read_at(self, position: int, run: Array) -> None:
        while len(run) and position < self.size:
            self._file.seek(position)
            if not (count := self._file.readinto(run.data)):
                break
            position, run = position + count, run[count:]
        run[:] = LOST

    def write_at(self, position: int, run: Array) -> None:
        while self.size < position:
            self.write_at(self.size, np.full(min(position - self.size, BAND), LOST, np.uint8))
        self._file.seek(position)
        self.size = max(self.size, position + len(run))
        while len(run):
            run = run[self._file.write(run.data) :]

    def take(self, position: int, count: int) -> bytes:
        """Up to `count` bytes: only those that are there."""
        if not 0 <= position < self.size:
            return b""
        run = np.empty(min(count, self.size - position), np.uint8)
        self.read_at(position, run)
        return run.tobytes()

    def put(self, position: int, data: bytes) -> None:
        self.write_at(position, np.frombuffer(data, np.uint8))

    def blocks(self, span: range) -> Iterator[bytes]:
        for position in range(span.start, min(span.stop, self.size), BAND):
            yield self.take(position, min(BAND, span.stop - position))

    def truncate(self, size: int) -> None:
        self.size = self._file.truncate(size)

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True)
class Placement:
    """Where the values of an array lie."""

    start: int
    dtype: DType  # as stored
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes, and never negative

    @classmethod
    def in_c_order(cls, start: int, dtype: DType, shape: tuple[int, ...]) -> "Placement":
        strides = tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))
        return cls(start, dtype, shape, strides)

    @property
    def extent(self) -> range:
        """From the first byte to the last, with any gaps."""
        return range(self.start, self.start + _span(self.shape, self.strides, self.dtype.itemsize))

    @property
    def transposed(self) -> "Placement":
        return Placement(self.start, self.dtype, self.shape[::-1], self.strides[::-1])

    def part(self, index: Index) -> "Placement":
        full = index + (slice(None),) * (len(self.shape) - len(index))
        bounds = [range(length)[span] for length, span in zip(self.shape, full, strict=True)]
        start = self.start + sum(span.start * stride for span, stride in zip(bounds, self.strides, strict=True))
        return Placement(start, self.dtype, tuple(map(len, bounds)), self.strides)


def read(file: Bytes, placement: Placement, index: Index = ()) -> Array:
    """A new C-contiguous array, of the stored type."""
    part = placement.part(index)
    values = np.empty(part.shape, part.dtype)
    for position, strides, block in _blocks(part, values):
        if _is_one_run(block, strides):
            file.read_at(position, as_bytes(block))
        else:
            block[...] = _read_band(file, position, strides, block)[1]
    return values


def write(file: Bytes, placement: Placement, index: Index, values: Array) -> None:
    """`values` are of the stored type. Bytes that lie between them stay as they are."""
    part = placement.part(index)
    for position, strides, block in _blocks(part, np.asarray(values, order="C").reshape(part.shape)):
        if _is_one_run(block, strides):
            file.write_at(position, as_bytes(block))
        else:
            band, wanted = _read_band(file, position, strides, block)
            wanted[...] = block
            file.write_at(position, band)


def swapped(values: Array) -> Array:
    """In the other byte order."""
    word = values.itemsize // 2 if values.dtype.kind == "c" else values.itemsize
    return values.reshape(-1).view(f"u{word}").byteswap().view(values.dtype).reshape(values.shape)


_Block = tuple[int, tuple[int, ...], Array]  # a position, the strides in the file, and a view of the values there


def _blocks(part: Placement, values: Array) -> Iterator[_Block]:
    """Views that cover `values`, in the file's order. Each is one run, or lies within BAND bytes."""
    if values.nbytes:
        opaque = values.view(f"u{values.itemsize}" if values.itemsize in (1, 2, 4, 8) else f"V{values.itemsize}")
        strides = [stride for stride, length in zip(part.strides, part.shape, strict=True) if length > 1]
        order = sorted(range(len(strides)), key=lambda axis: -strides[axis])
        yield from _split(part.start, tuple(strides[axis] for axis in order), opaque.squeeze().transpose(order))


def _split(position: int, strides: tuple[int, ...], values: Array) -> Iterator[_Block]:
    span = _span(values.shape, strides, values.itemsize)
    if _is_one_run(values, strides) or (span <= BAND and (strides[0] <= SHORT_ROW or span <= values.nbytes)):
        yield position, strides, values
    elif strides[0] > SHORT_ROW or len(values) == 1:
        for row in range(len(values)):
            yield from _split(position + row * strides[0], strides[1:], values[row, ...])
    else:
        step = min(BAND // max(strides[0], 1), (len(values) + 1) // 2)
        for row in range(0, len(values), step):
            yield from _split(position + row * strides[0], strides, values[row : row + step])


def _is_one_run(values: Array, strides: tuple[int, ...]) -> bool:
    return values.flags.c_contiguous and values.strides == strides


def _read_band(file: Bytes, position: int, strides: tuple[int, ...], like: Array) -> tuple[Array, Array]:
    """All the bytes that a block spans, and its values among them."""
    band = np.empty(_span(like.shape, strides, like.itemsize), np.uint8)
    file.read_at(position, band)
    return band, np.ndarray(like.shape, like.dtype, band.data, strides=strides)


def _span(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> int:
    if 0 in shape:
        return 0
    return itemsize + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
