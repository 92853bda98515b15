"""What the parity records of one file, and what is left of that file now."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.blocks import CHECK, HASH, Scan, runs_of
from repair_cli.evidence.parity.manifest import Member
from repair_cli.evidence.parity.stream import Piece


class Pin(NamedTuple):
    """These protected bytes lie `shift` bytes later now."""

    start: int
    stop: int
    shift: int


@dataclass(frozen=True)
class Record:
    """All that the parity says of one file."""

    member: Member
    block: int
    checks: Array  # (blocks, CHECK) bytes
    anchors: Array  # (blocks, ANCHOR) bytes

    def matches(self, hashes: Array) -> Array:
        """For each block. There may be too few hashes, or too many."""
        count = min(len(hashes), len(self.checks))
        return np.pad((hashes[:count, :CHECK] == self.checks[:count]).all(axis=1), (0, len(self.checks) - count))

    def runs(self, marked: Array) -> list[range]:
        return runs_of(marked, self.block, self.member.size)

    def bytes_of(self, number: int) -> range:
        return range(number * self.block, min((number + 1) * self.block, self.member.size))


@dataclass(frozen=True)
class Placement:
    """What is left of a protected file, in `source`."""

    record: Record
    source: Scan | None
    sound: Array  # for each block
    hashes: Array  # of the sound blocks, and zeros for the others
    pins: tuple[Pin, ...] = ()  # in order
    presumed: tuple[range, ...] = ()  # whole blocks that are taken to be wrong throughout, and are not restored

    @property
    def wanted(self) -> Array:
        """The blocks to restore."""
        wanted = ~self.sound
        for run in self.presumed:
            wanted[run.start // self.record.block : run.stop // self.record.block] = False
        return wanted

    @property
    def shifts(self) -> int:
        return sum(a != b for a, b in pairwise([0, *(pin.shift for pin in self.pins)]))

    def pieces(self, split: float) -> Iterator[Piece]:
        """A shift between two pins is taken to lie at `split` of the way. A wrong guess is damage like any other."""
        if self.source is None:
            return
        start, pins = 0, self.pins or (Pin(0, 0, 0),)
        for left, right in pairwise(pins):
            if left.shift != right.shift:
                gap = right.start - left.stop
                lost = min(max(left.shift - right.shift, 0), gap)
                stop = left.stop + int(split * (gap - lost))
                yield _piece(self.source, start, stop, left.shift)
                start = stop + lost
        yield _piece(self.source, start, self.record.member.size, pins[-1].shift)


def _piece(source: Scan, start: int, stop: int, shift: int) -> Piece:
    start = max(start, -shift)
    return Piece(start, min(stop, source.size - shift), source.path, start + shift)


def unshifted(record: Record, source: Scan | None) -> Placement:
    hashes = np.zeros((len(record.checks), HASH), np.uint8)
    if source is None:
        return Placement(record, None, record.matches(hashes[:0]), hashes)
    is_copy = (source.size, source.digest) == (record.member.size, record.member.digest)
    sound = record.matches(source.hashes) | is_copy  # the table may be damaged
    hashes[sound] = source.hashes[np.flatnonzero(sound)]
    return Placement(record, source, sound, hashes)
