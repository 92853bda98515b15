"""Whether the first column of a table names or numbers its rows."""

import re
from collections.abc import Sequence

from repair_cli.errors import FileError
from repair_cli.formats.data.cells import is_integer, is_number, is_text
from repair_cli.formats.data.columns import is_index_name
from repair_cli.formats.data.grid import Grid
from repair_cli.formats.data.header import MOST, SHORT_RUN, SURE_RUN, counts_up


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
    words, integers = sum(map(is_text, cells)), all(map(is_integer, cells))
    if name is not None and is_index_name(name):
        distinct = len(set(cells)) == len(cells)
        return True if words or (integers and (distinct or not name)) else None
    if words:
        return words > sum(map(is_number, cells))  # otherwise they are slips, which are refused by their line
    values = grid.notation.numbers(cells).tolist()
    others = [cell for row in grid.head for cell in row.cells[1:] if is_number(cell)]
    stands_out = integers and sum(map(is_integer, others)) <= (1 - MOST) * len(others)
    if counts_up(values) and len(cells) >= SHORT_RUN:
        sure = len(cells) >= SURE_RUN or stands_out or name == "X"
        return True if sure and not _is_named_like_the_next(grid) else None
    if len(cells) >= SURE_RUN and counts_up(sorted(values)):
        return None  # row numbers after a shuffle, or ranks
    if name is None and stands_out and len(set(cells)) == len(cells) > 1:
        return None  # row numbers after a selection, or a count
    return False


def _is_named_like_the_next(grid: Grid) -> bool:
    """As gene1 is like gene2."""
    stems = [re.sub(r"\d+", "0", name) for name in grid.names[:2]]
    return bool(stems) and stems[0] == stems[1]
