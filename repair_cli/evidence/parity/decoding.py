"""Decode the stripes that damaged blocks touch, and write the results into copies of the files."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.alignment import aligned
from repair_cli.evidence.parity.blocks import HASH, digest_of, scan_runs
from repair_cli.evidence.parity.file import ParityFile
from repair_cli.evidence.parity.filling import Filler, Flusher, Part
from repair_cli.evidence.parity.manifest import Manifest
from repair_cli.evidence.parity.placement import Placement
from repair_cli.evidence.parity.reed_solomon import ReedSolomon
from repair_cli.evidence.parity.stream import Piece, Stream
from repair_cli.parallel import Executor
from repair_cli.report import Progress

# A shift lies somewhere between two blocks that were found. These are the guesses at where, as shares of the way.
MIDDLE = 0.5
OTHER_SPLITS = (0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.0, 1.0)
SMALL_TOTAL = 1 << 22  # bytes; below this half a block is much of what the parity repairs, and a further try is quick


@dataclass(frozen=True)
class Copy:
    """A protected file, as far as it was restored. Only its damaged blocks need be there."""

    path: Path
    placement: Placement
    hashes: Array  # of each block
    is_filled: bool  # the sound blocks are there too

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.hashes)

    @property
    def is_original(self) -> bool:
        """Or, with presumed blocks, sure to become so. Only `verify` makes such a copy."""
        if self.placement.presumed:
            return bool(self.placement.record.matches(self.hashes)[self.placement.wanted].all())
        return self.digest == self.placement.record.member.digest

    def fill(self, runs: Sequence[range] | None = None) -> None:
        """Add the sound blocks that these runs touch, or all of them."""
        placement, block = self.placement, self.placement.record.block
        wanted = np.full(len(placement.sound), runs is None)
        for run in runs or ():
            wanted[run.start // block : -(-run.stop // block)] = True
        if not self.is_filled:
            Stream(placement.pieces(MIDDLE)).copy(placement.record.runs(placement.sound & wanted), self.path)


@dataclass(frozen=True, kw_only=True)
class StripeDecoder:
    parity: ParityFile
    paths: Sequence[Path]  # of all members
    file_for: Callable[[int], Path]  # where a member's copy goes; the same file each time
    fills: bool  # whether the copies are to be whole
    flusher: Flusher
    executor: Executor
    progress: Progress

    def restore(self, placements: Mapping[int, Placement]) -> tuple[dict[int, Copy] | None, Mapping[int, Placement]]:
        """Copies of all these members with their recorded digests, or None; and where the blocks were found."""
        same_sizes = all(p.source is None or p.source.size == p.record.member.size for p in placements.values())
        if same_sizes and (copies := self._originals(placements, MIDDLE)):
            return copies, placements
        shifted = {number: aligned(placement, self.progress) for number, placement in placements.items()}
        if not any(placement.shifts for placement in shifted.values()):
            return None if same_sizes else self._originals(placements, MIDDLE), placements
        for split in (MIDDLE, *(OTHER_SPLITS if self.parity.manifest.size < SMALL_TOTAL else ())):
            if copies := self._originals(shifted, split):
                return copies, shifted
        # An anchor can mislead, as when a block of the file was appended to it.
        if not same_sizes and (copies := self._originals(placements, MIDDLE)):
            return copies, placements
        return None, shifted

    def restore_unshifted(self, placements: Mapping[int, Placement]) -> dict[int, Copy] | None:
        return self._originals(placements, MIDDLE)

    def salvage(self, placements: Mapping[int, Placement]) -> dict[int, Copy]:
        """Whatever the stripes give that can be decoded. A block that stays wrong is left as it came."""
        copies = self._attempt(placements, MIDDLE, persevere=True) or {}
        for number, copy in copies.items():
            if not copy.is_original:
                record = copy.placement.record
                Stream(copy.placement.pieces(MIDDLE)).copy(record.runs(~record.matches(copy.hashes)), copy.path)
            copy.fill()
            copies[number] = replace(copy, is_filled=True)
        return copies

    def _originals(self, placements: Mapping[int, Placement], split: float) -> dict[int, Copy] | None:
        copies = self._attempt(placements, split, persevere=False)
        return copies if copies and all(copy.is_original for copy in copies.values()) else None

    def _attempt(self, placements: Mapping[int, Placement], split: float, persevere: bool) -> dict[int, Copy] | None:
        manifest, geometry = self.parity.manifest, self.parity.manifest.geometry
        stripes = stripes_to_decode(manifest, placements)
        code = ReedSolomon(geometry.data_rows, geometry.check_rows)
        checks = self.parity.layout.checks_in(self.parity.source.path)
        shared = code, self._data(placements, split), checks, geometry.width
        with closing(self.executor.map(_correct, shared, stripes)) as corrections:
            first = [next(corrections)] if stripes else []
            if first == [None] and not persevere:  # no file is made before a stripe has shown that there is hope
                return None
            files = {number: self._started(number, placements[number], split) for number in sorted(placements)}
            output = Stream(Piece(manifest.starts[n], manifest.starts[n + 1], path, 0) for n, path in files.items())
            with Filler(self._sound_parts(placements, files), self.flusher) as filler:
                for done, correction in enumerate(chain(first, corrections)):
                    if correction:
                        output.write_columns(*correction, geometry.width, stripes[done][0])
                    elif not persevere:
                        return None
                    self.progress("repairing", done + 1, len(stripes))
                filler.finish(self.progress)
        if self.fills:
            self.flusher.start(files.values())
        return self._hashed(placements, files)

    def _sound_parts(self, placements: Mapping[int, Placement], files: Mapping[int, Path]) -> list[Part]:
        filled = placements.items() if self.fills else ()
        return [Part(Stream(p.pieces(MIDDLE)), p.record.runs(p.sound), files[number]) for number, p in filled]

    def _data(self, placements: Mapping[int, Placement], split: float) -> Stream:
        pieces = []
        for number, (member, path) in enumerate(zip(self.parity.manifest.members, self.paths, strict=True)):
            start = self.parity.manifest.starts[number]
            own = placements[number].pieces(split) if number in placements else [Piece(0, member.size, path, 0)]
            pieces += [piece._replace(start=start + piece.start, stop=start + piece.stop) for piece in own]
        return Stream(pieces)

    def _started(self, number: int, placement: Placement, split: float) -> Path:
        """A file of the right size that holds the damaged blocks, as the decoder sees them."""
        path = self.file_for(number)
        if path.stat().st_size:
            os.truncate(path, 0)
        os.truncate(path, placement.record.member.size)
        Stream(placement.pieces(split)).copy(placement.record.runs(~placement.sound), path)
        return path

    def _hashed(self, placements: Mapping[int, Placement], files: Mapping[int, Path]) -> dict[int, Copy]:
        """A copy that will be kept is hashed whole, as it was written. In any other, the sound blocks are known."""
        block = self.parity.manifest.block
        runs = [(n, run) for n, p in placements.items() for run in p.record.runs(p.wanted | self.fills)]
        hashes = {number: placement.hashes.copy() for number, placement in placements.items()}
        found = scan_runs([(files[number], run) for number, run in runs], block, self.executor, self.progress)
        for (number, run), rows in zip(runs, found, strict=True):
            hashes[number][run.start // block :][: len(rows)] = rows[:, :HASH]
        return {n: Copy(files[n], placement, hashes[n], self.fills) for n, placement in placements.items()}


def damage_in(manifest: Manifest, placements: Mapping[int, Placement]) -> list[range]:
    """The blocks that are not sound, as runs among all the protected bytes."""
    return _among_all(manifest, {number: p.record.runs(~p.sound) for number, p in placements.items()})


def stripes_to_decode(manifest: Manifest, placements: Mapping[int, Placement]) -> list[tuple[range, Array]]:
    """Those that a wanted block touches, each with all the rows that are damaged in it."""
    stripes = manifest.geometry.suspects(damage_in(manifest, placements))
    if not any(placement.presumed for placement in placements.values()):
        return stripes
    wanted = _among_all(manifest, {number: p.record.runs(p.wanted) for number, p in placements.items()})
    touched = {columns for columns, _ in manifest.geometry.suspects(wanted)}
    return [(columns, rows) for columns, rows in stripes if columns in touched]


def _among_all(manifest: Manifest, runs: Mapping[int, Sequence[range]]) -> list[range]:
    starts = manifest.starts
    return [range(starts[n] + run.start, starts[n] + run.stop) for n in sorted(runs) for run in runs[n]]


def _correct(
    shared: tuple[ReedSolomon, Stream, Stream, int], stripe: tuple[range, Array]
) -> tuple[Array, Array] | None:
    """The symbols of a stripe, and the rows that had errors."""
    (code, data, checks, width), (columns, suspects) = shared, stripe
    symbols = data.read_columns(code.data_rows, width, columns)
    rows = code.correct(symbols, checks.read_columns(code.check_rows, width, columns), suspects)
    return None if rows is None else (symbols, rows)
