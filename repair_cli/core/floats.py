"""The four float types that weights are stored in."""

from typing import Any

import ml_dtypes
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
DType = np.dtype[Any]

FLOATS: dict[str, DType] = {
    "float64": np.dtype(np.float64),
    "float32": np.dtype(np.float32),
    "float16": np.dtype(np.float16),
    "bfloat16": np.dtype(ml_dtypes.bfloat16),
}


def is_weight_type(dtype: DType) -> bool:
    return dtype in FLOATS.values()


def epsilon(dtype: DType) -> float:
    """One rounding step, relative to the value."""
    return float(ml_dtypes.finfo(dtype).eps)


def smallest_normal(dtype: DType) -> float:
    """The magnitude below which the rounding step stops shrinking."""
    return float(ml_dtypes.finfo(dtype).smallest_normal)


def within_rounding(dtype: DType) -> float:
    """The relative error that still counts as rounding: 4 steps of a 16-bit type, and 32 of float32.

    Float64 has no wider type to be repaired in, so it keeps 11 digits.
    """
    return max(epsilon(dtype) * (4 if dtype.itemsize == 2 else 32), 1e-11)


def cast(values: Array, dtype: DType) -> Array:
    """Convert without warnings: damaged values overflow, and hold signalling NaNs, as a matter of course."""
    with np.errstate(all="ignore"):
        return values.astype(dtype, order="C")


def widen(values: Array) -> Array:
    return cast(values, FLOATS["float64"])


def differs(left: Array, right: Array) -> Array:
    """Where two arrays of one type hold different bits."""
    bits = f"u{left.itemsize}" if left.itemsize <= 8 else f"V{left.itemsize}"
    return left.view(bits) != right.view(bits)


def rms(values: Array) -> Array:
    """Root mean square of each row: (units, p) -> (units, 1)."""
    return np.sqrt(np.vecdot(values, values) / values.shape[1])[:, None]
