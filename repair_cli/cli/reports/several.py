"""The report of `verify` on several paths: each as it is checked, and then their tally."""

import json
import sys
from collections import Counter
from contextlib import suppress

from repair_cli.cli.reports import show, stream_beside
from repair_cli.cli.reports.abridging import FEW, MORE, NAMES, ROWS, kind_of
from repair_cli.cli.reports.page import Page
from repair_cli.cli.reports.verdict import verdict
from repair_cli.errors import counted, listing
from repair_cli.presentation import words
from repair_cli.report import Report, Status

_UNREADABLE, _IN_DOUBT, _FAILED_UNCHECKED = "could not be checked", "in doubt", "failed by --fail-unchecked"
_PARTLY = "with no damage found, but with unchecked values"
_WORST_FIRST = (Status.DAMAGED, _IN_DOUBT, _FAILED_UNCHECKED, _UNREADABLE, Status.APPROXIMATE, _PARTLY, Status.INTACT)


class SeveralPaths:
    """Of many paths that pass with the same remarks, the first few are shown and the rest counted."""

    def __init__(self, count: int, *, as_json: bool, verbose: bool, output: str | None) -> None:
        self._count, self._as_json, self._output = count, as_json, output
        self._stream = stream_beside(output)
        self._page = Page(self._stream, verbose)
        self._paths: dict[str, list[str]] = {outcome: [] for outcome in _WORST_FIRST}
        self._passes = Counter[frozenset[str]]()
        self._shown = 0

    def add(self, report: Report) -> None:
        self._paths[_outcome(report)].append(report.path)
        if self._as_json:
            show(report, verdict, as_json=True, output=self._output)
        elif not self._is_repetition(report):
            self._heading(report.path)
            verdict(self._page, report)
        self._stream.flush()

    def add_error(self, path: str, message: str) -> None:
        self._paths[_UNREADABLE].append(path)
        if self._as_json:
            print(json.dumps({"path": path, "status": "error", "error": message}), file=self._stream)
        else:
            self._heading(path)
        self._stream.flush()
        with suppress(OSError):
            print(f"error: {words.plain(message)}", file=sys.stderr, flush=True)

    def finish(self) -> None:
        """Without a tally, the last line would be the verdict on the last path alone."""
        if self._as_json:
            return
        self._page.line("")
        if hidden := self._count - self._shown:
            self._page.line(f"{counted(hidden, 'more path')} passed with the same remarks{MORE}")
        found = {outcome: paths for outcome, paths in self._paths.items() if paths}
        counts = [
            f"{len(paths):,} {outcome}" + f" ({listing(paths, most=NAMES)})" * (outcome not in (_PARTLY, Status.INTACT))
            for outcome, paths in found.items()
        ]
        colours: dict[str, str] = {Status.INTACT: "green", _PARTLY: "yellow", Status.APPROXIMATE: "yellow"}
        self._page.unbroken(
            f"{self._count:,} paths: {'; '.join(counts)}", f"bold {colours.get(next(iter(found)), 'red')}"
        )

    def _heading(self, path: str) -> None:
        if self._shown:
            self._page.line("")
        self._page.unbroken(f"{path}:", "bold")
        self._shown += 1

    def _is_repetition(self, report: Report) -> bool:
        if report.exit_code or self._page.verbose or self._count <= ROWS:
            return False
        kinds = frozenset(map(kind_of, (words.last_line(report), *report.notes, *(t.note for t in report.tensors))))
        self._passes[kinds] += 1
        return self._passes[kinds] > FEW


def _outcome(report: Report) -> str:
    if not report.conclusive and report.exit_code:
        return _IN_DOUBT
    if report.status == Status.UNCHECKED:
        return _FAILED_UNCHECKED
    return _PARTLY if report.status == Status.INTACT and words.has_unchecked(report) else report.status
