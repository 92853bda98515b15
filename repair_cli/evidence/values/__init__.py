"""The values themselves: NaN, Inf, flipped exponents, garbage and holes. They raise alarms, but vouch for nothing."""

from collections.abc import Container, Iterable
from dataclasses import replace
from functools import partial

from repair_cli.errors import listing
from repair_cli.evidence.findings import Findings, by_name
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.progress import in_progress
from repair_cli.evidence.subject import Subject
from repair_cli.evidence.values.guessing import can_guess
from repair_cli.evidence.values.judging import Judged, is_open, judge, origin_of
from repair_cli.evidence.values.scan import scan
from repair_cli.evidence.values.shifts import Shift, find_shifts
from repair_cli.evidence.values.wording import ADVICE_IF_SAVED_SO, likely_causes
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Evidence, Status


class ValueEvidence(EvidenceKind):
    """It stages guesses only for `repair --guess`."""

    name = Evidence.VALUES

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return not so_far.bytes_recorded or subject.opens

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        model, request = subject.model, subject.request
        unchecked = {name for name in model.tensors if so_far.of(name).status == Status.UNCHECKED}
        if so_far.bytes_recorded and so_far.files != Status.UNREPAIRABLE and not subject.values_are_recorded:
            names = (name for name in model.tensors if name not in unchecked and not request.ignores(name))
            protected = Findings(notes=tuple(found_when_protected(model, names)))
            return protected.followed_by(_scanned(subject, so_far, unchecked))
        if subject.values_are_recorded and request.repairs:  # only the models that were added since are left
            return _scanned(subject, so_far, unchecked)
        return _scanned(subject, so_far, {name for name in model.tensors if is_open(so_far, name)})


def _scanned(subject: Subject, so_far: Findings, names: Container[str]) -> Findings:
    model, judged = subject.model, dict[str, Judged]()
    for name in in_progress("scanning values", model, subject.request.progress):
        if name not in names:
            continue
        twin = judged.get(model.tensors[name].alias_of or name)
        if twin and twin.report.guesses:  # they changed these values too
            judged[name] = Judged(replace(twin.report, name=name))
        else:
            judged[name] = judge(subject, so_far, name)
    damaged = {name: each.damage for name, each in judged.items() if each.damage}
    shifts = [] if so_far.bytes_recorded else find_shifts(model, damaged)
    return _together(list(judged.values()), shifts, so_far, subject.request.guess)


def _together(judged: list[Judged], shifts: list[Shift], so_far: Findings, has_guessed: bool) -> Findings:
    shifted = {name for shift in shifts for name in shift.tensors}
    damaged = [each.damage for each in judged if each.damage and each.report.name not in shifted]
    since_saving = [found for found in damaged if found.tensor.name not in so_far.as_saved]
    guessable = frozenset(
        each.report.name for each in judged if each.may_guess and each.damage and can_guess(each.damage)
    )
    notes = [] if has_guessed or Evidence.DESIGN in so_far.evidence else likely_causes(since_saving)
    if len(since_saving) < len(damaged):
        notes.append(ADVICE_IF_SAVED_SO)
    return Findings(
        tensors=by_name(each.report for each in judged),
        notes=(*(shift.cause for shift in shifts), *notes),
        guessable=guessable | {name for shift in shifts if shift.is_repeat for name in shift.tensors},
        is_shifted=not all(shift.is_repeat for shift in shifts),
    )


def found_when_protected(model: Checkpoint, names: Iterable[str]) -> list[str]:
    """Notes on what looks damaged in a model whose bytes are those that parity preserves."""
    states = {name: _state(model, name) for name in names}
    hollow = not any(tensor.size for tensor in model.tensors.values())
    notes = ["the file held no weights when it was protected"] if hollow else []
    for state in dict.fromkeys(filter(None, states.values())):
        hit = listing((name for name in states if states[name] == state), most=3)
        notes.append(f"{hit} {state} when it was protected; parity preserves that, and cannot undo it")
    return notes


def _state(model: Checkpoint, name: str) -> str | None:
    found = None if model.tensors[name].missing else scan(model, name, partial(origin_of, model, name))
    if loss := model.loss(name):
        return f"was damaged ({loss})"
    if not (found and found.is_damaged):
        return None
    if found.is_wiped:
        return "held only zeros"
    if found.other_not_finite or any(strays.not_finite for strays in found.strays):
        return "held NaN or Inf"
    return "held a hole of zeros" if found.zero_runs.holes else "held values far beyond its others"
