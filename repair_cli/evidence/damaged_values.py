"""Counting and locating the damaged values of one tensor."""

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.spread import SpreadCounter, part_edges
from repair_cli.formats.tensors import Index, Store, Tensor
from repair_cli.report import POSITIONS_LISTED, Spread, Status, TensorReport


class DamagedValues:
    """Gathered piece by piece."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.count = 0
        self.positions: list[tuple[int, ...]] = []
        self._counter: SpreadCounter | None = None

    def add(self, index: Index, damaged: Array) -> None:
        """`index` is one of the tensor's `pieces`."""
        if not damaged.any():
            return
        corner = [span.start for span in self.tensor.bounds(index)]
        places = np.flatnonzero(damaged) + (np.ravel_multi_index(corner, self.tensor.shape) if corner else 0)
        self.count += len(places)
        self._counter = (self._counter or SpreadCounter(part_edges(self.tensor.size))).add(places)
        if room := POSITIONS_LISTED - len(self.positions):
            self.positions += map(tuple, (np.argwhere(damaged)[:room] + corner).tolist())

    @property
    def spread(self) -> Spread | None:
        return self._counter.spread if self._counter else None

    def report(self, status: Status, note: str = "", tolerance: float | None = None) -> TensorReport:
        return TensorReport(
            name=self.tensor.name,
            status=status,
            damaged_values=self.count,
            positions=tuple(self.positions),
            spread=self.spread,
            tolerance=tolerance,
            note=note,
        )


def cut_short(model: Store, name: str) -> TensorReport:
    """The report on a tensor that its file lacks the end of."""
    tensor = model.tensors[name]
    missing = 0 if tensor.is_placeholder else -(-tensor.missing // tensor.dtype.itemsize)
    return TensorReport(name=name, status=Status.UNREPAIRABLE, damaged_values=missing, note=model.loss(name) or "")
