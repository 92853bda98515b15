"""Computing checksums, in blocks: of a file as it is, or as it would be after some changes."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from zlib_ng.zlib_ng import crc32

from repair_cli.formats.archive.deflate import inflate
from repair_cli.formats.archive.records import Member
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.tensors import Checksum, Digest

BLOCK = 1 << 18  # bytes; they are still in the processor's cache when they are summed


@dataclass(frozen=True)
class Changes:
    """To the bytes of a file."""

    flips: Mapping[int, int] = field(default_factory=dict)  # at each position, the mask of the bits to flip
    removed: range = range(0)


def crc_of(path: Path, span: range) -> int:
    crc = 0
    for _, block in _blocks(path, span):
        crc = crc32(block, crc)
    return crc


def inflated_crc(path: Path, member: Checksum) -> int | None:
    """None if the stream ends early."""
    crc = size = 0
    with closing(ByteFile(path)) as file:
        for block in inflate(file, Member(b"", 0, member.extent.start, len(member.extent)), member.size):
            crc, size = crc32(block, crc), size + len(block)
    return crc if size == member.size else None


def matching(path: Path, digests: Iterable[Digest], changes: Changes | None = None) -> set[Digest]:
    """Those that the file has. It is read once for each way of hashing it."""
    ways = {digest: (digest.algorithm, digest.start) for digest in digests}
    values = {way: _hash(path, *way, changes or Changes()) for way in set(ways.values())}
    return {digest for digest, way in ways.items() if values[way] == digest.value}


def _hash(path: Path, algorithm: str, start: int, changes: Changes) -> str:
    size, removed = path.stat().st_size, changes.removed
    hashed = hashlib.sha256() if algorithm == "SHA-256" else hashlib.sha1(usedforsecurity=False)
    if algorithm == "git SHA-1":
        hashed.update(b"blob %d\0" % (size - len(removed)))
    flips = sorted((flip for flip in changes.flips.items() if flip[0] >= start), reverse=True)
    spans = [range(start, removed.start), range(max(start, removed.stop), size)]
    for position, block in (found for span in spans if span for found in _blocks(path, span)):
        while flips and flips[-1][0] < position + len(block):
            at, mask = flips.pop()
            block[at - position] ^= mask
        hashed.update(block)
    return hashed.hexdigest()


def _blocks(path: Path, span: range) -> Iterator[tuple[int, memoryview]]:
    """Each with its position. One buffer serves for all."""
    buffer, position = memoryview(bytearray(min(BLOCK, len(span)))), span.start
    with open(path, "rb", buffering=0) as file:
        file.seek(position)
        while count := file.readinto(buffer[: span.stop - position]):
            yield position, buffer[:count]
            position += count
