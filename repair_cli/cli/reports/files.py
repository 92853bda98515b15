"""The reports of `protect` and `corrupt`."""

from collections.abc import Sequence

from repair_cli.cli.reports.abridging import MORE, ROWS, show_remarks
from repair_cli.cli.reports.page import Page
from repair_cli.corruption.report import BytesReport
from repair_cli.errors import counted, listing
from repair_cli.formats.source import STREAM
from repair_cli.report import Change, CorruptReport, ProtectReport


def protection(page: Page, report: ProtectReport) -> None:
    share = report.parity_bytes / report.model_bytes
    page.line(f"{report.parity_bytes:,} bytes of parity for {report.model_bytes:,} of model ({share:.1%})")
    files = listing(report.files, most=len(report.files)) if page.verbose else listing(report.files)
    page.line(f"covers {counted(len(report.files), 'file')}: {files}")
    if report.output != STREAM:
        page.line(f"written to {report.output}")
    page.line(f"repairs a damaged run of up to {report.longest_run:,} bytes, or scattered errors")
    show_remarks(page, [("", f"warning: {note}") for note in report.notes], "yellow")


def damage(page: Page, report: CorruptReport) -> None:
    listed: Sequence[Change] = report.tensors
    if not page.verbose and len(listed) > ROWS:
        hit = (change for change in listed if change.changed_values)
        listed = sorted(hit, key=lambda change: change.changed_values, reverse=True)[:ROWS]
    page.table(("tensor", "changed", "of", "share"), map(_row, listed), text_columns=1)
    if len(listed) < len(report.tensors):
        counts = [change.changed_values for change in report.tensors if change.changed_values]
        page.line(f"in all, {counted(sum(counts), 'value')} changed in {counted(len(counts), 'tensor')}{MORE}")
    if isinstance(report, BytesReport):
        done = f"{counted(report.removed_bytes, 'byte')} cut off" if report.removed_bytes else None
        changed = f"{counted(report.changed_bytes, 'byte')} changed"
        page.line(f"{done or changed}; any checksums were left as they were")


def _row(change: Change) -> tuple[str, ...]:
    changed, values = change.changed_values, change.values
    return change.name, f"{changed:,}", f"{values:,}", f"{changed / values:.1%}"
