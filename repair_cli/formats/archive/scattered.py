"""Finding the members from the directory alone, once a hole or bytes added or lost have broken the chain of headers."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from zlib_ng.zlib_ng import crc32

from repair_cli.formats.archive import directory, records
from repair_cli.formats.archive.deflate import inflate
from repair_cli.formats.archive.records import DEFLATED, LOCAL_MAGIC, MEMBER_LIMIT, Member
from repair_cli.formats.runs import BAND, ByteFile

MOST_COPIES = 3  # of one header that are tried; a block that was written twice makes two


@dataclass(frozen=True)
class Scattered:
    members: list[Member]  # all that the directory lists, in its order; those that were found have their `start`
    lost: frozenset[str]
    comment: bytes
    shift: int  # of the directory


def find_scattered(file: ByteFile) -> Scattered | None:
    """A member is found only where bytes with the directory's CRC follow its name. None without a directory.

    In an archive without CRCs, its header and its descriptor must both be there instead.
    """
    end = directory.find_end(file, may_have_moved=True)
    entries = sorted(directory.read_entries(file, end), key=lambda entry: entry.header) if end else []
    first = records.read_local(file, 0)
    if not (end and first and _describe_this_file(entries, first, end)):
        return None
    headers, has_checksums = _headers_by_name(file, entries), any(entry.crc for entry in entries)
    members, lost, reached, shift = [], set(), 0, 0
    for entry in entries:
        places = list(_under_own_header(entry, first, headers, reached))
        if has_checksums:
            usual = (_without_header(entry, first, by) for by in dict.fromkeys((shift, end.shift)))
            places += (place for place in usual if _follows_its_name(file, place))
        inside = (place for place in places if reached <= place.start and place.extent.stop <= end.directory.start)
        if found := next(filter(lambda m: _has_crc(file, m) if has_checksums else _is_closed(file, m), inside), None):
            reached, shift = found.extent.stop, found.header - entry.header
        else:
            lost.add(entry.name)
        members.append(found or replace(entry, crc_places=()))
    # With no CRC and nothing seen to be lost, a rebuilt archive would pass for repaired on no evidence.
    return Scattered(members, frozenset(lost), end.comment, end.shift) if has_checksums or lost else None


def _describe_this_file(entries: Sequence[Member], first: Member, end: directory.End) -> bool:
    """An archive that was stored inside a member has a directory too. The lengths bound the work of the search."""
    if not entries or entries[0].header or entries[0].raw_name != first.raw_name:
        return False
    stops = [*(entry.header for entry in entries[1:]), end.directory.start - end.shift]
    apart = all(entry.header + entry.packed < stop for entry, stop in zip(entries, stops, strict=True))
    return apart and -end.shift <= end.directory.start and all(entry.is_plausible for entry in entries)


def _headers_by_name(file: ByteFile, entries: Sequence[Member]) -> Mapping[bytes, list[Member]]:
    headers: dict[bytes, list[Member]] = defaultdict(list)
    names = {entry.raw_name for entry in entries}
    for position in itertools.islice(_signatures(file), MOST_COPIES * MEMBER_LIMIT):
        local = records.read_local(file, position)
        if local and local.raw_name in names and len(headers[local.raw_name]) < MOST_COPIES:
            headers[local.raw_name].append(local)
    return headers


def _signatures(file: ByteFile) -> Iterator[int]:
    for position in range(0, file.size, BAND):
        block, at = file.take(position, BAND + len(LOCAL_MAGIC) - 1), -1
        while (at := block.find(LOCAL_MAGIC, at + 1)) >= 0:
            yield position + at


def _under_own_header(
    entry: Member, like: Member, headers: Mapping[bytes, list[Member]], reached: int
) -> Iterator[Member]:
    """Only the place is taken from a header, since the rest of it may be damaged."""
    for local in headers.get(entry.raw_name, ()):
        if local.header >= reached:
            yield replace(_without_header(entry, like, local.header - entry.header), start=local.start)


def _without_header(entry: Member, like: Member, shift: int) -> Member:
    """Where its bytes would lie, had it the same extra fields as another member."""
    usual = records.moved(replace(entry, extra=like.extra), entry.header)
    return replace(usual, header=usual.header + shift, start=usual.start + shift, crc_places=entry.crc_places)


def _follows_its_name(file: ByteFile, member: Member) -> bool:
    """No CRC covers a name, so the directory's copy alone may be a damaged one."""
    return member.raw_name in file.take(member.header, member.start - member.header)


def _has_crc(file: ByteFile, member: Member) -> bool:
    crc = size = 0
    for block in inflate(file, member, member.size) if member.method == DEFLATED else file.blocks(member.extent):
        crc, size = crc32(block, crc), size + len(block)
    return (crc, size) == (member.crc, member.size)


def _is_closed(file: ByteFile, member: Member) -> bool:
    return not member.packed or records.with_descriptor(file, member, member.extent.stop) is not None
