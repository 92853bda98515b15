"""Bytes after the last tensor of a file.

They may have been appended. But bytes that were added or repeated anywhere earlier push the real end of the data out
there too, and dropping that turns a file that will not load into garbage that does.
"""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from repair_cli.errors import counted, listing
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.repeats import move_back, repeated_block
from repair_cli.formats.tensors import WritableStore
from repair_cli.report import Status, TensorReport


@dataclass(frozen=True)
class Surplus:
    label: str  # of the file
    size: int
    doubtful: tuple[str, ...]  # the tensors that may have been shifted; with none, the bytes can be dropped

    @property
    def finding(self) -> str:
        found = f"{self.label} has {counted(self.size, 'trailing byte')} after its last tensor"
        if not self.doubtful:
            return f"{found}; no tensor was shifted, so repair drops that end"
        return (
            f"{found}; that may be its real end, pushed out by bytes added earlier, and nothing shows that "
            f"{listing(self.doubtful, most=3)} stayed in place; a SHA-256, parity or a design's digests would"
        )


def remove(surplus: Surplus, model: Checkpoint, reports: Sequence[TensorReport], draft: WritableStore) -> str:
    """Say how the file is shortened, which is a guess if any tensor is in doubt. Committing cuts off its end."""
    size, label = f"{surplus.size:,}", surplus.label
    dropped = f"dropped {counted(surplus.size, 'trailing byte')} from {label}"
    if not surplus.doubtful:
        return dropped
    at_stake = listing(surplus.doubtful, most=3)
    unchecked = {report.name for report in reports if report.status == Status.UNCHECKED}
    if unchecked.issuperset(surplus.doubtful) and (block := repeated_block(model, surplus.doubtful)):
        move_back(model, surplus.doubtful, block, draft)
        repeat = f"{size} bytes at offset {block.start:,} of {label} repeat those before"
        return f"a guess: {repeat}, and were removed; check {at_stake}"
    return f"a guess: {dropped}; unless that end was appended, this ruins {at_stake}"


def surpluses(model: Checkpoint, reports: Iterable[TensorReport], but: Container[Path] = ()) -> list[Surplus]:
    """One for each file that is too long, given what a repair made of each tensor. A shift stays within its file."""
    by_name = {name: TensorReport(name=name, status=Status.UNCHECKED) for name in model.tensors}
    by_name |= {report.name: report for report in reports}
    return [
        Surplus(file.label, file.trailing, _doubtful([by_name[name] for name in _in_file_order(model, path)]))
        for path, file in model.files.items()
        if file.trailing and path not in but
    ]


def _in_file_order(model: Checkpoint, path: Path) -> list[str]:
    names = (name for name, home in model.homes.items() if home == path)
    starts = {name: extent.start for name in names for extent in model.extents(name) if extent}
    return sorted(starts, key=starts.__getitem__)


def _doubtful(reports: Sequence[TensorReport]) -> tuple[str, ...]:
    """A shift moves all that follows it, so a tensor that is found in place clears those before it.

    One that was rebuilt from elsewhere (a bias from its weights, a frozen layer from its initial values) is right
    now, but shows nothing about where it lay.
    """
    doubtful = []
    for report in reversed(reports):
        if report.status == Status.INTACT or (report.status == Status.REPAIRED and report.stages):
            break
        if report.status != Status.REPAIRED:
            doubtful.append(report.name)
    return tuple(doubtful)
