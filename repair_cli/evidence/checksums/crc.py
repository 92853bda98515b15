"""CRC-32 is linear: flipping a bit changes it by an amount that depends only on how far the bit is from the end."""

import math

from zlib_ng.zlib_ng import crc32, crc32_combine

VALUES = 1 << 32  # that a CRC can take, so one wrong candidate in this many matches
LOCATING_LIMIT = (VALUES - 1) // 8  # bytes; in a longer member, two different bits have the same effect


def effect(mask: int, bytes_after: int) -> int:
    """What flipping these bits of one byte XORs into the CRC."""
    return _moved(crc32(bytes([mask])) ^ crc32(b"\0"), bytes_after)


def lone_bit(difference: int, size: int) -> tuple[int, int] | None:
    """The position and mask of the one bit in `size` bytes whose flip has this effect, if there is one.

    That is a discrete logarithm, found by baby steps and giant steps in about sqrt(size) of each.
    """
    if not difference or size > LOCATING_LIMIT:
        return None
    step = math.isqrt(8 * size) + 1
    moved_by = {_moved(difference, distance): distance for distance in range(step)}
    for far in range(0, size + step, step):
        for mask in (1 << bit for bit in range(8)):
            distance = moved_by.get(effect(mask, far))
            if distance is not None and 0 <= far - distance < size:
                return size - 1 - (far - distance), mask
    return None


def _moved(change: int, distance: int) -> int:
    """The effect of the same change, that many bytes further from the end."""
    return crc32_combine(change, 0, distance)
