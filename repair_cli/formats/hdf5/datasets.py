"""Reading and writing datasets through the library."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager

import h5py
import numpy as np
from h5py.h5d import DatasetID

from repair_cli.core.floats import Array, differs
from repair_cli.formats.hdf5 import watchdog
from repair_cli.formats.hdf5.messages import Entry, LibraryError, Patch, Refusal
from repair_cli.formats.hdf5.window import FileReference, Window
from repair_cli.formats.tensors import Index

# We read in small pieces, and a chunk that is not cached is decompressed again for each piece that it meets.
CACHE_BYTES = 1 << 28  # at most, unless one chunk is larger
CACHE_SLOTS = 10_007  # a prime, as the library's hash table wants
OPEN_DATASETS = 2  # each has its cache: a layer's weight and its bias
_CHECKSUM_BYTES = 4  # of a Fletcher-32, which follows its chunk
# By the positions and sizes of sign, exponent and mantissa, and the exponent's bias.
_FOREIGN_FLOATS = {
    (2, (15, 7, 8, 0, 7), 127): "bfloat16",
    (1, (7, 3, 4, 0, 3), 7): "float8_e4m3fn",
    (1, (7, 2, 5, 0, 2), 15): "float8_e5m2",
}


class Reader:
    def __init__(self, reference: FileReference) -> None:
        self._window = Window(reference)
        self._datasets: dict[bytes, DatasetID] = {}  # the latest last
        self.size = self._window.size
        try:
            self.file = h5py.File(self._window, "r")
        except BaseException:
            self._window.close()
            raise

    def read(self, entry: Entry, index: Index) -> Array:
        dataset = self._datasets.pop(entry.path, None) or _open(self.file, entry, _cache_size(entry))
        self._datasets[entry.path] = dataset
        if len(self._datasets) > OPEN_DATASETS:
            del self._datasets[next(iter(self._datasets))]
        return read_part(dataset, entry, index)

    def has_attribute(self, entry: Entry, key: str) -> bool:
        return key in self.file[entry.path].attrs

    def extents(self, entry: Entry) -> list[range]:
        return extents(self.file[entry.path])

    def is_all_summed(self, entry: Entry) -> bool:
        """Whether every chunk is stored, with a Fletcher-32 other than zero: a zeroed chunk passes that one."""
        assert entry.chunks
        counts = [-(-length // step) for length, step in zip(entry.shape, entry.chunks, strict=True)]
        corners: set[tuple[int, ...]] = set()

        def stop_unless_summed(chunk: h5py.h5d.StoreInfo) -> bool | None:
            watchdog.allow()
            self._window.seek(chunk.byte_offset + max(chunk.size - _CHECKSUM_BYTES, 0))
            is_summed = not chunk.filter_mask and any(self._window.read(_CHECKSUM_BYTES))
            is_inside = all(at < length for at, length in zip(chunk.chunk_offset, entry.shape, strict=True))
            if not (is_summed and is_inside) or chunk.chunk_offset in corners:
                return True
            corners.add(chunk.chunk_offset)
            return None

        self.file[entry.path].id.chunk_iter(stop_unless_summed)
        return len(corners) == math.prod(counts)

    def close(self) -> None:
        with closing(self._window):
            self._datasets.clear()
            self.file.close()


def extents(dataset: h5py.Dataset) -> list[range]:
    """The bytes of the file that hold its values; none for a dataset that is unwritten, or kept in its header."""
    if not dataset.chunks:
        start, size = dataset.id.get_offset(), dataset.id.get_storage_size()
        return [] if start is None or not size else [range(start, start + size)]
    chunks: list[range] = []

    def add(chunk: h5py.h5d.StoreInfo) -> bool | None:
        watchdog.allow()
        chunks.append(range(chunk.byte_offset, chunk.byte_offset + chunk.size))
        # A damaged index may go round for ever, which Floyd's comparison with the halfway item finds.
        return (len(chunks) > 1 and chunks[-1] == chunks[len(chunks) // 2 - 1]) or None

    dataset.id.chunk_iter(add)
    return chunks


def foreign_float(datatype: h5py.h5t.TypeID) -> str | None:
    """The name of a float type that NumPy lacks."""
    if not isinstance(datatype, h5py.h5t.TypeFloatID):
        return None
    return _FOREIGN_FLOATS.get((datatype.get_size(), datatype.get_fields(), datatype.get_ebias()))


def memory_type(dataset: DatasetID, entry: Entry) -> h5py.h5t.TypeID:
    """The type to ask the library for. The file's own type means that it converts nothing."""
    return dataset.get_type() if entry.extension else h5py.h5t.py_create(entry.stored)


def read_part(dataset: DatasetID, entry: Entry, index: Index) -> Array:
    """`index` has a start and a stop for every axis."""
    values = np.zeros([span.stop - span.start for span in index], entry.stored)
    dataset.read(*_select(dataset, entry, index), values, memory_type(dataset, entry))
    return values


