"""Bytes that are put together from pieces of files."""

import io
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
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
        self._starts = np.array([piece.start for piece in self._pieces], np.int64)
        self._stops = np.array([piece.stop for piece in self._pieces], np.int64)

    def read(self, run: range) -> bytes:
        content = np.zeros((1, len(run)), np.uint8)
        self._transfer(content, np.zeros(1, int), np.array([run.start]), writing=False)
        return content.tobytes()

    def read_columns(self, rows: int, width: int, columns: range) -> Array:
        """Of the stream as a matrix of 16-bit symbols."""
        symbols, numbers = np.empty((rows, len(columns) + _ROW_PADDING), "<u2")[:, : len(columns)], np.arange(rows)
        self._transfer(symbols.view(np.uint8), numbers, 2 * (numbers * width + columns.start), writing=False)
        return symbols

    def write_columns(self, symbols: Array, rows: Array, width: int, columns: range) -> None:
        """Just these rows of `symbols`, and only where a piece holds them."""
        self._transfer(symbols.view(np.uint8), rows, 2 * (rows * width + columns.start), writing=True)

    def copy(self, runs: Iterable[range], target: Path) -> None:
        """To the same places in `target`. Where no piece holds the bytes, it stays as it is."""
        with io.FileIO(target, "r+") as output:
            for piece in (piece for run in runs for piece in self._within(run.start, run.stop)):
                with io.FileIO(piece.path) as source:
                    for start in range(piece.start, piece.stop, COPY_STEP):
                        _copy(source, piece.offset + start - piece.start, output, range(start, piece.stop)[:COPY_STEP])

    def _transfer(self, buffer: Array, rows: Array, starts: Array, writing: bool) -> None:
        """Between these rows of `buffer` and the stream, where they lie at `starts`. One file is open at a time."""
        length, move = buffer.shape[1], _write_at if writing else _read_at
        firsts = np.searchsorted(self._stops, starts, side="right")
        lasts = np.searchsorted(self._starts, starts + length)
        if not writing:
            buffer[rows[~self._are_in_one_piece(starts, length, firsts)]] = 0
        file, opened = None, None
        try:
            for row, start, first, last in zip(*(a.tolist() for a in (rows, starts, firsts, lasts)), strict=True):
                for begin, end, path, offset in self._pieces[first:last]:
                    if path is not opened or not file:
                        if file:
                            file.close()
                        opened, file = path, io.FileIO(path, "r+" if writing else "r")
                    skipped = max(begin - start, 0)
                    move(file, offset + start + skipped - begin, buffer[row, skipped : end - start].data)
        finally:
            if file:
                file.close()

    def _are_in_one_piece(self, starts: Array, length: int, firsts: Array) -> Array:
        """`firsts` numbers the first piece that ends after each start."""
        if not self._pieces:
            return np.zeros(len(starts), bool)
        begins, ends = (edges.take(firsts, mode="clip") for edges in (self._starts, self._stops))
        return (begins <= starts) & (starts + length <= ends)

    def _within(self, start: int, stop: int) -> Iterator[Piece]:
        for number in range(np.searchsorted(self._stops, start, side="right"), len(self._pieces)):
            piece = self._pieces[number]
            if piece.start >= stop:
                return
            first = max(start, piece.start)
            yield Piece(first, min(stop, piece.stop), piece.path, piece.offset + first - piece.start)


def whole(path: Path, size: int, offset: int = 0) -> Stream:
    return Stream([Piece(0, size, path, offset)])


def _read_at(file: io.FileIO, offset: int, buffer: memoryview) -> None:
    if sys.platform == "win32":
        file.seek(offset)
        count = file.readinto(buffer) or 0
    else:
        count = os.preadv(file.fileno(), [buffer], offset)
    if count < len(buffer):
        buffer[count:] = bytes(len(buffer) - count)


def _write_at(file: io.FileIO, offset: int, content: memoryview) -> None:
    while content:
        if sys.platform == "win32":
            file.seek(offset)
            written = file.write(content)
        else:
            written = os.pwrite(file.fileno(), content, offset)
        offset, content = offset + written, content[written:]


def _copy(source: io.FileIO, offset: int, output: io.FileIO, run: range) -> None:
    """In the kernel where it can, which on some file systems shares the blocks and copies nothing."""
    done = 0
    if hasattr(os, "copy_file_range"):
        with suppress(OSError):  # a real fault comes up again below
            done = os.copy_file_range(source.fileno(), output.fileno(), len(run), offset, run.start)
    if done < len(run):
        source.seek(offset + done)
        _write_at(output, run.start + done, memoryview(source.read(len(run) - done)))
