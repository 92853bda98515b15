"""Hidden folders for work in progress, which a later run removes if their own was killed.

A run holds a lock in each of its folders, and the system releases it however the run ends. The lock is a file of
its own, since libhdf5 locks the files that it opens.
"""

import os
import platform
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_NAME = re.compile(r"\.model-repair-[0-9a-f]{16}")
_LOCK = "lock"
# Some network file systems keep each machine's locks to itself, so another machine's folder must also be this stale.
FOREIGN_SECONDS = 24 * 3600

# Each is told of a folder just before it is made, so that it can `remove_leftovers` if this process has to be killed.
observers: list[Callable[[Path], None]] = []


def announce(folder: Path) -> None:
    for observer in observers:
        observer(folder.absolute())


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A private folder in `parent`, or else in TMPDIR. Those that killed runs left there are removed first."""
    parent = parent or Path(tempfile.gettempdir())
    _remove_abandoned(parent)
    folder = parent / f".model-repair-{os.urandom(8).hex()}"
    announce(folder)
    try:
        # On Windows, a file would take the access list of a private folder along when it is moved out.
        folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
        with _locked(folder):
            yield folder
    finally:
        _remove(folder)


def remove_leftovers(announced: Iterable[Path]) -> None:
    """Of a run that is known to be over: its scratch folders, and the output folders that it never filled."""
    for folder in reversed(list(announced)):
        if _NAME.fullmatch(folder.name):
            _remove(folder)
        else:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Other runs leave a folder without a lock alone, so the lock gets its name only once it is held."""
    with open(folder / (_LOCK if sys.platform == "win32" else f"{_LOCK}.new"), "xb", buffering=0) as lock:
        lock.write(platform.node().encode())
        with suppress(OSError):  # not every file system has locks
            _take(lock)
            os.rename(lock.name, folder / _LOCK)
        yield


def _take(lock: BinaryIO) -> None:
    """On Windows it is enough to have the file open: nobody can then delete it."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(parent: Path) -> None:
    with suppress(OSError):  # a folder can be writable and yet not listable
        for name in filter(_NAME.fullmatch, os.listdir(parent)):
            with suppress(OSError):  # its lock is held or missing
                _remove_if_abandoned(parent / name)


def _remove_if_abandoned(folder: Path) -> None:
    if folder.is_symlink() or (sys.platform != "win32" and folder.stat().st_uid != os.geteuid()):
        return
    with open(folder / _LOCK, "r+b") as lock:
        _take(lock)
        foreign = lock.read() != platform.node().encode()
    if foreign and time.time() - max(path.stat().st_mtime for path in folder.iterdir()) < FOREIGN_SECONDS:
        return
    if sys.platform == "win32":
        (folder / _LOCK).unlink()
    _remove(folder)


def _remove(folder: Path) -> None:
    """The lock goes last, so that a removal that is itself cut short is finished by a later run."""
    with suppress(OSError):
        for path in folder.iterdir():
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            elif path.name != _LOCK:
                path.unlink()
    shutil.rmtree(folder, ignore_errors=True)
