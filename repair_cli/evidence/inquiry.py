"""The one path of `verify` and `repair`: gather the evidence, write what it restored, and give the verdict.

The proof of a repair from the row space is in `core/proof`, which `design/layer.py` leads to.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.checksums import ChecksumEvidence
from repair_cli.evidence.design import DesignEvidence
from repair_cli.evidence.findings import Findings, with_file
from repair_cli.evidence.folders import found_by, models_left_out
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.next_step import with_next_step
from repair_cli.evidence.parity import ParityEvidence
from repair_cli.evidence.parity.assistance import Assisted, names_by_file
from repair_cli.evidence.reference import ReferenceEvidence
from repair_cli.evidence.request import Request
from repair_cli.evidence.structure import StructureEvidence
from repair_cli.evidence.subject import Subject, open_subject
from repair_cli.evidence.values import ValueEvidence
from repair_cli.evidence.verdict import is_worth_writing, verdict
from repair_cli.formats.source import PathLike
from repair_cli.report import Report, Status


def _repaired_without_parity(subject: Subject) -> Assisted:
    """Copies of the files, with all that the other evidence can prove. Parity's digests will judge them."""
    source = subject.source
    given, root = source.folder or source.path, source.folder or source.path.parent
    scratch = subject.scratch / "assisted"
    scratch.mkdir()
    output = scratch if source.folder else scratch / source.path.name
    request = replace(subject.request, model=given, repairs=True, output=output, parity=None, reference=None)
    request = replace(request, partial=True, guess=False, strict=False)
    with ExitStack() as stack:
        try:
            other = stack.enter_context(open_subject(request))
            paths = other.model.paths
        except (FileError, MismatchError):  # nothing but parity helps a model that does not open
            return Assisted()
        with suppress(MismatchError):  # nor does a design help one whose names or shapes were hit
            if is_worth_writing(findings := _gather(other), request) and other.has_drafted_changes:
                other.commit()
                copies = {path: copy for path in paths if (copy := scratch / path.relative_to(root)).exists()}
                return Assisted(copies, findings, names_by_file(other.model))
    return Assisted()


KINDS: tuple[EvidenceKind, ...] = (
    ParityEvidence(_repaired_without_parity),  # first, since it needs no file to open
    DesignEvidence(),
    ChecksumEvidence(),  # it judges what the design restored, too
    StructureEvidence(),  # whether bytes were shifted shows in the tensors that were found in place
    ReferenceEvidence(),  # it allows what the design's tolerance does
    ValueEvidence(),  # last, since it speaks only where nothing firmer has
)


@dataclass(frozen=True)
class Inquiry:
    subject: Subject
    findings: Findings
    report: Report


def inquire(request: Request) -> Report:
    with open_inquiry(request) as inquiry:
        return inquiry.report


@contextmanager
def open_inquiry(request: Request) -> Iterator[Inquiry]:
    """The verdict and what it rests on, while the model is still open."""
    if request.inputs is not None and request.init is not None:
        require_sound_start(request.init)
    with open_subject(request) as subject:
        findings = _gather(subject)
        in_several_files = subject.opens and len(subject.model.paths) > 1
        yield Inquiry(
            subject, findings, with_next_step(_concluded(subject, findings), findings, request, in_several_files)
        )


def _concluded(subject: Subject, findings: Findings) -> Report:
    request = subject.request
    if subject.opens and subject.model.failures:
        return _with_unreadable_files(subject, findings)
    if not (request.repairs and is_worth_writing(findings, request)):
        return verdict(findings, request)
    written, notes = subject.commit()
    return verdict(replace(findings, remedies=(*findings.remedies, *notes)), request, written)


def require_sound_start(init: PathLike) -> None:
    """A repair would copy any damage in the initial weights into the model. Zeros are usual there, so no scan."""
    if os.path.isfile(init) and inquire(Request(model=init, ignore=("*",))).exit_code:
        raise FileError(f"the initial weights {init} are damaged; give a sound copy, or repair them first")


def _with_unreadable_files(subject: Subject, findings: Findings) -> Report:
    """They stop the command, unless that would hide damage in the other files."""
    model = subject.model
    hit = (t.status in (Status.REPAIRED, Status.UNREPAIRABLE) or t.damaged_values for t in findings.tensors.values())
    if not (any(hit) or len(findings.faults) > len(model.failures)):
        model.require_readable()
    return verdict(findings, replace(subject.request, strict=False))


def _gather(subject: Subject) -> Findings:
    findings = Findings(notes=subject.source.notes)
    for kind in KINDS:
        if kind.applies(subject, findings) and (found := found_by(kind, subject, findings)):
            findings = findings.followed_by(replace(found, evidence=(kind.name, *found.evidence)))
    if findings.bytes_recorded and subject.has_drafted_changes:  # it was damaged before it was protected
        findings = replace(findings, identical_once_restored=False)
    if not subject.opens:
        return findings
    findings = replace(findings, notes=(*findings.notes, *models_left_out(subject)))
    homes = subject.model.homes
    return replace(findings, tensors={n: with_file(findings.of(n), subject.file_name(homes[n])) for n in homes})
