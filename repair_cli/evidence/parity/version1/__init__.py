"""Parity files of version 1, which are read and no longer written. They cover one file, or an index and its shards."""

from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.findings import Findings, by_name, with_file
from repair_cli.evidence.parity.changes import Comparison, remarks_on
from repair_cli.evidence.parity.edits import edited_tensors, undoing
from repair_cli.evidence.parity.frames import Frames, unreadable
from repair_cli.evidence.parity.naming import require_fitting_name
from repair_cli.evidence.parity.places import require_inside
from repair_cli.evidence.parity.version1.file import read_header
from repair_cli.evidence.parity.version1.restoring import Protected
from repair_cli.evidence.subject import Subject
from repair_cli.formats.containers import open_file
from repair_cli.formats.source import INDEX_SUFFIX, Source
from repair_cli.report import Status, TensorReport

TOO_MUCH = "the damage is more than this parity can repair, so the tensors that it hit are not known"


def examine_version_1(subject: Subject, parity: Source, frames: Frames) -> Findings:
    protected = _protected(subject, parity, frames)
    destination = subject.destination(protected.paths[1:])
    restored = protected.restore(destination, subject.threads, subject.request.progress)
    if restored is None:
        findings = Findings(files=Status.UNREPAIRABLE, notes=(TOO_MUCH,), identical=False)
    else:
        require_fitting_name(subject, restored[0], own_name="")
        findings = _compared(subject, protected, restored)
        subject.look_at(destination.copies)
    if subject.has_parts:
        raise MismatchError(
            f"the parity covers {subject.source.label}, but not the other files that hold its tensors; "
            "leave --parity out, and run `protect` again once they are sound"
        )
    return replace(findings, parity_damaged=not protected.sound)


def _protected(subject: Subject, parity: Source, frames: Frames) -> Protected:
    if (found := read_header(parity.path, frames)) is None:
        raise unreadable(parity)
    subject.narrow_to_main_model()
    protected = Protected(subject.source, parity, *found)
    # An index is small enough to be restored from nothing, over whichever file was named in its place.
    if protected.paths[1:] and not subject.source.path.name.endswith(INDEX_SUFFIX):
        raise MismatchError(
            f"{parity.label} is for a sharded model, and so for another model than {subject.source.label} alone; "
            "name the folder or its index"
        )
    require_inside(subject.source.path.parent, protected.paths)
    return protected


def _compared(subject: Subject, protected: Protected, restored: list[Path]) -> Findings:
    """What the restored files show of the damage."""
    tensors: dict[str, TensorReport] = {}
    notes, edited = [], []
    for member, before, after in zip(protected.header.members, protected.paths, restored, strict=True):
        label = member.name or subject.source.label
        reports, remarks = _changes(Comparison(before, after, [range(member.size)] if before != after else []), label)
        tensors |= by_name(with_file(report, subject.file_name(before)) for report in reports)
        notes += remarks
        edited += edited_tensors(before, after, label)
    identical = restored == protected.paths
    return Findings(
        tensors=tensors,
        files=Status.INTACT if identical else Status.REPAIRED,
        notes=(*notes, undoing(subject, edited)) if edited else tuple(notes),
        identical=identical,
        identical_once_restored=True,
    )


def _changes(comparison: Comparison, label: str) -> tuple[list[TensorReport], list[str]]:
    with suppress(FileError), closing(open_file(comparison.after, label)) as file:  # an index holds no tensors
        return [change.report for change in comparison.of_tensors(file)], remarks_on(comparison, file, label)
    return [], remarks_on(comparison, None, label)
