"""What one cell of a table holds: a number in some notation, nothing, or text."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import FileError

SHOWN = 40  # characters of a cell that a message quotes

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "?", "inf", "-inf", "+inf", "infinity"])
_TRUTH = {"true": 1.0, "false": 0.0}
_SPACES = " \u00a0\u202f\u2009'\u2019"  # and apostrophes: they group thousands whatever the decimal mark
_MINUS = "\u2212"
_PLAIN = {mark: re.compile(rf"[-+]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+([{mark}]\d+)?") for mark, group in (".,", ",.")
}
_INTEGER = re.compile(r"[-+]?\d{1,18}")  # fits in 64 bits
_AMOUNT = re.compile(rf"[-+(<>$€£ {_MINUS}]*\d[\d.,{_SPACES}]*[-%)$€£ ]*")


@dataclass(frozen=True)
class Notation:
    decimal: str = "."
    grouping: bool = False  # whether 1,234 is a number: only once the decimal mark is beyond doubt

    def number(self, cell: str) -> float | None:
        cell = cell.strip().replace(_MINUS, "-")
        if _PLAIN[self.decimal].fullmatch(cell):
            return float(cell.replace(",", "."))
        if (grouped := _GROUPED[self.decimal].fullmatch(cell)) and (self.grouping or grouped[1][0] in _SPACES):
            return float(re.sub(rf"[^-\d{self.decimal}]", "", cell).replace(",", "."))
        return _TRUTH.get(cell.lower())

    def numbers(self, cells: Sequence[str]) -> Array:
        """NaN wherever a cell is not a number."""
        joined = "\0".join(cells)
        # `float` is several times faster than `number`, but reads 1_000, and knows only the point.
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            plain = cells if self.decimal == "." else joined.replace(",", ".").split("\0")
            with suppress(ValueError):
                if len(plain) == len(cells):
                    return np.fromiter(map(float, plain), np.float64, len(cells))
        return np.array([self.number(cell) for cell in cells], np.float64)


def notation_of(cells: Iterable[str], separator: str, label: str) -> Notation:
    """The decimal mark that most of these cells need."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in (cell for cell in cells if "." in cell or "," in cell):
        marks = [mark for mark in ".," if Notation(mark, grouping=True).number(cell) is not None]
        if len(marks) == 1:
            votes.update(marks)
        elif marks and ("," in cell or separator == ";"):  # elsewhere, 1.234 is as good as always a decimal
            doubtful = doubtful or cell
    if votes:
        return Notation(votes.most_common(1)[0][0], grouping=True)
    if doubtful:
        raise FileError(
            f"{shown(doubtful)} in {label} may be a decimal or a number of thousands; "
            "give --decimal point or --decimal comma"
        )
    return Notation()


def is_number(cell: str) -> bool:
    """In any notation."""
    cell = cell.strip().replace(_MINUS, "-")
    return any(form.fullmatch(cell) for form in (*_PLAIN.values(), *_GROUPED.values())) or cell.lower() in _TRUTH


def is_integer(cell: str) -> bool:
    """Written as one: 1.0 is not."""
    return bool(_INTEGER.fullmatch(cell.strip()))


def is_truth(cell: str) -> bool:
    return cell.strip().lower() in _TRUTH


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_text(cell: str) -> bool:
    """Not a number, not a missing one, and not a dressed-up one such as 12% or $5."""
    return not (is_number(cell) or is_missing(cell) or _AMOUNT.fullmatch(cell.strip()))


def shown(cell: str) -> str:
    cell = cell.strip()
    return repr(cell if len(cell) <= SHOWN else f"{cell[:SHOWN]}...")
