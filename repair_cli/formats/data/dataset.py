"""What the reader is told, and what it hands back."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from repair_cli.core.floats import Array
from repair_cli.errors import UsageError
from repair_cli.options import require_choice
from repair_cli.report import DataReport


class DataKeywords(TypedDict, total=False):
    """The fields of `DataOptions`, as the public functions take them."""

    x_key: str | None
    y_key: str | None
    drop: Sequence[str]
    transpose: bool
    header: bool | None
    row_names: bool | None
    decimal: str | None
    encoding: str | None
    input_dtype: str | None


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """How to read a data file. Whatever is None is found from the file, which is refused if it leaves doubt."""

    x_key: str | None = None
    y_key: str | None = None  # an array, or a table's column; "" says that a table has no labels
    drop: Sequence[str] = ()  # names, or positions from 0
    transpose: bool = False
    header: bool | None = None
    row_names: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    input_dtype: str | None = None

    def __post_init__(self) -> None:
        columns = [self.drop] if isinstance(self.drop, str | int) else self.drop
        object.__setattr__(self, "drop", tuple(map(str, columns)))
        require_choice("--decimal", self.decimal, ("point", "comma"))
        require_choice("--input-dtype", self.input_dtype, ("float32", "float64"))
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, ValueError) as error:
            raise UsageError(f"--encoding {self.encoding} is unknown; give one such as utf-8 or cp1252") from error


@dataclass(frozen=True)
class Dataset:
    inputs: Array  # (samples, features), float32 or float64
    responses: Array | None  # (samples, outputs) if they were asked for; integers and text are class labels
    report: DataReport
    own_inputs: Mapping[str, Array] = field(default_factory=dict)  # of layers, by the names of their weights
