"""Bytes that are put together from pieces of files."""

import io
import os
import sys
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from repair_cli.core.floats import Array

COPY_STEP = 1 << 23  # bytes; between two steps, another thread can write to the same file
_ROW_PADDING = 32  # symbols; rows that lie a power of two apart would compete for the same lines of the cache


class Piece(NamedTuple):
    start: int  # in the stream
    stop: int
    path: Path
    offset: int  # of its start, in the file


class Stream:
    """What no piece holds reads as zeros. Each call opens the files itself, so that threads can share a stream."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        """The pieces are in order, and do not overlap."""
        self._pieces = [piece for piece in pieces if piece.start < piece.stop]
        self._stops = [piece.stop for piece in self._pieces]

    def read(self, run: range) -> bytes:
        content = bytearray(len(run))
        self._read_into([(run.start, memoryview(content))])
        return bytes(content)

    def read_columns(self, rows: int, width: int, columns: range) -> Array:
        """Of the stream as a matrix of 16-bit symbols."""
        symbols = np.zeros((rows, len(columns) + _ROW_PADDING), "<u2")[:, : len(columns)]
        self._read_into(_rows(symbols, range(rows), width, columns))
        return symbols

    def write_columns(self, symbols: Array, rows: Iterable[int], width: int, columns: range) -> None:
        """Just these rows of `symbols`, and only where a piece holds them."""
        for file, offset, part in self._parts(_rows(symbols, rows, width, columns), "r+"):
            _write_at(file, offset, part)

    def copy(self, runs: Iterable[range], target: Path) -> None:
        """To the same places in `target`. Where no piece holds the bytes, it stays as it is."""
        with io.FileIO(target, "r+") as output:
            for piece in (piece for run in runs for piece in self._within(run.start, run.stop)):
                with io.FileIO(piece.path) as source:
                    for start in range(piece.start, piece.stop, COPY_STEP):
                        _copy(source, piece.offset + start - piece.start, output, range(start, piece.stop)[:COPY_STEP])

    def _read_into(self, runs: Iterable[tuple[int, memoryview]]) -> None:
        for file, offset, part in self._parts(runs, "r"):
            if sys.platform == "win32":
                file.seek(offset)
                file.readinto(part)
            else:
                os.preadv(file.fileno(), [part], offset)

    def _parts(self, runs: Iterable[tuple[int, memoryview]], mode: str) -> Iterator[tuple[io.FileIO, int, memoryview]]:
        """Each part of these buffers that a file holds, and where. One file is open at a time."""
        with ExitStack() as stack:
            path = None
            for start, buffer in runs:
                for piece in self._within(start, start + len(buffer)):
                    if piece.path is not path:
                        stack.close()
                        path, file = piece.path, stack.enter_context(io.FileIO(piece.path, mode))
                    yield file, piece.offset, buffer[piece.start - start : piece.stop - start]

    def _within(self, start: int, stop: int) -> Iterator[Piece]:
        for number in range(bisect_right(self._stops, start), len(self._pieces)):
            piece = self._pieces[number]
            if piece.start >= stop:
                return
            first = max(start, piece.start)
            yield Piece(first, min(stop, piece.stop), piece.path, piece.offset + first - piece.start)


def whole(path: Path, size: int, offset: int = 0) -> Stream:
    return Stream([Piece(0, size, path, offset)])


def _rows(symbols: Array, rows: Iterable[int], width: int, columns: range) -> Iterator[tuple[int, memoryview]]:
    octets = symbols.view(np.uint8)
    return ((2 * (int(row) * width + columns.start), octets[row].data) for row in rows)


def _write_at(file: io.FileIO, offset: int, content: memoryview) -> None:
    file.seek(offset)
    while content:
        content = content[file.write(content) :]


def _copy(source: io.FileIO, offset: int, output: io.FileIO, run: range) -> None:
    """In the kernel where it can, which on some file systems shares the blocks and copies nothing."""
    done = 0
    if hasattr(os, "copy_file_range"):
        with suppress(OSError):  # a real fault comes up again below
            done = os.copy_file_range(source.fileno(), output.fileno(), len(run), offset, run.start)
    if done < len(run):
        source.seek(offset + done)
        _write_at(output, run.start + done, memoryview(source.read(len(run) - done)))
