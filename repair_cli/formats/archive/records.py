"""A member of a zip archive, and the records on either side of its bytes."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from repair_cli.formats.runs import ByteFile

MEMBER_LIMIT = 500_000  # each costs about a kilobyte; the largest checkpoints have a tenth as many
STORED, DEFLATED = 0, 8
ENCRYPTED, HAS_DESCRIPTOR, UTF8 = 0x1, 0x8, 0x800  # flags
_PATCHED, _STRONGLY_ENCRYPTED = 0x20, 0x40  # flags too
_LATEST_VERSION = 63  # of zip, which is 6.3
LOCAL_MAGIC, DESCRIPTOR_MAGIC = b"PK\x03\x04", b"PK\x07\x08"
LOCAL = struct.Struct("<4sHHHIIIIHH")
LOCAL_CRC_AT = 14
OVERFLOW = 0xFFFFFFFF  # in a 32-bit field: the number is in the zip64 extra field
ZIP64_FIELD, PADDING_FIELD = 0x0001, 0x4246  # PyTorch aligns a member with an extra field "FB"
ALIGNMENT = 64  # of PyTorch's members


class BrokenArchive(ValueError):
    """Says what is wrong, in a few words."""


@dataclass(frozen=True)
class Listing:
    """What only the directory says of a member."""

    made_by: int
    needs: int
    internal: int = 0
    external: int = 0
    extra: bytes = b""
    comment: bytes = b""


@dataclass(frozen=True)
class Member:
    raw_name: bytes
    header: int  # the position of its local header
    start: int = 0  # of its bytes
    packed: int = 0  # their number
    size: int = 0  # once inflated
    crc: int = 0
    method: int = STORED
    flags: int = 0
    needs: int = 0  # the version of zip; PyTorch's writer alone leaves it 0 for a stored member
    modified: int = 0
    extra: bytes = b""  # of the local header
    listing: Listing | None = None
    crc_places: tuple[int, ...] = field(default=(), compare=False)  # where the file holds `crc`

    @property
    def name(self) -> str:
        return self.raw_name.decode("utf-8" if self.flags & UTF8 else "cp437", errors="replace")

    @property
    def extent(self) -> range:
        return range(self.start, self.start + self.packed)

    @property
    def has_descriptor(self) -> bool:
        return bool(self.flags & HAS_DESCRIPTOR)

    @property
    def is_plausible(self) -> bool:
        """If not, a bit of its record is flipped, and loaders would refuse a directory that says so."""
        odd_flags = _PATCHED | (0 if self.flags & ENCRYPTED else _STRONGLY_ENCRYPTED)
        return self.needs & 0xFF <= _LATEST_VERSION and not self.flags & odd_flags

    @property
    def is_wide(self) -> bool:
        """Whether its own records give sizes in 64 bits."""
        return any(kind == ZIP64_FIELD for kind, _ in extra_fields(self.extra))

    @property
    def end(self) -> int:
        return self.extent.stop + len(descriptor(self))


def extra_fields(extra: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position + 4 <= len(extra):
        kind, length = struct.unpack_from("<HH", extra, position)
        yield kind, extra[position + 4 : position + 4 + length]
        position += 4 + length


def extra_field(kind: int, content: bytes) -> bytes:
    return struct.pack("<HH", kind, len(content)) + content


def extra_without(extra: bytes, *kinds: int) -> bytes:
    return b"".join(extra_field(kind, content) for kind, content in extra_fields(extra) if kind not in kinds)


def widened(extra: bytes, *numbers: int) -> list[int]:
    """The size, the packed size and perhaps the position, each taken from the zip64 field if it overflowed."""
    content = dict(extra_fields(extra)).get(ZIP64_FIELD, b"")
    wide = [int.from_bytes(content[at : at + 8], "little") for at in range(0, len(content) - 7, 8)]
    return [wide.pop(0) if number == OVERFLOW and wide else number for number in numbers]


def read_local(file: ByteFile, position: int) -> Member | None:
    """None unless a whole header is there. If a descriptor follows the member, the sizes and CRC are not yet known."""
    fixed = file.take(position, LOCAL.size)
    if len(fixed) < LOCAL.size or not fixed.startswith(LOCAL_MAGIC):
        return None
    _, needs, flags, method, modified, crc, packed, size, name_length, extra_length = LOCAL.unpack(fixed)
    rest = file.take(position + LOCAL.size, name_length + extra_length)
    if len(rest) < name_length + extra_length:
        return None
    extra = rest[name_length:]
    size, packed = widened(extra, size, packed)
    return Member(
        raw_name=rest[:name_length],
        header=position,
        start=position + LOCAL.size + len(rest),
        packed=packed,
        size=size,
        crc=crc,
        method=method,
        flags=flags,
        needs=needs,
        modified=modified,
        extra=extra,
        crc_places=(position + LOCAL_CRC_AT,),
    )


def with_descriptor(file: ByteFile, member: Member, position: int) -> Member | None:
    """The member as completed by a descriptor at `position`, if one is there and gives that very length."""
    layout = _descriptor_layout(member)
    record = file.take(position, len(DESCRIPTOR_MAGIC) + layout.size)
    for skipped in (len(DESCRIPTOR_MAGIC), 0) if record.startswith(DESCRIPTOR_MAGIC) else (0,):  # it is optional
        if len(record) >= skipped + layout.size:
            crc, packed, size = layout.unpack_from(record, skipped)
            if packed == position - member.start and (member.method != STORED or size == packed):
                return replace(member, crc=crc, packed=packed, size=size, crc_places=(position + skipped,))
    return None


def descriptor(member: Member) -> bytes:
    if not member.has_descriptor:
        return b""
    return DESCRIPTOR_MAGIC + _descriptor_layout(member).pack(member.crc, member.packed, member.size)


def local_header(member: Member) -> bytes:
    crc, packed, size = (0, 0, 0) if member.has_descriptor else (member.crc, member.packed, member.size)
    if member.is_wide and not member.has_descriptor:
        packed = size = OVERFLOW
    lengths = len(member.raw_name), len(member.extra)
    fields = member.needs, member.flags, member.method, member.modified, crc, packed, size
    return LOCAL.pack(LOCAL_MAGIC, *fields, *lengths) + member.raw_name + member.extra


def moved(member: Member, position: int) -> Member:
    """The member with its header at `position`: its extra fields give its present sizes, and keep it aligned."""
    extra = extra_without(member.extra, ZIP64_FIELD, PADDING_FIELD)
    if member.is_wide or max(member.size, member.packed) >= OVERFLOW:
        extra = extra_field(ZIP64_FIELD, struct.pack("<QQ", member.size, member.packed)) + extra
    before_extra = position + LOCAL.size + len(member.raw_name)
    if PADDING_FIELD in dict(extra_fields(member.extra)):
        unpadded = before_extra + len(extra + extra_field(PADDING_FIELD, b""))
        extra += extra_field(PADDING_FIELD, b"Z" * (-unpadded % ALIGNMENT))
    return replace(member, header=position, start=before_extra + len(extra), extra=extra, crc_places=())


def _descriptor_layout(member: Member) -> struct.Struct:
    return struct.Struct("<IQQ" if member.is_wide else "<III")
