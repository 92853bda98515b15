"""An HDF5 file as tensors. A repair patches datasets in a copy, so groups, attributes and filters all survive."""

import errno
import itertools
import os
import re
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from repair_cli.core.floats import Array, DType, differs, is_extension, named_type
from repair_cli.errors import FileError, UnsupportedError
from repair_cli.formats import runs
from repair_cli.formats.hdf5.boxes import chunks_met, corner_of, explicit, hull_of, overlap, relative, shape_of
from repair_cli.formats.hdf5.child import CHILD
from repair_cli.formats.hdf5.locks import has_writer
from repair_cli.formats.hdf5.messages import Catalogue, Entry, ExternalData, LibraryCrash, LibraryError, Patch, Refusal
from repair_cli.formats.hdf5.superblock import WriteFlag, find_write_flag
from repair_cli.formats.hdf5.window import FileReference, Window
from repair_cli.formats.runs import Placement
from repair_cli.formats.tensors import Index, Location, Tensor, TensorFile, byte_order, lost

PENDING_BYTES = 1 << 27  # of changed chunks that wait, so that one written in many pieces is compressed once
CRASH_LIMIT = 8  # chunks of a file that may crash or hang the library and count as erasures; each takes seconds
WRITE_FLAG = "the HDF5 open-for-write flag is set, as a writer that was killed leaves it"
_WAY_OUT = "only --parity or another copy can restore it"
_handles = itertools.count()

Corner = tuple[int, ...]  # of a chunk


