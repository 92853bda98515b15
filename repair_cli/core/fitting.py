"""Least squares on chosen values, for a block of units at once."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, normalise
from repair_cli.core.rowspace import RowSpace

RIDGE = np.float32(1e-6)  # just above the rounding of a float32 Gram matrix
NEGLIGIBLE = np.float32(1e-20)  # keeps a unit that has converged from dividing zero by zero
MAX_REFINEMENTS = 8  # each gains up to six digits, so a unit that needs more is close to singular
CONTRACTION_SAFETY = 3  # allows for the rounding of the Gram matrix and its inverse, beside the ridge; empirical
MAX_CONTRACTION = 0.5  # above this the ridge, and not the chosen columns, may be deciding some direction
SQUARINGS = 3  # of the series for the inverse, which then has 16 terms
CONJUGATE_STEPS = 30  # bounds the cost of a correction that is slow to converge, and that no proof depends on
CONVERGED = 0.015  # the share of its first gradient that a block may keep, as an rms over its units


@dataclass(frozen=True)
class Fit:
    values: Array  # (units, p)
    inverse: Array  # (units, rank, rank): the inverse Gram matrix of the chosen columns
    determined: Array  # (units,): the chosen columns span the row space


def least_squares(space: RowSpace, target: Array, chosen: Array, accuracy: float) -> Fit:
    """Solve the normal equations in float32, and refine in float64 to a relative `accuracy`.

    `target` and the mask `chosen` are (units, p).
    """
    inverse = _inverted(_ridged(space.grams(chosen.astype(np.float32))))
    # What is left after a step is the step times the share of the ridge in the Gram matrix.
    flat = inverse.reshape(len(inverse), -1)
    contraction = CONTRACTION_SAFETY * RIDGE * np.sqrt(np.vecdot(flat, flat))
    coefficients = np.zeros((len(target), space.rank))
    residual = target * chosen
    for _ in range(MAX_REFINEMENTS):
        moments, size = _moments(space, residual)
        step = (inverse @ moments[:, :, None])[:, :, 0] * size
        coefficients += step
        values = coefficients @ space.basis
        settled = np.abs(step).max(axis=1) * contraction <= accuracy * np.abs(coefficients).max(axis=1)
        if settled.all():
            break
        np.subtract(target, values, out=residual)
        residual *= chosen
    return Fit(values, inverse, settled & (contraction < MAX_CONTRACTION))


def weighted_correction(space: RowSpace, residual: Array, weights: Array) -> Array:
    """The weighted least-squares fit to a residual of the size of rounding, to about two digits.

    Conjugate gradients get that far sooner than a Gram matrix can be formed. All arrays are (units, p).
    """
    gradient, size = _moments(space, residual * weights)
    coefficients, direction = np.zeros_like(gradient), gradient.copy()
    first = slope = np.vecdot(gradient, gradient)[:, None] + NEGLIGIBLE
    for _ in range(CONJUGATE_STEPS):
        change = direction @ space.single
        change *= weights
        bent = change @ space.single.T
        step = slope / (np.vecdot(direction, bent)[:, None] + NEGLIGIBLE)
        coefficients += step * direction
        gradient -= step * bent
        before, slope = slope, np.vecdot(gradient, gradient)[:, None] + NEGLIGIBLE
        if np.mean(slope / first) < CONVERGED**2:
            break
        direction = gradient + slope / before * direction
    return (coefficients * size) @ space.basis


def _moments(space: RowSpace, residual: Array) -> tuple[Array, Array]:
    """The residual's coordinates in float32, over the largest of them so that no scale is out of range.

    (units, p) -> the (units, rank) coordinates, and the (units, 1) divisors.
    """
    moments = residual @ space.basis.T
    size = normalise(moments)
    return moments.astype(np.float32), size


def _inverted(grams: Array) -> Array:
    """Under light damage a Gram matrix is near a multiple of the identity, and a series beats LAPACK threefold.

    With E = I - G / c, the inverse is (I + E)(I + E^2)(I + E^4)(I + E^8) / c, to within E^16.
    The Gram matrices and their inverses are (units, rank, rank).
    """
    identity = np.eye(grams.shape[1], dtype=grams.dtype)
    level = np.einsum("uii->u", grams)[:, None, None] / np.float32(len(identity))
    power = identity - grams / level
    inverse = (identity + power) / level
    for _ in range(SQUARINGS):
        power = power @ power
        inverse += inverse @ power
    slow = ~(np.einsum("uij,uij->u", power, power) < RIDGE)
    inverse[slow] = np.linalg.inv(grams[slow])
    return inverse


def _ridged(grams: Array) -> Array:
    """Add a ridge to (units, rank, rank) matrices in place, so that even a singular one can be inverted."""
    diagonal = np.einsum("uii->ui", grams)
    diagonal += RIDGE * np.maximum(diagonal.max(axis=1, keepdims=True), 1)
    return grams
