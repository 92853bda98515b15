"""HDF5 files. A repair patches datasets in a copy, so groups, attributes and filters all survive."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from repair_cli.core.floats import Array, DType, is_extension, named_type
from repair_cli.errors import FileError, UnsupportedError
from repair_cli.formats.safetensors_file import CODES
from repair_cli.formats.tensors import Index, MemoryStore, Tensor, TensorFile, lost

_FAILURES = (OSError, RuntimeError, ValueError, KeyError, TypeError, OverflowError)  # h5py raises them all
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard", 32026: "Blosc2"}
_WAY_OUT = "only --parity or another copy can restore it"


class _Sink(io.FileIO):
    """Holds a failed write back from the HDF5 library, which crashes the process after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            done = 0
            while done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def close(self) -> None:
        super().close()
        if failure := self.failure:
            self.failure = None
            raise failure


class Hdf5File(TensorFile):
    format = "hdf5"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._label = label
        self._datasets: dict[str, h5py.Dataset] = {}
        self._others: list[str] = []
        self._bad_chunks: dict[str, set[tuple[int, ...]]] = {}
        self._present = path.stat().st_size
        self.tensors: dict[str, Tensor] = {}
        with self._explained():
            self._sink = _Sink(path, "r+") if writable else None
            self._file = h5py.File(self._sink, "r+") if self._sink else h5py.File(path, "r", locking=False)
        try:
            with self._explained():
                names: list[str] = []
                self._file.visit_links(names.append)
                for name in names:
                    self._add(name)
        except FileError:
            self.close()
            raise

    @property
    def metadata(self) -> Mapping[str, str]:
        with self._explained():
            return _texts(self._file.attrs, self._file.attrs)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            if getattr(error, "errno", None):
                raise
            if sizes := re.search(r"truncated file: .*stored_eof = (\d+)", str(error)):
                cause = f"is cut short: it has {self._present} of {sizes[1]} bytes"
            else:
                cause = f"has a broken HDF5 structure ({str(error)[:120]})"
            raise FileError(f"{self._label} {cause}; {_WAY_OUT}") from error

    def _add(self, name: str) -> None:
        link = self._file.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            return
        item = self._file[name] if isinstance(link, h5py.HardLink) else None
        if item is not None and not isinstance(item, h5py.Dataset):
            return
        if item is None or item.is_virtual or item.external:
            raise FileError(
                f"{self._label}: {name} is stored in another file, which is never followed; "
                "copy its data into this file first"
            )
        if item.shape is None or item.dtype.hasobject or item.dtype.subdtype:
            self._others.append(name)
            return
        self._require_filters(name, item)
        # gzip shrinks by about a thousand at best.
        if item.nbytes > max(1 << 30, 2000 * self._present) and not self._sink:
            raise ValueError(f"{name} claims {item.nbytes:,} bytes in a file of {self._present:,}")
        self._datasets[name] = item
        self.tensors[name] = Tensor(name, _value_type(item), item.shape)

    def _require_filters(self, name: str, dataset: h5py.Dataset) -> None:
        settings = dataset.id.get_create_plist()
        for position in range(settings.get_nfilters()):
            code, _, _, title = settings.get_filter(position)
            if not h5py.h5z.filter_avail(code):
                title = _FILTERS.get(code) or title.decode(errors="replace") or "unnamed"
                raise UnsupportedError(
                    f"{self._label}: {name} needs the compression filter {code} ({title}); "
                    "install its HDF5 plugin and set HDF5_PLUGIN_PATH"
                )

    def read(self, name: str, index: Index = ()) -> Array:
        dataset, tensor = self._datasets[name], self.tensors[name]
        with self._explained():
            try:
                return _decoded(dataset[index], tensor.dtype)
            except OSError:
                if not dataset.chunks:
                    raise
            bounds = tensor.bounds(index)
            values = lost(tuple(map(len, bounds)), tensor.dtype)
            for part in self._chunks(name, index):
                inside = tuple(slice(s.start - b.start, s.stop - b.start) for s, b in zip(part, bounds, strict=True))
                try:
                    values[inside] = _decoded(dataset[part], tensor.dtype)
                except OSError:
                    self._bad_chunks.setdefault(name, set()).add(_corner(part, dataset.chunks))
            return values

    def write(self, name: str, index: Index, values: Array) -> None:
        if self._sink and self._sink.failure:
            raise self._sink.failure
        dataset = self._datasets[name]
        try:
            dataset[index] = _encoded(values, dataset.dtype)
        except OSError:
            # Writing part of a chunk reads the rest, so an unreadable one must first be replaced whole.
            self.read(name, index)
            for corner in self._bad_chunks.pop(name, ()):
                self._replace_chunk(dataset, corner, values.dtype)
            dataset[index] = _encoded(values, dataset.dtype)

    def _replace_chunk(self, dataset: h5py.Dataset, corner: tuple[int, ...], dtype: DType) -> None:
        """Put LOST values in its place, encoded by a scratch dataset with the same filters."""
        with h5py.File(io.BytesIO(), "w") as scratch:
            space = h5py.h5s.create_simple(dataset.chunks)
            twin = h5py.h5d.create(scratch.id, b"twin", dataset.id.get_type(), space, dataset.id.get_create_plist())
            h5py.Dataset(twin)[()] = _encoded(lost(dataset.chunks, dtype), dataset.dtype)
            scratch.flush()
            mask, chunk = twin.read_direct_chunk((0,) * len(corner))
        dataset.id.write_direct_chunk(corner, chunk, mask)

    def _chunks(self, name: str, index: Index) -> Iterator[Index]:
        bounds = self.tensors[name].bounds(index)
        return self._datasets[name].iter_chunks(tuple(slice(span.start, span.stop) for span in bounds))

    def loss(self, name: str) -> str | None:
        count = len(self._bad_chunks.get(name, ()))
        return f"{count} of its HDF5 chunks cannot be read" if count else None

    def extents(self, name: str) -> list[range]:
        dataset = self._datasets[name]
        with self._explained():
            if dataset.chunks:
                chunks: list[range] = []
                dataset.id.chunk_iter(lambda c: chunks.append(range(c.byte_offset, c.byte_offset + c.size)))
                return chunks
            start = dataset.id.get_offset()
            return [] if start is None else [range(start, start + dataset.nbytes)]

    def unconvertible(self) -> list[str]:
        return self._others

    def column_major(self, name: str) -> bool:
        return "MATLAB_class" in self._datasets[name].attrs

    def close(self) -> None:
        self._file.close()
        if self._sink:
            self._sink.close()


