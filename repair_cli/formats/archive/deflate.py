"""Compressed members. They are inflated into a spool when first read, so that any part can then be reached."""

import zlib
from collections.abc import Iterator
from functools import cached_property

from repair_cli.core.floats import Array
from repair_cli.formats.archive.records import Member
from repair_cli.formats.regions import Region, Spool
from repair_cli.formats.runs import BAND, ByteFile
from repair_cli.formats.tensors import LOST

_RAW = -zlib.MAX_WBITS  # no header or checksum of zlib's own
_INPUT_STEP = 1 << 16  # bytes; what is left of them is copied at every step


def inflate(file: ByteFile, member: Member, most: int) -> Iterator[bytes]:
    """Up to `most` bytes. They end early where the stream is damaged or cut."""
    inflater = zlib.decompressobj(_RAW)
    for position in range(member.start, min(member.extent.stop, file.size), _INPUT_STEP):
        data = file.take(position, min(_INPUT_STEP, member.extent.stop - position))
        try:
            while most and (block := inflater.decompress(data, min(BAND, most))):
                data, most = inflater.unconsumed_tail, most - len(block)
                yield block
        except zlib.error:
            return
        if inflater.eof or not most:
            return


def deflate(region: Region) -> Iterator[bytes]:
    """With the settings of Python's zipfile, so that the same bytes give the same stream."""
    deflater = zlib.compressobj(zlib.Z_DEFAULT_COMPRESSION, zlib.DEFLATED, _RAW)
    yield from map(deflater.compress, region.blocks())
    yield deflater.flush()


class InflatedRegion(Region):
    def __init__(self, file: ByteFile, member: Member, spool: Spool) -> None:
        self._file, self._member, self._spool, self.size = file, member, spool, member.size

    @property
    def is_cut(self) -> bool:
        return self._member.extent.stop > self._file.size

    @cached_property
    def spooled_at(self) -> int:
        start = position = self._spool.reserve(self.size)
        for block in inflate(self._file, self._member, self.size):
            self._spool.file.put(position, block)
            position += len(block)
        if lacking := start + self.size - position:
            self.fault = f"its compressed stream is damaged or cut: {lacking:,} of {self.size:,} bytes cannot be read"
        for at in range(position, start + self.size, BAND):
            self._spool.file.put(at, bytes([LOST]) * min(BAND, start + self.size - at))
        return start

    def read_at(self, position: int, run: Array) -> None:
        self._spool.file.read_at(self.spooled_at + position, run)

    def _store(self, position: int, run: Array) -> None:
        self._spool.file.write_at(self.spooled_at + position, run)
