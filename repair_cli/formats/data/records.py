"""From the lines of a table to its cells: the separator, and quotes."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from repair_cli.errors import FileError
from repair_cli.formats.data.cells import is_number

SPACE = " "  # stands for any run of white space
PROBED_LINES = 15  # that decide the separator
PROBED_CHARACTERS = 4000  # of each

_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')


@dataclass(frozen=True)
class Record:
    line: int  # where it begins
    cells: list[str]
    commented: bool = False  # it began with numpy.savetxt's "# ", which is not in the cells

    @property
    def is_empty(self) -> bool:
        return not any(cell.strip() for cell in self.cells)

    @property
    def extent(self) -> int:
        """How many cells there are up to the last that is filled."""
        return next((end for end in range(len(self.cells), 0, -1) if self.cells[end - 1].strip()), 0)


def separator_of(lines: Sequence[str]) -> str:
    """Commas and spaces also occur inside numbers and names, so any other separator that yields numbers wins."""
    probed = [line[:PROBED_CHARACTERS] for line in lines if not _is_comment(line)][-PROBED_LINES:]
    shares = {separator: _share_of_numbers(probed, separator) for separator in ("\t", ";", "|", ",", SPACE)}
    if rare := next((separator for separator in "\t;|" if shares[separator]), None):
        return rare
    return SPACE if shares[SPACE] > shares[","] else ","


def _share_of_numbers(lines: Sequence[str], separator: str) -> float:
    shares = []
    for line in lines:
        cells = _words(line) if separator == SPACE else next(csv.reader([line], delimiter=separator), [])
        shares.append(sum(map(is_number, cells)) / len(cells) if len(cells) > 1 else 0)
    return statistics.median_high(shares or [0])


def records(lines: Iterable[tuple[int, str]], separator: str, label: str) -> Iterator[Record]:
    remaining = iter(lines)
    for number, line in remaining:
        commented = _is_comment(line)
        line = line.removeprefix("# ") if commented else line
        if separator == SPACE:
            cells = _words(line)
        elif '"' in line and not commented:
            cells = _quoted_cells(itertools.chain([line], (text for _, text in remaining)), separator, number, label)
        else:
            cells = line.split(separator)
        yield Record(number, cells, commented)


def _is_comment(line: str) -> bool:
    """#1 may be a row's name and #N/A a missing value, so the space is needed."""
    return line.startswith("# ")


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _quoted_cells(lines: Iterable[str], separator: str, number: int, label: str) -> list[str]:
    """One record, from as many lines as its quotes span."""
    unclosed = FileError(f"line {number:,} of {label} has a quote that is not closed, or a huge cell; correct the line")
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        raise unclosed from error
    # A stray quote swallows rows up to the next one, and what is left can have just the right number of cells.
    if reader.line_num > 1 and any("\n" in cell and cell.count(separator) >= len(cells) - 1 for cell in cells):
        raise unclosed
    return cells
