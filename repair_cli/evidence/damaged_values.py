"""Counting and locating the damaged values of one tensor."""

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Index, Store, Tensor
from repair_cli.report import POSITIONS_LISTED, Status, TensorReport


class DamagedValues:
    """Gathered piece by piece."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.count = 0
        self.positions: list[tuple[int, ...]] = []

    def add(self, index: Index, damaged: Array) -> None:
        self.count += int(np.count_nonzero(damaged))
        if (room := POSITIONS_LISTED - len(self.positions)) and damaged.any():
            corner = [span.start for span in self.tensor.bounds(index)]
            self.positions += map(tuple, (np.argwhere(damaged)[:room] + corner).tolist())

    def report(self, status: Status, note: str = "", tolerance: float | None = None) -> TensorReport:
        return TensorReport(
            name=self.tensor.name,
            status=status,
            damaged_values=self.count,
            positions=tuple(self.positions),
            tolerance=tolerance,
            note=note,
        )


def cut_short(model: Store, name: str) -> TensorReport:
    """The report on a tensor that its file lacks the end of."""
    tensor = model.tensors[name]
    missing = -(-tensor.missing // tensor.dtype.itemsize)
    return TensorReport(name=name, status=Status.UNREPAIRABLE, damaged_values=missing, note=model.loss(name) or "")