def create(path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
    """Write empty datasets; `Hdf5File.write` then fills them."""
    with _Sink(path, "w+") as sink, h5py.File(sink, "w") as file:
        file.attrs.update(metadata)
        for tensor in tensors:
            _dataset(file, tensor)


def save(path: Path, arrays: Mapping[str, Array], metadata: Mapping[str, str]) -> None:
    create(path, MemoryStore(arrays).tensors.values(), metadata)
    with closing(Hdf5File(path, str(path), writable=True)) as file:
        for name, array in arrays.items():
            file.write(name, (), array)


def _dataset(file: h5py.File, tensor: Tensor) -> h5py.Dataset:
    """Types that HDF5 lacks are stored as Keras stores them: opaque, with their name in an attribute."""
    foreign = is_extension(tensor.dtype)
    try:
        dataset = file.create_dataset(
            tensor.name, tensor.shape, f"V{tensor.dtype.itemsize}" if foreign else tensor.dtype
        )
    except (ValueError, TypeError) as error:
        raise FileError(f"HDF5 cannot hold a tensor named {tensor.name}; write a .safetensors file") from error
    if foreign:
        dataset.attrs["dtype"] = tensor.dtype.name
    return dataset


def _value_type(dataset: h5py.Dataset) -> DType:
    if dataset.dtype.kind == "V":
        name = _texts(dataset.attrs, ["dtype"]).get("dtype", "")
        if name in CODES:
            dtype = named_type(name)
            if is_extension(dtype) and dtype.itemsize == dataset.dtype.itemsize:
                return dtype
    return dataset.dtype.newbyteorder("=")


def _decoded(stored: Array, dtype: DType) -> Array:
    stored = np.asarray(stored, order="C")
    return (
        stored.view(dtype) if stored.dtype.kind == "V" and not stored.dtype.names else stored.astype(dtype, copy=False)
    )


def _encoded(values: Array, stored: DType) -> Array:
    values = np.asarray(values, order="C")
    return values.view(stored) if stored.kind == "V" and not stored.names else values.astype(stored, copy=False)


def _corner(part: Index, chunks: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(span.start // length * length for span, length in zip(part, chunks, strict=True))


def _texts(attributes: h5py.AttributeManager, keys: Iterable[str]) -> dict[str, str]:
    texts = {}
    for key in keys:
        try:
            value = attributes.get(key)
        except (OSError, TypeError):  # a type that h5py cannot read is not text
            continue
        if isinstance(value, str | bytes):
            texts[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return texts
