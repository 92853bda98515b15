"""Which tensors a byte-for-byte repair touched."""

import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.spread import SpreadCounter, part_edges
from repair_cli.errors import counted
from repair_cli.formats.tensors import Tensor, TensorFile
from repair_cli.report import POSITIONS_LISTED, Spread, Status, TensorReport

CHUNK = 1 << 18  # values that are compared at once
COUNTED_WHOLE = "every value in a long overwritten run is counted; `repair` gives the exact number"


@dataclass
class Change:
    """Of one tensor. Values are numbered in the order of the file."""

    tensor: Tensor
    is_plain: bool  # its bytes are its values, in C order; in a chunk they are not
    count: int = 0
    first: list[int] = field(default_factory=list)
    last: int = 0
    only_zeros: bool = True  # are in the place of the bytes that changed
    counter: SpreadCounter | None = None
    is_presumed: bool = False  # in part, so that `count` may be too high

    @property
    def report(self) -> TensorReport:
        listed = np.unravel_index(self.first, self.tensor.shape) if self.first and self.tensor.shape else ()
        positions = tuple(map(tuple, np.transpose(listed).tolist())) if listed else ((),) * len(self.first)
        return TensorReport(
            name=self.tensor.name,
            status=Status.REPAIRED if self.count else Status.INTACT,
            damaged_values=self.count,
            positions=positions if self.is_plain else (),
            spread=self.counter.spread if self.counter and self.is_plain else None,
            note=COUNTED_WHOLE if self.is_presumed else "",
        )


@dataclass(frozen=True)
class Comparison:
    """A file as it came and as it was restored. They differ at most in the runs `within`, which are in order."""

    before: Path
    after: Path
    within: Sequence[range]
    presumed: Sequence[range] = ()  # parts of them that were not restored, and count as wrong throughout

    def of_tensors(self, file: TensorFile) -> list[Change]:
        """`file` says where they lie."""
        return [self._of_tensor(tensor, file.extents(name)) for name, tensor in file.tensors.items()]

    def count(self, runs: Iterable[range]) -> int:
        """The bytes in these runs that differ."""
        return sum(int(np.count_nonzero(self._read(step)[0])) for step in self._steps(runs))

    def spread(self, runs: Iterable[range], size: int) -> Spread:
        """Of those bytes, over a file of this size."""
        counter = SpreadCounter(part_edges(size))
        for step in self._steps(runs):
            counter.add(step.start + np.flatnonzero(self._read(step)[0]))
        return counter.spread

    def _steps(self, runs: Iterable[range]) -> Iterator[range]:
        parts = (part for run in runs for part in overlaps(run, self.within))
        return (part[at : at + CHUNK] for part in parts for at in range(0, len(part), CHUNK))

    def _of_tensor(self, tensor: Tensor, extents: Sequence[range]) -> Change:
        change, size = Change(tensor, [len(extent) for extent in extents] == [tensor.nbytes]), tensor.dtype.itemsize
        change.is_presumed = any(any(overlaps(extent, self.presumed)) for extent in extents)
        parts = [(extent, part) for extent in extents for part in overlaps(extent, self.within)]
        for extent, part in parts:
            for start in range(part.start - (part.start - extent.start) % size, part.stop, CHUNK * size):
                run = range(max(start, part.start), min(start + CHUNK * size, part.stop))
                wrong, stored = self._read(run)
                if len(values := _values_hit(wrong, run.start - start, size) + (start - extent.start) // size):
                    change.count, change.last = change.count + len(values), int(values[-1])
                    change.first += values[: POSITIONS_LISTED - len(change.first)].tolist()
                    change.counter = (change.counter or SpreadCounter(part_edges(tensor.size))).add(values)
                    change.only_zeros = change.only_zeros and not stored[wrong[: len(stored)]].any()
        return change

    def _read(self, run: range) -> tuple[Array, Array]:
        """Which bytes `before` has otherwise or lacks, and what it has."""
        stored, restored = _bytes(self.before, run), _bytes(self.after, run)
        wrong = np.ones(len(restored), bool)
        np.not_equal(stored[: len(restored)], restored[: len(stored)], out=wrong[: len(stored)])
        for part in overlaps(run, self.presumed):
            wrong[part.start - run.start : part.stop - run.start] = True
        return wrong, stored[: len(restored)]


def overlaps(run: range, others: Sequence[range]) -> Iterator[range]:
    """The parts of `run` that lie in `others`, which are in order."""
    for number in range(bisect_right(others, run.start, key=attrgetter("stop")), len(others)):
        if not (part := range(max(run.start, others[number].start), min(run.stop, others[number].stop))):
            return
        yield part


def structure_of(file: TensorFile | None, size: int) -> list[range]:
    """The bytes that are in no tensor."""
    return outside([extent for name in file.tensors for extent in file.extents(name)] if file else [], size)


def outside(extents: Iterable[range], size: int) -> list[range]:
    gaps, reached = [], 0
    for extent in (*sorted(extents, key=attrgetter("start")), range(size, size)):
        gaps.append(range(reached, min(extent.start, size)))
        reached = max(reached, extent.stop)
    return [gap for gap in gaps if gap]


def remarks_on(comparison: Comparison, file: TensorFile | None, label: str) -> list[str]:
    """On the bytes that are in no tensor, and on the size."""
    size = comparison.after.stat().st_size
    present = comparison.before.stat().st_size if comparison.before.exists() else 0
    remarks = []
    if elsewhere := comparison.count(structure_of(file, min(size, present))):
        where = " in the header or structure" if file else ""
        bound = "up to " if comparison.presumed else ""
        remarks.append(f"{label}: {bound}{counted(elsewhere, 'damaged byte')}{where}")
    if surplus := present - size:
        remarks.append(
            f"{label}: {counted(abs(surplus), 'byte')} {'too many' if surplus > 0 else 'missing'} at the end"
        )
    return remarks


def _bytes(path: Path, run: range) -> Array:
    with open(path if path.exists() else os.devnull, "rb") as file:
        file.seek(run.start)
        return np.frombuffer(file.read(len(run)), np.uint8)


def _values_hit(wrong: Array, lead: int, size: int) -> Array:
    """`wrong` marks bytes, and starts `lead` bytes into a value of this size."""
    if size in (2, 4, 8) and np.count_nonzero(wrong) > len(wrong) // size:  # as after a shift
        return np.flatnonzero(np.pad(wrong, (lead, -(lead + len(wrong)) % size)).view(f"u{size}") != 0)
    hit = np.flatnonzero(wrong)
    values = (hit + lead) // size
    return values[np.diff(values, prepend=-1) > 0]
