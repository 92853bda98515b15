"""The header that starts and ends a parity file of any version."""

import struct
import zlib
from dataclasses import dataclass

from repair_cli.errors import FileError
from repair_cli.formats.containers import recognise
from repair_cli.formats.signatures import PARITY_MAGIC
from repair_cli.formats.source import Source

NEWEST_VERSION = 2
_START = struct.Struct("<8sHI")  # magic, version, length of the frame
_END = struct.Struct("<II")  # length again, CRC-32
_LONGEST = 1 << 24  # bytes; a damaged length must not fill the memory


@dataclass(frozen=True)
class Frames:
    version: int
    body: bytes
    both_sound: bool


def framed(version: int, body: bytes) -> bytes:
    length = _START.size + len(body) + _END.size
    front = _START.pack(PARITY_MAGIC, version, length) + body
    return front + _END.pack(length, zlib.crc32(front))


def read_frames(source: Source) -> Frames:
    """From whichever of the two copies is sound."""
    size = source.path.stat().st_size
    with open(source.path, "rb") as file:
        magic, version, first_length = _START.unpack(file.read(_START.size).ljust(_START.size, b"\0"))
        file.seek(max(size - _END.size, 0))
        last_length = int.from_bytes(file.read(4), "little")
        copies = []
        for position, length in ((0, first_length), (size - last_length, last_length)):
            file.seek(max(position, 0))
            copies.append(file.read(min(length, _LONGEST)))
    if sound := [copy for copy in copies if _is_sound(copy)]:
        version = _START.unpack_from(sound[0])[1]
    elif magic != PARITY_MAGIC:
        kind = recognise(source.path, source.label)
        raise FileError(f"{source.label} is {kind} and not a parity file; make one with `model-repair protect`")
    if version > NEWEST_VERSION:
        raise FileError(
            f"{source.label} has parity format version {version}, and this release reads up to {NEWEST_VERSION}; "
            "upgrade to a newer model-repair"
        )
    if not sound:
        raise unreadable(source)
    return Frames(version, sound[0][_START.size : -_END.size], copies[0] == copies[1])


def unreadable(source: Source) -> FileError:
    return FileError(f"the parity file {source.label} is damaged in both its headers; run `protect` on a clean model")


def _is_sound(frame: bytes) -> bool:
    if len(frame) < _START.size + _END.size:
        return False
    return frame == framed(_START.unpack_from(frame)[1], frame[_START.size : -_END.size])
