"""The report of `verify` and `repair`: what is wrong, a count of the rest, the next step, and last the verdict."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from repair_cli.cli.reports.abridging import MORE, NAMES, ROWS, show_remarks
from repair_cli.cli.reports.page import STYLES, Page
from repair_cli.errors import counted, listing
from repair_cli.formats.source import STREAM
from repair_cli.presentation import words
from repair_cli.presentation.shell import command_line
from repair_cli.report import Guess, NextStep, Report, Status, TensorReport, place

_PASSING = (Status.INTACT, Status.UNCHECKED)


def without_positions(report: Report) -> Report:
    return replace(report, tensors=tuple(replace(tensor, positions=(), spread=None) for tensor in report.tensors))


def verdict(page: Page, report: Report, output: str | None = None) -> None:
    """`output` is where `repair` was asked to write."""
    wrong = sorted((tensor for tensor in report.tensors if tensor.status not in _PASSING), key=_gravity, reverse=True)
    _show_tensors(page, report, wrong)
    page.gap()
    _show_remarks(page, report, wrong)
    _show_guesses(page, report.tensors)
    for tensor in report.tensors:
        if tensor.positions:
            page.line(f"{tensor.name}: damaged at {' '.join(map(place, tensor.positions))}")
    advice = report.next_step.advice if report.next_step else None
    show_remarks(page, [("", note) for note in report.notes if note != advice])
    _show_files_hit(page, report)
    if report.written and output not in (None, STREAM):
        page.line(f"written to {output}")
    page.gap()
    if report.next_step:
        _show_next_step(page, report.next_step)
    page.unbroken(words.last_line(report), f"bold {_colour(report)}")


def _gravity(tensor: TensorReport) -> tuple[int, bool, int]:
    return list(Status).index(tensor.status), tensor.conclusive, tensor.damaged_values


def _show_tensors(page: Page, report: Report, wrong: Sequence[TensorReport]) -> None:
    listed = report.tensors if page.verbose or len(report.tensors) <= ROWS else wrong[:ROWS]
    headings = ("tensor", "status", "damaged values", *(("units", "unrepaired") if page.verbose else ()))
    page.table(headings, (_row(tensor)[: len(headings)] for tensor in listed))
    rest = Counter(map(words.status_of, (*wrong, *(t for t in report.tensors if t.status in _PASSING))))
    rest -= Counter(map(words.status_of, listed))
    if rest:
        page.line(_count_of(rest, are_all=not listed))


def _count_of(statuses: Counter[str], are_all: bool) -> str:
    named = {"in doubt" if status == words.CANNOT_TELL else status: count for status, count in statuses.items()}
    tensors = counted(statuses.total(), "tensor" if are_all else "more tensor")
    if len(named) == 1:
        return f"{'all ' * are_all}{tensors} {'are' if statuses.total() > 1 else 'is'} {next(iter(named))}{MORE}"
    return f"{tensors}: {', '.join(f'{count:,} {status}' for status, count in named.items())}{MORE}"


def _row(tensor: TensorReport) -> tuple[str, ...]:
    units = (f"{tensor.units:,}", f"{tensor.unrepaired_units:,}") if tensor.units else ("-", "-")
    return tensor.name, words.status_of(tensor), words.damaged_values(tensor), *units


def _show_remarks(page: Page, report: Report, wrong: Sequence[TensorReport]) -> None:
    """Those on tensors that pass are caveats, and are abridged apart, so that no amount of damage crowds them out."""
    doubted = words.source_of_doubt(report)  # its note is the last line
    estimated = sorted(filter(words.accuracy, wrong), key=lambda tensor: tensor.error_estimate or 0, reverse=True)
    show_remarks(page, [(tensor.name, tensor.note) for tensor in wrong if tensor.note and tensor is not doubted])
    show_remarks(page, [(tensor.name, words.accuracy(tensor)) for tensor in estimated])
    show_remarks(page, [(t.name, t.note) for t in report.tensors if t.note and t.status in _PASSING])
    for tensor in report.tensors if page.verbose else ():
        if tensor.stages and tensor.status != Status.DAMAGED:
            stages = ", ".join(f"{stage} {count:,}" for stage, count in tensor.stages.items())
            page.line(f"{tensor.name}: units repaired, by stage: {stages}")


def _show_guesses(page: Page, tensors: Sequence[TensorReport]) -> None:
    guesses = [(tensor.name, guess) for tensor in tensors for guess in tensor.guesses]
    listed = guesses if page.verbose else guesses[:ROWS]
    for name, guess in listed:
        page.line(f"{name}: {_guess(guess)}")
    if hidden := len(guesses) - len(listed):
        page.line(f"and {hidden:,} more {'guesses' if hidden > 1 else 'guess'}{MORE}")


def _guess(guess: Guess) -> str:
    run = f" and {guess.values - 1:,} more" if guess.values > 1 else ""
    return f"guessed at {place(guess.position)}{run}: {guess.was} -> {guess.now} ({guess.reason})"


def _show_files_hit(page: Page, report: Report) -> None:
    """Of a model in several files, those to fetch again."""
    wrong = (Status.DAMAGED, Status.UNREPAIRABLE)
    hit = {tensor.file for tensor in report.tensors if tensor.status in wrong and tensor.conclusive}
    if hit and len({tensor.file for tensor in report.tensors}) > 1:
        page.line(f"the damage is in {listing(hit, most=len(hit) if page.verbose else NAMES)}")


def _show_next_step(page: Page, step: NextStep) -> None:
    page.line(f"next: {step.advice}")
    if step.arguments:
        page.unbroken(f"  {command_line(step.arguments)}", "bold cyan")


def _colour(report: Report) -> str:
    if report.status == Status.UNCHECKED:
        return "red"
    is_in_doubt = not report.conclusive or (not report.exit_code and words.has_unchecked(report))
    return "yellow" if is_in_doubt else STYLES[report.status]
