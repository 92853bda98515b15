"""Read a text table in two passes: one for its shape, and one for its numbers, straight into their array."""

from collections.abc import Sequence

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UsageError
from repair_cli.formats.data import precision
from repair_cli.formats.data.cells import Notation, is_integer, is_missing, is_number, is_text, is_truth, shown
from repair_cli.formats.data.columns import clean
from repair_cli.formats.data.dataset import DataOptions, Dataset
from repair_cli.formats.data.grid import Grid, find_grid
from repair_cli.formats.data.limits import require_room
from repair_cli.formats.data.records import Record
from repair_cli.formats.data.roles import Roles, assign_roles
from repair_cli.formats.data.text import CODE_PAGES, encodings_to_try
from repair_cli.formats.source import Source
from repair_cli.report import DataReport

NAME_LIMIT = 256  # characters of a row's name or a label; one of each is held for every row


def read_table(source: Source, options: DataOptions, with_responses: bool) -> Dataset:
    if options.x_key:
        raise UsageError(f"{source.label} is a table, which has no arrays for --x-key; leave columns out with --drop")
    encodings = (options.encoding,) if options.encoding else encodings_to_try(source.path)
    for encoding in encodings:
        try:
            return _read(find_grid(source, encoding, options), options, with_responses)
        except UnicodeError:
            continue
    raise FileError(f"{source.label} is not {encodings[0]} text throughout; restore it, or give its --encoding")


def _read(grid: Grid, options: DataOptions, with_responses: bool) -> Dataset:
    label, skipped = grid.source.label, list(grid.titles)
    roles = assign_roles(grid, _first_column(grid, skipped), options)
    if not roles.rows or not roles.columns:
        raise FileError(f"{label} has no inputs beside its names, labels and what was dropped; check the file")
    if with_responses and roles.labels is None:
        raise UsageError(
            f"name the {roles.features.word} of {label} that holds the labels with --y-key; {roles.features.choices()}"
        )
    inputs, label_cells = _values(grid, roles, options.transpose)
    responses = _responses(label_cells, grid.notation, label) if with_responses else None
    notes = _notes(grid, roles, inputs, responses, options)
    if options.input_dtype:
        inputs = precision.as_type(inputs, options.input_dtype, label)
    else:
        inputs, rounding = precision.as_written(inputs)
        notes += rounding
    report = DataReport(
        path=label,
        format="table",
        samples=inputs.shape[0],
        features=inputs.shape[1],
        dtype=inputs.dtype.name,
        transposed=options.transpose,
        labels=None if roles.labels is None else roles.features.title(roles.labels),
        dropped=roles.dropped,
        header_line=grid.header.line if grid.header else None,
        row_names=roles.row_names,
        skipped_lines=tuple(skipped),
        separator=grid.separator,
        decimal=grid.notation.decimal,
        encoding=grid.encoding,
        notes=notes,
    )
    return Dataset(inputs, responses, report)


def _first_column(grid: Grid, skipped: list[int]) -> list[str]:
    cells = []
    for row in grid.rows(skipped):
        cells.append(clean(row.cells[0][:NAME_LIMIT]))
        require_room(grid.source.label, len(cells) * grid.width)
    return cells


def _values(grid: Grid, roles: Roles, transpose: bool) -> tuple[Array, list[tuple[int, str]]]:
    """The inputs as (samples, features) in float64, and each sample's label with its line."""
    shape = len(roles.rows), len(roles.columns)
    inputs = np.empty(shape[::-1] if transpose else shape)
    as_in_file, wanted, filled = inputs.T if transpose else inputs, set(roles.rows), 0
    labels: list[tuple[int, str]] = []
    for position, row in enumerate(grid.rows()):
        if position in wanted:
            as_in_file[filled] = _numbers(grid, row, roles.columns)
            filled += 1
            if roles.labels is not None and not transpose:
                labels.append((row.line, row.cells[roles.labels][: NAME_LIMIT + 1]))
        elif transpose and position == roles.labels:
            labels = [(row.line, row.cells[column]) for column in roles.columns]
    if filled != len(roles.rows):
        raise FileError(f"{grid.source.label} changed while it was read; try again")
    return inputs, labels


def _numbers(grid: Grid, row: Record, columns: Sequence[int]) -> Array:
    values = grid.notation.numbers([row.cells[column] for column in columns])
    usable = np.abs(values) <= precision.LARGEST
    if not usable.all():
        raise _not_a_number(grid, row, columns[int(usable.argmin())])
    return values


def _not_a_number(grid: Grid, row: Record, column: int) -> FileError:
    cell = row.cells[column]
    name = shown(grid.names[column]) if grid.header and grid.names[column] else None
    where = f"line {row.line:,} of {grid.source.label} has"
    place = f"in column {name}" if name else f"in column {column} (counted from 0)"
    if is_missing(cell):
        what = shown(cell) if cell.strip() else "an empty cell"
        return FileError(f"{where} {what} {place}, which is NaN or Inf; give the values that training really saw")
    if grid.notation.number(cell) is not None:
        return FileError(f"{where} a value over 1e100 {place}, whose square overflows; rescale it")
    if is_number(cell):
        return FileError(f"{where} {shown(cell)} {place}, with another decimal mark; correct it, or give --decimal")
    way_out = "--row-names" if column == 0 else f"--drop {name or column}"
    return FileError(f"{where} {shown(cell)} {place}, which is not a number; correct it, or give {way_out} or --y-key")


def _responses(labels: Sequence[tuple[int, str]], notation: Notation, label: str) -> Array:
    """(samples, 1): integers and text are classes, and other numbers are amounts."""
    cells = [clean(cell) for _, cell in labels]
    numbers = notation.numbers(cells)
    usable = np.abs(numbers) <= precision.LARGEST
    # Classes may be named 1, 2 and 3a, but one word among decimals is a slip.
    amounts = any(is_usable and not is_integer(cell) for is_usable, cell in zip(usable, cells, strict=True))
    are_text = any(map(is_text, cells)) and not amounts
    for (line, written), cell, is_usable in zip(labels, cells, usable, strict=True):
        if is_missing(cell) or len(written) > NAME_LIMIT or not (are_text or is_usable):
            raise FileError(f"line {line:,} of {label} has {shown(cell)} for a label; give every sample a usable one")
    if are_text:
        return np.array(cells)[:, None]
    if all(map(is_integer, cells)):
        return np.array([int(cell) for cell in cells])[:, None]
    return numbers.astype(bool if all(map(is_truth, cells)) else np.float64)[:, None]


def _notes(grid: Grid, roles: Roles, inputs: Array, responses: Array | None, options: DataOptions) -> tuple[str, ...]:
    notes = []
    if roles.labels is None and options.y_key is None:
        kept = roles.rows if options.transpose else roles.columns
        for end in (end for end in (0, -1) if _looks_like_labels(inputs, end)):
            word, title = roles.features.word, shown(roles.features.title(kept[end]))
            notes.append(f"{word} {title} was read as an input, but looks like labels; if it is, add --drop {title}")
    are_text = responses is not None and responses.dtype.kind == "U"
    if are_text and not options.encoding and grid.encoding in CODE_PAGES:
        notes.append(f"the file is not UTF-8, so its labels were read as {grid.encoding}; --encoding names another")
    return tuple(notes)


def _looks_like_labels(inputs: Array, column: int) -> bool:
    """A few integers, over and over, where the first sample's other values are mostly not integers."""
    classes = np.unique(inputs[:, column])
    return bool(1 < len(classes) <= len(inputs) // 2 and not (classes % 1).any() and np.median(inputs[0] % 1) > 0)
