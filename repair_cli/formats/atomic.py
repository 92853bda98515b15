"""The one writer: temporary files beside their targets, then sync and rename."""

import errno
import os
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from repair_cli.errors import FileError, UsageError
from repair_cli.formats import permissions
from repair_cli.formats.scratch import announce, scratch_folder
from repair_cli.formats.source import STREAM, PathLike, descriptor_named

# Seconds before each new try at a refused rename. On Windows a virus scanner holds a new file for a moment.
RENAME_PAUSES = (0.0, 0.1, 0.4)
_WAYS_OUT = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "free some space or choose another place"),
    **dict.fromkeys((errno.EACCES, errno.EPERM), "get permission to write in its folder, or choose another with -o"),
    errno.EROFS: "choose a writable folder with -o",
    errno.EFBIG: "raise the limit on file size (`ulimit -f`), or choose another file system",
    errno.EBUSY: "a file that is mounted by itself cannot be replaced, so choose another path with -o",
}


class Staging:
    """No target changes before `commit`, and what is not committed leaves no trace."""

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self.notes: list[str] = []  # sentences from `commit` that the user should see
        self._inputs = list(inputs)
        self._staged: dict[Path, str] = {}
        self._new_folders: list[Path] = []
        self._scratch: dict[Path, Path] = {}  # by the folder that holds it
        self._cleanup = ExitStack()
        self._closers: list[Callable[[], None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._cleanup.close()
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError) and self._staged:
            raise _write_error(list(self._staged.values())[-2:], error) from error

    def add_inputs(self, inputs: Iterable[Path]) -> None:
        """More files that no target may be, including the targets that are already staged."""
        self._inputs += inputs
        for target in self._staged.values():
            self.check(target)

    def check(self, target: PathLike) -> None:
        """Refuse a target now, before the work that would go into it."""
        path, name = Path(target), os.fspath(target)
        folder = Path(os.path.realpath(path)).parent
        if name == STREAM:
            _require_open(name, 1)
            if sys.stdout.isatty():
                raise UsageError("- would write a binary file to the terminal; pipe it, or give a path")
        elif path.is_dir():
            raise UsageError(f"{target} is a folder; give the path of a file")
        elif path.exists() and any(other.exists() and path.samefile(other) for other in self._inputs):
            raise UsageError(f"the output {target} is one of the inputs; choose another, or use repair --in-place")
        elif (descriptor := descriptor_named(name)) is not None:
            _require_open(name, descriptor)
        elif not folder.is_dir() and not path.exists():
            raise FileError(f"the folder of {target} does not exist; create it first")
        elif not _is_stream(name) and not os.access(folder, os.W_OK):
            raise FileError(f"could not write {target}: its folder is read-only; {_WAYS_OUT[errno.EACCES]}")

    def folder(self, path: Path) -> None:
        if not path.is_dir():
            self.folder(path.parent)
            announce(path)
            try:
                path.mkdir()
            except OSError as error:
                raise _write_error([str(path)], error) from error
            self._new_folders.append(path)

    def reserve(self, target: PathLike) -> Path:
        """An empty file that `commit` will turn into `target`. Child processes can open it by this path."""
        self.check(target)
        name = os.fspath(target)
        folder = Path(tempfile.gettempdir()) if _is_stream(name) else Path(os.path.realpath(name)).parent
        try:
            if folder not in self._scratch:
                self._scratch[folder] = self._cleanup.enter_context(scratch_folder(folder))
            temporary = self._scratch[folder] / f"{len(self._staged)}.tmp"
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise _write_error([name], error) from error
        self._staged[temporary] = name
        return temporary

    def close_if_in_the_way(self, closers: Iterable[Callable[[], None]]) -> None:
        """Windows does not rename over an open file. `commit` calls these if a rename is refused."""
        self._closers.extend(closers)

    def commit(self) -> None:
        files = {path: Path(os.path.realpath(name)) for path, name in self._staged.items() if not _is_stream(name)}
        notes = []
        for temporary, target in files.items():
            _sync(temporary)
            if target.exists():
                remarks = [*permissions.inherit(target, temporary), *_on_hard_links(target)]
                notes += [f"{self._staged[temporary]} {remark}" for remark in remarks]
        for temporary, name in self._staged.items():
            if temporary not in files:
                _copy_to_stream(temporary, name)
        self._rename_together(files)
        for folder in {target.parent for target in files.values()} | {new.parent for new in self._new_folders}:
            with suppress(OSError):  # not every file system can sync a folder
                _sync(folder)
        self._new_folders.clear()
        self.notes += notes

    def _rename_together(self, files: Mapping[Path, Path]) -> None:
        try:
            for temporary, target in files.items():
                self._rename(temporary, target)
        except KeyboardInterrupt:
            # Stopping half-way would leave shards, or a model and its design, that do not belong together.
            waiting = [temporary for temporary in files if temporary.exists()]
            if len(waiting) < len(files):
                for temporary in waiting:
                    self._rename(temporary, files[temporary])
            raise

    def _rename(self, temporary: Path, target: Path) -> None:
        for pause in RENAME_PAUSES:
            with suppress(PermissionError):
                return os.replace(temporary, target)
            while self._closers:
                self._closers.pop()()
            time.sleep(pause)
        try:
            os.replace(temporary, target)
        except PermissionError as error:
            raise FileError(
                f"could not replace {self._staged[temporary]}: {error.strerror}; "
                "close any program that has it open, check that you may delete it, or choose another path with -o"
            ) from error


def _write_error(targets: list[str], error: OSError) -> FileError:
    way_out = _WAYS_OUT.get(error.errno or 0, "check the path and the disk, or choose another place")
    if any(map(_is_stream, targets)):
        way_out += " (output to a stream is first written in TMPDIR)"
    return FileError(f"could not write {' or '.join(targets)}: {error.strerror or error}; {way_out}")


def _on_hard_links(target: Path) -> list[str]:
    if (others := target.stat().st_nlink - 1) < 1:
        return []
    twins = "a hard-linked twin, which keeps" if others == 1 else f"{others:,} hard-linked twins, which keep"
    return [f"had {twins} the old bytes; link or copy the new file there too"]


def _is_stream(name: str) -> bool:
    """A device, pipe or open descriptor is written to; renaming would replace it, or miss it."""
    return name == STREAM or descriptor_named(name) is not None or (os.path.exists(name) and not os.path.isfile(name))


def _require_open(name: str, descriptor: int) -> None:
    """A number that the caller left closed may by now stand for something of ours."""
    if descriptor == 1:
        is_open = sys.stdout is not None and sys.__stdout__ is not None
    else:
        try:
            os.write(descriptor, b"")
            is_open = os.get_inheritable(descriptor) or not stat.S_ISSOCK(os.fstat(descriptor).st_mode)
        except (OSError, OverflowError):
            is_open = False
    if not is_open:
        raise UsageError(f"the output {name} is not open for writing; redirect it, or give a path")


def _copy_to_stream(temporary: Path, name: str) -> None:
    with open(temporary, "rb") as content:
        if name == STREAM:
            shutil.copyfileobj(content, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        else:
            descriptor = descriptor_named(name)  # opening its name anew would undo a shell's >>
            with open(name if descriptor is None else os.dup(descriptor), "wb") as stream:
                shutil.copyfileobj(content, stream)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":
            _flush_the_drive(descriptor)
    finally:
        os.close(descriptor)


def _flush_the_drive(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's own cache."""
    import fcntl

    try:
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined, unused-ignore]
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):  # as on network shares
            raise
