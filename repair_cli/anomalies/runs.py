"""Stretches of a tensor in which something occurs again and again, gathered piece by piece."""

import numpy as np

from repair_cli.core.floats import Array


class Runs:
    """Places at most `gap` apart belong to one run. Runs of fewer than `fewest` places are forgotten."""

    def __init__(self, gap: int, fewest: int) -> None:
        self._gap, self._fewest = gap, fewest
        self._closed: list[Array] = []
        self._open = np.empty((0, 3), np.intp)  # the last run, which the next piece may continue

    def add(self, places: Array) -> None:
        """Ascending, and after all that were added before."""
        if not len(places):
            return
        bounds = np.concatenate([[0], np.flatnonzero(np.diff(places) > self._gap) + 1, [len(places)]])
        runs = np.column_stack([places[bounds[:-1]], places[bounds[1:] - 1] + 1, np.diff(bounds)])
        if len(self._open) and runs[0, 0] - self._open[0, 1] < self._gap:
            runs[0, 0] = self._open[0, 0]
            runs[0, 2] += self._open[0, 2]
        else:
            runs = np.vstack([self._open, runs])
        self._closed.append(self._long(runs[:-1]))
        self._open = runs[-1:].copy()

    def found(self) -> Array:
        """(runs, 3): the start and stop of each, and how many places it holds."""
        return np.vstack([*self._closed, self._long(self._open)])

    def _long(self, runs: Array) -> Array:
        return runs[runs[:, 2] >= self._fewest]
