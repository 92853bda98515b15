"""The one thing to do after a verdict: a command made of the user's own options, or word that none can help."""

import os
from dataclasses import dataclass, replace

from repair_cli.evidence import command_lines
from repair_cli.evidence.design.explanations import WayOut, way_out
from repair_cli.evidence.findings import Findings
from repair_cli.evidence.parity.naming import default_name
from repair_cli.evidence.request import Request
from repair_cli.report import Evidence, NextStep, Report, Status, is_unchecked_anywhere

_ANOTHER_COPY = "fetch the file again, or restore it from a backup"
_UNSETTLED = "no command can settle this without a clean copy (verify --reference) or a record of the clean model"
_ONLY_STRICT = "it passes without --strict; only parity or another copy can bring back the exact bits"
_PIPED = "; save what was piped to a file first, and give that to `repair`"


@dataclass(frozen=True)
class _Attempt:
    """A run of `repair` that would achieve more than this one."""

    advice: str
    request: Request


def with_next_step(report: Report, findings: Findings, request: Request, in_several_files: bool) -> Report:
    """The way out of damage that this evidence cannot repair is also the last of the notes."""
    if report.status not in (Status.DAMAGED, Status.UNREPAIRABLE):
        return replace(report, next_step=_for_more_coverage(report, request))
    if attempt := _best_attempt(report, findings, request):
        step = _as_step(attempt, in_several_files)
    else:
        step = NextStep(advice=_without_a_command(report, findings, request))
    if not report.repairable and (way := _way_out(findings, request)):
        step = _after_way_out(way, step, request)
    elif report.conclusive and request.design is not None and _may_be_another_model(findings):
        doubt = f"check that {os.fspath(request.design)} is the design of this very checkpoint"
        step = replace(step, advice=f"{doubt}. If it is: {step.advice}")
    notes = (*report.notes, step.advice) if report.conclusive and not report.repairable else report.notes
    return replace(report, notes=notes, next_step=step)


def _way_out(findings: Findings, request: Request) -> WayOut | None:
    """Of the first layer that does not fit its inputs or its start. A clean copy or parity is the shorter way."""
    if request.reference is not None or _unused_parity(request):
        return None
    return next(filter(None, (way_out(findings.of(name).note) for name in _failed(findings))), None)


def _after_way_out(way: WayOut, otherwise: NextStep, request: Request) -> NextStep:
    advice = f"{'try' if request.design is None else 'build the design'} again {way.change}"
    if way.is_likely and not otherwise.arguments:
        return NextStep(advice=advice)
    return replace(otherwise, advice=f"{advice}. Otherwise: {otherwise.advice}")


def _as_step(attempt: _Attempt, in_several_files: bool) -> NextStep:
    if not command_lines.can_be_repeated(attempt.request):
        return NextStep(advice=attempt.advice + _PIPED)
    output = command_lines.output_for(attempt.request, in_several_files)
    return NextStep(advice=attempt.advice, arguments=command_lines.repair_arguments(attempt.request, output))


def _best_attempt(report: Report, findings: Findings, request: Request) -> _Attempt | None:
    """A proven repair is best, then a guess at the whole model, and then a part of it."""
    if report.repairable:
        return _Attempt("write a repaired copy", request)
    if parity := _unused_parity(request):
        return _Attempt(f"try the parity in {parity}, which was not used", replace(request, parity=parity))
    if not report.conclusive or request.reference is not None:
        return None
    if not request.repairs and findings.awaits_restored_bytes:
        return _Attempt("try a repair, since only its result can show whether the checksum then holds", request)
    if request.has_design and findings.bytes_differ and findings.status == Status.UNREPAIRABLE:
        return _Attempt("try the training inputs without the parity", replace(request, parity=None))
    if findings.is_shifted or (findings.files == Status.UNREPAIRABLE and not findings.can_guess_files):
        return None
    return _with_guesses(findings, request) or _in_part(findings, request)


