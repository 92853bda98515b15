"""The likeliest way to shorten a file that is too long: a resumed download may have written one block twice."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import WritableStore

CHUNK = 1 << 21  # bytes compared at once
SHORTEST_BLOCK = 32  # bytes; shorter stretches of weights recur by chance


def remove_repeat(model: Checkpoint, names: Sequence[str], sink: WritableStore) -> int | None:
    """Move these tensors of one file back, if just one block as long as its surplus occurs twice in a row there.

    Returns the position of the second copy.
    """
    path, file = model.homes[names[0]], model.file_of(names[0])
    starts = {name: model.extents(name)[0].start for name in names}
    repeat = _only_repeat(path, max(min(starts.values()) - file.trailing, 0), file.trailing)
    if repeat is None:
        return None
    with open(path, "rb") as stream:
        for name, position in starts.items():
            tensor = model.tensors[name]
            for index in tensor.pieces():
                shape = [len(span) for span in tensor.bounds(index)]
                size = int(np.prod(shape)) * tensor.dtype.itemsize
                kept = min(max(repeat - position, 0), size)
                if kept < size:
                    data = _read(stream, position, kept) + _read(stream, position + kept + file.trailing, size - kept)
                    sink.write(name, index, np.frombuffer(data, tensor.dtype).reshape(shape))
                position += size
    return repeat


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
