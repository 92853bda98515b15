"""Finding the members: from the directory and their own headers if those agree, and otherwise from either alone."""

import itertools
from dataclasses import dataclass, replace

from repair_cli.formats.archive import directory, records
from repair_cli.formats.archive.records import (
    DESCRIPTOR_MAGIC,
    ENCRYPTED,
    HAS_DESCRIPTOR,
    LOCAL_MAGIC,
    MEMBER_LIMIT,
    BrokenArchive,
    Member,
)
from repair_cli.formats.archive.scattered import find_scattered
from repair_cli.formats.runs import BAND, ByteFile

ZERO_TAIL = 64  # bytes; an archive never ends in so many zeros, but a download into a preallocated file does
FALSE_DESCRIPTOR_LIMIT = 10_000  # in one member; chance puts the signature once in 4 GiB
_FIRST_SEARCH = 1 << 12  # bytes; most members are small


@dataclass(frozen=True)
class Contents:
    members: list[Member]  # those that are whole or `lost`, in the file's order
    sound_directory: bool = False
    all_found: bool = True  # if not, the file is cut short and more members may have followed
    cut: Member | None = None  # the one in which it ends; with a descriptor, its sizes and CRC are unknown
    disputed: tuple[Member, ...] = ()  # a damaged directory describes these otherwise
    renamed: tuple[str, ...] = ()  # and gives these another name
    comment: bytes = b""
    are_scattered: bool = False  # their headers are damaged or have moved, so only the directory leads to them
    lost: frozenset[str] = frozenset()  # it lists these, but their bytes are nowhere in the file
    shift: int = 0  # of the directory


def find_contents(file: ByteFile) -> Contents:
    """Zeros that stand for the end of a file are taken off `file.size`."""
    end = directory.find_end(file)
    entries = sorted(directory.read_entries(file, end), key=lambda entry: entry.header) if end else []
    confirmed = [member for entry in entries if (member := _confirmed(file, entry))]
    if end and entries and len(confirmed) == len(entries) and _lie_apart(confirmed, end.directory.start):
        return Contents(confirmed, sound_directory=True, comment=end.comment)
    try:
        return _from_headers(file, end, entries)
    except BrokenArchive:
        if not (found := find_scattered(file)):
            raise
    return Contents(found.members, comment=found.comment, are_scattered=True, lost=found.lost, shift=found.shift)


def _from_headers(file: ByteFile, end: directory.End | None, entries: list[Member]) -> Contents:
    members, cut = _walk(file)
    stop = members[-1].end if members else 0
    if cut or not members or not _directory_was_at(file, members, end):
        if entries or directory.has_end_mark(file):
            raise BrokenArchive(f"the member at offset {stop:,} has a damaged header, or bytes were added or lost")
        return _cut_short(file, members, cut)
    if odd := next((member for member in members if not member.is_plausible), None):
        raise BrokenArchive(f"its directory is damaged, and so is the header of {odd.name}")
    names = {entry.header: entry.raw_name for entry in entries} or directory.surviving_names(file, stop)
    listed = {entry.header: entry for entry in entries}
    pairs = [(member, listed[member.header]) for member in members if member.header in listed]
    return Contents(
        members,
        disputed=tuple(member for member, entry in pairs if _outline(member) != _outline(entry)),
        renamed=tuple(member.name for member in members if _is_renamed(member, names.get(member.header))),
        comment=end.comment if end else b"",
    )


def _is_renamed(member: Member, listed: bytes | None) -> bool:
    """A name of another length shows damage to the entry, and not to the name."""
    return listed is not None and len(listed) == len(member.raw_name) and listed != member.raw_name


def _outline(member: Member) -> tuple[int, ...]:
    return member.method, member.flags & (ENCRYPTED | HAS_DESCRIPTOR), member.packed, member.size


def _confirmed(file: ByteFile, entry: Member) -> Member | None:
    """The member that an entry of the directory names, if its own records say the same."""
    local = records.read_local(file, entry.header)
    if local and local.has_descriptor:
        local = records.with_descriptor(file, local, local.start + entry.packed)
    if not local or not entry.is_plausible or local.raw_name != entry.raw_name or _outline(local) != _outline(entry):
        return None
    return replace(local, crc=entry.crc, listing=entry.listing, crc_places=local.crc_places + entry.crc_places)


def _lie_apart(members: list[Member], stop: int) -> bool:
    in_turn = all(first.extent.stop <= second.header for first, second in itertools.pairwise(members))
    return in_turn and members[-1].extent.stop <= stop


def _walk(file: ByteFile) -> tuple[list[Member], Member | None]:
    """The whole members from the start of the file, and the next one if its end is not found."""
    members: list[Member] = []
    while local := records.read_local(file, members[-1].end if members else 0):
        member = _up_to_descriptor(file, local) if local.has_descriptor else local
        if not member or member.extent.stop > file.size:
            return members, local
        if len(members) == MEMBER_LIMIT:
            raise BrokenArchive(f"it is over the limit of {MEMBER_LIMIT:,} members")
        members.append(member)
    return members, None


def _up_to_descriptor(file: ByteFile, member: Member) -> Member | None:
    position, step, tried = member.start, _FIRST_SEARCH, 0
    while block := file.take(position, step + len(DESCRIPTOR_MAGIC) - 1):
        at = -1
        while (at := block.find(DESCRIPTOR_MAGIC, at + 1)) >= 0:
            if found := records.with_descriptor(file, member, position + at):
                return found
            if (tried := tried + 1) > FALSE_DESCRIPTOR_LIMIT:
                raise BrokenArchive(f"the end of {member.name} cannot be found")
        position, step = position + step, min(2 * step, BAND)
    return None


def _directory_was_at(file: ByteFile, members: list[Member], end: directory.End | None) -> bool:
    """Whether the directory followed the last of these members, so that there was no other."""
    stop = members[-1].end
    mark = file.take(stop, len(directory.ENTRY_MAGIC))
    if end:
        return end.directory.start == stop
    begins = len(mark) > len(b"PK") and directory.ENTRY_MAGIC.startswith(mark)
    return begins or (mark != LOCAL_MAGIC and file.size - stop == len(directory.build(members, stop)))


def _cut_short(file: ByteFile, members: list[Member], cut: Member | None) -> Contents:
    stop = cut.start if cut else members[-1].end if members else 0
    if file.size - (filled := _end_of_data(file, stop)) >= ZERO_TAIL:
        file.size = filled
    if not cut:
        if not LOCAL_MAGIC.startswith(file.take(stop, len(LOCAL_MAGIC))):
            raise BrokenArchive(f"its directory is lost, and no member begins at offset {stop:,}")
        file.size = stop  # part of a header is of no use
    return Contents(members, all_found=False, cut=cut)


def _end_of_data(file: ByteFile, first: int) -> int:
    """Where the zeros at the end of the file begin, but not before `first`."""
    for stop in range(file.size, first, -BAND):
        start = max(stop - BAND, first)
        if kept := len(file.take(start, stop - start).rstrip(b"\0")):
            return start + kept
    return first