def _with_guesses(findings: Findings, request: Request) -> _Attempt | None:
    if request.guess or not (findings.guessable or findings.can_guess_files):
        return None
    first = "" if _was_saved_so(findings) else f"{_ANOTHER_COPY}; failing that, "
    if _is_all_guessable(findings):
        return _Attempt(f"{first}--guess makes the likeliest changes, without proof", replace(request, guess=True))
    advice = f"{first}--partial with --guess makes the likeliest changes, without proof, and leaves other damage"
    return _Attempt(advice, replace(request, guess=True, partial=True))


def _is_all_guessable(findings: Findings) -> bool:
    """A guess is taken to explain a failed checksum over its tensor, as in `Findings.status`."""
    explained = (findings.guessable & names if names else findings.can_guess_files for names in findings.mismatches)
    return findings.guessable.issuperset(_failed(findings)) and all(explained)


def _in_part(findings: Findings, request: Request) -> _Attempt | None:
    if request.partial and (request.output is not None or not findings.can_salvage):
        return None
    has_changes = any(t.status == Status.REPAIRED or t.stages or t.guesses for t in findings.tensors.values())
    if findings.can_salvage:
        outcome = "writes every whole tensor, and leaves out the rest"
    elif has_changes or findings.files in (Status.REPAIRED, Status.APPROXIMATE):
        outcome = "writes the changes that can be made, and leaves the rest damaged"
    elif findings.has_untried:
        outcome = "tries the remaining weights, which is slow, and writes any that it can prove"
    else:
        return None
    return _Attempt(f"{_ANOTHER_COPY}; failing that, --partial {outcome}", replace(request, partial=True))


def _without_a_command(report: Report, findings: Findings, request: Request) -> str:
    if not report.conclusive:
        return _UNSETTLED
    if request.reference is not None:
        return f"use the clean copy, {os.fspath(request.reference)}, since `repair` cannot restore this one"
    if request.strict and findings.status == Status.INTACT:
        return _ONLY_STRICT
    advice = "no command can repair " + ("the rest" if report.written else "this")
    advice += "; go back to an earlier checkpoint" if _was_saved_so(findings) else f"; {_ANOTHER_COPY}"
    # Nothing firmer than the look of the values says that they are wrong.
    is_opinion = _was_saved_so(findings) or not (findings.can_restore or findings.mismatches or findings.lacks_values)
    if is_opinion and not findings.is_shifted and _failed(findings) and findings.files == Status.INTACT:
        advice += "; if those values are meant, --ignore GLOB exempts their tensors"
    return advice


def _failed(findings: Findings) -> list[str]:
    return [name for name, tensor in findings.tensors.items() if tensor.status == Status.UNREPAIRABLE]


def _may_be_another_model(findings: Findings) -> bool:
    """No weights fit the design, and the files show no damage by themselves."""
    if findings.mismatches or findings.bytes_differ or findings.can_salvage or findings.files != Status.INTACT:
        return False
    layers = [tensor for tensor in findings.tensors.values() if tensor.units]
    return bool(layers) and all(layer.unrepaired_units == layer.units for layer in layers)


def _was_saved_so(findings: Findings) -> bool:
    """Then another copy would hold the same damage."""
    failed = _failed(findings)
    return bool(failed) and not findings.mismatches and findings.as_saved.issuperset(failed)


def _unused_parity(request: Request) -> str | None:
    """A design or a reference keeps the parity beside a model from being found by default."""
    beside = default_name(request.model) if request.parity is None else None
    return os.fspath(beside) if beside and os.path.isfile(beside) else None


def _for_more_coverage(report: Report, request: Request) -> NextStep | None:
    """After `verify` has found no damage, but could not vouch for everything."""
    has_unchecked = any(map(is_unchecked_anywhere, report.tensors))
    if request.repairs or not has_unchecked or Evidence.PARITY in report.evidence:
        return None
    if not command_lines.can_be_repeated(request) or (beside := default_name(request.model)) is None:
        return None
    if parity := _unused_parity(request):
        arguments = command_lines.verify_arguments(replace(request, parity=parity))
        return NextStep(advice="check the rest against the parity that lies beside it", arguments=arguments)
    if os.path.lexists(beside) or not os.access(beside.parent, os.W_OK):
        return None
    advice = "if you trust this copy, protect it, so that later damage can be found and repaired"
    return NextStep(advice=advice, arguments=("protect", command_lines.as_argument(request.model)))
