"""A clean copy of the model. It knows best, but `repair` never sees one."""

from dataclasses import replace

from repair_cli.errors import listing
from repair_cli.evidence.findings import Findings
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.progress import in_progress
from repair_cli.evidence.reference.compare import compare, differing_metadata, require_same_model
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.report import Evidence, Status, TensorReport


class ReferenceEvidence(EvidenceKind):
    name = Evidence.REFERENCE

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return subject.request.reference is not None and not so_far.bytes_differ

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        assert subject.request.reference is not None
        model, tensors, identical = subject.model, {}, True
        with open_checkpoint(subject.request.reference) as reference:
            require_same_model(model, reference)
            for name in in_progress("comparing", model, subject.request.progress):
                earlier = so_far.of(name)
                compared, same = compare(model, reference, name, allowed=earlier.tolerance or 0.0)
                identical &= same
                tensors[name] = _reconciled(compared, earlier, same)
            keys = differing_metadata(model, reference)
        notes = (f"the metadata differs from the reference's, in {listing(keys)}",) if keys else ()
        return Findings(tensors=tensors, notes=notes, identical=identical, metadata_differs=bool(keys))


def _reconciled(compared: TensorReport, earlier: TensorReport, identical: bool) -> TensorReport:
    """The earlier verdict stands only where it saw a change that is within the rounding allowed here."""
    compared = replace(compared, units=earlier.units)
    if compared.status == Status.INTACT:
        return compared if identical or earlier.status == Status.UNCHECKED or not earlier.conclusive else earlier
    # A repair cannot mend what only the reference sees.
    mendable = earlier.status == Status.REPAIRED or (earlier.status == Status.APPROXIMATE and earlier.damaged_values)
    status = Status.REPAIRED if mendable else Status.UNREPAIRABLE
    return replace(compared, status=status, unrepaired_units=earlier.unrepaired_units)
