"""The hat matrix Q'Q of a row space, which says how much each value has to do with each other one."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array

ROWS_IN_A_PANEL = 512  # enough for fast products, and few enough that little of the lower triangle is kept


@dataclass(frozen=True)
class SquaredHat:
    """The squares of the entries off the diagonal, in float32. The matrix is symmetric, so only half is held."""

    panels: tuple[Array, ...]  # each is (rows, columns from its first row's on)
    largest: Array  # (p,): the largest magnitude in each row, not squared

    @classmethod
    def of(cls, basis: Array) -> "SquaredHat":
        width = basis.shape[1]
        panels, largest = [], np.zeros(width, np.float32)
        for start in range(0, width, ROWS_IN_A_PANEL):
            rows = slice(start, start + ROWS_IN_A_PANEL)
            panel = basis[:, rows].T @ basis[:, start:]
            panel *= panel
            np.fill_diagonal(panel, 0)
            largest[start:] = np.maximum(largest[start:], panel.max(axis=0))
            largest[rows] = np.maximum(largest[rows], panel.max(axis=1))
            panels.append(panel)
        return cls(tuple(panels), np.sqrt(largest))

    def sums_over(self, columns: Array) -> Array:
        """Each row's sum over the columns of a mask: (units, p) -> (units, p)."""
        mask = columns.astype(np.float32)
        sums = np.zeros_like(mask)
        for panel in self.panels:
            start = mask.shape[1] - panel.shape[1]
            stop = start + len(panel)
            sums[:, start:stop] += mask[:, start:] @ panel.T
            sums[:, stop:] += mask[:, start:stop] @ panel[:, len(panel) :]
        return sums
