"""Bytes that were lost or added inside a file. Each later value is then read from parts of two, and is garbage."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from repair_cli.evidence.values.scan import Scan
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.repeats import repeated_block
from repair_cli.formats.tensors import wrong_length


@dataclass(frozen=True)
class Shift:
    label: str  # of the file
    surplus: int  # bytes; negative if it is too short
    start: int  # the byte at which the garbage begins
    tensors: frozenset[str]  # from there on
    is_repeat: bool  # of a block, which --guess removes

    @property
    def cause(self) -> str:
        return (
            f"{self.label} {wrong_length(self.surplus)}, and looks like garbage from about byte {self.start:,} on: "
            f"bytes were probably {'added' if self.surplus > 0 else 'lost'} there, which shifts all that follows"
        )


def find_shifts(model: Checkpoint, damaged: Mapping[str, Scan]) -> list[Shift]:
    """At most one in each file. A zip archive is passed over, since its headers show where its members lie."""
    paths = dict.fromkeys(model.homes[name] for name in damaged)
    return [shift for path in paths if not model.files[path].checksums() and (shift := _shift(model, path, damaged))]


def _shift(model: Checkpoint, path: Path, damaged: Mapping[str, Scan]) -> Shift | None:
    file = model.files[path]
    surplus = file.trailing - sum(tensor.missing for tensor in file.tensors.values() if not tensor.alias_of)
    if not surplus:
        return None
    names = [name for name, home in model.homes.items() if home == path]
    extents = {name: found[0] for name in names if len(found := model.extents(name)) == 1}
    # A move by whole values leaves plausible ones, and a tensor that is cut was not scanned.
    telling = {n: e for n, e in extents.items() if surplus % model.tensors[n].dtype.itemsize and not model.is_cut(n)}
    start = _start_of_garbage(telling, damaged)
    if start is None:
        return None
    moved = [name for name, extent in extents.items() if extent.stop > start]
    is_repeat = surplus > 0 and repeated_block(model, names) is not None
    return Shift(file.label, surplus, start, frozenset(moved), is_repeat)


def _start_of_garbage(extents: Mapping[str, range], damaged: Mapping[str, Scan]) -> int | None:
    """The byte after which garbage outweighs the other values by most, if it does anywhere."""
    start, best, lead = None, 0, 0
    for name in sorted(extents, key=lambda name: extents[name].start, reverse=True):
        extent, garbage = extents[name], 0
        for run in sorted(_garbage(damaged[name]) if name in damaged else (), key=lambda run: -run.start):
            garbage += len(run)
            if (lead_here := lead + 2 * garbage - (len(extent) - run.start)) > best:
                start, best = extent.start + run.start, lead_here
        lead += 2 * garbage - len(extent)
    return start


def _garbage(found: Scan) -> Iterator[range]:
    """In bytes from the start of the tensor."""
    size = found.tensor.dtype.itemsize
    for strays in found.strays:
        at = strays.series.flat_index
        yield from (range(at(run.start) * size, (at(run.stop - 1) + 1) * size) for run in strays.garbage)
