"""The child process: answers requests from its standard input until that closes."""

import errno
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from repair_cli.formats.hdf5 import catalogue, creation, datasets, watchdog
from repair_cli.formats.hdf5.messages import Entry, LibraryError, Patch, Refusal
from repair_cli.formats.hdf5.window import FileReference

_readers: dict[int, datasets.Reader] = {}


def _reading(operation: Callable[..., object]) -> Callable[..., object]:
    """A file is opened when first asked about, and stays open under the caller's handle."""

    def run(handle: int, reference: FileReference, *arguments: object) -> object:
        if handle not in _readers:
            _readers[handle] = datasets.Reader(reference)
        return operation(_readers[handle], *arguments)

    return run


def _write(handle: int, reference: FileReference, entry: Entry, patches: list[Patch]) -> None:
    _close(handle)  # what it has cached is about to go stale
    datasets.write(reference, entry, patches)


def _close(handle: int) -> None:
    if reader := _readers.pop(handle, None):
        with suppress(Exception):  # nothing was written
            reader.close()


OPERATIONS: dict[str, Callable[..., object]] = {
    "nothing": lambda: None,
    "catalogue": _reading(lambda reader: catalogue.catalogue(reader.file, reader.size)),
    "metadata": _reading(lambda reader: catalogue.texts(reader.file)),
    "has_attribute": _reading(datasets.Reader.has_attribute),
    "extents": _reading(datasets.Reader.extents),
    "is_all_summed": _reading(datasets.Reader.is_all_summed),
    "read": _reading(datasets.Reader.read),
    "write": _write,
    "create": creation.create,
}


def serve(lifeline: int) -> None:
    watchdog.install(lifeline)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # some filters print
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    os._exit(0)


def _answer(released: list[int], operation: str, arguments: tuple[Any, ...]) -> object:
    watchdog.allow()
    try:
        for handle in released:
            _close(handle)
        return OPERATIONS[operation](*arguments)
    except Refusal as refusal:
        return refusal
    except MemoryError:
        return Refusal("reading it takes more memory than there is; free some, or restore it if it is damaged")
    except Exception as error:  # h5py raises nearly every kind
        # EINVAL comes from seeking to a damaged address. Any other number is the system's own failure.
        if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL):
            return OSError(error.errno, error.strerror, error.filename)
        return LibraryError(str(error))
    finally:
        watchdog.rest()
