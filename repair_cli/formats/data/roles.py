"""Which rows and columns of a table are inputs, labels or neither."""

from collections.abc import Sequence
from dataclasses import dataclass

from repair_cli.errors import FileError, UsageError
from repair_cli.formats.data.cells import is_integer, is_text, shown
from repair_cli.formats.data.columns import is_label_name, is_row_id_name, named, position_of
from repair_cli.formats.data.dataset import DataOptions
from repair_cli.formats.data.grid import Grid
from repair_cli.formats.data.header import SHORT_RUN, counts_up
from repair_cli.formats.data.row_names import has_row_names

_SUMMARIES = frozenset(["total", "totals", "grand total", "sum", "mean", "average", "all"])


@dataclass(frozen=True)
class Axis:
    """The rows or the columns, as they lie in the file."""

    word: str
    count: int
    names: Sequence[str]  # empty if they have none

    def find(self, key: str) -> list[int]:
        """By name, or else by position. Where names are numbers, a position from 0 would be mistaken for one."""
        if found := named(key, self.names):
            return found
        position = position_of(key, self.count)
        return [] if position is None or (key.isdecimal() and any(map(str.isdecimal, self.names))) else [position]

    def title(self, position: int) -> str:
        """What --drop takes to mean it."""
        return self.names[position] if self.names and self.names[position] else str(position)

    def choices(self) -> str:
        if not self.names:
            return f"its {self.word}s have no names, so give a number from 0, or -1 for the last"
        names = [shown(name) for name in self.names]
        return f"it has {', '.join(names if len(names) <= 6 else [*names[:3], '...', *names[-3:]])}"


@dataclass(frozen=True, kw_only=True)
class Roles:
    features: Axis
    rows: list[int]  # that hold inputs
    columns: list[int]
    labels: int | None  # a position among `features`
    row_names: bool
    dropped: tuple[str, ...]


def assign_roles(grid: Grid, first_column: Sequence[str], options: DataOptions) -> Roles:
    label = grid.source.label
    columns = Axis("column", grid.width, grid.names)
    row_names = _has_row_names(grid, first_column, columns, options)
    rows = Axis("row", len(first_column), first_column if row_names else ())
    features, samples = (rows, columns) if options.transpose else (columns, rows)
    dropped: dict[str, set[int]] = {"row": set(), "column": set()}
    for key in options.drop:
        if found := features.find(key):
            dropped[features.word].update(found)
        elif not is_integer(key) and (found := named(key, samples.names)):
            dropped[samples.word].update(found)
        else:
            raise UsageError(f"{label} has no {features.word} {shown(key)} to --drop; {features.choices()}")
    if row_names and options.row_names is None:
        _refuse_summary(rows, dropped["row"], label)
    labels = _labels(grid, features, dropped[features.word], options)
    if options.row_names is not False:
        dropped["column"] |= _more_row_names(grid) - (set() if options.transpose else {labels})
    titles = tuple(axis.title(position) for axis in (columns, rows) for position in sorted(dropped[axis.word]))
    unused = {"row": dropped["row"], "column": dropped["column"] | ({0} if row_names else set())}
    unused[features.word] = unused[features.word] | ({labels} if labels is not None else set())
    return Roles(
        features=features,
        rows=[row for row in range(rows.count) if row not in unused["row"]],
        columns=[column for column in range(columns.count) if column not in unused["column"]],
        labels=labels,
        row_names=row_names,
        dropped=titles,
    )


def _has_row_names(grid: Grid, cells: Sequence[str], columns: Axis, options: DataOptions) -> bool:
    if options.row_names is not None:
        return options.row_names
    if not options.transpose:
        if options.y_key and columns.find(options.y_key) == [0]:
            return False
        if any(0 in columns.find(key) for key in options.drop):
            return all(map(is_text, cells))
        if columns.names and is_label_name(columns.names[0]) and options.y_key is None:
            # Some programs head the row names "Label", beside a column of real labels.
            return any(map(is_label_name, columns.names[1:])) and len(set(cells)) == len(cells)
    return has_row_names(grid, cells)


def _refuse_summary(rows: Axis, dropped: set[int], label: str) -> None:
    last = rows.count - 1
    while last in dropped:
        last -= 1
    if last >= 0 and (name := rows.names[last]).lower().rstrip(":") in _SUMMARIES:
        raise FileError(
            f"the last row of {label} is named {shown(name)}, like a summary of the others; "
            f"give --drop {shown(name)} to leave it out, or --row-names to keep it"
        )


def _labels(grid: Grid, features: Axis, dropped: set[int], options: DataOptions) -> int | None:
    label, word = grid.source.label, features.word
    if options.y_key == "":
        return None
    if options.y_key is not None:
        found = features.find(options.y_key)
        if len(found) != 1:
            count = f"{len(found)} {word}s" if found else f"no {word}"
            raise UsageError(f"{label} has {count} {shown(options.y_key)} for --y-key; {features.choices()}")
        return found[0]
    usual = [position for position, name in enumerate(features.names) if is_label_name(name)]
    if kept := [position for position in usual if position not in dropped]:
        if len(kept) > 1:
            names = " and ".join(shown(features.names[position]) for position in kept[:2])
            raise FileError(f"{names} in {label} may each be the labels; name one with --y-key")
        return kept[0]
    last = features.count - 1
    if options.transpose or last == 0 or last in dropped or (features.names and is_row_id_name(features.names[last])):
        return None
    return last if all(is_text(row.cells[-1]) for row in grid.head) else None


def _more_row_names(grid: Grid) -> set[int]:
    """An id further right, or the old row numbers of a table that pandas or R has read and written again."""
    return {
        column
        for column, name in enumerate(grid.names)
        if column and is_row_id_name(name) and _identify_rows([row.cells[column] for row in grid.head], name)
    }


def _identify_rows(cells: Sequence[str], name: str) -> bool:
    if len(set(cells)) < len(cells):
        return False
    if not all(map(is_integer, cells)):
        return all(map(is_text, cells))
    return name == "Unnamed: 0" or (len(cells) >= SHORT_RUN and counts_up([int(cell) for cell in cells]))
