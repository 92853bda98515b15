"""Which float type the decimals in a table stand for."""

import numpy as np

from repair_cli.core.floats import FLOAT32, Array, cast
from repair_cli.errors import FileError

LARGEST = 1e100  # sums of squares of such values still fit in float64
SEARCHED = 1 << 20  # values among which distinct ones are sought: most may be zero
SAMPLED = 5000  # distinct values whose digits are looked at
FLOAT32_DIGITS = 7  # nearly every decimal this short is the print of some float32, so it shows nothing
LONG_VALUES = 50  # a longer one is such a print by chance at most 5 times in 6; this many in a row are no chance
PRINTED_DIGITS = (8, 9, 15, 16)  # what writers round to: %.8g, %.9g, R and Excel, %.16g
ROUNDED_NOTE = "the values are float32 printed as decimals; if training read them as float64, add --input-dtype float64"


def as_type(values: Array, name: str, label: str) -> Array:
    values = cast(values, np.dtype(name))
    if not np.isfinite(values).all():
        raise FileError(f"{label} holds values too large for {name}; leave out --input-dtype")
    return values


def as_written(values: Array) -> tuple[Array, tuple[str, ...]]:
    """Float32 if that is what was printed, and otherwise float64. With a note, if the choice changes a value."""
    if all((cast(row, FLOAT32) == row).all() for row in values):
        return cast(values, FLOAT32), ()
    if _are_printed_float32(values) and np.isfinite(narrow := cast(values, FLOAT32)).all():
        return narrow, (ROUNDED_NOTE,)
    return values, ()


def _are_printed_float32(values: Array) -> bool:
    rng = np.random.default_rng(0)
    rows = values[:: max(1, values.size // SEARCHED)]  # whole rows, so that every kind of column has a say
    distinct = np.unique(rows)
    sample = rng.choice(distinct, min(SAMPLED, len(distinct)), replace=False)
    long_values = 0
    for value, narrow in zip(sample.tolist(), cast(sample, FLOAT32), strict=True):
        prints = (str(narrow), repr(float(narrow)), *(f"{float(narrow):.{digits}g}" for digits in PRINTED_DIGITS))
        if value not in map(float, prints):
            return False
        long_values += float(f"{value:.{FLOAT32_DIGITS}g}") != value
    return long_values >= LONG_VALUES
