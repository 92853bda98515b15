"""An open zip archive: its members as regions, and its checksums and directory kept in step with what is written."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from repair_cli.errors import FileError, UnsupportedError
from repair_cli.formats.archive import directory, records
from repair_cli.formats.archive.contents import find_contents
from repair_cli.formats.archive.deflate import InflatedRegion, deflate, inflate
from repair_cli.formats.archive.records import DEFLATED, HAS_DESCRIPTOR, STORED, BrokenArchive, Member
from repair_cli.formats.regions import FileRegion, LostRegion, MemoryRegion, Region, Spool
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.tensors import Checksum, wrong_length

# All members together may inflate to EXPANSION_RATIO times the file's size, and EXPANSION_ALLOWANCE bytes more.
EXPANSION_RATIO = 100  # weights shrink by a tenth, and those pruned to 1% by a factor of about 50
EXPANSION_ALLOWANCE = 1 << 30  # for arrays of zeros, which shrink a thousandfold
LOST_DIRECTORY = "the zip directory is lost or damaged, and can be rebuilt from the members"
LOST_END = "the end of the zip archive is cut off, with its directory and perhaps a checksum, but after the last value"
BROKEN_HEADERS = "a header in the zip archive is damaged or has moved, but every member was found and has its CRC-32"
UNEQUAL_COPIES = "one of the two copies of a zip checksum is damaged"


@contextmanager
def explained(label: str) -> Iterator[None]:
    try:
        yield
    except BrokenArchive as error:
        cause = ascii(str(error))[1:-1][:200]
        raise FileError(
            f"{label} is a zip archive that cannot be read ({cause}); restore it with --parity or another copy"
        ) from error


class Archive:
    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self.path, self.label = path, label
        self.file, self.spool = ByteFile(path, writable), Spool()
        self.resealed: list[str] = []  # members that failed their CRC, were changed, and were given a new one
        self._regions: dict[str, Region] = {}
        self._replaced: set[str] = set()
        self._unsealed: set[str] = set()  # members whose CRC was cut off with the end of the file
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        self._contents = contents = find_contents(self.file)
        self.all_found, self.cut, self.lost = contents.all_found, contents.cut, contents.lost
        self.members = {member.name: member for member in contents.members}
        if len(self.members) < len(contents.members) or (self.cut and self.cut.name in self.members):
            raise BrokenArchive("two members have the same name")
        self._require_readable([*contents.members, *filter(None, [self.cut])])
        # torch.serialization.set_crc32_options(False) leaves every one of them zero.
        self.has_checksums = any(member.crc for member in contents.members) or bool(self.cut and self.cut.crc)
        for member in contents.disputed:
            self.require_checksum(member.name)
        self._unequal = [name for name in list(self.members) if self._settle_checksum(name)]
        self.flaws: tuple[str, ...] = (UNEQUAL_COPIES,) if self._unequal else ()
        if contents.are_scattered:
            self.flaws = () if self.lost else (BROKEN_HEADERS,)
        elif self.all_found and not contents.sound_directory:
            self.flaws = (LOST_DIRECTORY,)

    def _require_readable(self, members: list[Member]) -> None:
        for member in members:
            if member.flags & records.ENCRYPTED or member.method not in (STORED, DEFLATED):
                raise UnsupportedError(
                    f"{self.label} has a member that is encrypted, or compressed by another method than deflate; "
                    "unpack it and zip it again"
                )
            if member.method == STORED and member.size != member.packed:
                raise BrokenArchive(f"{member.name} has two sizes")
        inflated = sum(member.size for member in members if member.method == DEFLATED)
        if inflated > (limit := EXPANSION_RATIO * self.file.size + EXPANSION_ALLOWANCE):
            raise UnsupportedError(
                f"{self.label} would inflate to {inflated:,} bytes, and the limit for its size is {limit:,}; "
                "if you trust it, save it without compression"
            )

    def _settle_checksum(self, name: str) -> bool:
        """Whether the copies of a member's CRC differ and its bytes show which is right; that one is then taken."""
        member = self.members[name]
        copies = {int.from_bytes(self.file.take(place, 4), "little") for place in member.crc_places}
        if len(copies) < 2 or (crc := self.region(name).crc()) not in copies:
            return False
        self.members[name] = replace(member, crc=crc)
        return True

    def require_names(self, expected: Callable[[str], bool]) -> None:
        """No checksum covers a name. Where its two copies differ, only the container can tell that one is right."""
        for name in self._contents.renamed:
            if not expected(name):
                raise BrokenArchive(f"{name} has another name in the directory")

    def check_if_flawed(self, holding_values: Container[str]) -> None:
        """Damage to the structure seldom comes alone, and mending it must not pass the rest off as repaired."""
        for name in sorted(name for name in self.lost if name not in holding_values):
            self.require_checksum(name)
        if self._contents.are_scattered or (self._contents.sound_directory and not self._unequal):
            return
        for name in (member.name for member in self._contents.members):
            if name not in holding_values:
                self.require_checksum(name)
            elif self.has_checksums and (region := self.region(name)).crc() != self.members[name].crc:
                region.fault = region.fault or "its member of the damaged zip archive fails its checksum"

    def require_checksum(self, name: str) -> None:
        """For a member that says where the values are, since nothing can be trusted if it is wrong."""
        if name in self.lost:
            raise BrokenArchive(f"{name} is damaged or lost")
        if self.has_checksums and self.region(name).crc() != self.members[name].crc:
            raise BrokenArchive(f"{name} fails its checksum")

    def region(self, name: str) -> Region:
        if name not in self._regions:
            member = self.members[name]
            if name in self.lost:
                self._regions[name] = LostRegion(member.size, self._loss(), self.label)
            elif member.method == DEFLATED:
                self._regions[name] = InflatedRegion(self.file, member, self.spool)
            else:
                self._regions[name] = FileRegion(self.file, member.start, member.size)
        return self._regions[name]

    def _loss(self) -> str:
        """Of a member that is `lost`."""
        shift = self._contents.shift
        if not shift:
            return "lost from the zip archive, which is overwritten there, as by a hole or garbage"
        return (
            f"lost from the zip archive, which {wrong_length(shift)}: bytes were {'added' if shift > 0 else 'dropped'}"
        )

    def head(self, name: str, count: int) -> bytes:
        """The first bytes of a member."""
        member = self.members[name]
        if member.method == DEFLATED:
            return b"".join(inflate(self.file, member, min(count, member.size)))
        return self.file.take(member.start, min(count, member.size))

    def checksums(self, homes: Mapping[str, str]) -> list[Checksum]:
        """`homes` gives the member of each tensor."""
        tensors = defaultdict(list)
        for tensor, name in homes.items():
            tensors[name].append(tensor)
        return [
            Checksum(member.crc, member.extent, member.method == DEFLATED, member.size, name, tuple(tensors[name]))
            for name, member in self.members.items()
            if self.has_checksums and name not in self._unsealed and self._is_whole(member)
        ]

    def _is_whole(self, member: Member) -> bool:
        return member.name not in self.lost and member.extent.stop <= self.file.size

    def admit_cut(self, size: int | None = None) -> None:
        """Count the member in which the file ends among the others. `size` is needed if its header gives none."""
        assert self.cut
        member = self.cut
        if member.has_descriptor:
            if size is None or member.method != STORED:
                raise BrokenArchive(f"it is cut short inside {member.name}")
            member = replace(member, size=size, packed=size, crc_places=())
            if size >= records.OVERFLOW and not member.is_wide:
                raise BrokenArchive(f"{member.name} cannot be as long as is claimed")
            left = self.file.take(member.extent.stop, member.end - member.extent.stop)
            if member.end <= self.file.size or not records.DESCRIPTOR_MAGIC.startswith(left[:4]):
                raise BrokenArchive(f"{member.name} does not end where it should")
            if len(crc := left[4:8]) == 4:
                member = replace(member, crc=int.from_bytes(crc, "little"))
            else:
                self._unsealed.add(member.name)
        self.members[member.name], self.cut = member, None

    def plan(self, name: str, size: int) -> None:
        """Make room, as PyTorch would, for a member that was cut off whole. Its bytes are missing until written."""
        last = next(reversed(self.members.values()))
        if self.cut:
            self.file.size, self.cut = last.end, None
        flags = records.UTF8 | (HAS_DESCRIPTOR if size else 0)
        padding = records.extra_field(records.PADDING_FIELD, b"")
        member = Member(name.encode(), 0, packed=size, size=size, flags=flags, extra=padding)
        self.members[name] = records.moved(member, last.end)
        self._unsealed.add(name)

    def replace(self, name: str, data: bytes) -> None:
        """Give a member new bytes, of any length."""
        self._regions[name] = region = MemoryRegion(data)
        region.crc_before = self.members[name].crc
        self._replaced.add(name)

    def write_whole_members(self, target: Path, replaced: Mapping[str, bytes]) -> None:
        """A new archive of those that are all there. Each keeps its CRC, even a failing one, unless it is replaced."""
        written: list[Member] = []
        with open(target, "wb") as stream:
            for name, member in self.members.items():
                blocks: Iterable[bytes] = self.file.blocks(member.extent)
                if (data := replaced.get(name)) is not None:
                    blocks, crc = [data], MemoryRegion(data).crc() if self.has_checksums else 0
                    member = replace(member, method=STORED, size=len(data), packed=len(data), crc=crc)
                elif name in self.lost or (member.packed and not self._is_whole(member)):
                    continue
                elif name in self._unsealed and self.has_checksums:
                    member = replace(member, crc=self.region(name).crc())
                written.append(records.moved(member, stream.tell()))
                stream.write(records.local_header(written[-1]))
                stream.writelines(blocks)
                stream.write(records.descriptor(written[-1]))
            stream.write(directory.build(written, stream.tell()))

    def finish(self, whole: bool) -> None:
        """Bring checksums and directory up to date. Unless it is `whole`, the file stays cut and will not load."""
        changed = [name for name in list(self._regions) if self._reseal(name)]
        resized = {name for name in changed if self.members[name].method == DEFLATED} | self._replaced
        if (resized and not whole) or (self.lost and whole):
            raise FileError(f"{self.label} is incomplete, and cannot be patched as it is; write a .safetensors file")
        for name in {*changed, *self._unequal}:
            for place in self.members[name].crc_places:
                self.file.put(place, self.members[name].crc.to_bytes(4, "little"))
        if whole and not self.all_found:
            self._complete_members()
        if resized or (whole and self._contents.are_scattered):
            self._repack(resized)
        elif whole and not self._contents.sound_directory:
            self._write_directory(list(self.members.values()))

    def _reseal(self, name: str) -> bool:
        """Whether a member's bytes changed. Only then does it get the CRC of its new bytes."""
        region, member = self._regions[name], self.members[name]
        if region.crc_before is None or region.present < region.size or (crc := region.crc()) == region.crc_before:
            return False
        if self.has_checksums and crc != member.crc:
            if region.crc_before != member.crc:
                self.resealed.append(name)
            self.members[name] = replace(member, crc=crc)
        return True

    def _complete_members(self) -> None:
        """Write the records of those that the cut took or touched."""
        for name, member in list(self.members.items())[len(self._contents.members) :]:
            self.file.put(member.extent.stop, b"")  # bytes that no tensor uses may still be missing
            if name in self._unsealed and self.has_checksums:
                member = self.members[name] = replace(member, crc=self.region(name).crc())
            self.file.put(member.header, records.local_header(member))
            self.file.put(member.extent.stop, records.descriptor(member))

    def _repack(self, resized: set[str]) -> None:
        """Write the members anew from the first that changes its length or place. The others keep their very bytes."""
        members = list(self.members.values())
        moves_all = self._contents.are_scattered
        first = next(number for number, member in enumerate(members) if moves_all or member.name in resized)
        origin = position = 0 if moves_all else members[first].header
        with closing(Spool()) as packed:
            for number, member in enumerate(members[first:], first):
                blocks: Iterable[bytes] = FileRegion(self.file, member.start, member.packed).blocks()
                if member.name in resized:
                    region = self.region(member.name)
                    blocks = deflate(region) if member.method == DEFLATED else region.blocks()
                    member = replace(member, size=region.size)
                start = records.moved(member, position).start
                stop = _put_all(packed.file, start - origin, blocks) + origin
                member = members[number] = records.moved(replace(member, packed=stop - start), position)
                if member.start != start:
                    raise FileError(f"a member of {self.label} would outgrow its header; write a .safetensors file")
                packed.file.put(position - origin, records.local_header(member))
                packed.file.put(stop - origin, records.descriptor(member))
                position = member.end
            _put_all(self.file, origin, FileRegion(packed.file, 0, packed.file.size).blocks())
        self._write_directory(members)

    def _write_directory(self, members: list[Member]) -> None:
        start = members[-1].end
        self.file.truncate(_put_all(self.file, start, [directory.build(members, start, self._contents.comment)]))

    def close(self) -> None:
        self.file.close()
        self.spool.close()


def _put_all(file: ByteFile, position: int, blocks: Iterable[bytes]) -> int:
    """Returns the position after them."""
    for block in blocks:
        file.put(position, block)
        position += len(block)
    return position
