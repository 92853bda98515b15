"""How a design file stores its inputs: whole, or as compressed sparse rows if they are mostly zero."""

from collections.abc import Mapping

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.formats.data import require_room

DENSE = "inputs"
SHAPE, VALUES, COLUMNS, ROW_STARTS = (f"inputs.{part}" for part in ("shape", "values", "columns", "row_starts"))
SPARSE_SHARE = 0.5  # of the dense size; a smaller saving is not worth a file that older releases refuse


def pack(inputs: Array) -> dict[str, Array]:
    """The sign of a zero is not kept: it changes no sum."""
    samples, features = inputs.shape
    column_type = np.dtype(np.uint16 if features <= 1 << 16 else np.uint32)
    row_starts = np.concatenate([[0], np.cumsum(np.count_nonzero(inputs, axis=1))]).astype(np.int64)
    if (
        not inputs.size
        or row_starts[-1] * (inputs.itemsize + column_type.itemsize) + row_starts.nbytes > SPARSE_SHARE * inputs.nbytes
    ):
        return {DENSE: inputs}
    rows, columns = np.nonzero(inputs)
    return {
        SHAPE: np.array([samples, features], np.int64),
        VALUES: inputs[rows, columns],
        COLUMNS: columns.astype(column_type),
        ROW_STARTS: row_starts,
    }


def unpack(arrays: Mapping[str, Array], label: str) -> Array:
    """(samples, features). Arrays that do not fit together raise ValueError, TypeError or a LookupError."""
    if DENSE in arrays:
        return arrays[DENSE]
    samples, features = map(int, arrays[SHAPE])
    require_room(label, max(samples * features, samples))
    counts = np.diff(arrays[ROW_STARTS])
    if (counts > features).any() or counts.sum() != len(arrays[VALUES]):
        raise ValueError("the rows do not add up to the values")
    inputs = np.zeros((samples, features), arrays[VALUES].dtype)
    inputs[np.repeat(np.arange(samples), counts), arrays[COLUMNS]] = arrays[VALUES]
    return inputs
