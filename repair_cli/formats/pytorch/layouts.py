"""Where the pickles and storages lie in the two forms of a PyTorch file."""

import io
import itertools
import pickle
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path

from repair_cli.formats.archive.archive import LOST_END, Archive
from repair_cli.formats.archive.records import BrokenArchive
from repair_cli.formats.pytorch.leaves import Storage, storage_of
from repair_cli.formats.pytorch.pickles import SIZE_LIMIT, BrokenPickle, OverLimit, Pickle, read_pickle
from repair_cli.formats.pytorch.pruning import without_references
from repair_cli.formats.regions import FileRegion, Region, Spool
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.tensors import MISSING_LIMIT, Checksum

MAIN, CONSTANTS = "data", "constants"  # each is a pickle NAME.pkl, with its storages in the folder NAME
_VERSION = b"3\n"  # what torch.save has written since it first wrote zip archives
_VERSION_NAMES = ("version", ".data/version")
_SMALL_MEMBERS = (*_VERSION_NAMES, "byteorder", ".format_version", ".storage_alignment", ".data/serialization_id")
_PROTOCOL = 2  # of the pickles that torch.save writes
_COUNT_BYTES = 8  # before each storage of the legacy form
_LOST_UNUSED = "a member of the zip archive is lost, though no tensor has values in it"

Edit = tuple[range, bytes]  # bytes of a pickle, and what replaces them


