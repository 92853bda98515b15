"""Datasets that are one run of plain values. Most are, and they are read and written without the library."""

import errno
import itertools
import math
from collections.abc import Iterator

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.formats.hdf5.messages import Entry
from repair_cli.formats.hdf5.window import Window
from repair_cli.formats.tensors import Index, as_bytes

SHORT_ROW = 1 << 14  # bytes; copying so many costs about as much as asking for them, so such rows are moved whole
BAND = 1 << 20  # bytes of whole rows at once


def read(window: Window, entry: Entry, index: Index) -> Array:
    """`index` has a start and a stop for every axis."""
    values = np.empty([span.stop - span.start for span in index], entry.stored)
    if _cuts_short_rows(entry, index):
        for band, rows in _bands(entry, index):
            values[rows] = read(window, entry, band)[:, *index[1:]]
        return values
    for position, run in _runs(entry, index, values):
        window.seek(position)
        if window.readinto(run) < len(run):
            raise OSError(errno.EIO, "the file was cut short while it was being read")
    return values


def write(window: Window, entry: Entry, index: Index, values: Array) -> None:
    if _cuts_short_rows(entry, index):
        for band, rows in _bands(entry, index):
            whole = read(window, entry, band)
            whole[:, *index[1:]] = values[rows]
            write(window, entry, band, whole)
        return
    for position, run in _runs(entry, index, values):
        window.seek(position)
        window.write(run)
        window.check()


def _last_cut_axis(entry: Entry, index: Index) -> int:
    return max((axis for axis, span in enumerate(index) if span.stop - span.start < entry.shape[axis]), default=0)


def _cuts_short_rows(entry: Entry, index: Index) -> bool:
    return _last_cut_axis(entry, index) > 0 and entry.nbytes // entry.shape[0] <= SHORT_ROW


def _bands(entry: Entry, index: Index) -> Iterator[tuple[Index, slice]]:
    """Whole rows that cover `index`, and which of its rows they are."""
    first, last, step = index[0].start, index[0].stop, BAND // (entry.nbytes // entry.shape[0])
    for start in range(first, last, step):
        stop = min(start + step, last)
        yield (slice(start, stop), *(slice(0, n) for n in entry.shape[1:])), slice(start - first, stop - first)


def _runs(entry: Entry, index: Index, values: Array) -> Iterator[tuple[int, Array]]:
    """Each stretch of the file that `index` covers: its position, and its bytes in `values`."""
    assert entry.offset is not None
    cut = _last_cut_axis(entry, index)
    strides = [math.prod(entry.shape[axis + 1 :]) * entry.stored.itemsize for axis in range(len(index))]
    first = entry.offset + (index[cut].start * strides[cut] if index else 0)
    steps = [range(s.start * n, s.stop * n, n) for s, n in zip(index[:cut], strides, strict=False)]
    runs = as_bytes(values).reshape(math.prod(values.shape[:cut]), -1)
    for offsets, run in zip(itertools.product(*steps), runs, strict=True):
        yield first + sum(offsets), run
