"""Where a table lies in its file: below any title and header, and between any empty margins."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

from repair_cli.errors import FileError
from repair_cli.formats.data.cells import Notation, is_number, is_text, notation_of, shown
from repair_cli.formats.data.columns import clean
from repair_cli.formats.data.dataset import DataOptions
from repair_cli.formats.data.header import SURE_RUN, has_header
from repair_cli.formats.data.records import Record, records, separator_of
from repair_cli.formats.data.text import lines
from repair_cli.formats.source import Source

HEAD_LINES = 200  # filled lines that decide the layout: more than any title has
HEAD_CHARACTERS = 1 << 20  # or fewer lines, if they are long
FEWEST_HEAD_LINES = 8  # however long they are


@dataclass(frozen=True, kw_only=True)
class Grid:
    source: Source
    encoding: str
    separator: str
    notation: Notation
    columns: range  # the cells of a line that are inside the margins
    titles: tuple[int, ...]  # the lines above the table
    header: Record | None
    first_line: int  # of the data
    head: tuple[Record, ...]  # the first rows of data

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def names(self) -> list[str]:
        """Of the columns, or none. R writes no name above the row names."""
        names = [clean(cell) for cell in self.header.cells] if self.header else []
        return ["", *names] if len(names) == self.width - 1 and names else names

    def rows(self, skipped: list[int] | None = None) -> Iterator[Record]:
        """Each row of data, `width` cells long. The lines of comments among them are added to `skipped`."""
        label = self.source.label
        with closing(lines(self.source, self.encoding)) as text:
            for record in records((line for line in text if line[0] >= self.first_line), self.separator, label):
                if record.is_empty:
                    continue
                if not record.commented:
                    yield self._row(record)
                elif len(record.cells) == self.width and any(map(is_number, record.cells)):
                    raise FileError(
                        f"line {record.line:,} of {label} may be a comment or a row; delete the line, or its '# '"
                    )
                elif skipped is not None:
                    skipped.append(record.line)

    def _row(self, record: Record) -> Record:
        where, start, stop = f"line {record.line:,} of {self.source.label}", self.columns.start, self.columns.stop
        if len(record.cells) < stop or record.extent > stop or "".join(record.cells[:start]).strip():
            count = len(record.cells) if len(record.cells) < stop else record.extent
            raise FileError(
                f"{where}, which begins {shown(record.cells[0])}, has {count:,} cell{'s' * (count != 1)} where the "
                f"table has {self.width:,} columns; complete or delete the line"
            )
        row = _within(record, self.columns)
        if self.header and row.cells == self.header.cells and (self.width >= SURE_RUN or any(map(is_text, row.cells))):
            raise FileError(f"{where} repeats the header, as when files are joined; delete the line")
        return row


def find_grid(source: Source, encoding: str, options: DataOptions) -> Grid:
    label = source.label
    with closing(lines(source, encoding)) as text:
        first_lines = _first_lines(text)
    separator = separator_of([line for _, line in first_lines if line.strip()])
    head = [record for record in records(first_lines, separator, label) if not record.is_empty]
    length = _usual_length(head, label)
    titles = _count_titles(head, length)
    table = [head[titles], *(record for record in head[titles + 1 :] if not record.commented)]
    columns = _columns(table, length)
    first, *body = (_within(record, columns) for record in table)
    if options.decimal:
        notation = Notation("," if options.decimal == "comma" else ".", grouping=True)
    else:
        rows = [first, *body] if any(map(is_number, first.cells)) else body
        notation = notation_of((cell for row in rows for cell in row.cells), separator, label)
    header = has_header(first, body, notation, options, label)
    if header and not body:
        raise FileError(f"{label} has a header and no rows; check the file, or give --no-header")
    if header and (len(first.cells) < len(columns) - 1 or table[0].extent > columns.stop):
        raise FileError(
            f"the header in line {first.line:,} of {label} has {table[0].extent:,} names for {len(columns):,} columns; "
            "correct it, or the rows"
        )
    if not header and (doubtful := next((title for title in head[:titles] if _could_be_a_row(title)), None)):
        raise FileError(f"line {doubtful.line:,} of {label} may be a title or a row cut short; complete or delete it")
    return Grid(
        source=source,
        encoding=encoding,
        separator=separator,
        notation=notation,
        columns=columns,
        titles=tuple(title.line for title in head[:titles]),
        header=first if header else None,
        first_line=head[titles + header].line,
        head=tuple(row for row in (body if header else [first, *body]) if len(row.cells) == len(columns)),
    )


def _first_lines(text: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
    taken: list[tuple[int, str]] = []
    characters = 0
    for number, line in text:
        if line.strip(" \t,;"):
            taken.append((number, line))
            characters += len(line)
        if len(taken) >= (HEAD_LINES if characters < HEAD_CHARACTERS else FEWEST_HEAD_LINES):
            break
    return taken


def _usual_length(head: Sequence[Record], label: str) -> int:
    """Of the lines that hold numbers. Each cell has a vote, so that many short lines of preamble do not win."""
    votes: Counter[int] = Counter()
    for record in reversed(head):
        if not record.commented and any(map(is_number, record.cells)):
            votes[len(record.cells)] += len(record.cells)
    if not votes:
        raise FileError(f"{label} is text with no rows of numbers; give a CSV or TSV table, or a file of arrays")
    return votes.most_common(1)[0][0]


def _count_titles(head: Sequence[Record], length: int) -> int:
    """The lines before the header or, if there is none, before the data."""
    filled = [sum(bool(cell.strip()) for cell in record.cells) for record in head]
    full = max(count for count, record in zip(filled, head, strict=True) if len(record.cells) == length)
    for position, record in enumerate(head[:-1]):
        following = head[position + 1]
        if record.commented:  # numpy.savetxt writes the header as the last comment
            is_title = following.commented or len(record.cells) != length or not any(map(is_number, following.cells))
        elif not is_text(next(cell for cell in record.cells if cell.strip())):
            is_title = False
        elif len(record.cells) in (length - 1, length) and filled[position] > max(1, full // 2):
            is_title = len(record.cells) < len(following.cells) and not any(map(is_number, following.cells))
        else:
            is_title = filled[position] <= max(1, full // 2) or not any(map(is_number, following.cells))
        if not is_title:
            return position
    return len(head) - 1


def _could_be_a_row(title: Record) -> bool:
    """A name and then only numbers."""
    rest = [cell for cell in title.cells if cell.strip()][1:]
    return bool(rest) and not title.commented and all(map(is_number, rest))


def _columns(table: Sequence[Record], length: int) -> range:
    whole = [record for record in table if len(record.cells) == length] or table
    start = min(next(column for column, cell in enumerate(record.cells) if cell.strip()) for record in whole)
    return range(start, max(record.extent for record in whole))


def _within(record: Record, columns: range) -> Record:
    return Record(record.line, record.cells[columns.start : columns.stop], record.commented)
