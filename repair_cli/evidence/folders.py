"""Which of the models in a folder each kind of evidence speaks of."""

from dataclasses import replace
from pathlib import Path

from repair_cli.errors import MismatchError, listing
from repair_cli.evidence.findings import Findings, by_name
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import MAIN
from repair_cli.formats.folder import other_weights
from repair_cli.formats.source import is_folder
from repair_cli.report import Evidence


def found_by(kind: EvidenceKind, subject: Subject, so_far: Findings) -> Findings | None:
    """A design is of the main model, and a reference of each that it holds too. None if what it needs did not open."""
    if kind.name not in (Evidence.DESIGN, Evidence.REFERENCE):
        return _run(kind, subject, so_far)
    model = subject.model
    if MAIN not in model.models and not model.failures:
        return _run(kind, subject, so_far)
    found = None
    if MAIN in model.models and not model.models[MAIN].failures:
        found = _run(kind, subject.only(MAIN, subject.request), so_far)
    if kind.name == Evidence.REFERENCE:
        for prefix in (prefix for prefix, saved in model.models.items() if prefix != MAIN and not saved.failures):
            found = (found or Findings()).followed_by(_against_its_own_reference(kind, subject, prefix))
    return found


def models_left_out(subject: Subject) -> tuple[str, ...]:
    """A note, where parity or an output of one file took just the main model of a folder."""
    root, source = subject.source.folder, subject.source
    if not root or subject.is_whole_folder or source.notes or not (others := other_weights(root, subject.model.paths)):
        return ()
    return (f"only {source.label} was looked at, and not {listing(map(str, others), most=3)}",)


def _run(kind: EvidenceKind, subject: Subject, so_far: Findings) -> Findings:
    try:
        return (kind.restore if subject.request.repairs else kind.examine)(subject, so_far)
    except MismatchError:
        if kind.name != Evidence.DESIGN or not (lost := _without_shape(subject)):
            raise
        return Findings(notes=(f"the training inputs were not used, since no shape is left of {listing(lost)}",))


def _without_shape(subject: Subject) -> list[str]:
    """A design would take these for the tensors of another model."""
    return [name for name, tensor in subject.model.tensors.items() if tensor.is_placeholder]


def _against_its_own_reference(kind: EvidenceKind, subject: Subject, prefix: str) -> Findings:
    reference = subject.request.reference
    assert reference is not None
    counterpart = Path(reference, prefix)
    if not is_folder(reference) or not counterpart.exists():
        return Findings(notes=(f"the reference has no {prefix.removesuffix('/')}, so that was only scanned",))
    found = kind.examine(subject.only(prefix, replace(subject.request, reference=counterpart)), Findings())
    return replace(found, tensors=by_name(replace(t, name=prefix + t.name) for t in found.tensors.values()))
