"""The likeliest way to shorten a file that is too long: a resumed download may have written one block twice."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.formats import runs
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.runs import ByteFile, Placement
from repair_cli.formats.tensors import WritableStore

CHUNK = 1 << 21  # bytes compared at once
SHORTEST_BLOCK = 32  # bytes; shorter stretches of weights recur by chance


def repeated_block(model: Checkpoint, names: Sequence[str]) -> range | None:
    """The second copy, if just one block as long as their file's surplus occurs twice in a row among these tensors."""
    path, length = model.homes[names[0]], model.file_of(names[0]).trailing
    first = min((extent.start for name in names for extent in model.extents(name)), default=0)
    at = _only_repeat(path, max(first - length, 0), length)
    return None if at is None else range(at, at + length)


def move_back(model: Checkpoint, names: Sequence[str], block: range, sink: WritableStore) -> None:
    """Give these tensors of one file the values that they have without the block."""
    with closing(_Without(model.homes[names[0]], block)) as file:
        for name in names:
            tensor, location = model.tensors[name], model.location(name)
            if not location:
                continue
            placement = Placement(location.start, tensor.dtype, tensor.shape, location.strides)
            for index in tensor.pieces():
                if placement.part(index).extent.stop > block.start:
                    values = runs.read(file, placement, index)
                    sink.write(name, index, values if location.byte_order == sys.byteorder else runs.swapped(values))


class _Without(ByteFile):
    """Reads as if a block were not there."""

    def __init__(self, path: Path, block: range) -> None:
        super().__init__(path)
        self._block = block

    def read_at(self, position: int, run: Array) -> None:
        before = min(max(self._block.start - position, 0), len(run))
        super().read_at(position, run[:before])
        super().read_at(position + before + len(self._block), run[before:])


def _only_repeat(path: Path, start: int, length: int) -> int | None:
    if length < SHORTEST_BLOCK:
        return None
    with open(path, "rb") as stream:
        # Zeros and other fills repeat by nature, with the period of one value.
        blocks = ((at, _read(stream, at, min(length, CHUNK))) for at in _repeats(stream, start, length))
        found = (at + length for at, block in blocks if block[8:] != block[:-8])
        first, second = next(found, None), next(found, None)
    return first if second is None else None


def _repeats(stream: BinaryIO, start: int, length: int) -> Iterator[int]:
    """The start of each stretch of at least `length` bytes that equal those `length` further on."""
    position, last_unlike = start, start - 1
    while later := _read(stream, position + length, CHUNK):
        earlier = _read(stream, position, len(later))
        unlike = position + np.flatnonzero(np.frombuffer(earlier, np.uint8) != np.frombuffer(later, np.uint8))
        unlike = np.concatenate([[last_unlike], unlike])
        yield from (unlike[:-1][np.diff(unlike) > length] + 1).tolist()
        position, last_unlike = position + len(later), int(unlike[-1])
    if position - last_unlike > length:
        yield last_unlike + 1


def _read(stream: BinaryIO, position: int, size: int) -> bytes:
    stream.seek(position)
    return stream.read(size)
