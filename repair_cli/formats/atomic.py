"""The one writer: temporary files beside their targets, then sync and rename."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from repair_cli.errors import FileError, UsageError
from repair_cli.formats.source import STREAM, PathLike


class Staging:
    """No target changes before `commit`, and what is not committed leaves no trace."""

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = list(inputs)
        self._staged: dict[Path, str] = {}
        self._new_folders: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        for temporary in self._staged:
            temporary.unlink(missing_ok=True)
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError) and self._staged:
            targets = " or ".join(list(self._staged.values())[-2:])
            raise FileError(
                f"could not write {targets}: {error.strerror or error}; free some space or choose another place"
            ) from error

    def check(self, target: PathLike) -> None:
        """Refuse a target now, before the work that would go into it."""
        path = Path(target)
        if os.fspath(target) == STREAM:
            if sys.stdout is None or sys.stdout.isatty():
                raise UsageError("- would write a binary file to the terminal; pipe it, or give a path")
        elif path.is_dir():
            raise UsageError(f"{target} is a folder; give the path of a file")
        elif not Path(os.path.realpath(path)).parent.is_dir() and not path.exists():
            raise FileError(f"the folder of {target} does not exist; create it first")
        elif path.exists() and any(other.exists() and path.samefile(other) for other in self._inputs):
            raise UsageError(f"the output {target} is one of the inputs; choose another, or use repair --in-place")

    def folder(self, path: Path) -> None:
        if not path.is_dir():
            self.folder(path.parent)
            path.mkdir()
            self._new_folders.append(path)

    def reserve(self, target: PathLike) -> Path:
        """An empty file that `commit` will turn into `target`."""
        self.check(target)
        name = os.fspath(target)
        folder = Path(tempfile.gettempdir()) if _is_stream(name) else Path(os.path.realpath(name)).parent
        temporary = folder / f".model-repair-{secrets.token_hex(6)}.tmp"
        self._staged[temporary] = name
        private = _is_stream(name) or os.path.exists(name)  # until `commit` gives it the old file's mode
        temporary.touch(0o600 if private else 0o666, exist_ok=False)
        return temporary

    def commit(self) -> None:
        files = {path: Path(os.path.realpath(name)) for path, name in self._staged.items() if not _is_stream(name)}
        for temporary, target in files.items():
            _sync(temporary)
            if target.exists():
                with suppress(OSError, AttributeError):
                    os.chown(temporary, target.stat().st_uid, target.stat().st_gid)
                shutil.copymode(target, temporary)
        for temporary, name in self._staged.items():
            if temporary not in files:
                _pour(temporary, name)
        for temporary, target in files.items():
            os.replace(temporary, target)
        for folder in {target.parent for target in files.values()}:
            with suppress(OSError):  # not every file system can sync a folder
                _sync(folder)
        self._new_folders.clear()


def _is_stream(name: str) -> bool:
    """A device or pipe is written to; renaming would replace it."""
    return name == STREAM or (os.path.exists(name) and not os.path.isfile(name))


def _pour(temporary: Path, name: str) -> None:
    with open(temporary, "rb") as content:
        if name == STREAM:
            shutil.copyfileobj(content, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        else:
            with open(name, "wb") as stream:
                shutil.copyfileobj(content, stream)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
