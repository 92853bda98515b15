"""The one path of `verify` and `repair`: gather the evidence, write what it restored, and give the verdict."""

from dataclasses import replace

from repair_cli.evidence.design import DesignEvidence
from repair_cli.evidence.findings import Findings, placed
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.parity import ParityEvidence
from repair_cli.evidence.reference import ReferenceEvidence
from repair_cli.evidence.request import Request
from repair_cli.evidence.structure import StructureEvidence
from repair_cli.evidence.subject import Subject, open_subject
from repair_cli.evidence.values import ValueEvidence
from repair_cli.evidence.verdict import is_worth_writing, verdict
from repair_cli.report import Report

KINDS: tuple[EvidenceKind, ...] = (
    ParityEvidence(),  # first, since it needs no file to open
    DesignEvidence(),
    StructureEvidence(),  # whether bytes were shifted shows in the tensors that were found in place
    ReferenceEvidence(),  # it allows what the design's tolerance does
    ValueEvidence(),  # last, since it speaks only where nothing firmer has
)


def inquire(request: Request) -> Report:
    with open_subject(request) as subject:
        findings = _gather(subject)
        if not (request.repairs and is_worth_writing(findings, request)):
            return verdict(findings, request)
        written, notes = subject.commit()
        return verdict(replace(findings, remedies=(*findings.remedies, *notes)), request, written)


def _gather(subject: Subject) -> Findings:
    findings = Findings(notes=subject.source.notes)
    for kind in KINDS:
        if kind.applies(subject, findings):
            found = (kind.restore if subject.request.repairs else kind.examine)(subject, findings)
            findings = findings.followed_by(replace(found, evidence=(kind.name,)))
    if not subject.opens:
        return findings
    homes = subject.model.homes
    return replace(findings, tensors={n: placed(findings.of(n), subject.file_name(homes[n])) for n in homes})
