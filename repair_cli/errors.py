"""Why a command could not run. Each message is one line that names the cause and the way out."""

import functools
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class ModelRepairError(Exception):
    """The base of every error that this package raises on purpose."""


class UsageError(ModelRepairError):
    """The arguments cannot be carried out as given."""


class FileError(ModelRepairError):
    """A file cannot be read or written, or is not what it should be."""


class UnsupportedError(FileError):
    """A file is sound, but its values cannot be read here."""


class MismatchError(ModelRepairError):
    """Two files that should belong together do not."""


def listing(names: Iterable[str], most: int = 8) -> str:
    """A few of many names, for a message."""
    ordered = sorted(names)
    rest = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return ", ".join(ordered[:most]) + rest or "none"


def operation(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """What the system refuses reaches the caller as one of our errors."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except BrokenPipeError:
            raise
        except OSError as error:
            subject = f"{error.filename}: " if error.filename else ""
            raise FileError(
                f"{subject}{error.strerror or error}; check the path, its permissions and the disk"
            ) from error
        except MemoryError as error:
            raise ModelRepairError("out of memory; use fewer --jobs, or a smaller design or model") from error

    return guarded


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
