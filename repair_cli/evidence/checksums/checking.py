"""Comparing files with their checksums, in parallel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from zlib_ng.zlib_ng import crc32_combine

from repair_cli.evidence.checksums.files import SummedFile
from repair_cli.evidence.checksums.reading import crc_of, inflated_crc, matching
from repair_cli.evidence.subject import Subject
from repair_cli.formats.tensors import Checksum, Digest
from repair_cli.parallel import Executor

SPAN = 1 << 25  # bytes of a member that one task sums, so that a large one keeps every core busy
PARALLEL_FROM = 1 << 24  # bytes in all; fewer are summed before threads would have started
SUPERSEDED = "another digest of it matches, so that one is out of date"


@dataclass(frozen=True)
class Check:
    """How one file compares with its checksums, as it came."""

    file: SummedFile
    failed_members: Mapping[Checksum, int | None]  # each with the CRC that it has, if it can be read
    matched: tuple[Digest, ...]
    unmatched: tuple[Digest, ...]

    @property
    def failed_digests(self) -> tuple[Digest, ...]:
        """Those whose mismatch is damage."""
        return tuple(digest for digest in self.unmatched if not digest.doubt)


def check(files: Sequence[SummedFile], subject: Subject) -> list[Check]:
    """Digests come first, since one cannot be split between cores."""
    tasks: dict[object, Callable[[], object]] = {f: partial(matching, f.path, f.digests) for f in files if f.digests}
    for file in files:
        for member in file.members:
            if member.deflated:
                tasks[file, member.member] = partial(inflated_crc, file.path, member)
            else:
                tasks |= {(file, span): partial(crc_of, file.path, span) for span in _spans(member)}
    results: dict[object, Any] = {}
    for key, result in zip(tasks, _executor(files, subject).map(_run, None, tasks.values()), strict=True):
        subject.request.progress("checksums", len(results), len(tasks))
        results[key] = result
    return [_check_of(file, results) for file in files]


def _executor(files: Sequence[SummedFile], subject: Subject) -> Executor:
    is_small = sum(file.path.stat().st_size for file in files) < PARALLEL_FROM
    return Executor() if is_small else subject.threads


def _run(_: None, task: Callable[[], object]) -> object:
    return task()


def _spans(member: Checksum) -> list[range]:
    return [member.extent[at : at + SPAN] for at in range(0, member.size, SPAN)]


def _check_of(file: SummedFile, results: Mapping[object, Any]) -> Check:
    crcs = {member: _crc(file, member, results) for member in file.members}
    matched = tuple(digest for digest in file.digests if digest in results[file])
    unmatched = tuple(digest for digest in file.digests if digest not in matched)
    if any(not digest.start for digest in matched):
        unmatched = tuple(replace(d, doubt=d.doubt or SUPERSEDED) if d.is_sidecar else d for d in unmatched)
    return Check(file, {member: crc for member, crc in crcs.items() if crc != member.crc}, matched, unmatched)


def _crc(file: SummedFile, member: Checksum, results: Mapping[object, Any]) -> int | None:
    if member.deflated:
        return results[file, member.member]
    crc = 0
    for span in _spans(member):
        crc = crc32_combine(crc, results[file, span], len(span))
    return crc
