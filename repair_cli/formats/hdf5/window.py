"""The bytes of an HDF5 file, which may be a range of a larger file, as a file object."""

import errno
import io
import os
from dataclasses import dataclass
from typing import Any

from repair_cli.formats.hdf5.superblock import WriteFlag


@dataclass(frozen=True)
class FileReference:
    """All that either process needs to open the file."""

    path: str
    within: range | None = None  # the bytes that are the HDF5 file, if not all; such a file cannot grow
    flag: WriteFlag | None = None  # is read as cleared
    inode: int | None = None  # that the path must still lead to


class Window(io.RawIOBase):
    """It takes no lock, so it reads on any file system and beside any writer.

    A failed write is held back until `check`, since the HDF5 library crashes after one.
    """

    def __init__(self, reference: FileReference, writable: bool = False) -> None:
        self._within, self._flag = reference.within, reference.flag
        self._start = reference.within.start if reference.within else 0
        self._position = 0
        self._failure: OSError | None = None
        self._file = io.FileIO(reference.path, "r+" if writable else "r")
        if reference.inode not in (None, os.fstat(self.fileno()).st_ino):
            self._file.close()
            raise OSError(errno.ESTALE, "it was replaced while it was being read", reference.path)

    @property
    def size(self) -> int:
        present = max(os.fstat(self.fileno()).st_size - self._start, 0)
        return present if self._within is None else min(present, len(self._within))

    def fileno(self) -> int:
        return self._file.fileno()

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (self.size if whence == io.SEEK_END else self._position * (whence == io.SEEK_CUR))
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, first = memoryview(buffer).cast("B"), self._position
        if self._within is not None:
            view = view[: max(len(self._within) - first, 0)]
        self._file.seek(self._start + first)
        done = 0
        while done < len(view) and (count := self._file.readinto(view[done:])):
            done += count
        if flag := self._flag:
            start, stop = max(first, flag.position), min(first + done, flag.position + len(flag.cleared))
            if start < stop:
                view[start - first : stop - first] = flag.cleared[start - flag.position : stop - flag.position]
        self._position += done
        return done

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            if self._within is not None and self._position + len(view) > len(self._within):
                raise OSError(errno.EFBIG, "the HDF5 file inside it would have to grow")
            self._file.seek(self._start + self._position)
            done = 0
            while done < len(view):
                done += self._file.write(view[done:])
        except OSError as error:
            self._failure = error
        self._position += len(view)
        return len(view)

    def read_at(self, position: int, run: Any) -> None:
        self.seek(position)
        if self.readinto(run) < len(run):
            raise OSError(errno.EIO, "the file was cut short while it was being read")

    def write_at(self, position: int, run: Any) -> None:
        self.seek(position)
        self.write(run)
        self.check()

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        try:
            if self._within is None:
                self._file.truncate(size)
        except OSError as error:
            self._failure = error
        return size

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
