"""From findings to the verdict. No kind of evidence sets the status of a model; only `verdict` does."""

import os
from dataclasses import replace

from repair_cli.evidence.findings import Findings
from repair_cli.evidence.request import Request
from repair_cli.options import matches_glob, require
from repair_cli.report import OWN_EVIDENCE, Evidence, Report, Status, TensorReport, is_unchecked_anywhere, worst

ONLY_SCANNED = (
    "no checksum was found, so only the structure was checked and the values scanned; "
    "--sha256, --inputs, --design, --parity or --reference finds slighter damage too"
)
ONLY_STRUCTURE = (
    "without a checksum, --inputs, --design or --parity only repairs to the structure can be proven, "
    "and the values are just scanned"
)
NOT_IDENTICAL = "--strict: the model is not bit for bit the original"
_WRONG = (Status.REPAIRED, Status.DAMAGED, Status.UNREPAIRABLE)


def verdict(findings: Findings, request: Request, written: bool = False) -> Report:
    """The worst finding decides."""
    report = Report(
        status=findings.status,
        bit_identical=findings.identical,
        tensors=tuple(findings.tensors.values()),
        parity_damaged=findings.parity_damaged,
        notes=findings.notes,
        path=os.fspath(request.model),
        evidence=tuple(kind for kind in Evidence if kind in (*OWN_EVIDENCE, *findings.evidence)),
        conclusive=_is_conclusive(findings),
        metadata_differs=findings.metadata_differs,
    )
    report = _of_repair(report, findings, request, written) if request.repairs else _of_check(report, findings, request)
    alone = [ONLY_STRUCTURE if request.repairs else ONLY_SCANNED] if report.evidence == OWN_EVIDENCE else []
    return replace(report, notes=(*alone, *report.notes, *_idle_globs(request, report.tensors)))


def is_worth_writing(findings: Findings, request: Request) -> bool:
    """Even with --partial, files that stay faulty are not written: a shifted one would pass for whole."""
    return findings.status != Status.UNREPAIRABLE or (request.partial and findings.files != Status.UNREPAIRABLE)


def _is_conclusive(findings: Findings) -> bool:
    """False if all that is wrong is layers that the design does not explain."""
    wrong = [tensor for tensor in findings.tensors.values() if tensor.status in _WRONG]
    files_are_sound = findings.files == Status.INTACT and not findings.mismatches
    return not (files_are_sound and wrong) or any(tensor.conclusive for tensor in wrong)


def _of_repair(report: Report, findings: Findings, request: Request, written: bool) -> Report:
    if not is_worth_writing(findings, request):
        return replace(report, notes=(*report.notes, *findings.faults, "nothing was written"))
    identical = findings.identical_once_restored and not any(tensor.guesses for tensor in report.tensors)
    return replace(report, bit_identical=identical, written=written, notes=(*report.notes, *findings.remedies))


def _of_check(report: Report, findings: Findings, request: Request) -> Report:
    require(
        not request.strict or findings.identical is not None,
        "--strict needs digests, and this design has none; build it with `design --model CLEAN`"
        if request.has_design
        else "--strict needs a digest of each of the model's files; give --parity or --reference, or one file",
    )
    tensors = tuple(map(_as_found, report.tensors))
    report = replace(report, tensors=tensors, notes=(*report.notes, *findings.faults))
    files = Status.DAMAGED if findings.files in _WRONG or findings.mismatches else Status.INTACT
    status = worst([files, *(tensor.status for tensor in tensors)])
    if status == Status.DAMAGED:
        return replace(report, status=status, repairable=_is_repairable(findings))
    if request.strict and not findings.identical:
        return replace(report, status=Status.DAMAGED, repairable=False, notes=(*report.notes, NOT_IDENTICAL))
    if request.fail_unchecked and any(map(is_unchecked_anywhere, tensors)):
        return replace(report, status=Status.UNCHECKED)
    return replace(report, status=status)


def _as_found(tensor: TensorReport) -> TensorReport:
    """What a repair would do to a tensor, put as what is wrong with it."""
    return replace(tensor, status=Status.DAMAGED) if tensor.status in _WRONG or tensor.damaged_values else tensor


def _is_repairable(findings: Findings) -> bool | None:
    if findings.status != Status.UNREPAIRABLE:
        return True
    return False if findings.can_restore and not findings.awaits_restored_bytes else None


def _idle_globs(request: Request, tensors: tuple[TensorReport, ...]) -> list[str]:
    idle = (glob for glob in request.ignore if tensors and not any(matches_glob(t.name, glob) for t in tensors))
    return [f"--ignore {glob} matches no tensor" for glob in idle]
