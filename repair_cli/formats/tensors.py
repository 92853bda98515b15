"""Named tensors that are read and written in pieces, so that memory does not grow with the file."""

import hashlib
import itertools
import math
import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from repair_cli.core.floats import Array, DType
from repair_cli.errors import counted

PIECE = 1 << 19  # values
MISSING_LIMIT = 1 << 26  # bytes that a short file may lack and still be filled in: its header could claim any size
AXES_LIMIT = 32  # that a file may claim for a tensor; NumPy has 64
SIZE_LIMIT = 1 << 59  # values that it may claim; NumPy cannot describe more of the widest type
LOST = 0xFF  # stands in for bytes that cannot be read; it is NaN in every weight type

Index = tuple[slice, ...]
Named = TypeVar("Named")


@dataclass(frozen=True)
class Tensor:
    name: str
    dtype: DType  # in this machine's byte order
    shape: tuple[int, ...]
    missing: int = 0  # bytes that a short file lacks
    alias_of: str | None = None  # the first name of these very values, if the file gives them several
    packed: tuple[str, tuple[int, ...]] | None = None  # the type and shape of 4- or 6-bit values, seen here as bytes
    is_placeholder: bool = False  # only its name is left, so its type and shape mean nothing

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def bounds(self, index: Index) -> list[range]:
        """The positions that `index` takes along every axis."""
        full = index + (slice(None),) * (len(self.shape) - len(index))
        return [range(length)[span] for length, span in zip(self.shape, full, strict=True)]

    def pieces(self) -> Iterator[Index]:
        """Consecutive parts of the tensor in C order, of at most PIECE values."""
        if self.size <= PIECE:
            yield from [()] if self.size else []
            return
        axis = next(a for a in range(len(self.shape)) if math.prod(self.shape[a + 1 :]) <= PIECE)
        step = PIECE // math.prod(self.shape[axis + 1 :])
        for outer in itertools.product(*map(range, self.shape[:axis])):
            for start in range(0, self.shape[axis], step):
                yield (*(slice(i, i + 1) for i in outer), slice(start, start + step))


@dataclass(frozen=True)
class Checksum:
    """A CRC-32 that a zip archive keeps of one member."""

    crc: int  # as stored
    extent: range  # the member's bytes in the file
    deflated: bool  # if so, the CRC is of what those bytes inflate to
    size: int  # of what the CRC covers
    member: str
    tensors: tuple[str, ...]  # every name whose values lie in it


@dataclass(frozen=True)
class Digest:
    """A cryptographic hash of a file, from `start` to its end."""

    algorithm: Literal["SHA-256", "SHA-1", "git SHA-1"]
    value: str  # in lower-case hexadecimal
    origin: str  # completes "the SHA-256 ...", as "in SHA256SUMS" does
    start: int = 0
    doubt: str = ""  # why it may be of other bytes. A match then vouches all the same, but a mismatch is no damage
    is_sidecar: bool = False  # it is kept in another file, which stays as it is when this one is saved again
    is_renewed: bool = False  # whenever the file is written to

    def __str__(self) -> str:
        return f"the {self.algorithm} {self.origin}"


@dataclass(frozen=True)
class Location:
    """Where the values of a tensor lie in its file, uncompressed."""

    start: int
    strides: tuple[int, ...]  # in bytes
    byte_order: Literal["little", "big"] = "little"


class Store(ABC):
    tensors: Mapping[str, Tensor]

    @abstractmethod
    def read(self, name: str, index: Index = ()) -> Array:
        """A new C-contiguous array. Bytes that cannot be read are LOST."""

    def loss(self, name: str) -> str | None:
        """What is known to be unreadable in this tensor, in words."""
        return None

    def names_of(self, name: str) -> list[str]:
        """Every name of this tensor's values, the first name first."""
        first = self.tensors[name].alias_of or name
        return [first, *(other for other, tensor in self.tensors.items() if tensor.alias_of == first)]

    def digest(self, name: str) -> str:
        """SHA-256 of the tensor's values in C order."""
        digest = hashlib.sha256()
        for index in self.tensors[name].pieces():
            digest.update(as_bytes(self.read(name, index)).data)
        return digest.hexdigest()


class WritableStore(Store):
    @abstractmethod
    def write(self, name: str, index: Index, values: Array) -> None: ...


