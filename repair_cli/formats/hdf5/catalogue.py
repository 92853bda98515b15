"""What an HDF5 file holds: its datasets, all their names, and how each is stored."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import import_module

import h5py
import numpy as np

from repair_cli.core.floats import DType
from repair_cli.formats.hdf5 import watchdog
from repair_cli.formats.hdf5.datasets import extents, foreign_float, memory_type, read_part
from repair_cli.formats.hdf5.messages import Catalogue, Entry, ExternalData, LibraryError, Refusal
from repair_cli.formats.safetensors_file import CODES

LINK_LIMIT = 100_000  # names beyond one a link: groups that link to each other can spell exponentially many
# A dataset that is mostly unwritten reads as its fill value, for as long as its shape says. It is read if its size
UNWRITTEN_LIMIT = 1 << 30  # is under this many bytes,
BEST_COMPRESSION = 2000  # or under this many times the file's: gzip shrinks by about a thousand at best
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard", 32026: "Blosc2"}
_EXTENSION_SIZES = {"bfloat16": 2} | {name: 1 for name in CODES if name.startswith("float8")}

Address = int  # of an object in the file, whatever its names


def catalogue(file: h5py.File, size: int) -> Catalogue:
    tree = _Tree(file)
    entries: dict[str, Entry] = {}
    names: dict[Address, str] = {}
    unconvertible: list[str] = []
    unwritten: list[Refusal] = []
    runs: list[tuple[int, int, str]] = []
    # Older libraries leave the user block out of a chunk's address, and only of a chunk's.
    comparable = not file.userblock_size or h5py.version.hdf5_version_tuple >= (2, 0)
    for address, path in tree.datasets.items():
        watchdog.allow()
        name, dataset = _name(path, entries), file[path]
        if dataset.is_virtual or dataset.external:
            raise _elsewhere(path)
        if comparable or dataset.chunks:
            runs += [(run.start, run.stop, name) for run in extents(dataset)]
        if (entry := _entry(path, dataset)) is None:
            unconvertible.append(name)
            continue
        if entry.nbytes > max(UNWRITTEN_LIMIT, BEST_COMPRESSION * size) and not _is_complete(dataset, size):
            if dataset.id.get_storage_size():
                raise _too_sparse(name, entry, size)
            unwritten.append(_too_sparse(name, entry, size))
            unconvertible.append(name)
            entry = replace(entry, shape=(0,), chunks=None)  # it holds no values
        entries[name], names[address] = entry, name
    if unwritten and len(unwritten) == len(entries):
        raise unwritten[0]
    _require_disjoint(runs)
    aliases: dict[str, str] = {}
    for count, (path, address) in enumerate(tree.paths()):
        watchdog.allow()
        if count > tree.link_count + LINK_LIMIT:
            return Catalogue(entries, {}, [*unconvertible, "its links between groups"])
        if address in names and path != tree.datasets[address]:
            aliases[_name(path, entries)] = names[address]
    return Catalogue(entries, aliases, unconvertible)


def texts(item: h5py.HLObject, keys: Iterable[str | bytes] | None = None) -> dict[str, str]:
    """The attributes that are text."""
    found = {}
    for key in list(item.attrs) if keys is None else keys:
        watchdog.allow()
        try:
            value = item.attrs.get(key)
        except (OSError, TypeError):  # a type that h5py cannot read is not text
            continue
        if isinstance(value, str | bytes):
            found[_text(key)] = _text(value)
    return found


class _Tree:
    """The links of every group. Each group is visited once, however many names it has."""

    def __init__(self, file: h5py.File) -> None:
        self._root: Address = _address(file.id, b"/")
        self._groups: dict[Address, dict[bytes, Address]] = {}
        self.datasets: dict[Address, bytes] = {}  # each one's first path
        soft: list[tuple[Address, bytes, bytes]] = []
        waiting = [(b"/", self._root)]
        while waiting:
            watchdog.allow()
            path, address = waiting.pop()
            if address in self._groups or address in self.datasets:
                continue
            item = h5py.h5o.open(file.id, path)
            if isinstance(item, h5py.h5d.DatasetID):
                self.datasets[address] = path
            elif isinstance(item, h5py.h5g.GroupID):
                links = self._groups[address] = {}
                for name in reversed(_link_names(item)):
                    watchdog.allow()
                    link, inner = item.links.get_info(name), (path + b"/" + name).lstrip(b"/")
                    if link.type == h5py.h5l.TYPE_HARD:
                        links[name] = link.u
                        waiting.append((inner, link.u))
                    elif link.type == h5py.h5l.TYPE_SOFT:
                        soft.append((address, name, inner))
                    else:
                        raise _elsewhere(inner)
        for group, name, path in soft:  # only now is it known that none leads to another file
            watchdog.allow()
            with suppress(KeyError, RuntimeError, OSError, ValueError):  # it may dangle or loop
                self._groups[group][name] = _address(file.id, path)
        self.link_count = sum(map(len, self._groups.values()))

    def paths(self) -> Iterator[tuple[bytes, Address]]:
        """Every path from the root that passes no group twice."""
        waiting = [(b"", self._root, frozenset[Address]())]
        while waiting:
            path, address, above = waiting.pop()
            if path:
                yield path[1:], address
            if address in self._groups and address not in above:
                above |= {address}
                links = sorted(self._groups[address].items(), reverse=True)
                waiting += [(path + b"/" + name, target, above) for name, target in links]


def _address(file: h5py.h5f.FileID, path: bytes) -> Address:
    low, high = h5py.h5g.get_objinfo(file, path).objno
    return low | high << 32  # two C longs, of which the second is used only where they have 32 bits


def _link_names(group: h5py.h5g.GroupID) -> list[bytes]:
    names: set[bytes] = set()

    def add(name: bytes) -> bool | None:
        watchdog.allow()
        if name in names:
            return True  # stops what may be an endless round
        names.add(name)
        return None

    if group.links.iterate(add)[0]:
        raise LibraryError("a group lists a name twice")
    return sorted(names)


def _text(raw: str | bytes) -> str:
    """HDF5 does not check its text, and older programs wrote Latin-1."""
    raw = raw.encode(errors="surrogateescape") if isinstance(raw, str) else raw
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _name(path: bytes, taken: dict[str, Entry]) -> str:
    name = "/".join(map(_text, path.split(b"/")))
    while name in taken:  # the same word in Latin-1 and in UTF-8
        name += "~"
    return name


def _entry(path: bytes, dataset: h5py.Dataset) -> Entry | None:
    """None for what is not an array of fixed-size values, such as text of any length."""
    stored, extension = _value_type(dataset)
    if dataset.shape is None or stored.hasobject or stored.subdtype:
        return None
    _require_filters(path, dataset)
    entry = Entry(path, dataset.shape, stored, extension, dataset.chunks, fletcher32=_ends_in_checksum(dataset))
    offset = dataset.id.get_offset()
    if offset is None or not entry.nbytes or dataset.id.get_storage_size() != entry.nbytes:
        return entry
    if stored.names or memory_type(dataset.id, entry) != dataset.id.get_type():
        return entry
    # We will read it without the library, which must agree that it lies inside the file.
    read_part(dataset.id, entry, tuple(slice(length - 1, length) for length in entry.shape))
    return replace(entry, offset=offset)


def _value_type(dataset: h5py.Dataset) -> tuple[DType, str | None]:
    """Types that NumPy lacks are HDF5 float types, or, as Keras stores them, opaque with a name in an attribute."""
    datatype = dataset.id.get_type()
    if name := foreign_float(datatype):
        order = ">" if datatype.get_order() == h5py.h5t.ORDER_BE else "<"
        return np.dtype(f"{order}u{datatype.get_size()}"), name
    if dataset.dtype.kind == "V" and not dataset.dtype.names:
        name = texts(dataset, ["dtype"]).get("dtype", "")
        if _EXTENSION_SIZES.get(name) == dataset.dtype.itemsize:
            return np.dtype(f"u{dataset.dtype.itemsize}"), name
    return dataset.dtype, None


def _ends_in_checksum(dataset: h5py.Dataset) -> bool:
    settings = dataset.id.get_create_plist()
    count = settings.get_nfilters()
    return bool(count) and settings.get_filter(count - 1)[0] == h5py.h5z.FILTER_FLETCHER32


def _require_filters(path: bytes, dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for position in range(settings.get_nfilters()):
        code, _, _, title = settings.get_filter(position)
        if not h5py.h5z.filter_avail(code):
            watchdog.rest()  # loading libraries says nothing about the file
            with suppress(ImportError):
                import_module("hdf5plugin")  # registers its filters
            watchdog.allow()
        if not h5py.h5z.filter_avail(code):
            title = _FILTERS.get(code) or _text(title) or "unnamed"
            raise Refusal(
                f"{_text(path)} needs the compression filter {code} ({title}); "
                "run `pip install hdf5plugin`, or install its HDF5 plugin and set HDF5_PLUGIN_PATH"
            )


def _is_complete(dataset: h5py.Dataset, size: int) -> bool:
    """Whether every chunk was written."""
    watchdog.allow(size)
    if not dataset.chunks:
        if dataset.id.get_storage_size():
            raise LibraryError(f"a dataset claims {dataset.nbytes:,} bytes in a file of {size:,}")
        return False
    needed = math.prod(-(-length // step) for length, step in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() == needed


def _require_disjoint(runs: list[tuple[int, int, str]]) -> None:
    """A damaged address or size can lay values over others, and repairing the ones would then ruin the others."""
    watchdog.allow(chunks=len(runs))
    for (_, end, first), (start, _, second) in itertools.pairwise(sorted(runs)):
        if start < end:
            raise LibraryError(f"two chunks of {first} overlap" if first == second else f"{first} and {second} overlap")


def _too_sparse(name: str, entry: Entry, size: int) -> Refusal:
    return Refusal(
        f"{name} claims {entry.nbytes:,} bytes in a file of {size:,}, and the limit for a dataset that is mostly "
        f"unwritten is {UNWRITTEN_LIMIT:,}; if that shape is meant, use `model-repair protect` and --parity"
    )


def _elsewhere(path: bytes) -> ExternalData:
    return ExternalData(
        f"{_text(path)} is stored in another file, which is never followed; copy its data into this file first"
    )
