"""Reports for people and for scripts."""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

from repair_cli.cli.terminal import console, plain
from repair_cli.corruption.report import BytesReport
from repair_cli.errors import listing
from repair_cli.formats.source import STREAM, descriptor_named
from repair_cli.report import (
    CorruptReport,
    DataReport,
    DesignReport,
    Evidence,
    HardenReport,
    ProtectReport,
    Report,
    Status,
    TensorReport,
    TrainReport,
)

if TYPE_CHECKING:
    from repair_cli.simulation.results import Simulation

AnyReport = TypeVar("AnyReport")
QUIET_ROWS = 20  # beyond this many, tensors with nothing to tell are only counted
CANNOT_TELL = "cannot tell"
_STYLES = {"intact": "green", "repaired": "green", "exact": "green", "approximate": "yellow", "unchecked": "dim"}
_STYLES |= {"damaged": "red", "unrepairable": "red", "none": "red", CANNOT_TELL: "yellow"}


class Page:
    """A report for people. Nothing on it is read as markup."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._console = stream, console(stream)

    def line(self, text: str, style: str | None = None) -> None:
        self._put(plain(text), style=style, soft_wrap=True)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 2) -> None:
        from rich.table import Table
        from rich.text import Text

        table = Table(box=None, pad_edge=False, header_style="bold")
        for position, heading in enumerate(headings):
            table.add_column(heading, justify="left" if position < text_columns else "right", overflow="fold")
        for name, *cells in rows:
            table.add_row(Text(plain(name)), *(Text(cell, _STYLES.get(cell, "")) for cell in cells))
        if table.row_count:
            self._put(table)

    def _put(self, item: object, **settings: Any) -> None:
        # rich itself would answer a closed pipe with exit 1.
        with self._console.capture() as captured:
            self._console.print(item, **settings)
        text = "".join(line.rstrip() + "\n" for line in captured.get().splitlines())
        encoding = self._stream.encoding or "utf-8"
        self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))


def show(report: AnyReport, write: Callable[[Page, AnyReport], None], as_json: bool, output: str | None = None) -> None:
    """Standard output carries the result alone, so the report steps aside when a model goes there."""
    stream = sys.stderr if output and (output == STREAM or descriptor_named(output) == 1) else sys.stdout
    if as_json:
        print(json.dumps(asdict(report), allow_nan=False), file=stream)  # type: ignore[call-overload]
    else:
        write(Page(stream), report)


def show_verdict(report: Report, as_json: bool, positions: bool, output: str | None = None) -> int:
    if not positions:
        report = replace(report, tensors=tuple(replace(tensor, positions=()) for tensor in report.tensors))
    show(report, _verdict, as_json, output)
    return report.exit_code


def show_heading(path: str, is_first: bool) -> None:
    """Above the report on one of several paths."""
    page = Page(sys.stdout)
    if not is_first:
        page.line("")
    page.line(f"{path}:", "bold")


def show_error_as_json(path: str, message: str) -> None:
    print(json.dumps({"path": path, "status": "error", "error": message}))


def _verdict(page: Page, report: Report) -> None:
    listed = report.tensors
    if len(listed) > QUIET_ROWS:
        listed = tuple(t for t in listed if t.note or t.status not in (Status.INTACT, Status.UNCHECKED))
    page.table(("tensor", "status", "damaged values", "units", "unrepaired"), map(_row, listed))
    for status in (Status.INTACT, Status.UNCHECKED):
        if hidden := sum(t.status == status for t in report.tensors) - sum(t.status == status for t in listed):
            page.line(f"{hidden:,} {'more ' * bool(listed)}tensors are {status}")
    doubted = None if report.conclusive else _source_of_doubt(report)
    for tensor in listed:
        for remark in _remarks(replace(tensor, note="") if tensor is doubted else tensor):
            page.line(f"{tensor.name}: {remark}")
    for note in (*report.notes, *_files_hit(report)):
        page.line(note)
    if doubted:
        page.line(f"{CANNOT_TELL} whether {doubted.name} is damaged: {doubted.note}", f"bold {_STYLES[CANNOT_TELL]}")
    else:
        page.line(*_last_line(report))


def _files_hit(report: Report) -> list[str]:
    """Of a model in several files, those to fetch again."""
    wrong = (Status.DAMAGED, Status.UNREPAIRABLE)
    hit = {tensor.file for tensor in report.tensors if tensor.status in wrong and tensor.conclusive}
    return [f"the damage is in {listing(hit)}"] if hit and len({tensor.file for tensor in report.tensors}) > 1 else []


def _source_of_doubt(report: Report) -> TensorReport:
    """The tensor whose note gives the cause. That of a bias or a later layer is empty, or only points to it."""
    doubted = [tensor for tensor in report.tensors if not tensor.conclusive]
    names = {tensor.name for tensor in doubted}

    def points_elsewhere(tensor: TensorReport) -> bool:
        return not tensor.note or any(word.rstrip(",;:") in names - {tensor.name} for word in tensor.note.split())

    return min(doubted, key=points_elsewhere)


def _last_line(report: Report) -> tuple[str, str]:
    """The verdict and its style. It reads as a plain pass only if every tensor was covered."""
    status, total = report.status, len(report.tensors)
    unchecked = sum(tensor.status == Status.UNCHECKED for tensor in report.tensors)
    weights = sum(tensor.unchecked_values for tensor in report.tensors)
    if not unchecked and not weights:
        return f"{status}{_qualifier(report)}", f"bold {_STYLES[status]}"
    share = f"{unchecked:,} of {total:,} tensors unchecked" if unchecked else f"{weights:,} weights unchecked"
    if status == Status.UNCHECKED:
        way_out = "--parity, --reference or a design with digests covers them all"
        return f"failed by --fail-unchecked: {share}; {way_out}", "bold red"
    if status.exit_code:
        return f"{status} ({share}){_qualifier(report)}", f"bold {_STYLES[status]}"
    if not unchecked:
        return f"{status} as far as checked: {share}", "bold yellow"
    scanned = "only scanned for NaN, Inf, huge values, garbage and holes"
    if unchecked == total:
        found = "no damage found" if status == Status.INTACT else "the structure was repaired"
        return f"{found}, but nothing vouches for the values: {share}, {scanned}", "bold yellow"
    covered = f"{total - unchecked:,} of {total:,} tensors"
    return f"{status} as far as checked, which is {covered}: the rest are unchecked, {scanned}", "bold yellow"


def _row(tensor: TensorReport) -> tuple[str, ...]:
    damaged = f"{'at least ' * bool(tensor.unrepaired_units)}{tensor.damaged_values:,}"
    if tensor.status in (Status.DAMAGED, Status.UNREPAIRABLE) and not tensor.damaged_values:
        damaged = "unknown"
    units = (f"{tensor.units:,}", f"{tensor.unrepaired_units:,}") if tensor.units else ("-", "-")
    if not tensor.conclusive:
        return tensor.name, CANNOT_TELL, "unknown", *units
    return tensor.name, tensor.status, "-" if tensor.status == Status.UNCHECKED else damaged, *units


def _remarks(tensor: TensorReport) -> Iterable[str]:
    if tensor.stages and tensor.status != Status.DAMAGED:
        yield "units repaired, by stage: " + ", ".join(f"{stage} {count:,}" for stage, count in tensor.stages.items())
    if tensor.error_estimate is not None:
        yield f"lies only near its row space; a restored value is off by about {tensor.error_estimate:.1g} (rms)"
    if tensor.note:
        yield tensor.note
    for guess in tensor.guesses:
        run = f" and {guess.values - 1:,} more" if guess.values > 1 else ""
        yield f"guessed at {_place(guess.position)}{run}: {guess.was} -> {guess.now} ({guess.reason})"
    if tensor.positions:
        yield "damaged at " + " ".join(map(_place, tensor.positions))


def _place(position: tuple[int, ...]) -> str:
    return str(list(position)).replace(" ", "")


def _qualifier(report: Report) -> str:
    if report.repairable is not None:
        return ": repair can restore it" if report.repairable else ": repair cannot restore all of it"
    if report.status.exit_code or report.bit_identical is None:
        return ""
    metadata = ", but the metadata differs" if report.metadata_differs else ""
    if not report.bit_identical:
        return f": the original to within rounding, not bit for bit{metadata}"
    whole_files = Evidence.PARITY in report.evidence and not metadata  # digests and a reference cover only tensors
    return ": bit for bit the original" if whole_files else f": the tensors are bit for bit the original{metadata}"


def reading(page: Page, data: DataReport) -> None:
    """What was taken for what, so that a row too many or too few is seen."""
    page.line(f"read {data.samples:,} samples x {data.features:,} features from {data.path}")
    facts = ["transposed"] if data.transposed else []
    if data.format == "table":
        facts.append(f"header: line {data.header_line:,}" if data.header_line else "header: none")
        facts.append(f"row names: {'first column' if data.row_names else 'none'}")
        classes = f" ({data.classes:,} classes)" if data.classes else ""
        word = "row" if data.transposed else "column"
        facts.append(f"labels: {word} {data.labels}{classes}" if data.labels else "labels: none")
    if data.dropped:
        facts.append(f"dropped: {listing(data.dropped)}")
    if lines := data.skipped_lines:
        more = f" and {len(lines) - 1:,} more" if lines[1:] else ""
        facts.append(f"skipped as a title or comment: line {lines[0]:,}{more}")
    if facts:
        page.line("; ".join(facts))
    for note in data.notes:
        page.line(note, "yellow")


def prospects(page: Page, report: DesignReport) -> None:
    if report.data:
        reading(page, report.data)
    for note in report.notes:
        page.line(note)
    rows = [
        (
            tensor.name,
            tensor.repair,
            f"{tensor.rank:,}/{tensor.width:,} = {tensor.rank / tensor.width:.3f}"
            if tensor.rank and tensor.width
            else "-",
            f"about {tensor.capacity:.0%}" if tensor.capacity else "-",
        )
        for tensor in report.tensors
    ]
    page.table(("tensor", "repair", "n/p", "survives"), rows)
    for note in dict.fromkeys(tensor.note for tensor in report.tensors if tensor.note):
        page.line(f"{listing((tensor.name for tensor in report.tensors if tensor.note == note), most=3)}: {note}")


def hardening(page: Page, report: HardenReport) -> None:
    prospects(page, report)
    checked = [layer for layer in report.layers if layer.held_out_change is not None]
    rows = [
        (
            layer.name,
            "hardened" if layer.hardened else "copied",
            f"{layer.training_change:.1g}",
            *([f"{layer.held_out_change:.1%}", f"{layer.held_out_agreement:.1%}"] if layer in checked else []),
        )
        for layer in report.layers
    ]
    held_out = ("on held-out inputs", "same largest output") if checked else ()
    page.table(("layer", "", "outputs change on training inputs", *held_out), rows)
    way_on = "test the hardened model before you use it" if checked else "--check INPUTS measures how much"
    page.line(f"hardening changes the model's outputs on new inputs; {way_on}", "bold yellow")


def training(page: Page, report: TrainReport) -> None:
    if report.data:
        reading(page, report.data)
    accuracy = "" if report.accuracy is None else f", accuracy {report.accuracy:.1%}"
    page.line(f"trained on {report.samples:,} samples: loss {report.loss:.2g}{accuracy}")
    quiet = tuple(replace(tensor, note="") if tensor.repair == "none" else tensor for tensor in report.tensors)
    prospects(page, replace(report, tensors=quiet, data=None))  # the command warns of those, on standard error


def damage(page: Page, report: CorruptReport) -> None:
    rows = [
        (
            change.name,
            f"{change.changed_values:,}",
            f"{change.values:,}",
            f"{change.changed_values / change.values:.1%}",
        )
        for change in report.tensors
    ]
    page.table(("tensor", "changed", "of", "share"), rows, text_columns=1)
    if isinstance(report, BytesReport):
        done = f"{report.removed_bytes:,} bytes cut off" if report.removed_bytes else None
        page.line(f"{done or f'{report.changed_bytes:,} bytes changed'}; any checksums were left as they were")


def protection(page: Page, report: ProtectReport) -> None:
    share = report.parity_bytes / report.model_bytes
    page.line(f"{report.parity_bytes:,} bytes of parity for {report.model_bytes:,} of model ({share:.1%})")
    page.line(f"covers {len(report.files):,} file{'s' * (len(report.files) > 1)}: {listing(report.files)}")
    if report.output != STREAM:
        page.line(f"written to {report.output}")
    page.line(f"repairs a damaged run of up to {report.longest_run:,} bytes, or scattered errors")
    for note in report.notes:
        page.line(f"warning: {note}", "yellow")


def experiment(page: Page, report: "Simulation") -> None:
    rows = [
        (
            curve.variant,
            curve.solver,
            f"{curve.samples} x {curve.features:,}",
            "not bracketed" if curve.half_way is None else f"{curve.half_way:.3f} +- {curve.uncertainty:.3f}",
            f"{curve.limit:.3f}",
        )
        for curve in report.curves
    ]
    page.table(("model", "solver", "n x p", "half-way point", "limit"), rows)
    joint = [point for point in report.points if point.variant == "joint"]
    rows = [
        (
            point.variant,
            point.solver,
            f"{point.samples} x {point.features:,}",
            f"{point.fraction:g}",
            "  ".join(f"{error:.1e}" for error in point.squared_errors or ()),
        )
        for point in joint
    ]
    page.table(("model", "solver", "n x p", "fraction", "squared error of each layer"), rows)
    page.line(f"{report.points[0].trials} trials a point; --json lists them all")
