"""Lines and tables, on a terminal or in a log."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import TextIO

from repair_cli.cli import terminal
from repair_cli.presentation.words import CANNOT_TELL, plain

STYLES = {"intact": "green", "repaired": "green", "exact": "green", "approximate": "yellow", "unchecked": "dim"}
STYLES |= {"damaged": "red", "unrepairable": "red", "none": "red", CANNOT_TELL: "yellow"}
_GAP = "  "


class Page:
    """A report for people. Nothing on it is read as markup."""

    def __init__(self, stream: TextIO, verbose: bool = False) -> None:
        self.verbose = verbose
        self._stream, self._columns = stream, terminal.columns(stream)
        self._is_lively = terminal.is_lively(stream)
        self._is_after_text = False

    def line(self, text: str, style: str = "") -> None:
        """A terminal gets it broken between words. In a log it stays one line, to be searched for."""
        parts = [plain(text)]
        if self._columns and text:
            parts = textwrap.wrap(
                parts[0], self._columns, subsequent_indent=_GAP, break_long_words=False, break_on_hyphens=False
            )
        for part in parts:
            self._put(self._styled(part, style))

    def gap(self) -> None:
        """Sets parts apart on a terminal, where long lines are folded and would otherwise run together."""
        if self._columns and self._is_after_text:
            self._put("")

    def unbroken(self, text: str, style: str = "") -> None:
        """For what is copied, or read by a script."""
        self._put(self._styled(plain(text), style))

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 2) -> None:
        """A name that leaves no room for its row gets a line of its own, so that it is never cut or folded."""
        body = [(plain(name), *cells) for name, *cells in rows]
        if not body:
            return
        names, *others = ([len(row[at]) for row in (headings, *body) if at < len(row)] for at in range(len(headings)))
        widths = [max(column) for column in others]
        room = self._columns - sum(widths) - len(_GAP) * len(widths) if self._columns else max(names)
        first = max((length for length in names if length <= room), default=0)
        for number, (name, *cells) in enumerate((headings, *body)):
            if len(name) > first:
                self._put(name)
                name = ""
            parts = [self._styled(name.ljust(first), "" if number else "bold")]
            for position, (cell, width) in enumerate(zip(cells, widths, strict=False), 1):
                padded = cell.ljust(width) if position < text_columns else cell.rjust(width)
                parts.append(self._styled(padded, STYLES.get(cell, "") if number else "bold"))
            self._put(_GAP.join(parts).rstrip())

    def _styled(self, text: str, style: str) -> str:
        return terminal.styled(text, style) if style and self._is_lively else text

    def _put(self, line: str) -> None:
        self._is_after_text = bool(line)
        encoding = self._stream.encoding or "utf-8"
        # In a pipeline, another command may be showing its progress on this line.
        erase = terminal.ERASE_LINE if self._is_lively else ""
        self._stream.write(f"{erase}{line}\n".encode(encoding, "backslashreplace").decode(encoding))
