"""Reed-Solomon parity over a model's bytes, which `protect` wrote while it was clean."""

from dataclasses import replace
from pathlib import Path

from repair_cli.errors import MismatchError, listing
from repair_cli.evidence.findings import Findings, by_name, placed
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.parity.changes import changes
from repair_cli.evidence.parity.edits import edited_tensors
from repair_cli.evidence.parity.restoring import Protected, open_protected
from repair_cli.evidence.subject import Subject
from repair_cli.formats.containers import named_format, recognise
from repair_cli.options import require
from repair_cli.report import Evidence, Status, TensorReport

DAMAGED_PARITY = "the parity file itself is damaged; run `protect` again once the model is intact"
TOO_MUCH = "the damage is more than this parity can repair, so the tensors that it hit are not known"


class ParityEvidence(EvidenceKind):
    """It examines by restoring: nothing else shows that a repair is possible, or what a broken header hides."""

    name = Evidence.PARITY

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return subject.request.parity is not None

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        assert subject.request.parity is not None
        with open_protected(subject.source, subject.request.parity) as protected:
            subject.keep_safe([protected.parity.path])
            destination = subject.destination(protected.paths[1:])
            restored = protected.restore(destination, subject.executor, subject.request.progress)
        if restored is None:
            findings = Findings(files=Status.UNREPAIRABLE, notes=(TOO_MUCH,), identical=False)
        else:
            _require_fitting_name(subject, restored[0])
            findings = _compared(subject, protected, restored)
            subject.look_at(destination.copies)
        notes = findings.notes if protected.sound else (*findings.notes, DAMAGED_PARITY)
        return replace(findings, notes=notes, bytes_recorded=True, can_restore=True, parity_damaged=not protected.sound)


def _compared(subject: Subject, protected: Protected, restored: list[Path]) -> Findings:
    """What the restored files show of the damage."""
    tensors: dict[str, TensorReport] = {}
    notes, edited = [], []
    for member, before, after in zip(protected.header.members, protected.paths, restored, strict=True):
        label = member.name or subject.source.label
        reports, remarks = changes(before, after, label)
        tensors |= by_name(placed(report, subject.file_name(before)) for report in reports)
        notes += remarks
        edited += edited_tensors(before, after, label)
    identical = restored == protected.paths
    return Findings(
        tensors=tensors,
        files=Status.INTACT if identical else Status.REPAIRED,
        notes=(*notes, _edit_note(subject, edited)) if edited else tuple(notes),
        identical=identical,
        identical_once_restored=True,
    )


def _edit_note(subject: Subject, edited: list[str]) -> str:
    """An edit may be undone in a copy, but never in place, where the work would be lost."""
    finding = f"the change to {listing(edited, most=3)} looks like an edit, such as retraining, and not like damage"
    if subject.request.repairs and subject.request.output is None:
        raise MismatchError(
            f"{subject.source.label}: {finding}, and --in-place would undo it; "
            "run `protect` again to keep it, or use -o to get the old model back"
        )
    return f"{finding}; `repair -o` gives the old model, and a new `protect` keeps the edit"


def _require_fitting_name(subject: Subject, restored: Path) -> None:
    if (output := subject.request.output) and (wanted := named_format(output)):
        held = recognise(restored, subject.source.label)
        require(wanted == held, f"parity restores the model's own bytes, which are not {wanted}; rename {output}")
