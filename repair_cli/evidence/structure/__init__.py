"""The files' own structure: bytes too many or too few, flaws that touch no value, and a model with no weights."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from repair_cli.evidence.findings import Findings
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.structure.surplus import Surplus, remove, surpluses
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Evidence, Status

NO_WEIGHTS = "it holds no weights: there is no tensor, or every one is empty; save or fetch the model again"
NOT_IN_PLACE = "it stays incomplete, so that a download can go on; --partial with -o writes its whole tensors"


class StructureEvidence(EvidenceKind):
    name = Evidence.STRUCTURE

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return not so_far.bytes_recorded

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        findings = _judged(subject, _surpluses(subject.model, so_far))
        return replace(findings, can_salvage=bool(_salvageable(subject.model, so_far, converts=False)))

    def restore(self, subject: Subject, so_far: Findings) -> Findings:
        """Committing the draft is what mends the flaws and cuts off the ends."""
        model, draft = subject.model, subject.draft
        found = _surpluses(model, so_far)
        findings = _judged(subject, found)
        if findings.files == Status.UNREPAIRABLE:
            return findings
        reports = [so_far.of(name) for name in model.tensors]
        removals = [remove(surplus, model, reports, draft) for surplus in found]
        remedies = [*(f"mended: {flaw}" for flaw in model.flaws), *removals]
        cut = _salvageable(model, so_far, draft.converts)
        if cut and subject.request.partial and subject.request.output is None:
            remedies.append(NOT_IN_PLACE)
        elif subject.request.partial:
            for path in cut:
                draft.salvage(path)
        return replace(findings, remedies=tuple(remedies), can_salvage=bool(cut))


def _surpluses(model: Checkpoint, so_far: Findings) -> list[Surplus]:
    return surpluses(model, so_far.tensors.values(), but=so_far.shortened)


def _salvageable(model: Checkpoint, so_far: Findings, converts: bool) -> list[Path]:
    """The files that are cut short. One in which a design restored some of the missing values keeps those instead."""
    lost = [so_far.of(name) for name in model.tensors if model.is_cut(name)]
    filled = {model.homes[t.name] for t in lost if t.units or t.status not in (Status.UNCHECKED, Status.UNREPAIRABLE)}
    cut = dict.fromkeys(model.homes[tensor.name] for tensor in lost)
    return [path for path in cut if path not in filled and (converts or model.files[path].can_salvage)]


def _without_weights(model: Checkpoint) -> list[str]:
    hollow = [saved.source.label for saved in model.models.values() if not (saved.has_weights or saved.failures)]
    return [f"{label}: {NO_WEIGHTS}" if len(model.models) > 1 else NO_WEIGHTS for label in hollow]


def _judged(subject: Subject, found: Sequence[Surplus]) -> Findings:
    model = subject.model
    return replace(_of_files(subject, found), lacks_values=any(map(model.is_cut, model.tensors)))


def _of_files(subject: Subject, found: Sequence[Surplus]) -> Findings:
    model = subject.model
    faults = (*model.flaws, *(surplus.finding for surplus in found))
    unusable = (*map(str, model.failures), *_without_weights(model))
    if unusable:
        return Findings(files=Status.UNREPAIRABLE, faults=(*unusable, *faults))
    if not any(surplus.doubtful for surplus in found):
        return Findings(files=Status.REPAIRED if faults else Status.INTACT, faults=faults)
    if subject.request.guess:
        return Findings(files=Status.APPROXIMATE, faults=faults)
    return Findings(files=Status.UNREPAIRABLE, faults=faults, can_guess_files=True)