@contextmanager
def writing(reference: FileReference, mode: str) -> Iterator[h5py.File]:
    with Window(reference, writable=True) as window:
        try:
            with h5py.File(window, mode) as file:
                yield file
        finally:
            window.check()  # a full disk is the cause of whatever else went wrong


def write(reference: FileReference, entry: Entry, patches: list[Patch]) -> None:
    """Every patch is read back, so the file holds exactly these values or the write fails."""
    with writing(reference, "r+") as file:
        for patch in patches:
            if not (_write_chunk if entry.chunks else _write_part)(file, entry, patch):
                raise Refusal(
                    f"the HDF5 type of {entry.path.decode(errors='replace')} cannot hold the new values exactly; "
                    "write a .safetensors file"
                )


def _write_chunk(file: h5py.File, entry: Entry, patch: Patch) -> bool:
    if patch.unreadable:
        _write_unfiltered(file, entry, patch)  # the library may read a chunk before it writes it
    try:
        if _write_part(file, entry, patch):
            return True
    except OSError:  # a filter may be able to decode only
        pass
    # A lossy filter, such as scale-offset, would round the chunk's sound values anew.
    _write_unfiltered(file, entry, patch)
    return _holds(file, entry, patch)


def _write_part(file: h5py.File, entry: Entry, patch: Patch) -> bool:
    with _briefly_open(file, entry) as dataset:
        dataset.write(*_select(dataset, entry, patch.index), patch.values, memory_type(dataset, entry))
    return _holds(file, entry, patch)


def _write_unfiltered(file: h5py.File, entry: Entry, patch: Patch) -> None:
    """Store a chunk as it is, marked as having skipped every filter."""
    assert entry.chunks
    corner = tuple(span.start for span in patch.index)
    with _briefly_open(file, entry) as dataset:
        filters, datatype = dataset.get_create_plist().get_nfilters(), dataset.get_type()
        watchdog.allow(math.prod(entry.chunks) * entry.stored.itemsize)
        chunk = np.zeros(entry.chunks, entry.stored)
        chunk[tuple(map(slice, patch.values.shape))] = patch.values
        # Where the library must convert the values, this only makes the chunk readable.
        as_stored = memory_type(dataset, entry) == datatype
        content = chunk.tobytes() if as_stored else bytes(chunk.size * datatype.get_size())
        if filters:  # the library records a chunk's filter mask only when its size changes
            dataset.write_direct_chunk(corner, b"\0", (1 << filters) - 1)
        dataset.write_direct_chunk(corner, content, (1 << filters) - 1)


def _holds(file: h5py.File, entry: Entry, patch: Patch) -> bool:
    with _briefly_open(file, entry) as dataset:
        return not differs(read_part(dataset, entry, patch.index), patch.values).any()


@contextmanager
def _briefly_open(file: h5py.File, entry: Entry) -> Iterator[DatasetID]:
    """For one step of a write: an open dataset keeps the old filter mask of a chunk that is stored directly."""
    dataset = _open(file, entry, cache_bytes=0)
    try:
        yield dataset
    finally:
        dataset.close()


def _open(file: h5py.File, entry: Entry, cache_bytes: int) -> DatasetID:
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(CACHE_SLOTS if cache_bytes else 1, cache_bytes, 1.0)
    dataset = h5py.h5d.open(file.id, entry.path, access)
    if dataset.shape != entry.shape:
        raise LibraryError("a dataset changed its shape while it was being read")
    return dataset


def _cache_size(entry: Entry) -> int:
    """Room for the chunks that a band of rows, or a band of columns, meets."""
    if not entry.chunks:
        return 0
    chunk = math.prod(entry.chunks) * entry.stored.itemsize
    counts = [-(-length // step) for length, step in zip(entry.shape, entry.chunks, strict=True)]
    band = max(math.prod(counts[1:]), math.prod(counts[:-1]))
    return max(min(band * chunk, CACHE_BYTES), chunk)


def _select(dataset: DatasetID, entry: Entry, index: Index) -> tuple[h5py.h5s.SpaceID, h5py.h5s.SpaceID]:
    """The dataspaces in memory and in the file. Also starts the time for moving that much."""
    shape = tuple(span.stop - span.start for span in index)
    if entry.chunks:
        chunks = math.prod(-(-s.stop // step) - s.start // step for s, step in zip(index, entry.chunks, strict=True))
        watchdog.allow(chunks * math.prod(entry.chunks) * entry.stored.itemsize, chunks)
    else:
        watchdog.allow(math.prod(shape) * entry.stored.itemsize)
    if not shape:
        return h5py.h5s.ALL, h5py.h5s.ALL
    space = dataset.get_space()
    space.select_hyperslab(tuple(span.start for span in index), shape)
    return h5py.h5s.create_simple(shape), space
