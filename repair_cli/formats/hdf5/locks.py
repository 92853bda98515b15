"""Whether a program is writing an HDF5 file. The library holds an exclusive `flock` for as long as one does."""

import io
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from repair_cli.errors import FileError
from repair_cli.formats.hdf5.superblock import find_write_flag
from repair_cli.formats.signatures import Sample, is_hdf5

if sys.platform != "win32":
    import fcntl


def has_writer(path: Path) -> bool:
    with io.FileIO(path) as file:
        return not _share_lock(file)


class WriterGuard:
    """Replacing a file under its writer would lose all that the writer has added, or adds later."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: _stamp(path) for path in paths if path.is_file() and is_hdf5(Sample(path))}

    @contextmanager
    def keeping_writers_out(self, paths: Iterable[Path]) -> Iterator[None]:
        """Refuses if one of these HDF5 files has a writer, or has had one since the guard was made."""
        with ExitStack() as locks:
            for path in self._stamps.keys() & paths:
                file = locks.enter_context(io.FileIO(path))
                if not _share_lock(file) or _has_swmr_writer(file):
                    raise FileError(f"{path} is locked by a program that is writing it; close it there, or use -o")
                if _stamp(path) != self._stamps[path]:
                    raise FileError(f"{path} was changed by another program during the repair; run the repair again")
            yield


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _share_lock(file: io.FileIO) -> bool:
    """Take a reader's lock until the file is closed. False if a writer is in the way."""
    if sys.platform == "win32":  # which itself refuses to replace an open file
        return True
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # some file systems have no locks
    return True


def _has_swmr_writer(file: io.FileIO) -> bool:
    """Such a writer gives up its lock. But Linux grants no read lease on a file that is open for writing."""
    flag = find_write_flag(file)
    if sys.platform != "linux" or not (flag and flag.swmr):
        return False
    try:
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the usual signal of a broken lease would end the process
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
