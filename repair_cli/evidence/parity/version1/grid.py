"""The bytes of some files, end to end, seen as a matrix of 16-bit symbols."""

import hashlib
import os
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.formats.tensors import as_bytes


@dataclass(frozen=True)
class Extent:
    path: Path
    size: int  # what the file lacks of this reads as zeros
    start: int = 0


@dataclass(frozen=True)
class Grid:
    """Row after row. Each call opens the files itself, so that threads can share a grid."""

    extents: Sequence[Extent]
    rows: int
    width: int

    def read(self, columns: range, rows: range | None = None) -> Array:
        rows = rows or range(self.rows)
        symbols = np.zeros((len(rows), len(columns)), "<u2")
        for extent, runs in self._runs(symbols, rows, columns):
            if extent.path.exists():
                with open(extent.path, "rb", buffering=0) as file:
                    for position, run in runs:
                        file.seek(position)
                        file.readinto(run.data)
        return symbols

    def write(self, symbols: Array, rows: Sequence[int], columns: range, spared: Container[Path] = ()) -> None:
        """`symbols` holds just these rows. Files in `spared` are not touched."""
        for extent, runs in self._runs(symbols, rows, columns):
            if extent.path in spared:
                continue
            with open(extent.path, "r+b") as file:
                for position, run in runs:
                    file.seek(position)
                    file.write(run.data)

    def _runs(
        self, symbols: Array, rows: Sequence[int], columns: range
    ) -> Iterator[tuple[Extent, list[tuple[int, Array]]]]:
        """For each file, the positions in it that these rows and columns cover, with their bytes in `symbols`."""
        starts = 2 * (np.asarray(rows, np.int64) * self.width + columns.start)
        for extent in self.extents:
            first, last = np.maximum(-starts, 0), np.minimum(extent.size - starts, 2 * len(columns))
            if len(inside := np.flatnonzero(first < last)):
                yield (
                    extent,
                    [
                        (extent.start + int(starts[i] + first[i]), as_bytes(symbols[i])[first[i] : last[i]])
                        for i in inside
                    ],
                )
            starts = starts - extent.size


def sha256(extent: Extent) -> bytes | None:
    """None if the file is missing or too short."""
    if not extent.path.exists() or os.path.getsize(extent.path) < extent.start + extent.size:
        return None
    digest, buffer = hashlib.sha256(), memoryview(bytearray(1 << 20))
    with open(extent.path, "rb") as file:
        file.seek(extent.start)
        for done in range(0, extent.size, len(buffer)):
            digest.update(buffer[: file.readinto(buffer[: extent.size - done])])
    return digest.digest()
