"""Which of the present files holds each protected one, now that they may be renamed, swapped or converted."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from repair_cli.evidence.parity.alignment import votes
from repair_cli.evidence.parity.blocks import ANCHOR, Scan, scan_files
from repair_cli.evidence.parity.line_ends import Conversion, conversion_of, undo
from repair_cli.evidence.parity.placement import Placement, Record, unshifted
from repair_cli.evidence.parity.stream import whole
from repair_cli.parallel import Executor

MOST_RIVALS = 64  # files that are tried for one member; among thousands of one size, more would take for ever
FEWEST_VOTES = 2  # one anchor may be a header that all such files share


@dataclass
class Sources:
    placements: dict[int, Placement] = field(default_factory=dict)  # unshifted
    moved: dict[int, Path] = field(default_factory=dict)  # to a file of another name
    converted: dict[int, Conversion] = field(default_factory=dict)


def find_sources(
    records: Mapping[int, Record],
    present: Mapping[int, Scan],
    strays: Sequence[Path],
    *,
    new_file: Callable[[], Path],
    executor: Executor,
) -> Sources:
    """For the members in `records`. `present` is what lies under each member's name, and `strays` all else."""
    sizes, block = {record.member.size for record in records.values()}, next(iter(records.values())).block
    same_size = scan_files([path for path in strays if path.stat().st_size in sizes], block, executor)
    scans = {scan.path: scan for scan in (*present.values(), *same_size)}
    copies = {(scan.size, scan.digest): scan for scan in scans.values()}
    rivals = _by_marks([*(present[number].path for number in records if number in present), *strays])
    sources = Sources()
    for number, record in records.items():
        own = present.get(number)
        source = copies.get((record.member.size, record.member.digest))
        if source is None and (path := _likeliest(record, own.path if own else None, rivals)):
            source = scans.get(path) or scan_files([path], block, executor)[0]
        if source and not (own and own.digest == source.digest) and source.size:
            sources.moved[number] = source.path
        if source and (conversion := conversion_of(source.path, record.member.size)):
            undo(conversion, source.path, copy := new_file())
            undone = scan_files([copy], block, executor)[0]
            if _likeness(record, undone) > _likeness(record, source):
                source, sources.converted[number] = undone, conversion
        sources.placements[number] = unshifted(record, source)
    return sources


def _likeness(record: Record, scan: Scan) -> tuple[bool, int, int]:
    return scan.digest == record.member.digest, votes(record, scan.path), -abs(scan.size - record.member.size)


def _by_marks(paths: Iterable[Path]) -> Mapping[bytes | int, list[Path]]:
    """Each file under its last bytes, its size and its first bytes."""
    found = defaultdict[bytes | int, list[Path]](list)
    for path in paths:
        content = whole(path, size := path.stat().st_size)
        for key in (content.read(range(size)[-ANCHOR:]), size, content.read(range(ANCHOR))):
            found[key].append(path)
    return found


def _likeliest(record: Record, own: Path | None, rivals: Mapping[bytes | int, list[Path]]) -> Path | None:
    keys = (record.member.tail, record.member.size, record.anchors[:1].tobytes())
    alike = dict.fromkeys(islice(chain.from_iterable(rivals.get(key, ()) for key in keys), MOST_RIVALS))
    best, most = own, max(votes(record, own) if own else 0, FEWEST_VOTES - 1)
    for path in alike if most <= len(record.anchors) else ():  # else every anchor is in place
        if path != own and (count := votes(record, path)) > most:
            best, most = path, count
    return best