class MemoryStore(WritableStore):
    """Shares the arrays it is given: writing to it changes them."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = dict(arrays)
        self.tensors = {name: Tensor(name, array.dtype, array.shape) for name, array in self.arrays.items()}

    def read(self, name: str, index: Index = ()) -> Array:
        return np.array(self.arrays[name][index], order="C")

    def write(self, name: str, index: Index, values: Array) -> None:
        self.arrays[name][index] = values


class TensorFile(WritableStore):
    """One file of tensors, in any container. Writing changes values and their checksums, and nothing else."""

    format: str
    label = "the model"  # its name in messages; a checkpoint sets it
    trailing = 0  # bytes after the last tensor
    flaws: tuple[str, ...] = ()  # of its structure, in words; they touch no value, and opening it to write mends them
    resealed: tuple[str, ...] = ()  # set by `close`: members that failed their CRC, and now have one for other bytes
    being_written = False  # another program has marked it as open, and a copy must not keep that mark

    @abstractmethod
    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        """`label` names the file in messages. Only a staged copy is ever opened to write."""

    @classmethod
    @abstractmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        """Write a file with room for these tensors; `write` then fills it."""

    @classmethod
    def can_hold(cls, tensor: Tensor) -> bool:
        return True

    @classmethod
    def save(cls, path: Path, arrays: Mapping[str, Array], metadata: Mapping[str, str]) -> None:
        cls.create(path, MemoryStore(arrays).tensors.values(), metadata)
        with closing(cls(path, str(path), writable=True)) as file:
            for name, array in arrays.items():
                file.write(name, (), array)

    @property
    @abstractmethod
    def metadata(self) -> Mapping[str, str]: ...

    @abstractmethod
    def close(self) -> None: ...

    def discard(self) -> None:
        """Close a file that will be thrown away, without finishing what was written to it."""
        self.close()

    def open_copy(self, path: Path) -> "TensorFile":
        """This same file, opened to write on its staged copy. That lies in another folder, without the parts."""
        return type(self)(path, self.label, writable=True)

    def parts(self) -> Mapping[Path, "TensorFile"]:
        """The other files that hold this model's tensors, each with its own. They lie in or below this file's folder.

        A checkpoint asks once, and closes them.
        """
        return {}

    def digests_of(self, part: Path) -> list[Digest]:
        """Those that this file keeps of one of its parts."""
        return []

    def update_checksum(self, part: Path, copy: Path) -> None:
        """Called on the copy of a file that has `digests_of` a part, once that part's changed `copy` is closed."""
        raise NotImplementedError

    def extents(self, name: str) -> list[range]:
        """The bytes of the file that hold this tensor."""
        return []

    def checksums(self) -> list[Checksum]:
        """Those of whole members, as the file gives them. None has been compared with the values."""
        return []

    def digests(self) -> list[Digest]:
        """Those that it keeps of its own bytes."""
        return []

    def checks_on_reading(self, name: str) -> bool:
        """Whether checksums cover all of this tensor, so that any damage shows in `loss` once it has been read."""
        return False

    def location(self, name: str) -> Location | None:
        """None if its values are compressed, coded or scattered."""
        return None

    def is_cut(self, name: str) -> bool:
        """Whether the file ends before this tensor does, or has lost it from its middle."""
        return bool(self.tensors[name].missing)

    @property
    def can_salvage(self) -> bool:
        """Whether `salvage` would keep anything."""
        return False

    def salvage(self, target: Path) -> None:
        """Of a file that lacks tensors, write one that loads, and holds just its whole tensors."""
        raise NotImplementedError

    def unconvertible(self) -> list[str]:
        """What the file holds that the other format could not."""
        return []

    def column_major(self, name: str) -> bool:
        """Whether the writer saw this array with its axes reversed, as MATLAB does."""
        return False


def is_possible_shape(shape: tuple[int, ...]) -> bool:
    """An axis of length 0 does not excuse the others, since NumPy multiplies them all the same."""
    return len(shape) <= AXES_LIMIT and min(shape, default=0) >= 0 and math.prod(filter(None, shape)) < SIZE_LIMIT


def with_unique_names(found: Iterable[tuple[str, Named]]) -> dict[str, Named]:
    """Where a name occurs again, the later ones become NAME#2, NAME#3, ..."""
    named: dict[str, Named] = {}
    uses: Counter[str] = Counter()
    for wanted, item in found:
        name = wanted
        while name in named:
            uses[wanted] += 1
            name = f"{wanted}#{uses[wanted] + 1}"
        named[name] = item
    return named


def loss_to_cut(missing: int, size: int, file: str = "the file") -> str | None:
    """The `loss` of a tensor of `size` bytes that ends `missing` bytes past the end of its file."""
    missing = min(missing, size)
    return f"{file} is cut short: {missing:,} of {size:,} bytes are missing" if missing > 0 else None


def wrong_length(surplus: int) -> str:
    """What to say of a file that has so many bytes more than it should, or fewer if that is negative."""
    return f"is {counted(abs(surplus), 'byte')} too {'long' if surplus > 0 else 'short'}"


def as_bytes(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)


def byte_order(swapped: bool) -> Literal["little", "big"]:
    """This machine's, or the other."""
    return "little" if (sys.byteorder == "little") != swapped else "big"


def lost(shape: tuple[int, ...], dtype: DType) -> Array:
    return np.full(math.prod(shape) * dtype.itemsize, LOST, np.uint8).view(dtype).reshape(shape)
