"""Whether the first column of a table names or numbers its rows."""

import math
import re
from collections.abc import Sequence

import numpy as np

from repair_cli.errors import FileError
from repair_cli.formats.data.cells import is_integer, is_number, is_text
from repair_cli.formats.data.columns import is_label_name, is_row_id_name
from repair_cli.formats.data.grid import Grid
from repair_cli.formats.data.header import MOST, SHORT_RUN, SURE_RUN, counts_up, stands_apart

_FEATURE_KINDS = ("gene", "geneid", "entrez", "probe", "feature", "name")  # head the names in a table of features


def has_row_names(grid: Grid, cells: Sequence[str]) -> bool:
    """`cells` is the whole first column."""
    if (verdict := _verdict(grid, cells)) is None:
        start = ", ".join(cell[:12] for cell in cells[:3])
        raise FileError(
            f"the first column of {grid.source.label} ({start}, ...) may be row names or data; "
            "give --row-names or --no-row-names"
        )
    return verdict


def _verdict(grid: Grid, cells: Sequence[str]) -> bool | None:
    if grid.width == 1:
        return False
    name = grid.names[0] if grid.header else None
    words = sum(map(is_text, cells))
    if name is not None and (is_row_id_name(name) or name.lower() in _FEATURE_KINDS):
        integers = all(map(is_integer, cells))
        empty_corner = not name and grid.header is not None and len(grid.header.cells) == grid.width
        return True if words or (integers and (empty_corner or len(set(cells)) == len(cells))) else None
    if words > sum(map(is_number, cells)):
        return True
    # Among numbers, a word names a row of labels, or is a label itself, or a slip that is refused by its line.
    labelled = any(map(is_label_name, cells))
    values = [value for value in grid.notation.numbers(cells).tolist() if math.isfinite(value)]
    integers = all(is_integer(cell) for cell in cells if not is_text(cell))
    others = [cell for row in grid.head for cell in row.cells[1:] if is_number(cell)]
    stands_out = integers and sum(map(is_integer, others)) <= (1 - MOST) * len(others)
    if counts_up(values) and (len(values) >= SHORT_RUN or name is None):
        sure = len(values) >= SURE_RUN or stands_out or name == "X"
        return True if sure and not _is_named_like_the_next(grid) else None
    if len(values) >= SURE_RUN and counts_up(sorted(values)):
        return None  # row numbers after a shuffle, or ranks
    if name is None and stands_out and len(set(cells)) == len(cells) > 1:
        return None  # row numbers after a selection, or a count
    if labelled and integers:
        return None
    return None if not _is_named_like_the_next(grid) and _stands_apart(grid, integers) else False


def _stands_apart(grid: Grid, integers: bool) -> bool:
    """As gene numbers or wavelengths do, which --transpose would turn into a sample."""
    numbers = np.array([grid.notation.numbers(row.cells) for row in grid.head]).reshape(-1, grid.width)
    numbers = numbers[np.isfinite(numbers[:, 0])]
    others = numbers[:, 1:].T
    return stands_apart(numbers[:, 0], others[np.isfinite(others).all(axis=1)], integers)


def _is_named_like_the_next(grid: Grid) -> bool:
    """As gene1 is like gene2."""
    stems = [re.sub(r"\d+", "0", name) for name in grid.names[:2]]
    return bool(stems) and stems[0] == stems[1]
