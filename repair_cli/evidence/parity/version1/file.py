"""The header of a version 1 file. Its format is described in docs/parity.md."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from repair_cli.evidence.parity.frames import Frames, framed
from repair_cli.evidence.parity.geometry import MOST_CHECK_ROWS, MOST_DATA_ROWS, STRIPE
from repair_cli.evidence.parity.reed_solomon import spans
from repair_cli.evidence.parity.version1.grid import Extent, Grid, sha256
from repair_cli.formats.source import stays_inside

VERSION = 1
SAMPLES = 32
SAMPLE_STRIDE = 7919  # columns; a prime, so that the samples fall all over any width
_SHAPE = struct.Struct(f"<HHQ16s{2 * SAMPLES}sI")  # data rows, check rows, width, digest, samples, files
_MEMBER = struct.Struct("<Q32sH")  # size, digest, length of the name


@dataclass(frozen=True)
class Member:
    name: str  # of a shard, relative to the index; empty for the model or index itself
    size: int
    sha256: bytes = bytes(32)


@dataclass(frozen=True)
class Header:
    data_rows: int
    check_rows: int
    width: int
    members: tuple[Member, ...]
    checks_digest: bytes = bytes(16)
    samples: bytes = bytes(2 * SAMPLES)  # tell another model from a damaged one

    @property
    def checks_size(self) -> int:
        return 2 * self.check_rows * self.width

    @property
    def stripes(self) -> list[range]:
        return spans(self.width, STRIPE)

    def data(self, paths: Sequence[Path]) -> Grid:
        extents = [Extent(path, member.size) for path, member in zip(paths, self.members, strict=True)]
        return Grid(extents, self.data_rows, self.width)

    def checks(self, path: Path) -> Grid:
        return Grid([Extent(path, self.checks_size, len(self.pack()))], self.check_rows, self.width)

    def sample(self, paths: Sequence[Path]) -> bytes:
        """Symbols from all over the data."""
        data = self.data(paths)
        rows = (data.rows * (2 * i + 1) // (2 * SAMPLES) for i in range(SAMPLES))
        columns = (i * SAMPLE_STRIDE % data.width for i in range(SAMPLES))
        return b"".join(
            data.read(range(c, c + 1), range(r, r + 1)).tobytes() for r, c in zip(rows, columns, strict=True)
        )

    def pack(self) -> bytes:
        body = _SHAPE.pack(
            self.data_rows, self.check_rows, self.width, self.checks_digest, self.samples, len(self.members)
        )
        for member in self.members:
            body += _MEMBER.pack(member.size, member.sha256, len(name := member.name.encode())) + name
        return framed(VERSION, body)


def read_header(path: Path, frames: Frames) -> tuple[Header, bool] | None:
    """The header, and whether the whole file is sound."""
    if (header := _unpack(frames.body)) is None:
        return None
    digest = sha256(header.checks(path).extents[0]) or b""
    sound = frames.both_sound and path.stat().st_size == 2 * len(header.pack()) + header.checks_size
    return header, sound and digest[:16] == header.checks_digest


def _unpack(packed: bytes) -> Header | None:
    try:
        data_rows, check_rows, width, digest, samples, count = _SHAPE.unpack_from(packed)
        members, position = [], _SHAPE.size
        for _ in range(count):
            size, member_digest, length = _MEMBER.unpack_from(packed, position)
            position += _MEMBER.size + length
            members.append(Member(packed[position - length : position].decode(), size, member_digest))
    except (struct.error, UnicodeDecodeError):
        return None
    header = Header(data_rows, check_rows, width, tuple(members), digest, samples)
    covers = 0 <= 2 * data_rows * width - sum(member.size for member in members) < 2 * width
    inside = members and not members[0].name and all(stays_inside(member.name) for member in members[1:])
    sane = covers and inside and 0 < data_rows <= MOST_DATA_ROWS and 0 < check_rows <= MOST_CHECK_ROWS
    return header if sane and header.pack() == framed(VERSION, packed) else None
