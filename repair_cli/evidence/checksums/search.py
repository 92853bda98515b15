"""Finding the flipped bits that make a checksum hold again."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import xor
from pathlib import Path

from repair_cli.evidence.checksums import crc
from repair_cli.evidence.checksums.places import Bit
from repair_cli.evidence.checksums.reading import Changes, matching
from repair_cli.evidence.checksums.suspects import Candidate, Suspects, masks
from repair_cli.formats.tensors import Checksum, Digest

PROVEN_BELOW = 1e-6  # the chance that other damage matches by accident
CRC_CANDIDATES = 4096  # sets of suspects that are tried; the chance that one matches by accident stays at 0.95e-6
LONE_BIT_STARTS = 3  # sets of suspects, the empty one first, to which one bit anywhere is added
HASHING_BUDGET = 1 << 31  # bytes; each candidate for a digest costs a pass over the file
DIGEST_CANDIDATES = range(3, 129)  # the fewest and the most that are tried, whatever the budget allows


@dataclass(frozen=True)
class Match:
    flips: Mapping[int, int]  # at each position of the file, the mask of the flipped bits
    chance: float  # at most, that one of the candidates up to this one would match other damage

    @property
    def is_proven(self) -> bool:
        return self.chance < PROVEN_BELOW


def match_crc(member: Checksum, actual: int, suspects: Suspects) -> Match | None:
    """First the suspects alone, and then with a lone bit, which counts as one candidate for each bit of the member."""
    wanted, end = actual ^ member.crc, member.extent.stop
    effects = [crc.effect(bit.mask, end - 1 - bit.position) for bit in suspects.bits]
    of_first = list(itertools.accumulate(effects, xor, initial=0))
    tried = 0
    for candidate in itertools.islice(suspects.candidates(), CRC_CANDIDATES):
        tried += 1
        change = of_first[candidate.first]
        for rank in candidate.toggled:
            change ^= effects[rank]
        if change == wanted:
            return Match(masks(candidate.bits(suspects)), tried / crc.VALUES)
    for first in [0, *suspects.grade_ends][:LONE_BIT_STARTS]:
        tried += 8 * member.size
        if tried < crc.VALUES and (found := crc.lone_bit(wanted ^ of_first[first], member.size)):
            lone = Bit(member.extent.start + found[0], found[1])
            return Match(masks([*Candidate(first).bits(suspects), lone]), tried / crc.VALUES)
    return None


def match_digests(path: Path, digests: Sequence[Digest], suspects: Suspects) -> tuple[Changes, set[Digest]] | None:
    """The flips, and the digests that then match. None matches by accident, so only time limits the candidates."""
    affordable = HASHING_BUDGET // max(path.stat().st_size, 1)
    count = min(max(affordable, DIGEST_CANDIDATES[0]), DIGEST_CANDIDATES[-1])
    for candidate in itertools.islice(suspects.candidates(), count):
        changes = Changes(masks(candidate.bits(suspects)))
        if matched := matching(path, digests, changes):
            return changes, matched
    return None