class Layout(ABC):
    pickles: dict[str, Pickle]
    storages: dict[tuple[str, str], Storage]  # by the pickle's name and the key
    regions: dict[tuple[str, str], Region]
    swapped = sys.byteorder != "little"
    trailing = 0
    flaws: tuple[str, ...] = ()
    end_flaws: tuple[str, ...] = ()  # of a file that is cut short, if no value is lost
    can_drop_tensors = True  # and still be loaded

    @abstractmethod
    def finish(self, edits: Mapping[str, list[Edit]], whole: bool) -> tuple[str, ...]:
        """Returns the members that were resealed."""

    @abstractmethod
    def salvage(self, target: Path) -> None:
        """Write the file without its `lost_storages`, and without the tensors that lie in them."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    def lost_storages(self) -> set[tuple[str, str]]:
        return {home for home, region in self.regions.items() if region.is_cut}

    def _pruned(self, name: str, data: bytes) -> bytes:
        lost, storages = self.lost_storages, map(storage_of, self.pickles[name].references)
        return without_references(data, [storage is not None and (name, storage.key) in lost for storage in storages])

    def checksums(self, homes: Mapping[str, tuple[str, str | None]]) -> list[Checksum]:
        """`homes` gives each tensor's pickle, and its storage's key unless it lies in the pickle itself."""
        return []

    def _find_storages(self) -> None:
        self.storages = {}
        for name, parsed in self.pickles.items():
            for storage in filter(None, map(storage_of, parsed.references)):
                if self.storages.setdefault((name, storage.key), storage).nbytes != storage.nbytes:
                    raise BrokenPickle(f"the storage {storage.key} has two sizes")

    def _require_fillable(self) -> None:
        """Bytes that no tensor uses are filled in when a cut file is completed, and a pickle could claim any number."""
        if sum(region.size - region.present for region in self.regions.values()) > MISSING_LIMIT:
            raise OverLimit(f"{MISSING_LIMIT:,} missing bytes that can be filled in")


class ZipLayout(Layout):
    def __init__(self, path: Path, label: str, writable: bool) -> None:
        self._archive = Archive(path, label, writable)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        archive = self._archive
        self._root = next(iter(archive.members), "").partition("/")[0] + "/"
        if self._pickle_member(MAIN) not in archive.members:
            raise BrokenArchive("it has no data.pkl" if archive.all_found else "it is cut short before data.pkl ends")
        present = [name for name in (MAIN, CONSTANTS) if self._pickle_member(name) in archive.members]
        self.pickles = {name: read_pickle(io.BytesIO(self._content(self._pickle_member(name)))) for name in present}
        self._find_storages()
        sizes = {self._storage_member(*home): storage.nbytes for home, storage in self.storages.items()}
        known = {*sizes, *map(self._pickle_member, present), *(self._root + name for name in _SMALL_MEMBERS)}
        archive.require_names(known.__contains__)
        self.swapped = self._byte_order() != sys.byteorder
        self._lacks_version = not any(self._root + name in archive.members for name in _VERSION_NAMES)
        if archive.flaws and archive.all_found and self._lacks_version:
            raise BrokenArchive("its directory is damaged, and so is the name of its version")
        if not archive.all_found:
            self._plan_the_rest(sizes)
        for member, size in sizes.items():
            if member not in archive.members or archive.members[member].size < size:
                raise BrokenArchive(f"{member} is absent or too short")
        self.regions = {home: archive.region(self._storage_member(*home)) for home in self.storages}
        archive.check_if_flawed(sizes)
        self.flaws = archive.flaws
        if archive.lost:
            self.end_flaws = (_LOST_UNUSED,)
            self.can_drop_tensors = not self._has_code

    @property
    def _has_code(self) -> bool:
        return any(member.startswith(f"{self._root}code/") for member in self._archive.members)

    def _pickle_member(self, name: str) -> str:
        return f"{self._root}{name}.pkl"

    def _storage_member(self, name: str, key: str) -> str:
        return f"{self._root}{name}/{key}"

    def _content(self, member: str) -> bytes:
        if self._archive.members[member].size > SIZE_LIMIT:
            raise OverLimit(f"{SIZE_LIMIT:,} bytes")
        self._archive.require_checksum(member)
        return self._archive.head(member, SIZE_LIMIT)

    def _byte_order(self) -> str:
        member = f"{self._root}byteorder"
        order = self._content(member) if member in self._archive.members else b"little"
        if order not in (b"little", b"big"):
            raise BrokenArchive("its byte order is neither little nor big")
        return order.decode()

    def _plan_the_rest(self, sizes: Mapping[str, int]) -> None:
        """torch.save writes its pickle first, so a file that is cut short still says all that it held."""
        archive = self._archive
        scripted = next(iter(archive.members)) != self._pickle_member(MAIN) or self._has_code
        code_may_follow = scripted or not self.storages
        if code_may_follow and (self._lacks_version or (scripted and CONSTANTS not in self.pickles)):
            raise BrokenArchive("it is cut short, and nothing says what else it held")
        if archive.cut and archive.cut.name in sizes:
            archive.admit_cut(sizes[archive.cut.name])
        elif archive.cut and archive.cut.name.removeprefix(self._root) not in _SMALL_MEMBERS:
            raise BrokenArchive(f"it is cut short inside {archive.cut.name}")
        for member, size in sizes.items():
            if member not in archive.members:
                archive.plan(member, size)
        if self._lacks_version:
            archive.plan(f"{self._root}version", len(_VERSION))
        self.end_flaws = (LOST_END,)

    def checksums(self, homes: Mapping[str, tuple[str, str | None]]) -> list[Checksum]:
        return self._archive.checksums(
            {
                tensor: self._pickle_member(name) if key is None else self._storage_member(name, key)
                for tensor, (name, key) in homes.items()
            }
        )

    def finish(self, edits: Mapping[str, list[Edit]], whole: bool) -> tuple[str, ...]:
        archive = self._archive
        for name, changes in edits.items():
            member = self._pickle_member(name)
            archive.replace(member, _edited(archive.head(member, SIZE_LIMIT), changes))
        if whole and not archive.all_found:
            self._require_fillable()
            if self._lacks_version:
                archive.file.put(archive.members[f"{self._root}version"].start, _VERSION)
        archive.finish(whole)
        return tuple(archive.resealed)

    def salvage(self, target: Path) -> None:
        members = {name: self._pickle_member(name) for name in self.pickles}
        replaced = {member: self._pruned(name, self._content(member)) for name, member in members.items()}
        if self._lacks_version:
            replaced[f"{self._root}version"] = _VERSION
        self._archive.write_whole_members(target, replaced)

    def close(self) -> None:
        self._archive.close()


class LegacyLayout(Layout):
    """Five pickles (a magic number, a version, the system, the object, the storages' keys), then the storages.

    Each storage follows its number of values, and is little-endian whatever machine wrote it.
    """

    def __init__(self, path: Path, writable: bool) -> None:
        with open(path, "rb") as stream:
            *_, (_, start), (main, stop), (keys, self._pickled) = [
                (read_pickle(stream), stream.tell()) for _ in range(5)
            ]
        self._main = range(start, stop)
        self.pickles = {MAIN: main}
        self._find_storages()
        listed = keys.root if isinstance(keys.root, list) and all(isinstance(key, str) for key in keys.root) else None
        if listed is None or len(listed) != len(self.storages) or set(listed) != {key for _, key in self.storages}:
            raise BrokenPickle("its list of storages is not that of its tensors")
        self._file = ByteFile(path, writable)
        try:
            self._place(listed)
        except BaseException:
            self.close()
            raise

    def _place(self, keys: Iterable[str]) -> None:
        self.regions, self._counts = {}, {}
        position = self._pickled
        for key in keys:
            storage = self.storages[MAIN, key]
            count = self._counts[position] = storage.count.to_bytes(_COUNT_BYTES, "little")
            if not count.startswith(self._file.take(position, _COUNT_BYTES)):
                raise BrokenPickle(
                    f"the storage at offset {position:,} has a damaged length, or bytes were added or lost"
                )
            self.regions[MAIN, key] = FileRegion(self._file, position + _COUNT_BYTES, storage.nbytes)
            position += _COUNT_BYTES + storage.nbytes
        self._end, self.trailing = position, max(self._file.size - position, 0)
        if self._file.size < position:
            self.end_flaws = ("the end of the file is cut off, but after the last value that a tensor uses",)

    def finish(self, edits: Mapping[str, list[Edit]], whole: bool) -> tuple[str, ...]:
        file = self._file
        if whole and self.end_flaws:
            self._require_fillable()
            file.put(self._end, b"")
            for position, count in self._counts.items():
                file.put(position, count)
        if self.trailing:
            file.truncate(self._end)
        if changes := edits.get(MAIN):
            self._replace_pickles(_edited(file.take(0, self._pickled), changes))
        return ()

    def salvage(self, target: Path) -> None:
        file, lost = self._file, self.lost_storages
        kept = [home for home in self.regions if home not in lost]
        with open(target, "wb") as stream:
            stream.write(file.take(0, self._main.start))
            stream.write(self._pruned(MAIN, file.take(self._main.start, len(self._main))))
            stream.write(pickle.dumps([key for _, key in kept], _PROTOCOL))
            for home in kept:
                stream.write(self.storages[home].count.to_bytes(_COUNT_BYTES, "little"))
                stream.writelines(self.regions[home].blocks())

    def _replace_pickles(self, pickles: bytes) -> None:
        storages = FileRegion(self._file, self._pickled, self._file.size - self._pickled)
        with closing(Spool()) as spool:
            for block in itertools.chain([pickles], storages.blocks()):
                spool.file.put(spool.file.size, block)
            self._file.truncate(0)
            for block in FileRegion(spool.file, 0, spool.file.size).blocks():
                self._file.put(self._file.size, block)

    def close(self) -> None:
        self._file.close()


def _edited(data: bytes, edits: list[Edit]) -> bytes:
    parts, position = [], 0
    for span, replacement in sorted(edits, key=lambda edit: edit[0].start):
        parts += [data[position : span.start], replacement]
        position = span.stop
    return b"".join([*parts, data[position:]])
