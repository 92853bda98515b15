"""The parity file. Its format is described in docs/parity.md."""

import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from repair_cli.errors import FileError
from repair_cli.evidence.parity.grid import Extent, Grid, sha256
from repair_cli.evidence.parity.reed_solomon import NEIGHBOURHOOD, spans
from repair_cli.formats.containers import recognise
from repair_cli.formats.signatures import PARITY_MAGIC
from repair_cli.formats.source import Source, stays_inside

VERSION = 1
SAMPLES = 32
MOST_DATA_ROWS = 896  # longer codewords even out scattered damage, but each costs more checks to compute
MOST_CHECK_ROWS = 128  # keeps encoding quick
_START = struct.Struct("<8sHI")  # magic, version, length of the header
_SHAPE = struct.Struct(f"<HHQ16s{2 * SAMPLES}sI")  # data rows, check rows, width, digest, samples, files
_MEMBER = struct.Struct("<Q32sH")  # size, digest, length of the name
_END = struct.Struct("<II")  # length again, CRC-32
_HEADER_LIMIT = 1 << 24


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

    @classmethod
    def sized(cls, members: Sequence[Member], overhead: float) -> "Header":
        """The strongest code whose file is at most `overhead` of the members' size, if that leaves room for one."""
        size = sum(member.size for member in members)
        symbols = math.ceil(size / 2)
        # Finding the damaged rows takes about as many columns as there are checks.
        rows = min(MOST_DATA_ROWS, MOST_CHECK_ROWS / overhead, math.sqrt(symbols / overhead))
        width = math.ceil(symbols / rows) | 1  # odd, so that the bytes of wide values spread over all columns
        header = cls(math.ceil(symbols / width), 0, width, tuple(members))
        room = int((overhead * size - 2 * len(header.pack())) / (2 * width))
        return replace(header, check_rows=min(max(room, int(0.8 * overhead * header.data_rows), 4), MOST_CHECK_ROWS))

    @property
    def checks_size(self) -> int:
        return 2 * self.check_rows * self.width

    @property
    def stripes(self) -> list[range]:
        """The columns that are read at once: about 16 MiB."""
        return spans(self.width, 4 * NEIGHBOURHOOD)

    def data(self, paths: Sequence[Path]) -> Grid:
        extents = [Extent(path, member.size) for path, member in zip(paths, self.members, strict=True)]
        return Grid(extents, self.data_rows, self.width)

    def checks(self, path: Path) -> Grid:
        return Grid([Extent(path, self.checks_size, len(self.pack()))], self.check_rows, self.width)

    def sample(self, paths: Sequence[Path]) -> bytes:
        """Symbols from all over the data."""
        data = self.data(paths)
        rows = (data.rows * (2 * i + 1) // (2 * SAMPLES) for i in range(SAMPLES))
        columns = (i * 7919 % data.width for i in range(SAMPLES))
        return b"".join(
            data.read(range(c, c + 1), range(r, r + 1)).tobytes() for r, c in zip(rows, columns, strict=True)
        )

    def pack(self) -> bytes:
        body = _SHAPE.pack(
            self.data_rows, self.check_rows, self.width, self.checks_digest, self.samples, len(self.members)
        )
        for member in self.members:
            body += _MEMBER.pack(member.size, member.sha256, len(name := member.name.encode())) + name
        length = _START.size + len(body) + _END.size
        front = _START.pack(PARITY_MAGIC, VERSION, length) + body
        return front + _END.pack(length, zlib.crc32(front))


def seal(path: Path, header: Header) -> None:
    """Put the header before the check symbols that are already in `path`, and again after them."""
    digest = sha256(header.checks(path).extents[0])
    assert digest is not None
    packed = replace(header, checks_digest=digest[:16]).pack()
    with open(path, "r+b") as file:
        file.write(packed)
        file.seek(len(packed) + header.checks_size)
        file.write(packed)


def read_parity(source: Source) -> tuple[Header, bool]:
    """The header, and whether the whole file is sound."""
    size = source.path.stat().st_size
    with open(source.path, "rb") as file:
        start = file.read(_START.size).ljust(_START.size, b"\0")
        file.seek(max(size - _END.size, 0))
        lengths = _START.unpack(start)[2], int.from_bytes(file.read(4), "little")
        copies = []
        for length, position in zip(lengths, (0, size - lengths[1]), strict=True):
            file.seek(max(position, 0))
            copies.append(_unpack(file.read(min(length, _HEADER_LIMIT)), source.label))
    header = copies[0] or copies[1]
    if header is None:
        if start.startswith(PARITY_MAGIC):
            _require_version(_START.unpack(start)[1], source.label)
            raise FileError(
                f"the parity file {source.label} is damaged in both its headers; run `protect` on a clean model"
            )
        kind = recognise(source.path, source.label)
        raise FileError(f"{source.label} is {kind} and not a parity file; make one with `model-repair protect`")
    digest = sha256(header.checks(source.path).extents[0]) or b""
    sound = copies[0] == copies[1] and size == 2 * len(header.pack()) + header.checks_size
    return header, sound and digest[:16] == header.checks_digest


def _unpack(packed: bytes, label: str) -> Header | None:
    if not packed.startswith(PARITY_MAGIC) or packed[-4:] != zlib.crc32(packed[: -_END.size]).to_bytes(4, "little"):
        return None
    try:
        _require_version(_START.unpack_from(packed)[1], label)
        data_rows, check_rows, width, digest, samples, count = _SHAPE.unpack_from(packed, _START.size)
        members, position = [], _START.size + _SHAPE.size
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
    return header if sane and header.pack() == packed else None


def _require_version(version: int, label: str) -> None:
    if version != VERSION:
        raise FileError(
            f"{label} has parity format version {version}, and this release reads up to {VERSION}; "
            "upgrade to a newer model-repair"
        )
