"""Least squares on chosen values, for a block of units at once."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace

RIDGE = np.float32(1e-6)  # just above the rounding of a float32 Gram matrix


@dataclass(frozen=True)
class Fit:
    values: Array  # (units, p)
    inverse: Array  # (units, rank, rank): the inverse Gram matrix of the chosen columns
    determined: Array  # (units,): the chosen columns span the row space


def least_squares(space: RowSpace, target: Array, chosen: Array, accuracy: float) -> Fit:
    """Solve the normal equations in float32, and refine in float64 to a relative `accuracy`."""
    inverse = np.linalg.inv(_ridged(space.grams(chosen.astype(np.float32))))
    precise = inverse.astype(np.float64)
    coefficients = np.zeros((len(target), space.rank))
    residual = target * chosen
    for _ in range(8):
        step = (precise @ (residual @ space.basis.T)[:, :, None])[:, :, 0]
        coefficients += step
        values = coefficients @ space.basis
        # What is left after a step is the step times the share of the ridge in the Gram matrix.
        left = np.abs(step).max(axis=1) * 4 * RIDGE * np.abs(np.trace(precise, axis1=1, axis2=2))
        settled = left <= accuracy * np.abs(coefficients).max(axis=1)
        if settled.all():
            break
        np.subtract(target, values, out=residual)
        residual *= chosen
    spanned = np.abs(inverse).max(axis=(1, 2)) * space.rank < 0.5 / RIDGE
    return Fit(values, inverse, spanned & settled)


def weighted_correction(space: RowSpace, residual: Array, weights: Array) -> Array:
    """The weighted least-squares fit to a residual of the size of rounding, for which float32 is enough."""
    moments = (residual * weights) @ space.basis.T
    grams = _ridged(space.grams(weights.astype(np.float32)))
    return np.linalg.solve(grams, moments[:, :, None])[:, :, 0] @ space.basis


def _ridged(grams: Array) -> Array:
    diagonal = np.einsum("uii->ui", grams)
    diagonal += RIDGE * np.maximum(diagonal.max(axis=1, keepdims=True), 1)
    return grams
