"""The report on one tensor, from its scan and from what firmer evidence has said of it."""

from dataclasses import dataclass, replace
from functools import partial

from repair_cli.evidence.damaged_values import cut_short
from repair_cli.evidence.findings import Findings
from repair_cli.evidence.subject import Subject
from repair_cli.evidence.values.guessing import guess, has_guesses
from repair_cli.evidence.values.scan import Scan, scan
from repair_cli.evidence.values.wording import description, remark, report_on
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import Store
from repair_cli.report import Evidence, Status, TensorReport


@dataclass(frozen=True)
class Judged:
    report: TensorReport
    damage: Scan | None = None  # if the values show any
    may_guess: bool = False


def is_open(so_far: Findings, name: str) -> bool:
    """Whether the other evidence has no verdict on a tensor, one that locates nothing, or one on its bytes alone."""
    tensor = so_far.of(name)
    if name in so_far.as_saved and tensor.status == Status.INTACT:
        return not tensor.units and Evidence.REFERENCE not in so_far.evidence
    return tensor.status == Status.UNCHECKED or (tensor.status == Status.UNREPAIRABLE and not tensor.positions)


def origin_of(model: Checkpoint, name: str) -> int | None:
    """The byte of its file at which a tensor starts, if it lies there in one run."""
    extents = model.extents(name)
    return extents[0].start if len(extents) == 1 and len(extents[0]) == model.tensors[name].nbytes else None


def judge(subject: Subject, so_far: Findings, name: str) -> Judged:
    model, request, earlier = subject.model, subject.request, so_far.of(name)
    if model.tensors[name].missing:
        return Judged(_merged(earlier, cut_short(model, name)))
    # The draft has the values where they belong, once surplus bytes are out. A design may have left it half done.
    is_staged = request.repairs and not (so_far.bytes_recorded or earlier.units)
    store: Store = subject.draft if is_staged else model
    locate = partial(origin_of, model, name)
    found = scan(store, name, locate)
    if loss := model.loss(name):  # no matter of opinion, so --ignore does not apply
        return Judged(_merged(earlier, replace(report_on(found), note=loss)))
    as_saved = name in so_far.as_saved and earlier.status == Status.INTACT
    if as_saved and found.is_damaged:
        vouched = f"saved so, as its checksum confirms: {description(found)}"
        found = scan(store, name, locate, only_not_finite=True)
        if not found.is_damaged:
            return Judged(_with_note(earlier, vouched))
    if not found.is_damaged:
        return Judged(_with_note(earlier, remark(found)) if earlier.status == Status.UNCHECKED else earlier)
    if request.ignores(name):
        is_excused = earlier.status == Status.UNCHECKED or as_saved
        return Judged(_with_note(earlier, f"ignored: {description(found, as_saved)}") if is_excused else earlier)
    may_guess = _may_guess(subject, so_far, name)
    if request.guess and may_guess and has_guesses(found):
        return Judged(guess(subject.draft, found, locate, as_saved), found, may_guess)
    return Judged(report_on(found, as_saved) if as_saved else _merged(earlier, report_on(found)), found, may_guess)


def _may_guess(subject: Subject, so_far: Findings, name: str) -> bool:
    """Not where a design or parity has failed, nor in values that are exempt under another of their names."""
    earlier = so_far.of(name)
    is_of_design = earlier.status == Status.UNREPAIRABLE and Evidence.DESIGN in so_far.evidence
    is_exempt = any(map(subject.request.ignores, subject.model.names_of(name)))
    return not (so_far.bytes_recorded or is_of_design or is_exempt)


def _with_note(earlier: TensorReport, note: str) -> TensorReport:
    return replace(earlier, note=_joined(earlier.note, note))


def _merged(earlier: TensorReport, found: TensorReport) -> TensorReport:
    if earlier.status != Status.UNREPAIRABLE:
        return found
    return replace(
        earlier,
        damaged_values=max(earlier.damaged_values, found.damaged_values),
        positions=found.positions,
        spread=found.spread,
        note=earlier.note if earlier.units else _joined(earlier.note, found.note),
        conclusive=True,
    )


def _joined(*notes: str) -> str:
    return "; ".join(dict.fromkeys(filter(None, notes)))
