"""Why a command could not run. Each message is one line that names the cause and the way out."""

from collections.abc import Iterable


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
