"""Find the blocks of a protected file again, after bytes were lost, added or repeated."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from repair_cli.evidence.parity.blocks import ANCHOR, CHECK, Scan, hash_of
from repair_cli.evidence.parity.placement import Pin, Placement, Record
from repair_cli.report import Progress, silent

FEWEST_DISTINCT = 3  # bytes in an anchor; one with fewer, such as zeros, is found everywhere
SURE_DISTINCT = 6  # bytes in an anchor that does not turn up by chance
NEAREST_REACH = 4  # blocks to each side in which a lost anchor is sought at first
BACKOFF = 1.5  # anchors are sought ever more rarely and widely, so that a ruined stretch costs in proportion
MOST_HITS = 16  # of one anchor in one window that are tried
SHIFTS_RECALLED = 4  # a block that was found elsewhere is often followed by a return to an earlier shift
_WINDOW = 1 << 22  # bytes that are searched at once


def aligned(placement: Placement, progress: Progress = silent) -> Placement:
    """Follow the anchors through a file that was taken to be unshifted."""
    if placement.source is None or placement.sound.all():
        return placement
    with open(placement.source.path, "rb") as file:
        return _Walk(placement, placement.source, file).run(progress)


def votes(record: Record, path: Path, most: int = 16) -> int:
    """How many of a few anchors this file holds in their places, counted from its start or from its end."""
    size, count = record.member.size, len(record.anchors)
    marks = {n * record.block: record.anchors[n].tobytes() for n in range(0, count, max(count // most, 1))}
    marks[max(size - ANCHOR, 0)] = record.member.tail
    shifts = {0, path.stat().st_size - size}
    with open(path, "rb") as file:
        telling = ((at, mark) for at, mark in marks.items() if _is_telling(mark))
        return sum(any(_read(file, at + shift, ANCHOR) == mark for shift in shifts) for at, mark in telling)


def _is_telling(anchor: bytes) -> bool:
    return len(set(anchor)) >= FEWEST_DISTINCT


def _read(file: BinaryIO, start: int, length: int) -> bytes:
    if start < 0:
        return b""
    file.seek(start)
    return file.read(length)


class _Walk:
    """From block to block, keeping the shift for as long as it fits."""

    def __init__(self, start: Placement, source: Scan, file: BinaryIO) -> None:
        self._record, self._source, self._file, self._start = start.record, source, file, start
        self._sound, self._hashes = np.zeros_like(start.sound), np.zeros_like(start.hashes)
        self._pins: dict[int, Pin] = {}  # by block
        self._shift_of_end = source.size - start.record.member.size

    def run(self, progress: Progress) -> Placement:
        recent, misses, next_search = [0], 0, 1
        for number in range(len(self._sound)):
            progress("looking for moved bytes", number, len(self._sound))
            shifts = dict.fromkeys([*recent, self._shift_of_end, 0])
            shift = next((shift for shift in shifts if self._pin(number, shift, is_expected=shift == recent[0])), None)
            if shift is None and _is_telling(self._anchor(number)):
                misses += 1
                if misses >= next_search:
                    next_search = max(misses + 1, int(BACKOFF * misses))
                    shift = self._search(number, recent[0], (NEAREST_REACH + 2 * misses) * self._record.block)
            if shift is not None:
                if shift != recent[0]:
                    self._extend_back(number, shift)
                    recent = [shift, *recent[:SHIFTS_RECALLED]]
                misses, next_search = 0, 1
        end = self._end(recent[0])
        pins = (*(pin for _, pin in sorted(self._pins.items())), *end)
        return Placement(self._record, self._source, self._sound, self._hashes, pins)

    def _pin(self, number: int, shift: int, is_expected: bool) -> bool:
        """Pin a block if it is whole at this shift, or else its start if the anchor vouches for that."""
        run, anchor = self._record.bytes_of(number), self._anchor(number)
        starts_here = self._holds(number, shift)
        if (starts_here or is_expected) and self._pin_whole(number, shift):
            return True
        if not (starts_here and _is_telling(anchor)):
            return False
        later = range(number + 1, min(number + 3, len(self._sound)))
        is_seconded = any(self._holds(other, shift) and _is_telling(self._anchor(other)) for other in later)
        if is_pinned := is_expected or is_seconded or len(set(anchor)) >= SURE_DISTINCT:
            self._pins[number] = Pin(run.start, run.start, shift)
        return is_pinned

    def _pin_whole(self, number: int, shift: int) -> bool:
        run = self._record.bytes_of(number)
        if shift == 0 and self._start.sound[number]:
            found = self._start.hashes[number].tobytes()
        else:
            found = hash_of(_read(self._file, run.start + shift, len(run)))
        if is_whole := found[:CHECK] == self._record.checks[number].tobytes():
            self._sound[number], self._hashes[number] = True, np.frombuffer(found, np.uint8)
            self._pins[number] = Pin(run.start, run.stop, shift)
        return is_whole

    def _extend_back(self, number: int, shift: int) -> None:
        """The blocks before may have been passed over, or be whole only here, as after a resumed download."""
        for earlier in reversed(range(number)):
            if earlier in self._pins:
                if not self._sound[earlier]:
                    self._pin_whole(earlier, shift)
                return
            self._pin(earlier, shift, is_expected=True)

    def _end(self, last_shift: int) -> list[Pin]:
        """A pin for the end of the file, if a shift lies after the last block that was found."""
        size, tail, shift = self._record.member.size, self._record.member.tail, self._shift_of_end
        if shift == last_shift or self._sound[-1] or _read(self._file, size - ANCHOR + last_shift, ANCHOR) == tail:
            return []
        if not _is_telling(tail) or _read(self._file, size - ANCHOR + shift, ANCHOR) != tail:
            return []
        self._extend_back(len(self._sound), shift)
        return [Pin(size, size, shift)]

    def _search(self, number: int, shift: int, reach: int) -> int | None:
        start, anchor = self._record.bytes_of(number).start, self._anchor(number)
        expected = min(max(start + shift, 0), self._source.size)
        windows = range(max(expected - reach, 0), min(expected + reach, self._source.size), _WINDOW)
        for first in windows:
            content = _read(self._file, first, min(_WINDOW, windows.stop - first) + ANCHOR - 1)
            hits = (first + at for at in islice(_occurrences(anchor, content), MOST_HITS))
            for hit in sorted(hits, key=lambda hit: abs(hit - expected)):
                if self._pin(number, hit - start, is_expected=False):
                    return hit - start
        return None

    def _anchor(self, number: int) -> bytes:
        return self._record.anchors[number].tobytes()[: len(self._record.bytes_of(number))]

    def _holds(self, number: int, shift: int) -> bool:
        anchor = self._anchor(number)
        return _read(self._file, number * self._record.block + shift, len(anchor)) == anchor


def _occurrences(anchor: bytes, content: bytes) -> Iterator[int]:
    at = -1
    while (at := content.find(anchor, at + 1)) >= 0:
        yield at
