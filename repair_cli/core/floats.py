"""The four float types that weights are stored in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from repair_cli.options import DTYPES

Array = NDArray[Any]
DType = np.dtype[Any]

FLOAT64, FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)


def named_type(name: str) -> DType:
    """ml_dtypes adds bfloat16 and float8 to NumPy. It takes half a second to load, so it waits until needed."""
    if name.startswith(("bfloat", "float8")):
        import ml_dtypes  # noqa: F401
    return np.dtype(name)


def is_extension(dtype: DType) -> bool:
    return dtype.type.__module__ == "ml_dtypes"


def is_weight_type(dtype: DType) -> bool:
    return dtype.name in DTYPES


def epsilon(dtype: DType) -> float:
    """One rounding step, relative to the value."""
    return 2.0**-7 if is_extension(dtype) else float(np.finfo(dtype).eps)


def smallest_normal(dtype: DType) -> float:
    """The magnitude below which the rounding step stops shrinking. bfloat16 has the range of float32."""
    return float(np.finfo(FLOAT32 if is_extension(dtype) else dtype).smallest_normal)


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
    return cast(values, FLOAT64)


def differs(left: Array, right: Array) -> Array:
    """Where two arrays of one type hold different bits. The padding between fields does not count."""
    if left.dtype.names:
        fields = [differs(left[name], right[name]) for name in left.dtype.names]
        return np.any([field.any(axis=tuple(range(left.ndim, field.ndim))) for field in fields], axis=0)
    bits = f"u{left.itemsize}" if left.itemsize in (1, 2, 4, 8) else f"V{left.itemsize}"
    return left.view(bits) != right.view(bits)


def rms(values: Array) -> Array:
    """Root mean square of each row: (units, p) -> (units, 1)."""
    return np.sqrt(np.vecdot(values, values) / values.shape[1])[:, None]


def largest(values: Array) -> Array:
    """The largest magnitude in each row: (units, p) -> (units,)."""
    return np.maximum(values.max(axis=1), -values.min(axis=1))


def normalise(values: Array) -> Array:
    """Divide each row in place by its largest magnitude, and return those: (units, p) -> (units, 1)."""
    peak = largest(values)[:, None]
    values /= np.where(peak > 0, peak, 1)
    return peak


def count(mask: Array) -> Array:
    """How many are true in each row, several times faster than `sum`."""
    return np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.intp)
