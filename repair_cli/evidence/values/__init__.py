"""The values themselves: NaN, Inf and wholly zero matrices. They can raise an alarm, but vouch for nothing."""

from collections.abc import Iterable
from dataclasses import replace

from repair_cli.errors import listing
from repair_cli.evidence.findings import Findings, by_name
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.subject import Subject
from repair_cli.evidence.values.scan import NOT_FINITE, ZERO, scan
from repair_cli.formats.tensors import Store
from repair_cli.report import Evidence, Status, TensorReport


class ValueEvidence(EvidenceKind):
    name = Evidence.VALUES

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return not so_far.bytes_recorded or subject.opens

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        model, request = subject.model, subject.request
        if so_far.bytes_recorded and so_far.files != Status.UNREPAIRABLE:
            names = (name for name in model.tensors if not request.ignores(name))
            return Findings(notes=tuple(found_when_protected(model, names)))
        open_questions = (tensor for tensor in map(so_far.of, model.tensors) if _is_open(tensor))
        return Findings(tensors=by_name(_scanned(model, t, request.ignores(t.name)) for t in open_questions))


def _is_open(tensor: TensorReport) -> bool:
    """Whether the other evidence has no verdict on a tensor, or one that locates nothing."""
    return tensor.status == Status.UNCHECKED or (tensor.status == Status.UNREPAIRABLE and not tensor.positions)


def _scanned(model: Store, earlier: TensorReport, ignored: bool) -> TensorReport:
    found = scan(model, earlier.name)
    # Bytes that are missing or unreadable are no matter of opinion, and stay damage.
    if ignored and found.status == Status.UNREPAIRABLE and not model.loss(found.name):
        found = TensorReport(name=found.name, status=Status.UNCHECKED, note=f"ignored: {found.note}")
    if earlier.status == Status.UNCHECKED:
        return found if found.note else earlier
    if found.status == Status.UNCHECKED:
        return earlier
    damaged_values = max(earlier.damaged_values, found.damaged_values)
    return replace(earlier, damaged_values=damaged_values, positions=found.positions, conclusive=True)


def found_when_protected(model: Store, names: Iterable[str]) -> list[str]:
    """Notes on what looks damaged in a model whose bytes are those that parity preserves."""
    suspect = [report for name in names if (report := scan(model, name)).status == Status.UNREPAIRABLE]
    hollow = not any(tensor.size for tensor in model.tensors.values())
    notes = ["the file held no weights when it was protected"] if hollow else []
    for cause in dict.fromkeys(report.note for report in suspect):
        state = {NOT_FINITE: "held NaN or Inf", ZERO: "held only zeros"}.get(cause, f"was damaged ({cause})")
        hit = listing((report.name for report in suspect if report.note == cause), most=3)
        notes.append(f"{hit} {state} when it was protected; parity preserves that, and cannot undo it")
    return notes
