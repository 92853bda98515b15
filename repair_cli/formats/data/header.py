"""Whether the first row of a table is its header. A wrong answer loses or invents a sample, so doubt is refused."""

from collections.abc import Sequence

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import FileError
from repair_cli.formats.data.cells import Notation, is_integer, is_missing, is_text
from repair_cli.formats.data.columns import clean, is_label_name, is_row_id_name
from repair_cli.formats.data.dataset import DataOptions
from repair_cli.formats.data.records import Record

SURE_RUN = 8  # values in order that are no accident: those of a sample are sorted once in 8! = 40,320 times
SHORT_RUN = 3  # is enough if they are integers, and their neighbours are not
MOST = 0.9  # the share of cells that makes a rule, where a few may break it by chance


def counts_up(values: Sequence[float]) -> bool:
    """0, 1, 2, ... as Python counts, or 1, 2, 3, ... as R and Excel do."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def has_header(first: Record, body: Sequence[Record], notation: Notation, options: DataOptions, label: str) -> bool:
    """`body` is the next few rows. Their first cell is left out if `first` has none above it."""
    if options.header is not None:
        return options.header
    if (verdict := _verdict(first, body, notation, options)) is None:
        start = ", ".join(cell.strip()[:12] for cell in first.cells[:4])
        raise FileError(
            f"line {first.line:,} of {label} ({start}, ...) may be a header or data; give --header or --no-header"
        )
    return verdict


def _verdict(first: Record, body: Sequence[Record], notation: Notation, options: DataOptions) -> bool | None:
    """None where the file does not tell."""
    cells = [clean(cell) for cell in first.cells]
    values = notation.numbers(cells)
    numeric = np.isfinite(values)
    if not numeric.any():
        return _are_names([cell for cell in cells if cell]) or None
    rows = [row.cells[-len(cells) :] for row in body if len(row.cells) >= len(cells)]
    below = np.array([notation.numbers(row) for row in rows]).reshape(len(rows), len(cells))
    numbers_below = 2 * np.isfinite(below).sum(axis=0) > len(rows)
    words = {column: cell for column, cell in enumerate(cells) if not numeric[column] and not is_missing(cell)}
    integers = all(is_integer(cells[column]) for column in np.flatnonzero(numeric))
    values, below = values[numeric], below[:, numeric]
    numbered = integers and counts_up(values.tolist())

    if not cells[0] and rows and (numbered or _could_name_rows([row[0] for row in rows])):
        return True  # the empty corner above the row names
    if names := [word for column, word in words.items() if numbers_below[column]]:
        return (_are_names(names) and (numbered or len(names) >= MOST * len(cells))) or None
    if any(_heads_its_column(word, column, rows, options) for column, word in words.items()):
        return (numbered and len(values) >= SHORT_RUN) or None
    if first.commented:
        return numbered or None
    decimals_below = np.array([[not is_integer(row[column]) for column in np.flatnonzero(numeric)] for row in rows])
    if counts_up(values.tolist()):
        return _numbers_the_columns(values, below, integers, bool(decimals_below.any()))
    if integers and len(values) >= SHORT_RUN and rows and decimals_below.mean() >= MOST:
        return None
    return None if stands_apart(values, below, integers) else False


def _are_names(cells: Sequence[str]) -> bool:
    """Mostly words, and not a row of NA, dashes or Excel's errors."""
    names = [cell for cell in cells if is_text(cell) and any(map(str.isalnum, cell)) and not cell.endswith("!")]
    return 2 * len(names) > len(cells)


def _heads_its_column(word: str, column: int, rows: Sequence[Sequence[str]], options: DataOptions) -> bool:
    """A column's usual name, above text. But y and no are classes too, and then they come again."""
    if any(clean(row[column]) == word for row in rows):
        return False
    if column == 0 and is_row_id_name(word):
        return True
    return not options.transpose and (word in (options.y_key, *options.drop) or is_label_name(word))


def _could_name_rows(cells: Sequence[str]) -> bool:
    counting = all(map(is_integer, cells)) and counts_up([int(cell) for cell in cells])
    return counting or all(map(is_text, cells))


def _numbers_the_columns(values: Array, below: Array, integers: bool, decimals_below: bool) -> bool | None:
    """For a row that counts up."""
    if not integers or not len(below):
        return None
    if (np.sort(below[0]) == values).all() or (np.diff(below[0]) == 1).all():
        return None  # the next row is of its kind: a ranking, or more counting
    return len(values) >= (SHORT_RUN if decimals_below else SURE_RUN) or None


def stands_apart(values: Array, below: Array, integers: bool) -> bool:
    """As wavelengths, years or gene numbers do: in order where the rows are not, or all unlike the rows in size."""
    if len(values) < SURE_RUN or not len(below) or len(np.unique(values)) < len(values):
        return False
    if _is_sorted(values) and not all(map(_is_sorted, below)):
        return True
    if any(counts_up(part.tolist()) for part in (values[1:], values[:-1])):
        return True
    return integers and len(below) > 1 and bool(np.mean(values > below.max(axis=0)) >= MOST)


def _is_sorted(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())
