"""Stretches of bytes that hold tensors: in a file as they are, in a spool once inflated, or in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

import numpy as np
from zlib_ng.zlib_ng import crc32

from repair_cli.core.floats import Array
from repair_cli.errors import FileError
from repair_cli.formats.runs import BAND, ByteFile
from repair_cli.formats.scratch import scratch_folder
from repair_cli.formats.tensors import LOST


class Region(ABC):
    """Positions count from its first byte."""

    size: int
    offset: int | None = None  # in the model's file, if its bytes lie there as they are
    fault: str | None = None  # why some of its bytes are lost or wrong, once that has shown
    crc_before: int | None = None  # set by the first write

    @property
    def present(self) -> int:
        """How many of its bytes the file has."""
        return self.size

    @property
    def is_cut(self) -> bool:
        """Whether the file lacks its end, or all of it."""
        return self.present < self.size

    @abstractmethod
    def read_at(self, position: int, run: Array) -> None: ...

    @abstractmethod
    def _store(self, position: int, run: Array) -> None: ...

    def write_at(self, position: int, run: Array) -> None:
        self.expect_writing()
        self._store(position, run)

    def expect_writing(self) -> None:
        if self.crc_before is None:
            self.crc_before = self.crc()

    def blocks(self) -> Iterator[bytes]:
        for position in range(0, self.present, BAND):
            block = np.empty(min(BAND, self.present - position), np.uint8)
            self.read_at(position, block)
            yield block.tobytes()

    def crc(self) -> int:
        crc = 0
        for block in self.blocks():
            crc = crc32(block, crc)
        return crc


class FileRegion(Region):
    offset: int

    def __init__(self, file: ByteFile, offset: int, size: int) -> None:
        self._file, self.offset, self.size = file, offset, size

    @property
    def present(self) -> int:
        return min(max(self._file.size - self.offset, 0), self.size)

    def read_at(self, position: int, run: Array) -> None:
        self._file.read_at(self.offset + position, run)

    def _store(self, position: int, run: Array) -> None:
        self._file.write_at(self.offset + position, run)


class MemoryRegion(Region):
    def __init__(self, data: bytes) -> None:
        self.data, self.size = np.frombuffer(data, np.uint8), len(data)

    def read_at(self, position: int, run: Array) -> None:
        run[:] = self.data[position : position + len(run)]

    def _store(self, position: int, run: Array) -> None:
        if not self.data.flags.writeable:
            self.data = self.data.copy()
        self.data[position : position + len(run)] = run


class LostRegion(Region):
    """One that has no place in its file any more."""

    def __init__(self, size: int, fault: str, label: str) -> None:
        self.size, self.fault, self._label = size, fault, label

    @property
    def present(self) -> int:
        return 0

    def read_at(self, position: int, run: Array) -> None:
        run[:] = LOST

    def _store(self, position: int, run: Array) -> None:
        raise FileError(f"{self._label} has lost the place of a tensor that can be restored; write a .safetensors file")


class Spool:
    """One temporary file, which is made only when it is needed."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    @cached_property
    def path(self) -> Path:
        path = self._stack.enter_context(scratch_folder()) / "spool"
        path.touch()
        return path

    @cached_property
    def file(self) -> ByteFile:
        return self._stack.enter_context(closing(ByteFile(self.path, writable=True)))

    def reserve(self, size: int) -> int:
        """The position of `size` new zeros."""
        self.file.truncate(self.file.size + size)
        return self.file.size - size

    def close(self) -> None:
        self._stack.close()
