"""The central directory, which lists the members at the end of an archive."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace

from repair_cli.formats.archive import records
from repair_cli.formats.archive.records import MEMBER_LIMIT, OVERFLOW, ZIP64_FIELD, BrokenArchive, Listing, Member
from repair_cli.formats.runs import ByteFile

ENTRY_MAGIC = b"PK\x01\x02"
DIRECTORY_LIMIT = 1 << 26  # bytes; room for MEMBER_LIMIT entries with long names
_END_MAGIC, _WIDE_END_MAGIC, _LOCATOR_MAGIC = b"PK\x05\x06", b"PK\x06\x06", b"PK\x06\x07"
_ENTRY = struct.Struct("<4sHHHHIIIIHHHHHII")
_END = struct.Struct("<4sHHHHIIH")
_WIDE_END = struct.Struct("<4sQHHIIQQQQ")
_LOCATOR = struct.Struct("<4sIQI")
_ENTRY_CRC_AT = 16
_VERSIONS_AT, _DISKS_AT = 12, 16  # in the zip64 end record; writers differ only between the two
_SHORT = 0xFFFF  # the longest comment, and the largest count without zip64
_ZIP64_VERSION = 45
# What the two writers put where the local headers say nothing, so that a rebuilt directory is the original.
_UNIX, _OWNER_ONLY, _MINIZ_MADE_BY = 3 << 8, 0o600 << 16, 0x031E
_PYTHON_LARGEST = (1 << 31) - 1  # zipfile turns to zip64 beyond this


@dataclass(frozen=True)
class End:
    """The records that close an archive."""

    directory: range
    count: int
    comment: bytes
    shift: int = 0  # how many bytes were added before the directory, or lost if it is negative


def find_end(file: ByteFile, may_have_moved: bool = False) -> End | None:
    """None if they are absent, or contradict themselves or, unless they `may_have_moved`, their own position."""
    first = max(file.size - _END.size - _SHORT, 0)
    tail = file.take(first, file.size)
    at = tail.rfind(_END_MAGIC, 0, max(len(tail) - _END.size + len(_END_MAGIC), 0))
    if at < 0:
        return None
    _, disk, first_disk, here, count, size, start, comment_length = _END.unpack_from(tail, at)
    comment, position = tail[at + _END.size :][:comment_length], first + at
    if disk or first_disk or here != count or len(comment) < comment_length:
        return None
    wide_at = position - _LOCATOR.size - _WIDE_END.size
    locator = file.take(position - _LOCATOR.size, _LOCATOR.size)
    is_located = locator == _LOCATOR.pack(_LOCATOR_MAGIC, 0, wide_at % (1 << 64), 1)
    if is_located or (may_have_moved and locator.startswith(_LOCATOR_MAGIC)):
        wide = file.take(wide_at, _WIDE_END.size)
        narrow = zip((count, size, start), (_SHORT, OVERFLOW, OVERFLOW), strict=True)
        count, size, start = _WIDE_END.unpack(wide)[-3:] if wide else (0, 0, 0)
        agree = all(short in (long, full) for (short, full), long in zip(narrow, (count, size, start), strict=True))
        expected = _wide_end(0, count, size, start)
        if not agree or wide[:_VERSIONS_AT] != expected[:_VERSIONS_AT] or wide[_DISKS_AT:] != expected[_DISKS_AT:]:
            return None
        position = wide_at
    shift = position - size - start
    if size > position or (shift and not may_have_moved):
        return None
    return End(range(position - size, position), count, comment, shift)


def has_end_mark(file: ByteFile) -> bool:
    """Whether the file ends as a whole archive does, whatever its offsets say."""
    return file.take(file.size - _END.size, len(_END_MAGIC)) == _END_MAGIC


def read_entries(file: ByteFile, end: End) -> list[Member]:
    """The members as the directory gives them, without their `start`. Empty if it does not parse."""
    if end.count > MEMBER_LIMIT or len(end.directory) > DIRECTORY_LIMIT:
        raise BrokenArchive(f"its directory is over the limit of {MEMBER_LIMIT:,} members or {DIRECTORY_LIMIT:,} bytes")
    data, at = file.take(end.directory.start, len(end.directory)), 0
    members: list[Member] = []
    while len(members) < end.count and data.startswith(ENTRY_MAGIC, at) and at + _ENTRY.size <= len(data):
        fields = _ENTRY.unpack_from(data, at)
        _, made_by, needs, flags, method, modified, crc, packed, size, *lengths, disk, internal, external, header = (
            fields
        )
        if disk:
            return []
        crc_place, at = end.directory.start + at + _ENTRY_CRC_AT, at + _ENTRY.size
        name, extra, comment = [data[at : (at := at + length)] for length in lengths]
        size, packed, header = records.widened(extra, size, packed, header)
        listing = Listing(made_by, needs, internal, external, records.extra_without(extra, ZIP64_FIELD), comment)
        entry = Member(name, header, packed=packed, size=size, crc=crc, method=method, flags=flags, modified=modified)
        members.append(replace(entry, needs=needs, listing=listing, crc_places=(crc_place,)))
    return members if (len(members), at) == (end.count, len(data)) else []


def surviving_names(file: ByteFile, start: int) -> dict[int, bytes]:
    """What is left of a damaged directory at `start`: the name for each position of a header. Zeros are no name."""
    data, names = file.take(start, DIRECTORY_LIMIT), {}
    for found in re.finditer(ENTRY_MAGIC, data[: max(len(data) - _ENTRY.size + len(ENTRY_MAGIC), 0)]):
        *_, length, _, _, _, _, _, header = _ENTRY.unpack_from(data, found.start())
        name = data[(at := found.start() + _ENTRY.size) : at + length]
        if len(name) == length and name and b"\0" not in name:
            names[header] = name
    return names


def build(members: Sequence[Member], start: int, comment: bytes = b"") -> bytes:
    """The directory and the closing records, as the writer of these members would put them at `start`."""
    miniz = not members[0].needs  # the library that PyTorch writes with
    entries = b"".join(_entry(member, miniz) for member in members)
    count, size, wide = len(members), len(entries), b""
    if miniz or count > _SHORT or max(size, start) > _PYTHON_LARGEST:
        wide = _wide_end(_MINIZ_MADE_BY if miniz else _ZIP64_VERSION, count, size, start)
        wide += _LOCATOR.pack(_LOCATOR_MAGIC, 0, start + size, 1)
    count, size, start = min(count, _SHORT), min(size, OVERFLOW), min(start, OVERFLOW)
    return entries + wide + _END.pack(_END_MAGIC, 0, 0, count, count, size, start, len(comment)) + comment


def _wide_end(made_by: int, count: int, size: int, start: int) -> bytes:
    length = _WIDE_END.size - _VERSIONS_AT  # without the signature and this field
    return _WIDE_END.pack(_WIDE_END_MAGIC, length, made_by, _ZIP64_VERSION, 0, 0, count, count, size, start)


def _entry(member: Member, miniz: bool) -> bytes:
    largest = OVERFLOW - 1 if miniz else _PYTHON_LARGEST
    size, packed, header, wide = member.size, member.packed, member.header, []
    if max(size, packed) > largest:
        wide, size, packed = [size, packed], OVERFLOW, OVERFLOW
    if header > largest:
        wide, header = [*wide, header], OVERFLOW
    listing = member.listing or _usual_listing(member, miniz, bool(wide))
    extra = (records.extra_field(ZIP64_FIELD, struct.pack(f"<{len(wide)}Q", *wide)) if wide else b"") + listing.extra
    fixed = _ENTRY.pack(
        ENTRY_MAGIC,
        *(listing.made_by, listing.needs, member.flags, member.method, member.modified, member.crc, packed, size),
        *(len(member.raw_name), len(extra), len(listing.comment), 0, listing.internal, listing.external, header),
    )
    return fixed + member.raw_name + extra + listing.comment


def _usual_listing(member: Member, miniz: bool, wide: bool) -> Listing:
    if miniz:
        return Listing(made_by=0, needs=member.needs)
    version = max(member.needs, _ZIP64_VERSION * wide)
    return Listing(made_by=_UNIX | version, needs=version, external=_OWNER_ONLY)
