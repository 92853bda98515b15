"""Checksums that are already there: in a file, beside it, or given with --sha256.

A model meets these modules in this order:

    files      each file with its checksums, among them those in `sidecars`
    checking   which of them hold, by `reading` the file
    planning   what would make the others hold: a `search` among the `suspects` that the values point to
    judging    what that means for each tensor, once `staging` has put the changes into the draft
"""

from dataclasses import replace

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.checksums.checking import Check, check
from repair_cli.evidence.checksums.files import given_digests, summed_files
from repair_cli.evidence.checksums.judging import judge
from repair_cli.evidence.checksums.reading import matching
from repair_cli.evidence.findings import Findings, in_turn
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.subject import Subject
from repair_cli.formats.source import is_index_name
from repair_cli.report import Evidence, Status


class ChecksumEvidence(EvidenceKind):
    """It examines by finding the repair, and stages that only for `repair`."""

    name = Evidence.CHECKSUMS

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        if so_far.bytes_recorded:
            return bool(given_digests(subject)) and so_far.files != Status.UNREPAIRABLE
        return bool(summed_files(subject))

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        if so_far.bytes_recorded:
            return _after_parity(subject)
        checks = check(summed_files(subject), subject)
        if not subject.opens:
            return _as_bytes(checks[0], subject)
        found = [judge(checked, subject, so_far) for checked in checks]
        total = in_turn(found)
        with_record = {c.file.path for c, findings in zip(checks, found, strict=True) if findings.identical is not None}
        if not with_record.issuperset(subject.model.files):  # some files can show a difference, but not identity
            total = replace(
                total,
                identical=False if total.identical is False else None,
                identical_once_restored=False if total.identical_once_restored is False else None,
            )
        return total


def _as_bytes(checked: Check, subject: Subject) -> Findings:
    """Of a file that does not open as a model. Its digest is then all there is to say, if it fails or was asked for."""
    try:
        subject.model.require_readable()
    except (FileError, MismatchError) as error:
        lacks_other_files = is_index_name(subject.source.path.name) or subject.has_parts
        if lacks_other_files or not (checked.failed_digests or subject.request.sha256):
            raise
        note = f"only the bytes were compared, and no tensor was read: {error}"
    faults = tuple(f"{checked.file.label} does not have {digest}" for digest in checked.failed_digests)
    if subject.request.repairs and not faults:
        subject.destination([])
    return Findings(
        files=Status.UNREPAIRABLE if faults else Status.INTACT,
        notes=(note,),
        faults=faults,
        identical=not faults,
        identical_once_restored=not faults,
        bytes_recorded=True,
        can_restore=True,
    )


def _after_parity(subject: Subject) -> Findings:
    """Parity has settled the bytes, but they may not be the ones that --sha256 asks for."""
    digests = given_digests(subject)
    if matching(subject.as_restored(subject.source.path), digests):
        return Findings()
    fault = f"{subject.source.label}, as it was protected, does not have {digests[0]}"
    return Findings(files=Status.UNREPAIRABLE, faults=(fault,), identical=False, identical_once_restored=False)
