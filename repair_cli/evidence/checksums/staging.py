"""Putting changes to a file's bytes into the draft, and saying which values they are."""

import bisect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.checksums.files import SummedFile
from repair_cli.evidence.checksums.places import Placed, placed
from repair_cli.formats import runs
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.output import Draft
from repair_cli.formats.repeats import move_back
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.tensors import byte_order

Position = tuple[int, ...]


@dataclass(frozen=True)
class FlippedValue:
    start: int  # in the file
    found: bytes
    original: bytes
    placed: Placed

    def decoded(self, data: bytes) -> Array:
        value = np.frombuffer(data, self.placed.tensor.dtype)
        return value if self.placed.location.byte_order == byte_order(swapped=False) else runs.swapped(value)

    def text(self, data: bytes) -> str:
        return str(self.decoded(data)[0])


@dataclass(frozen=True)
class Flipped:
    values: Mapping[str, Mapping[Position, FlippedValue]]  # by tensor
    elsewhere: Mapping[int, bytes]  # the original bytes that lie in no value, by position


def flipped(model: Checkpoint, file: SummedFile, flips: Mapping[int, int]) -> Flipped:
    positions, elsewhere = sorted(flips), set(flips)
    values: dict[str, dict[Position, FlippedValue]] = {}
    if not flips:
        return Flipped({}, {})
    with closing(ByteFile(file.path)) as stream:
        for tensor in placed(model, file.tensors):
            for position in _within(tensor.extent, positions):
                if (value := tensor.value_at(position)) is not None:
                    start = tensor.start_of(value)
                    found = stream.take(start, tensor.tensor.dtype.itemsize)
                    original = bytes(byte ^ flips.get(at, 0) for at, byte in enumerate(found, start))
                    values.setdefault(tensor.tensor.name, {})[value] = FlippedValue(start, found, original, tensor)
                    elsewhere.discard(position)
        return Flipped(values, {at: bytes([stream.take(at, 1)[0] ^ flips[at]]) for at in elsewhere})


def _within(extent: range, positions: Sequence[int]) -> Sequence[int]:
    return positions[bisect.bisect_left(positions, extent.start) : bisect.bisect_left(positions, extent.stop)]


def stage_flips(draft: Draft, file: SummedFile, found: Flipped) -> None:
    """Whole values are written, since a design may have put its own, rounded ones there."""
    values = [(name, at, value) for name, hit in found.values.items() for at, value in hit.items()]
    if draft.converts:
        for name, at, value in values:
            index = tuple(slice(i, i + 1) for i in at)
            draft.write(name, index, value.decoded(value.original).reshape([1] * len(at)))
    elif values or found.elsewhere:
        draft.patch(file.path, [*((value.start, value.original) for _, _, value in values), *found.elsewhere.items()])


def stage_removal(draft: Draft, model: Checkpoint, file: SummedFile, removed: range) -> None:
    if draft.converts:
        move_back(model, file.tensors, removed, draft)
    else:
        draft.patch(file.path, _moved_back(file, removed), size=file.path.stat().st_size - len(removed))


def _moved_back(file: SummedFile, removed: range) -> Iterator[tuple[int, bytes]]:
    position = removed.start
    with closing(ByteFile(file.path)) as stream:
        for block in stream.blocks(range(removed.stop, stream.size)):
            yield position, block
            position += len(block)
