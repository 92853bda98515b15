"""The bits that the values point to, and the order in which sets of them are tried against a checksum."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from repair_cli.anomalies import likely_flips
from repair_cli.evidence.checksums.places import Bit, Placed
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.tensors import Store

MOST_SUSPECTS = 1 << 17  # bounds the memory on a file that is all garbage
FREELY_COMBINED = 10  # of the likeliest suspects, every subset is tried: 1,023 candidates


@dataclass(frozen=True)
class Suspect:
    bit: Bit
    value: int  # the position of its value's lowest byte, which tells the values apart
    grade: tuple[bool, int]  # the higher, the likelier: whether undoing it shrinks the value, and minus the bits above


@dataclass(frozen=True)
class Candidate:
    """A set of suspects: the first so many, with a few of any rank added to them or taken away."""

    first: int
    toggled: tuple[int, ...] = ()

    def bits(self, suspects: "Suspects") -> list[Bit]:
        return [suspects.bits[rank] for rank in set(range(self.first)) ^ set(self.toggled)]


class Suspects:
    """Each value's likeliest bit, the gravest first, and then the other bits that some values might have lost."""

    def __init__(self, found: Iterable[Suspect]) -> None:
        likeliest: dict[int, Suspect] = {}
        others = [suspect for suspect in found if likeliest.setdefault(suspect.value, suspect) is not suspect]
        ranked = sorted(likeliest.values(), key=lambda suspect: suspect.grade, reverse=True)
        ranks = {suspect.value: rank for rank, suspect in enumerate(ranked)}
        others.sort(key=lambda suspect: ranks[suspect.value])
        self.bits = [suspect.bit for suspect in (*ranked, *others)]
        self._rivals = [(ranks[suspect.value], rank) for rank, suspect in enumerate(others, len(ranked))]
        grades = itertools.groupby(ranked, key=lambda suspect: suspect.grade)
        self.grade_ends = list(itertools.accumulate(len(list(members)) for _, members in grades))

    def candidates(self) -> Iterator[Candidate]:
        """The likeliest first. The order is fixed before any is tried, so their count bounds the chance of a match."""
        yield from map(Candidate, self.grade_ends)
        kinds = (self._lone(), self._beginnings(), self._near_misses(), self._subsets())
        yield from (candidate for turn in itertools.zip_longest(*kinds) for candidate in turn if candidate)

    def _lone(self) -> Iterator[Candidate]:
        return (Candidate(0, (rank,)) for rank in range(1, len(self.bits)))

    def _beginnings(self) -> Iterator[Candidate]:
        count = max(self.grade_ends, default=0)
        return (Candidate(first) for first in range(1, count) if first not in self.grade_ends)

    def _near_misses(self) -> Iterator[Candidate]:
        for end in self.grade_ends:
            yield from (Candidate(end, rivals) for rivals in self._rivals if rivals[0] < end)
            yield from (Candidate(end, (rank,)) for rank in range(max(self.grade_ends)) if (end, rank) != (1, 0))

    def _subsets(self) -> Iterator[Candidate]:
        ranks = range(min(len(self.bits), FREELY_COMBINED))
        for count in range(2, len(ranks) + 1):
            yield from (Candidate(0, chosen) for chosen in itertools.combinations(ranks, count))


def suspects_in(model: Store, path: Path, tensors: Sequence[Placed]) -> Suspects:
    """A bit that several views share is taken once."""
    found: dict[Bit, Suspect] = {}
    with closing(ByteFile(path)) as file:
        for placed in (placed for placed in tensors if not placed.tensor.alias_of):
            width = 8 * placed.tensor.dtype.itemsize
            for flip in likely_flips(model, placed.tensor.name):
                bit = placed.bit(flip.index, flip.bit)
                is_set = bool(file.take(bit.position, 1)[0] & bit.mask)
                found.setdefault(bit, Suspect(bit, placed.bit(flip.index, 0).position, (is_set, flip.bit - width)))
            if len(found) > MOST_SUSPECTS:
                gravest = sorted(found.values(), key=lambda suspect: suspect.grade, reverse=True)[: MOST_SUSPECTS // 2]
                found = {suspect.bit: suspect for suspect in gravest}
    return Suspects(found.values())


def masks(bits: Iterable[Bit]) -> dict[int, int]:
    """By position. A bit that is flipped twice stays as it was."""
    combined: dict[int, int] = {}
    for bit in bits:
        combined[bit.position] = combined.get(bit.position, 0) ^ bit.mask
    return {position: mask for position, mask in combined.items() if mask}
