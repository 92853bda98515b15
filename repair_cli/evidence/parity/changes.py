"""Which tensors a byte-for-byte repair touched."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import FileError
from repair_cli.formats.containers import open_file
from repair_cli.formats.tensors import Tensor
from repair_cli.report import POSITIONS_LISTED, Status, TensorReport

CHUNK = 1 << 21


def changes(before: Path, after: Path, label: str) -> tuple[list[TensorReport], list[str]]:
    """A report on each tensor of the restored file, and remarks on its other bytes."""
    tensors: list[Tensor] = []
    extents: list[tuple[int, int, int]] = []  # start, stop, tensor
    with suppress(FileError), closing(open_file(after, label)) as file:  # an index of shards holds none
        tensors = list(file.tensors.values())
        if before != after:
            extents = sorted((e.start, e.stop, i) for i, t in enumerate(tensors) for e in file.extents(t.name) if e)
    whole = {i for i, count in Counter(i for _, _, i in extents).items() if count == 1}
    counts, elsewhere = [0] * len(tensors), 0
    positions: list[list[tuple[int, ...]]] = [[] for _ in tensors]
    last = [-1] * len(extents)
    for changed in _differences(before, after) if before != after else ():
        elsewhere += len(changed)
        for number, (start, stop, i) in enumerate(extents):
            if start <= changed[-1] and stop > changed[0]:
                inside = changed[slice(*np.searchsorted(changed, [start, stop]))]
                values = (inside - start) // tensors[i].dtype.itemsize
                values = values[np.diff(values, prepend=last[number]) > 0]
                elsewhere, counts[i] = elsewhere - len(inside), counts[i] + len(values)
                last[number] = values[-1] if len(values) else last[number]
                if i in whole and stop - start == tensors[i].nbytes:  # in a chunk, bytes are not values
                    listed = values[: POSITIONS_LISTED - len(positions[i])]
                    positions[i] += [tuple(map(int, np.unravel_index(v, tensors[i].shape))) for v in listed]
    reports = [
        TensorReport(name=t.name, status=Status.REPAIRED if n else Status.INTACT, damaged_values=n, positions=tuple(p))
        for t, n, p in zip(tensors, counts, positions, strict=True)
    ]
    surplus = (before.stat().st_size if before.exists() else 0) - after.stat().st_size
    remarks = [f"{label}: {elsewhere:,} damaged bytes in the header or structure"] if elsewhere else []
    if surplus:
        remarks.append(f"{label}: {abs(surplus):,} bytes {'too many' if surplus > 0 else 'missing'} at the end")
    return reports, remarks


def _differences(before: Path, after: Path) -> Iterator[Array]:
    """The positions in `after` of the bytes that `before` has otherwise, or lacks."""
    with open(before if before.exists() else os.devnull, "rb") as old, open(after, "rb") as new:
        position = 0
        while restored := new.read(CHUNK):
            if (stored := old.read(len(restored))) != restored:
                wrong = np.ones(len(restored), bool)
                wrong[: len(stored)] = np.frombuffer(stored, np.uint8) != np.frombuffer(restored, np.uint8, len(stored))
                yield position + np.flatnonzero(wrong)
            position += len(restored)
