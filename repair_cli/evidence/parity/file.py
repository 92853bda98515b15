"""The parity file, version 2. Its format is described in docs/parity.md."""

import struct
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.blocks import ANCHOR, CHECK, HASH, USUAL_BLOCK, digest_of, hash_of, scan_runs
from repair_cli.evidence.parity.frames import Frames, framed, unreadable
from repair_cli.evidence.parity.geometry import STRIPE
from repair_cli.evidence.parity.manifest import SECTION_DIGEST, Manifest, unpack
from repair_cli.evidence.parity.reed_solomon import ReedSolomon, spans
from repair_cli.evidence.parity.stream import Stream, whole
from repair_cli.formats.source import Source
from repair_cli.parallel import Executor

VERSION = 2
# The manifest and the table have a code of their own. Unlike a second copy, it also survives flips in both halves.
GUARD_DATA_ROWS = 16
GUARD_CHECK_ROWS = 20  # enough to lose all the data rows, and have an error in the checks too
_HEADER = struct.Struct(f"<IQ{SECTION_DIGEST}s")  # length of the manifest, place of its guard, its digest
_FRAME_SIZE = len(framed(VERSION, bytes(_HEADER.size)))
_ENTRY = CHECK + ANCHOR
_LARGEST_FILE = 1 << 62  # a place beyond this cannot be sought


@dataclass(frozen=True)
class Layout:
    """Where each section lies. The two halves of the manifest are at opposite ends, and so are those of the table."""

    manifest: range
    table: range
    checks: range
    table_guard: range
    manifest_guard: range

    @classmethod
    def of(cls, manifest: Manifest, manifest_size: int) -> "Layout":
        table_size = _ENTRY * manifest.first_blocks[-1]
        sizes = manifest_size, table_size, manifest.geometry.checks_size, *map(_guard_size, (table_size, manifest_size))
        sections, start = [], _FRAME_SIZE
        for size in sizes:
            sections.append(range(start, start := start + size))
        return cls(*sections)

    @property
    def size(self) -> int:
        return self.manifest_guard.stop + _FRAME_SIZE

    @property
    def metadata_size(self) -> int:
        return self.size - len(self.checks)

    def checks_in(self, path: Path) -> Stream:
        return whole(path, len(self.checks), self.checks.start)


@dataclass(frozen=True)
class ParityFile:
    source: Source
    frames: Frames
    manifest: Manifest
    layout: Layout
    packed_manifest: bytes

    def entries(self, member: int) -> tuple[Array, Array]:
        """The checks and the anchors of a member's blocks. They are hints, and may be damaged."""
        first, last = self.manifest.first_blocks[member : member + 2]
        rows = np.frombuffer(self._table, np.uint8).reshape(-1, _ENTRY)[first:last]
        return rows[:, :CHECK], rows[:, CHECK:]

    def is_sound(self, executor: Executor) -> bool:
        path, layout = self.source.path, self.layout
        if not self.frames.both_sound or path.stat().st_size != layout.size:
            return False
        content = whole(path, layout.size)
        table = content.read(layout.table)
        return (
            content.read(layout.manifest) == self.packed_manifest
            and content.read(layout.manifest_guard) == _guard(self.packed_manifest)
            and _digest(table) == self.manifest.table_digest
            and content.read(layout.table_guard) == _guard(table)
            and _checks_digest(path, layout, executor) == self.manifest.checks_digest
        )

    @cached_property
    def _table(self) -> bytes:
        return _recovered(self.source.path, self.layout.table, self.layout.table_guard, self.manifest.table_digest)


def read_parity(source: Source, frames: Frames) -> ParityFile:
    if frames.version != VERSION or len(frames.body) != _HEADER.size:
        raise unreadable(source)
    length, guard_start, digest = _HEADER.unpack(frames.body)
    present = source.path.stat().st_size
    if not 0 < length <= present or guard_start > _LARGEST_FILE:
        raise unreadable(source)
    section, guard = range(_FRAME_SIZE, _FRAME_SIZE + length), range(guard_start, guard_start + _guard_size(length))
    packed = _recovered(source.path, section, guard, digest)
    manifest = unpack(packed) if _digest(packed) == digest else None
    if manifest is None or (layout := Layout.of(manifest, length)).manifest_guard != guard:
        raise unreadable(source)
    return ParityFile(source, frames, manifest, layout, packed)


def table_of(hashes: Array, anchors: Array) -> bytes:
    return np.hstack([hashes[:, :CHECK], anchors]).tobytes()


def seal(path: Path, manifest: Manifest, table: bytes, executor: Executor) -> None:
    """Write all the rest around the check symbols that are already in `path`."""
    layout = Layout.of(manifest, len(manifest.pack()))
    packed = replace(manifest, checks_digest=_checks_digest(path, layout, executor), table_digest=_digest(table)).pack()
    frame = framed(VERSION, _HEADER.pack(len(packed), layout.manifest_guard.start, _digest(packed)))
    with open(path, "r+b") as file:
        file.write(frame + packed + table)
        file.seek(layout.table_guard.start)
        file.write(_guard(table) + _guard(packed) + frame)


def _digest(section: bytes) -> bytes:
    return hash_of(section)[:SECTION_DIGEST]


def _checks_digest(path: Path, layout: Layout, executor: Executor) -> bytes:
    (rows,) = scan_runs([(path, layout.checks)], USUAL_BLOCK, executor)
    return digest_of(rows[:, :HASH])[:SECTION_DIGEST]


@cache
def _guard_code() -> ReedSolomon:
    return ReedSolomon(GUARD_DATA_ROWS, GUARD_CHECK_ROWS)


def _guard_size(size: int) -> int:
    return 2 * GUARD_CHECK_ROWS * -(-size // (2 * GUARD_DATA_ROWS))


def _as_symbols(section: bytes) -> Array:
    padding = bytes(-len(section) % (2 * GUARD_DATA_ROWS))
    return np.frombuffer(bytearray(section + padding), "<u2").reshape(GUARD_DATA_ROWS, -1)


def _guard(section: bytes) -> bytes:
    return _guard_code().encode(_as_symbols(section)).tobytes()


def _recovered(path: Path, section: range, guard: range, digest: bytes) -> bytes:
    """A section, corrected as far as its guard allows."""
    content = whole(path, max(section.stop, guard.stop))
    if _digest(stored := content.read(section)) == digest:
        return stored
    symbols = _as_symbols(stored)
    checks = np.frombuffer(content.read(guard), "<u2").reshape(GUARD_CHECK_ROWS, -1)
    for stripe in spans(symbols.shape[1], STRIPE):
        columns = slice(stripe.start, stripe.stop)
        _guard_code().correct(symbols[:, columns], checks[:, columns], np.arange(GUARD_DATA_ROWS))
    return symbols.tobytes()[: len(section)]
