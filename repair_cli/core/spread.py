"""Where damage lies, in a fixed number of counts however much of it there is."""

from collections.abc import Iterable

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.report import SPREAD_PARTS, Spread

# A run is so many damaged places, that are this share of all from the first to the last. It allows for values that a
# hole or garbage left as they were, and hitting half of all values at random makes one once in 100,000 places.
RUN_LENGTH = 32
RUN_DENSITY = 0.85


def part_edges(size: int) -> Array:
    """(SPREAD_PARTS + 1,): the first place in each part, and the end."""
    whole, rest = divmod(size, SPREAD_PARTS)
    numbers = np.arange(SPREAD_PARTS + 1)
    return numbers * whole + -(-numbers * rest // SPREAD_PARTS)


class SpreadCounter:
    """Gathered piece by piece."""

    def __init__(self, edges: Array) -> None:
        self._edges = edges
        self._scattered, self._in_runs = np.zeros((2, SPREAD_PARTS), np.int64)

    def add(self, places: Array) -> "SpreadCounter":
        """`places` ascend."""
        in_runs = np.diff(np.searchsorted(_in_runs(places), self._edges))
        self._scattered += np.diff(np.searchsorted(places, self._edges)) - in_runs
        self._in_runs += in_runs
        return self

    def add_runs(self, runs: Iterable[range]) -> "SpreadCounter":
        for run in runs:
            self._in_runs += np.diff(self._edges.clip(run.start, run.stop))
        return self

    @property
    def spread(self) -> Spread:
        return Spread(scattered=tuple(self._scattered.tolist()), in_runs=tuple(self._in_runs.tolist()))


def _in_runs(places: Array) -> Array:
    if len(places) < RUN_LENGTH:
        return places[:0]
    if len(places) >= RUN_DENSITY * (places[-1] - places[0] + 1):  # as after a shift, where speed matters most
        return places
    begins_run = places[RUN_LENGTH - 1 :] - places[: 1 - RUN_LENGTH] < int(RUN_LENGTH / RUN_DENSITY)
    if not begins_run.any():
        return places[:0]
    begun = np.cumsum(np.pad(begins_run, (RUN_LENGTH, RUN_LENGTH - 1)))
    return places[begun[RUN_LENGTH:] > begun[:-RUN_LENGTH]]
