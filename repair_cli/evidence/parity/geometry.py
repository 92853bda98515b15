"""The shape of the code: all protected bytes, end to end, as a matrix of 16-bit symbols that is filled row by row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.reed_solomon import NEIGHBOURHOOD, SPARE_CHECKS, spans

MOST_DATA_ROWS = 896  # longer codewords even out scattered damage, but each costs more checks to compute
MOST_CHECK_ROWS = 128  # keeps encoding quick
FEWEST_CHECK_ROWS = 4  # fewer could not correct one error and be sure of it
LEAST_SHARE_FOR_CHECKS = 0.5  # of the overhead; where the list of files would leave less, the overhead is exceeded
STRIPE = 4 * NEIGHBOURHOOD  # columns that are read at once: about 16 MiB
_MARGIN = 4  # rows: one at each end of a run, and two for a check that was stored wrongly
_OVERHEADS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 75, 100)  # percent; those worth suggesting


@dataclass(frozen=True)
class Geometry:
    data_rows: int
    check_rows: int
    width: int

    @classmethod
    def sized(cls, size: int, overhead: float, metadata: int) -> "Geometry":
        """The strongest code that takes, with its `metadata`, at most `overhead` times `size` bytes."""
        symbols = math.ceil(size / 2)
        # Finding the damaged rows takes about as many columns as there are checks.
        rows = min(MOST_DATA_ROWS, MOST_CHECK_ROWS / overhead, math.sqrt(symbols / overhead))
        width = math.ceil(symbols / rows) | 1  # odd, so that the bytes of wide values spread over all columns
        data_rows = math.ceil(symbols / width)
        room = int((overhead * size - metadata) / (2 * width))
        least = max(int(LEAST_SHARE_FOR_CHECKS * overhead * data_rows), FEWEST_CHECK_ROWS)
        return cls(data_rows, min(max(room, least), MOST_CHECK_ROWS), width)

    def fits(self, size: int) -> bool:
        is_known = 0 < self.data_rows <= MOST_DATA_ROWS and FEWEST_CHECK_ROWS <= self.check_rows <= MOST_CHECK_ROWS
        return is_known and 0 <= self.data_rows * self.row_size - size < self.row_size

    @property
    def row_size(self) -> int:
        return 2 * self.width

    @property
    def checks_size(self) -> int:
        return self.check_rows * self.row_size

    @property
    def stripes(self) -> list[range]:
        return spans(self.width, STRIPE)

    @property
    def longest_run(self) -> int:
        """The most damaged bytes in a row that are sure to be repaired."""
        return self.row_size * max(self.check_rows - _MARGIN, self.check_rows // 2 - 2, 0)

    def can_erase(self, rows: int) -> bool:
        """Whether so many rows, lost in known places, are sure to be restored."""
        return rows + 2 * SPARE_CHECKS <= self.check_rows

    def suspects(self, damage: Sequence[range]) -> list[tuple[range, Array]]:
        """Each stripe that these runs of bytes touch, with the rows in which they do. The runs are in order."""
        starts = np.array([*(run.start for run in damage), self.data_rows * self.row_size], np.int64)
        stops = np.array([run.stop for run in damage], np.int64)
        touched = []
        for stripe in self.stripes:
            left = np.arange(self.data_rows) * self.row_size + 2 * stripe.start
            next_run = starts[np.searchsorted(stops, left, side="right")]
            if len(rows := np.flatnonzero(next_run < left + 2 * len(stripe))):
                touched.append((stripe, rows))
        return touched


def overhead_for(damage: Sequence[range], size: int, metadata: int) -> int | None:
    """A percentage that is enough even if every byte in these runs is wrong."""
    share = sum(map(len, damage)) / size
    for percent in (percent for percent in _OVERHEADS if percent / 100 > share):
        geometry = Geometry.sized(size, percent / 100, metadata)
        most = max((len(rows) for _, rows in geometry.suspects(damage)), default=0)
        if geometry.can_erase(most):
            return percent
    return None