class Hdf5File(TensorFile):
    format = "hdf5"

    def __init__(self, path: Path, label: str, writable: bool = False, within: range | None = None) -> None:
        """`within` gives the bytes of `path` that are the HDF5 file, if not all are."""
        self._label, self._handle = label, next(_handles)
        self._lock = threading.RLock()
        self._bad_chunks: dict[Entry, set[Corner]] = defaultdict(set)
        self._pending: dict[Entry, dict[Corner, Patch]] = defaultdict(dict)
        self._pending_bytes = self._crashes = 0
        self._written = False
        self._window = Window(FileReference(os.fspath(path), within), writable)
        try:
            flag = self._settle_write_flag(path, writable)
            descriptor = self._window.fileno()
            self._reference = FileReference(_shared_path(path, descriptor), within, flag, os.fstat(descriptor).st_ino)
            with self._explained():
                self._catalogue: Catalogue = self._ask("catalogue")
        except BaseException:
            self.discard()
            raise
        entries, aliases = self._catalogue.entries, self._catalogue.aliases
        self._entries = entries | {name: entries[first] for name, first in aliases.items()}
        self.tensors = {
            name: Tensor(name, _value_type(entry), entry.shape, alias_of=aliases.get(name))
            for name, entry in self._entries.items()
        }

    @classmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        """Write empty datasets; `Hdf5File.write` then fills them."""
        entries, aliases = {}, {}
        for tensor in tensors:
            if tensor.alias_of:
                aliases[tensor.name] = tensor.alias_of
            elif is_extension(tensor.dtype):
                entries[tensor.name] = Entry(
                    b"", tensor.shape, np.dtype(f"u{tensor.dtype.itemsize}"), tensor.dtype.name
                )
            else:
                entries[tensor.name] = Entry(b"", tensor.shape, tensor.dtype)
        try:
            CHILD.call("create", FileReference(os.path.realpath(path)), Catalogue(entries, aliases, []), dict(metadata))
        except Refusal as refusal:
            raise FileError(str(refusal)) from refusal
        except LibraryError as error:
            raise FileError(f"HDF5 cannot hold this model ({str(error)[:120]}); write a .safetensors file") from error

    @property
    def metadata(self) -> Mapping[str, str]:
        with self._explained():
            return self._ask("metadata")

    def read(self, name: str, index: Index = ()) -> Array:
        entry, tensor = self._entries[name], self.tensors[name]
        index = explicit(tensor, index)
        if 0 in shape_of(index):
            return np.empty(shape_of(index), tensor.dtype)
        with self._lock, self._explained():
            if entry.offset is not None:
                return _decoded(runs.read(self._window, _placement(entry), index), tensor.dtype)
            if self._pending.get(entry):
                self._flush()
            stored = self._read_chunks(entry, index) if entry.chunks else self._ask("read", entry, index)
            return _decoded(stored, tensor.dtype)

    def write(self, name: str, index: Index, values: Array) -> None:
        entry, index = self._entries[name], explicit(self.tensors[name], index)
        if 0 in shape_of(index):
            return
        stored = _encoded(values, entry).reshape(shape_of(index))
        with self._lock, self._explained():
            self._written = True
            if entry.offset is not None:
                runs.write(self._window, _placement(entry), index, stored)
            elif entry.chunks:
                self._patch_chunks(entry, index, stored)
            else:
                self._store(entry, [Patch(index, stored)])

    def loss(self, name: str) -> str | None:
        entry = self._entries[name]
        count = len(self._bad_chunks.get(entry, set()) - self._pending.get(entry, {}).keys())
        return f"{count} of its HDF5 chunks cannot be read" if count else None

    def extents(self, name: str) -> list[range]:
        entry, within = self._entries[name], self._reference.within
        if self.tensors[name].alias_of:
            return []  # they are counted under the first name
        with self._explained():
            plain = entry.offset
            parts = self._ask("extents", entry) if plain is None else [range(plain, plain + entry.nbytes)]
        start = within.start if within else 0
        return [range(start + run.start, start + run.stop) for run in parts]

    def location(self, name: str) -> Location | None:
        entry, within = self._entries[name], self._reference.within
        if entry.offset is None or entry.stored.names:
            return None
        start = entry.offset + (within.start if within else 0)
        return Location(start, _placement(entry).strides, byte_order(not entry.stored.isnative))

    def checks_on_reading(self, name: str) -> bool:
        with self._explained():
            return self._entries[name].fletcher32 and self._ask("is_all_summed", self._entries[name])

    def unconvertible(self) -> list[str]:
        return self._catalogue.unconvertible

    def column_major(self, name: str) -> bool:
        with self._explained():
            return self._ask("has_attribute", self._entries[name], "MATLAB_class")

    def close(self) -> None:
        try:
            if self._written:
                with self._lock, self._explained():
                    self._flush()
                    self._require_same_structure()
        finally:
            self.discard()

    def discard(self) -> None:
        self._written = False
        self._window.close()
        CHILD.release(self._handle)

    def _settle_write_flag(self, path: Path, writable: bool) -> WriteFlag | None:
        """Clear it in a file that we write. Otherwise note it, and return it to be read past."""
        flag = find_write_flag(self._window)
        if flag and writable:
            self._window.seek(flag.position)
            self._window.write(flag.cleared)
            self._window.check()
            return None
        if flag:
            self.being_written = has_writer(path)
            self.flaws = () if self.being_written else (WRITE_FLAG,)
        return flag

    def _ask(self, operation: str, *arguments: object) -> Any:
        return CHILD.call(operation, self._handle, self._reference, *arguments)

    def _store(self, entry: Entry, patches: list[Patch]) -> None:
        CHILD.call("write", self._handle, self._reference, entry, patches, repeatable=False)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            kind = FileError if isinstance(refusal, ExternalData) else UnsupportedError
            raise kind(f"{self._label}: {refusal}") from refusal
        except LibraryError as error:
            if sizes := re.search(r"truncated file: .*stored_eof = (\d+)", str(error)):
                cause = f"is cut short: it has {self._window.size} of {sizes[1]} bytes"
            else:
                cause = f"has a broken HDF5 structure ({' '.join(str(error).split())[:120]})"
            raise FileError(f"{self._label} {cause}; {_WAY_OUT}") from error

    def _read_chunks(self, entry: Entry, index: Index) -> Array:
        """At once if all can be read, and otherwise one by one, with LOST for those that cannot."""
        bad = self._bad_chunks[entry]
        if not bad or bad.isdisjoint(corner_of(chunk) for chunk in chunks_met(entry, index)):
            with suppress(LibraryError, OSError):
                return self._ask("read", entry, index)
        values = lost(shape_of(index), entry.stored)
        for chunk in chunks_met(entry, index):
            if corner_of(chunk) in bad:
                continue
            part = overlap(chunk, index)
            try:
                values[relative(part, index)] = self._ask("read", entry, part)
            except (LibraryError, OSError) as error:
                self._crashes += isinstance(error, LibraryCrash)
                if self._crashes > CRASH_LIMIT or not _is_damage(error):
                    raise
                bad.add(corner_of(chunk))
        return values

    def _patch_chunks(self, entry: Entry, index: Index, stored: Array) -> None:
        """Chunks are written whole, and only those that change."""
        pending, chunks = self._pending[entry], list(chunks_met(entry, index))
        if fresh := [chunk for chunk in chunks if corner_of(chunk) not in pending]:
            hull = hull_of(fresh)
            present = self._read_chunks(entry, hull)
            for chunk in fresh:
                part, unreadable = overlap(chunk, index), corner_of(chunk) in self._bad_chunks[entry]
                if unreadable or differs(present[relative(part, hull)], stored[relative(part, index)]).any():
                    patch = pending[corner_of(chunk)] = Patch(chunk, present[relative(chunk, hull)].copy(), unreadable)
                    self._pending_bytes += patch.values.nbytes
        for chunk in chunks:
            if waiting := pending.get(corner_of(chunk)):
                part = overlap(chunk, index)
                waiting.values[relative(part, chunk)] = stored[relative(part, index)]
        if self._pending_bytes > PENDING_BYTES:
            self._flush(spared=pending.get(corner_of(chunks[-1])))  # the next write may go on with that one

    def _flush(self, spared: Patch | None = None) -> None:
        for entry, pending in self._pending.items():
            if corners := sorted(corner for corner, patch in pending.items() if patch is not spared):
                self._store(entry, [pending.pop(corner) for corner in corners])
                self._bad_chunks[entry].difference_update(corners)
        self._pending_bytes = 0

    def _require_same_structure(self) -> None:
        """Where a dataset's address is damaged, writing to it can hit the file's own structure."""
        CHILD.release(self._handle)
        now, before = self._ask("catalogue"), self._catalogue
        if _outline(now) != _outline(before):
            raise LibraryError("writing to one dataset changes another")


