"""What passes between the caller and the child process."""

import math
from dataclasses import dataclass

from repair_cli.core.floats import Array, DType
from repair_cli.formats.tensors import Index


class LibraryError(Exception):
    """The HDF5 library cannot make sense of the file."""


class LibraryCrash(LibraryError):
    """The library crashed or hung, and its process is gone."""


class Refusal(Exception):
    """The file may be sound, but we cannot use it. The text follows the file's name in a message."""


class ExternalData(Refusal):
    """Some of the values lie in another file, so not even parity for this one would cover them."""


@dataclass(frozen=True)
class Entry:
    """One dataset of fixed-size values."""

    path: bytes  # as the file spells it
    shape: tuple[int, ...]
    stored: DType  # as its values travel: in the file's byte order, and unsigned integers for an `extension`
    extension: str | None = None  # the name of a type that NumPy lacks, such as bfloat16
    chunks: tuple[int, ...] | None = None
    offset: int | None = None  # where its values lie, if they are one run of `stored` that needs no library
    fletcher32: bool = False  # its last filter adds this checksum to each chunk

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.stored.itemsize


@dataclass(frozen=True)
class Catalogue:
    entries: dict[str, Entry]  # by each dataset's first name
    aliases: dict[str, str]  # every further name, and the first
    unconvertible: list[str]


@dataclass(frozen=True)
class Patch:
    """New values for part of a dataset: one whole chunk, if it has chunks."""

    index: Index
    values: Array
    unreadable: bool = False  # the chunk is, as it stands
