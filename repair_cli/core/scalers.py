"""The usual ways in which inputs are scaled before a model sees them, computed as scikit-learn does."""

from collections.abc import Callable

import numpy as np

from repair_cli.core.floats import Array, cast, widen

LARGEST_PIXEL = 255
ALIKE = 1e-3  # factors that differ by less may be one; a generous margin for the rounding of float32 inputs


def _nonzero(scale: Array) -> Array:
    """A constant column is left at its size. Rounding can give it a spread that is not quite zero."""
    return np.where(scale > 10 * np.finfo(float).eps, scale, 1)


_SCALERS: dict[str, Callable[[Array], Array]] = {
    "centred": lambda x: x - x.mean(axis=0),
    "standardised": lambda x: (x - x.mean(axis=0)) / _nonzero(x.std(axis=0)),
    "min-max": lambda x: (x - x.min(axis=0)) / _nonzero(np.ptp(x, axis=0)),
    "max-abs": lambda x: x / _nonzero(np.abs(x).max(axis=0)),
    "pixels": lambda x: x / LARGEST_PIXEL,
}


def scaled(inputs: Array, scaler: str | None) -> Array:
    """(samples, features) in float64. They are not rounded, so that centred ones keep their lower rank."""
    return widen(inputs) if scaler is None else _SCALERS[scaler](widen(inputs))


def scaled_alike(one: Array, other: Array) -> int:
    """The most columns that differ by one factor between two scalings of the same inputs, whatever their shifts."""
    spread, other_spread = np.ptp(one, axis=0), np.ptp(other, axis=0)
    varying = (spread > 0) & (other_spread > 0)
    factors = np.sort(spread[varying] / other_spread[varying])
    alike = np.searchsorted(factors, factors * (1 + ALIKE)) - np.arange(len(factors))
    return int(alike.max(initial=0))


def are_pixels(inputs: Array) -> bool:
    return bool(
        inputs.min() >= 0 and 1 < inputs.max() <= LARGEST_PIXEL and (cast(inputs, np.dtype("u1")) == inputs).all()
    )
