"""What a parity file says of the files that it protects."""

import json
import os
import struct
import sys
import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import accumulate

from repair_cli.evidence.parity.blocks import ANCHOR, DIGEST, SMALLEST_BLOCK, block_count
from repair_cli.evidence.parity.geometry import Geometry
from repair_cli.formats.source import stays_inside
from repair_cli.formats.tree import is_skipped

SECTION_DIGEST = 8  # bytes; these tell only whether the parity file is damaged
# Data rows, check rows, width, log2 of the block size, scope, files, and the digests of the checks and of the table.
_FIXED = struct.Struct(f"<HHQBBI{SECTION_DIGEST}s{SECTION_DIGEST}s")
_MEMBER = struct.Struct(f"<Q{DIGEST}s{ANCHOR}s")
_LONGEST_TEXT = 1 << 28  # bytes, once unpacked
_LARGEST_BLOCK = 1 << 30


class Scope(IntEnum):
    """What was given to `protect`. Unless that was a folder it comes first, and the names are relative to it."""

    FILE = 0
    INDEX = 1
    FOLDER = 2


@dataclass(frozen=True)
class Member:
    name: str  # with forward slashes; empty for the file that was given
    size: int
    digest: bytes
    tail: bytes  # its last bytes, as an anchor for its end


@dataclass(frozen=True, kw_only=True)
class Manifest:
    geometry: Geometry
    block: int
    scope: Scope
    members: tuple[Member, ...]
    models: dict[str, int]  # the member that opens each model, by the prefix of its tensors' names
    notes: tuple[str, ...]  # on what looked damaged already
    checks_digest: bytes = bytes(SECTION_DIGEST)
    table_digest: bytes = bytes(SECTION_DIGEST)

    @cached_property
    def starts(self) -> list[int]:
        """Of each member among all the bytes, and then their end."""
        return [0, *accumulate(member.size for member in self.members)]

    @cached_property
    def first_blocks(self) -> list[int]:
        """Of each member in the table, and then its end."""
        return [0, *accumulate(block_count(member.size, self.block) for member in self.members)]

    @cached_property
    def digests(self) -> frozenset[bytes]:
        return frozenset(member.digest for member in self.members if member.size)

    @property
    def size(self) -> int:
        return self.starts[-1]

    def pack(self) -> bytes:
        """Its length does not depend on the geometry or the digests."""
        shape = (self.geometry.data_rows, self.geometry.check_rows, self.geometry.width, self.block.bit_length() - 1)
        fixed = _FIXED.pack(*shape, self.scope, len(self.members), self.checks_digest, self.table_digest)
        members = b"".join(_MEMBER.pack(member.size, member.digest, member.tail) for member in self.members)
        text = json.dumps([[member.name for member in self.members], self.models, self.notes], separators=(",", ":"))
        return fixed + members + zlib.compress(text.encode())


def unpack(packed: bytes) -> Manifest | None:
    """None for anything that `protect` would not have written."""
    try:
        data_rows, check_rows, width, bits, scope, count, checks_digest, table_digest = _FIXED.unpack_from(packed)
        end = _FIXED.size + count * _MEMBER.size
        names, models, notes = json.loads(zlib.decompressobj().decompress(packed[end:], _LONGEST_TEXT))
        records = _MEMBER.iter_unpack(packed[_FIXED.size : end])
        manifest = Manifest(
            geometry=Geometry(data_rows, check_rows, width),
            block=1 << bits,
            scope=Scope(scope),
            members=tuple(Member(name, *record) for name, record in zip(names, records, strict=True)),
            models=dict(models.items()),
            notes=tuple(map(str, notes)),
            checks_digest=checks_digest,
            table_digest=table_digest,
        )
        return manifest if _is_sane(manifest) else None
    except (struct.error, zlib.error, ValueError, TypeError, AttributeError, RecursionError):
        return None


def _is_sane(manifest: Manifest) -> bool:
    names = [member.name for member in manifest.members]
    if manifest.scope == Scope.FOLDER:
        named_well = all(is_plain_name(name) and not any(map(is_skipped, name.split("/"))) for name in names)
    else:
        named_well = names[:1] == [""] and all(map(is_plain_name, names[1:]))
    return (
        named_well
        and len(set(names)) == len(names)
        and manifest.geometry.fits(manifest.size)
        and SMALLEST_BLOCK <= manifest.block <= _LARGEST_BLOCK
        and all(type(number) is int and 0 <= number < len(names) for number in manifest.models.values())
    )


def is_plain_name(name: str) -> bool:
    """Whether it leads down from a folder, and never up or elsewhere."""
    if b"\0" in os.fsencode(name) or {"", ".", ".."} & set(name.split("/")):
        return False
    return sys.platform != "win32" or stays_inside(name)
