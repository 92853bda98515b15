"""The superblock, and its open-for-write flag, which a writer sets and a killed one leaves there."""

import io
import struct
from dataclasses import dataclass

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_WRITE_ACCESS, _SWMR_WRITE_ACCESS = 0x01, 0x04
_FLAGGED_VERSION = 3  # the library ignores the flags of earlier superblocks, and many sound files have them set
_VERSION_AT, _ADDRESS_SIZE_AT, _FLAGS_AT, _ADDRESSES_AT = 8, 9, 11, 12
_SMALLEST_USER_BLOCK = 512
_WORD = 0xFFFFFFFF


@dataclass(frozen=True)
class WriteFlag:
    position: int  # of the superblock
    cleared: bytes  # the superblock as closing the file would have left it
    swmr: bool  # set by a writer in single-writer, multiple-reader mode, which holds no lock


def find_superblock(file: io.RawIOBase) -> int | None:
    """It lies at the start, or after a user block, such as MATLAB writes, whose size is a power of two."""
    position, size = 0, file.seek(0, io.SEEK_END)
    while position < size:
        file.seek(position)
        if file.read(len(SIGNATURE)) == SIGNATURE:
            return position
        position = max(2 * position, _SMALLEST_USER_BLOCK)
    return None


def find_write_flag(file: io.RawIOBase) -> WriteFlag | None:
    """None also if the superblock fails its checksum: that is other damage, and must not be sealed in."""
    if (position := find_superblock(file)) is None:
        return None
    file.seek(position)
    block = bytearray(file.read(_ADDRESSES_AT) or b"")
    if len(block) < _ADDRESSES_AT or block[_VERSION_AT] != _FLAGGED_VERSION:
        return None
    flags, width = block[_FLAGS_AT], block[_ADDRESS_SIZE_AT]
    block += file.read(4 * width) or b""  # the addresses of the base, the extension, the end and the root group
    if not flags & (_WRITE_ACCESS | _SWMR_WRITE_ACCESS) or file.read(4) != _lookup3(bytes(block)):
        return None
    block[_FLAGS_AT] = 0
    if swmr := bool(flags & _SWMR_WRITE_ACCESS):
        # Such a writer appends past the recorded end. `h5clear --increment=0` moves it in the same way.
        end = slice(_ADDRESSES_AT + 2 * width, _ADDRESSES_AT + 3 * width)
        size = min(file.seek(0, io.SEEK_END), 256**width - 1)
        block[end] = max(int.from_bytes(block[end], "little"), size).to_bytes(width, "little")
    return WriteFlag(position, bytes(block) + _lookup3(bytes(block)), swmr)


def _lookup3(data: bytes) -> bytes:
    """Bob Jenkins's hash of that name, which is the checksum of all HDF5 metadata. The numbers are his."""
    state = [(0xDEADBEEF + len(data)) & _WORD] * 3
    blocks = list(struct.iter_unpack("<3I", data + bytes(-len(data) % 12)))
    for number, words in enumerate(blocks, 1):
        state = [(value + word) & _WORD for value, word in zip(state, words, strict=True)]
        a, b, c = state
        if number < len(blocks):
            for bits in (4, 6, 8, 16, 19, 4):
                a, b, c = b, (c + b) & _WORD, ((a - c) & _WORD) ^ _rotated(c, bits)
            state = [a, b, c]
    for bits in (14, 11, 25, 16, 4, 14, 24):
        a, b, c = b, ((c ^ b) - _rotated(b, bits)) & _WORD, a
    return b.to_bytes(4, "little")


def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _WORD
