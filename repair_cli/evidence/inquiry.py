"""The one path of `verify` and `repair`: gather the evidence, write what it restored, and give the verdict."""

from dataclasses import replace

from repair_cli.evidence.checksums import ChecksumEvidence
from repair_cli.evidence.design import DesignEvidence
from repair_cli.evidence.findings import Findings, placed
from repair_cli.evidence.folders import found_by, models_left_out, require_parity_of_all
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.parity import ParityEvidence
from repair_cli.evidence.reference import ReferenceEvidence
from repair_cli.evidence.request import Request
from repair_cli.evidence.structure import StructureEvidence
from repair_cli.evidence.subject import Subject, open_subject
from repair_cli.evidence.values import ValueEvidence
from repair_cli.evidence.verdict import is_worth_writing, verdict
from repair_cli.report import Report, Status

KINDS: tuple[EvidenceKind, ...] = (
    ParityEvidence(),  # first, since it needs no file to open
    DesignEvidence(),
    ChecksumEvidence(),  # it judges what the design restored, too
    StructureEvidence(),  # whether bytes were shifted shows in the tensors that were found in place
    ReferenceEvidence(),  # it allows what the design's tolerance does
    ValueEvidence(),  # last, since it speaks only where nothing firmer has
)


def inquire(request: Request) -> Report:
    with open_subject(request) as subject:
        findings = _gather(subject)
        if subject.opens and subject.model.failures:
            return _with_unreadable_files(subject, findings)
        if not (request.repairs and is_worth_writing(findings, request)):
            return verdict(findings, request)
        written, notes = subject.commit()
        return verdict(replace(findings, remedies=(*findings.remedies, *notes)), request, written)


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
            findings = findings.followed_by(replace(found, evidence=(kind.name,)))
    require_parity_of_all(subject, findings)
    if not subject.opens:
        return findings
    findings = replace(findings, notes=(*findings.notes, *models_left_out(subject)))
    homes = subject.model.homes
    return replace(findings, tensors={n: placed(findings.of(n), subject.file_name(homes[n])) for n in homes})