def _shared_path(path: Path, descriptor: int) -> str:
    """One that means the same to the child: /dev/stdin does not, and an unlinked file has only its descriptor."""
    real = os.path.realpath(path)
    return real if os.path.exists(real) else f"/proc/{os.getpid()}/fd/{descriptor}"


def _placement(entry: Entry) -> Placement:
    """Most datasets are one run of plain values, and are read and written without the library."""
    assert entry.offset is not None
    return Placement.in_c_order(entry.offset, entry.stored, entry.shape)


def _is_damage(error: Exception) -> bool:
    """A bad sector is. Too many open files, say, is not."""
    return not isinstance(error, OSError) or error.errno == errno.EIO


def _outline(catalogue: Catalogue) -> object:
    return {name: (entry.shape, entry.stored) for name, entry in catalogue.entries.items()}, catalogue.aliases


def _value_type(entry: Entry) -> DType:
    return named_type(entry.extension) if entry.extension else entry.stored.newbyteorder("=")


def _decoded(stored: Array, dtype: DType) -> Array:
    if is_extension(dtype):
        return stored.astype(stored.dtype.newbyteorder("="), copy=False).view(dtype)
    if stored.dtype == dtype:
        return stored
    values = np.zeros(stored.shape, dtype)  # `astype` would leave chance bytes in the padding of a compound type
    values[...] = stored
    return values


def _encoded(values: Array, entry: Entry) -> Array:
    values = np.asarray(values, order="C")
    return (values.view(f"u{values.itemsize}") if entry.extension else values).astype(entry.stored, copy=False)
