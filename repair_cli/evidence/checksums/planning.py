"""What would give a file that fails its checksums its own bytes back."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from repair_cli.anomalies.screen import screen
from repair_cli.anomalies.series import series_of
from repair_cli.evidence.checksums.checking import Check
from repair_cli.evidence.checksums.places import Placed, placed
from repair_cli.evidence.checksums.reading import Changes, matching
from repair_cli.evidence.checksums.search import Match, match_crc, match_digests
from repair_cli.evidence.checksums.suspects import suspects_in
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.repeats import repeated_block
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.scratch import scratch_folder
from repair_cli.formats.tensors import Checksum, Digest


@dataclass(frozen=True, kw_only=True)
class Plan:
    proven: Changes = field(default_factory=Changes)
    members: frozenset[Checksum] = frozenset()  # that failed, and hold after the proven changes
    digests: frozenset[Digest] = frozenset()  # the same, once the flaws of the file's structure are mended too
    guesses: Mapping[Checksum, Match] = field(default_factory=dict)


def plan(check: Check, model: Checkpoint, tensors_only: bool) -> Plan:
    """With `tensors_only`, no other bytes can be changed. A flip in an array's header then stays unrepaired."""
    opened = check.file.opened
    if not opened or not (check.failed_members or check.unmatched):
        return Plan()
    if check.failed_members or opened.flaws:
        return _by_members(check, model, tensors_only)
    if opened.trailing:
        return _by_shortening(check, model)
    if any(model.tensors[name].missing for name in check.file.tensors):
        return Plan()
    confirmed = {name for member in check.file.members for name in member.tensors}
    open_questions = [] if check.matched else [name for name in check.file.tensors if name not in confirmed]
    if not check.failed_digests:  # a digest that may be stale is worth a search only where something stands out
        open_questions = [name for name in open_questions if _has_large_values(model, name)]
    suspects = suspects_in(model, check.file.path, placed(model, open_questions))
    found = match_digests(check.file.path, check.failed_digests or check.unmatched, suspects)
    return Plan(proven=found[0], digests=frozenset(found[1])) if found else Plan()


def _has_large_values(model: Checkpoint, name: str) -> bool:
    series = series_of(tensor := model.tensors[name])
    return bool(series and screen(model, tensor, series).large)


def _by_members(check: Check, model: Checkpoint, tensors_only: bool) -> Plan:
    """Each CRC by itself. A digest of the whole file then proves the guesses among them, or refutes them."""
    matches = {}
    for member, actual in check.failed_members.items():
        if actual is not None and not member.deflated:  # a flipped bit of a compressed stream is no bit of the values
            tensors = placed(model, member.tensors)
            match = match_crc(member, actual, suspects_in(model, check.file.path, tensors))
            if match and not (tensors_only and tensors and _misses_values(match, tensors)):
                matches[member] = match
    guesses = {member: match for member, match in matches.items() if not match.is_proven}
    if check.unmatched and len(matches) == len(check.failed_members):
        changes = _together(matches.values())
        if digests := _matching_once_mended(check, changes):
            return Plan(proven=changes, members=frozenset(matches), digests=frozenset(digests))
        guesses = {} if check.failed_digests else guesses
    proven = {member: match for member, match in matches.items() if match.is_proven}
    return Plan(proven=_together(proven.values()), members=frozenset(proven), guesses=guesses)


def _misses_values(match: Match, tensors: Sequence[Placed]) -> bool:
    return any(all(tensor.value_at(position) is None for tensor in tensors) for position in match.flips)


def _together(matches: Iterable[Match]) -> Changes:
    return Changes({position: mask for match in matches for position, mask in match.flips.items()})


def _matching_once_mended(check: Check, changes: Changes) -> set[Digest]:
    """Only a trial on a copy shows the bytes of a rebuilt directory."""
    path, opened = check.file.path, check.file.opened
    if not opened or not opened.flaws:
        return matching(path, check.unmatched, changes)
    with scratch_folder() as folder:
        copy = shutil.copyfile(path, folder / "copy")
        with closing(ByteFile(copy, writable=True)) as file:
            for position, mask in changes.flips.items():
                file.put(position, bytes([file.take(position, 1)[0] ^ mask]))
        opened.open_copy(copy).close()
        return matching(copy, check.unmatched)


def _by_shortening(check: Check, model: Checkpoint) -> Plan:
    """The surplus was appended, or is a block that was written twice."""
    file = check.file
    assert file.opened
    size = file.path.stat().st_size
    changes = Changes(removed=range(size - file.opened.trailing, size))
    digests = matching(file.path, check.unmatched, changes)
    if not digests and file.tensors and (block := repeated_block(model, file.tensors)):
        changes = replace(changes, removed=block)
        digests = matching(file.path, check.unmatched, changes)
    return Plan(proven=changes, digests=frozenset(digests)) if digests else Plan()
