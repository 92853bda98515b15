"""Where in its files a model is damaged, as strips that are ready to draw."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.spread import SpreadCounter, part_edges
from repair_cli.errors import FileError
from repair_cli.evidence.findings import DamagedBytes
from repair_cli.evidence.inquiry import Inquiry
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import Tensor
from repair_cli.formats.views import UNKNOWN_REST
from repair_cli.report import SPREAD_PARTS, Spread, Status, TensorReport

UNKNOWN_REST_SHARE = 0.05  # of its file, at which an end of unknown length is drawn: enough to be seen


class Mark(IntEnum):
    """What is known of some bytes. A later one is drawn over an earlier."""

    UNCHECKED = 0
    SOUND = 1
    APPROXIMATE = 2
    IN_DOUBT = 3
    SOMEWHERE = 4  # there is damage in them, but nothing shows where
    RUN = 5
    SCATTERED = 6
    MISSING = 7
    SURPLUS = 8


@dataclass(frozen=True)
class Strip:
    """A file, or the part of one that holds a tensor."""

    name: str
    start: float
    stop: float
    stretches: Array  # (n, 3): the first byte, the end, and the mark
    report: TensorReport | None = None  # of a tensor
    is_unpacked: bool = False  # the file is compressed, so its tensors are laid end to end at their full size

    @property
    def damaged_bytes(self) -> float:
        """Only to rank strips by, since a stretch of scattered damage counts in full."""
        starts, stops, marks = self.stretches.T
        return float((stops - starts)[marks > Mark.SOUND].sum())


@dataclass(frozen=True)
class DamageMap:
    files: Sequence[Strip]
    tensors: Sequence[Strip]  # those that are not sound
    faults: Sequence[str]  # of the files, in words, since some have no place in any strip


def damage_map(inquiry: Inquiry) -> DamageMap:
    subject, compared = inquiry.subject, inquiry.findings.damaged_bytes
    reports: dict[Path, list[TensorReport]] = defaultdict(list, {path: [] for path in compared})
    for report in inquiry.report.tensors if subject.opens else ():
        reports[subject.model.homes[report.name]].append(report)
    if not reports:  # of bytes that are no model, there is only the verdict
        size = max(_size_of(subject.source.path), 1)
        mark = Mark.SOMEWHERE if inquiry.report.status.exit_code else Mark.SOUND
        return DamageMap(
            [Strip(subject.source.label, 0, size, _stretches([range(size)], mark))], [], inquiry.findings.faults
        )
    suspects = _under_failed_checksums(inquiry)
    files, tensors = list[Strip](), list[Strip]()
    for path, held in reports.items():
        layout = _Layout(subject.model, path, [report.name for report in held]) if held else None
        file, *wrong = _strips(subject.file_name(path), _size_of(path), layout, held, compared.get(path), suspects)
        files.append(file)
        tensors += wrong
    return DamageMap(files, tensors, inquiry.findings.faults)


def end_to_end(name: str, files: Sequence[Strip]) -> Strip:
    offsets = np.cumsum([0, *(file.stop for file in files)])
    moved = [file.stretches + np.array([at, at, 0]) for file, at in zip(files, offsets, strict=False)]
    return Strip(name, 0, float(offsets[-1]), np.vstack(moved))


def _under_failed_checksums(inquiry: Inquiry) -> set[str]:
    """The tensors in which such damage may lie, unless it has been found in one of them."""
    wrong = {tensor.name for tensor in inquiry.report.tensors if tensor.status == Status.DAMAGED}
    return {name for names in inquiry.findings.mismatches if wrong.isdisjoint(names) for name in names}


def _size_of(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


class _Layout:
    """Where the tensors of one file lie."""

    def __init__(self, model: Checkpoint, path: Path, names: Sequence[str]) -> None:
        self.model, self.trailing = model, model.files[path].trailing
        self.lacks_unknown_rest = any(model.names_in_file[name] == UNKNOWN_REST for name in names)
        tensors = [model.tensors[name] for name in names if model.names_in_file[name] != UNKNOWN_REST]
        self._extents = {t.name: self._stored(t.name) for t in tensors if t.nbytes and not t.alias_of}
        # A few small ones have no place in any file, such as those that HDF5 keeps in its headers.
        sizes = [(model.tensors[name].nbytes, bool(extents)) for name, extents in self._extents.items()]
        self.is_unpacked = 2 * sum(size for size, is_placed in sizes if is_placed) < sum(size for size, _ in sizes)
        self.end = 0
        for name, extents in self._extents.items():
            if self.is_unpacked:
                extents = self._extents[name] = [range(self.end, self.end + model.tensors[name].nbytes)]
            self.end = max([self.end, *(extent.stop for extent in extents)])

    def extents(self, tensor: Tensor) -> list[range]:
        return self._extents.get(tensor.alias_of or tensor.name, [])

    def _stored(self, name: str) -> list[range]:
        try:
            return self.model.extents(name)
        except FileError:  # the index of its chunks is what was hit
            return []


def _strips(
    name: str,
    size: int,
    layout: _Layout | None,
    reports: Sequence[TensorReport],
    compared: DamagedBytes | None,
    suspects: set[str],
) -> Iterator[Strip]:
    """That of a file, and then those of its tensors that are not sound."""
    is_unpacked = bool(layout and layout.is_unpacked)
    if layout and is_unpacked:
        size, compared = layout.end, None
    length, of_file = _of_file(size, layout, compared)
    parts, wrong = [of_file], []
    for report in reports:
        assert layout
        tensor = layout.model.tensors[report.name]
        placed = layout.extents(tensor)
        extents = placed or [range(max(tensor.nbytes, 1))]
        is_compared = bool(compared and (compared.suspect or report.spread))
        ground = _ground(report, is_suspect=report.name in suspects, is_compared=is_compared)
        own = _of_tensor(report, tensor, extents, ground, is_cut=layout.model.is_cut(report.name))
        own = _before_the_cut(own, size) if placed and size < length else own
        if placed:
            parts.append(own)
        if report.status not in (Status.INTACT, Status.UNCHECKED):
            start, stop = min(extent.start for extent in extents), max(extent.stop for extent in extents)
            around = of_file[
                (of_file[:, 0] < stop) & (of_file[:, 1] > start) & (of_file[:, 2] > Mark.SOUND) & bool(placed)
            ]
            wrong.append(Strip(report.name, start, stop, np.vstack([own, around]), report))
    yield Strip(name, 0, length, np.vstack(parts), is_unpacked=is_unpacked)
    yield from wrong


def _of_file(size: int, layout: _Layout | None, compared: DamagedBytes | None) -> tuple[int, Array]:
    """Its length, with whatever is missing, and the stretches that belong to no one tensor."""
    if compared:
        proper = compared.size
    else:
        assert layout
        proper = max(size - (0 if layout.is_unpacked else layout.trailing), layout.end)
        proper += max(round(UNKNOWN_REST_SHARE * proper), 1) if layout.lacks_unknown_rest else 0
    parts = [_stretches([range(size, proper)], Mark.MISSING), _stretches([range(proper, size)], Mark.SURPLUS)]
    if compared:
        parts += [_stretches([range(proper)], Mark.SOUND), _stretches(compared.suspect, Mark.SOMEWHERE)]
        parts += _located(compared.spread, proper, [range(proper)]) if compared.spread else []
    return max(size, proper, 1), _before_the_cut(np.vstack(parts), size) if size < proper else np.vstack(parts)


def _before_the_cut(stretches: Array, size: int) -> Array:
    """Parity counts missing bytes as wrong ones, but they have a mark of their own."""
    _, stops, marks = stretches.T
    return stretches[(stops <= size) | ~np.isin(marks, (Mark.RUN, Mark.SCATTERED))]


def _ground(report: TensorReport, is_suspect: bool, is_compared: bool) -> Mark:
    """What holds for a tensor wherever no damage is marked. `is_compared` if parity vouches for the rest."""
    if not report.conclusive:
        return Mark.IN_DOUBT
    if report.status == Status.UNCHECKED:
        return Mark.SOMEWHERE if is_suspect else Mark.UNCHECKED
    if report.status != Status.DAMAGED:
        return Mark.APPROXIMATE if report.status == Status.APPROXIMATE else Mark.SOUND
    if is_compared:
        return Mark.SOUND
    is_located = bool(report.spread or report.positions) and not report.unrepaired_units
    return Mark.UNCHECKED if is_located else Mark.SOMEWHERE


def _of_tensor(report: TensorReport, tensor: Tensor, extents: Sequence[range], ground: Mark, is_cut: bool) -> Array:
    parts = [_stretches(extents, Mark.UNCHECKED if is_cut and ground == Mark.SOMEWHERE else ground)]
    if spread := report.spread or _spread_of_positions(report, tensor):
        parts += _located(spread, tensor.size, extents)
    if is_cut:  # how much of a compressed tensor is there may not be known
        present = 1 - tensor.missing / tensor.nbytes if tensor.missing and tensor.nbytes else 0
        parts.append(np.array([[_byte_at(np.array([present]), extents)[0], extents[-1].stop, Mark.MISSING]]))
    return np.vstack(parts)


def _spread_of_positions(report: TensorReport, tensor: Tensor) -> Spread | None:
    if not report.positions:
        return None
    places = np.ravel_multi_index(tuple(np.transpose(report.positions)), tensor.shape) if tensor.shape else [0]
    return SpreadCounter(part_edges(tensor.size)).add(np.sort(places)).spread


def _located(spread: Spread, size: int, extents: Sequence[range]) -> list[Array]:
    """Stray damage in a part that a run crosses is the run's own frayed end."""
    edges = part_edges(size) / max(size, 1)
    starts, stops = _byte_at(edges[:SPREAD_PARTS], extents), _byte_at(edges[1:], extents, is_end=True)
    scattered, in_runs = np.array(spread.scattered), np.array(spread.in_runs)
    chosen: Mapping[Mark, Array] = {
        Mark.RUN: (in_runs > 0) & (in_runs >= scattered),
        Mark.SCATTERED: scattered > in_runs,
    }
    return [
        np.column_stack([starts[parts], stops[parts], np.full(parts.sum(), mark)]) for mark, parts in chosen.items()
    ]


def _byte_at(shares: Array, extents: Sequence[range], is_end: bool = False) -> Array:
    """The byte of the file that lies so far into these extents."""
    starts, stops = np.array([(extent.start, extent.stop) for extent in extents], float).T
    reached = np.cumsum(stops - starts)
    wanted = shares * reached[-1]
    within = np.searchsorted(reached, wanted, side="left" if is_end else "right").clip(max=len(extents) - 1)
    return stops[within] - (reached[within] - wanted)


def _stretches(runs: Sequence[range], mark: Mark) -> Array:
    return np.array([(run.start, run.stop, mark) for run in runs if run], float).reshape(-1, 3)
