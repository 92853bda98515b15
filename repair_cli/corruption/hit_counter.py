"""Counting the values that damage to a file's bytes has hit."""

from collections import Counter
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.corruption.report import BytesReport
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Change


class HitCounter:
    """In compressed or quantised data it counts stored units, each of which may spoil many values."""

    def __init__(self, model: Checkpoint) -> None:
        self._tensors = model.tensors
        self._extents: dict[Path, list[tuple[str, range]]] = {path: [] for path in model.files}
        for name, path in model.homes.items():
            self._extents[path] += [(name, extent) for extent in model.extents(name)]
        self._bounds = {
            path: np.array([(extent.start, extent.stop) for _, extent in extents], np.intp).reshape(-1, 2)
            for path, extents in self._extents.items()
        }
        self._hit = Counter[str]()
        self._changed = self._removed = 0

    def add_changed(self, path: Path, offsets: Array) -> None:
        """They ascend."""
        self._changed += len(offsets)
        firsts, stops = np.searchsorted(offsets, self._bounds[path]).T
        for number in np.flatnonzero(stops > firsts):
            name, extent = self._extents[path][number]
            values = (offsets[firsts[number] : stops[number]] - extent.start) // self._tensors[name].dtype.itemsize
            self._hit[name] += len(np.unique(values))

    def add_removed(self, path: Path, end: range) -> None:
        self._removed += len(end)
        for name, extent in self._extents[path]:
            lost = max(extent.stop - max(extent.start, end.start), 0)
            self._hit[name] += -(-lost // self._tensors[name].dtype.itemsize)

    def report(self, seed: int) -> BytesReport:
        changes = tuple(
            Change(name=name, values=tensor.size, changed_values=min(self._hit[name], tensor.size))
            for name, tensor in self._tensors.items()
            if self._hit[name] and tensor.size
        )
        return BytesReport(seed=seed, tensors=changes, changed_bytes=self._changed, removed_bytes=self._removed)
