"""Least squares on chosen values, for a block of units at once."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.conjugate import ConjugateGradients
from repair_cli.core.floats import Array, normalise, rms
from repair_cli.core.rowspace import RowSpace

RIDGE = np.float32(1e-6)  # just above the rounding of a float32 Gram matrix
MAX_REFINEMENTS = 8  # each gains up to six digits, so a unit that needs more is close to singular
CONTRACTION_SAFETY = 3  # allows for the rounding of the Gram matrix and its inverse, beside the ridge; empirical
MAX_CONTRACTION = 0.5  # above this the ridge, and not the chosen columns, may be deciding some direction
SQUARINGS = 3  # of the series for the inverse, which then has 16 terms
MOST_FOR_SERIES = 128  # dimensions; in more, LAPACK is the faster

FLOAT32_GAIN = 2e-6  # the share of an error that conjugate gradients in float32 can be trusted to leave
FIT_STEPS = 60  # enough for that gain with twice as many chosen values as dimensions
CORRECTION_STEPS = 30  # bounds the cost of a correction that is slow to converge, and that no proof depends on
CONVERGED = 0.08  # the share of its first gradient that a correction may keep, as an rms over the block


@dataclass(frozen=True)
class Point:
    """A point of the row space for each unit."""

    coordinates: Array  # (units, rank)
    values: Array  # (units, p)

    @classmethod
    def at(cls, space: RowSpace, coordinates: Array) -> "Point":
        return cls(coordinates, space.combination(coordinates))

    def take(self, rows: Array) -> "Point":
        """The units at these increasing indices."""
        return self if len(rows) == len(self.values) else Point(self.coordinates[rows], self.values[rows])


@dataclass(frozen=True)
class Fit(Point):
    converged: Array  # (units,); with an `inverse`, this shows that the chosen columns span the row space
    inverse: Array | None = None  # (units, rank, rank): the inverse Gram matrix of the chosen columns, if it was formed


def least_squares(space: RowSpace, target: Array, chosen: Array, accuracy: float) -> Fit:
    """Solve the normal equations in float32, and refine in float64 to a relative `accuracy`.

    `target` and the mask `chosen` are (units, p).
    """
    inverse = _inverted(_ridged(space.products.grams(chosen.astype(np.float32))))
    # What is left after a step is the step times the share of the ridge in the Gram matrix.
    flat = inverse.reshape(len(inverse), -1)
    contraction = CONTRACTION_SAFETY * RIDGE * np.sqrt(np.vecdot(flat, flat))
    coordinates = np.zeros((len(target), space.rank))
    residual = target * chosen
    for _ in range(MAX_REFINEMENTS):
        moments = space.coordinates(residual)
        size = normalise(moments)  # so that no scale is out of the range of float32
        step = (inverse @ moments.astype(np.float32)[:, :, None])[:, :, 0] * size
        coordinates += step
        values = space.combination(coordinates)
        settled = np.abs(step).max(axis=1) * contraction <= accuracy * np.abs(coordinates).max(axis=1)
        if settled.all():
            break
        np.subtract(target, values, out=residual)
        residual *= chosen
    return Fit(coordinates, values, settled & (contraction < MAX_CONTRACTION), inverse)


def iterated_least_squares(space: RowSpace, target: Array, chosen: Array, start: Point, accuracy: float) -> Fit:
    """The same fit from a point nearby, by conjugate gradients. It costs O(rank p) a unit, and forms no Gram matrix.

    It converges also where the chosen columns leave a direction open, and keeps the start's value along that.
    """
    point, weights = start, chosen.astype(np.float32)
    for _ in range(MAX_REFINEMENTS):
        moments, size = _moments(space, (target - point.values) * chosen)
        descent = ConjugateGradients(space, weights, moments)
        wanted = (accuracy * np.linalg.norm(point.coordinates / size, axis=1)) ** 2
        # The moments are no more exact than float32 either, which ends the gain where large residuals stay.
        wanted = np.maximum(wanted, FLOAT32_GAIN**2 * space.rank)
        within_reach = FLOAT32_GAIN**2 * descent.squared_gradient
        reached = descent.run(np.maximum(wanted, within_reach), FIT_STEPS)
        point = Point.at(space, point.coordinates + descent.solution * size)
        converged = reached & (wanted >= within_reach)
        if (converged == reached).all():
            break
    return Fit(point.coordinates, point.values, converged)


def weighted_correction(space: RowSpace, residual: Array, weights: Array) -> Array:
    """The weighted least-squares fit to a residual of the size of rounding, to about one digit.

    Conjugate gradients get that far sooner than a Gram matrix can be formed. All arrays are (units, p).
    """
    moments, size = _moments(space, residual * weights)
    descent = ConjugateGradients(space, weights, moments)
    first = descent.squared_gradient
    for _ in range(CORRECTION_STEPS):
        descent.advance()
        if np.mean(descent.squared_gradient / first) < CONVERGED**2:
            break
    return space.combination(descent.solution) * size


def _moments(space: RowSpace, residual: Array) -> tuple[Array, Array]:
    """The coordinates of a residual in float32, over its rms so that no scale is out of range.

    (units, p) -> the (units, rank) coordinates, and the (units, 1) divisors.
    """
    size = np.maximum(rms(residual), np.finfo(float).tiny)
    return space.coordinates((residual * (1 / size)).astype(np.float32)), size


def _inverted(grams: Array) -> Array:
    """Under light damage a Gram matrix is near a multiple of the identity, and a series beats LAPACK threefold.

    With E = I - G / c, the inverse is (I + E)(I + E^2)(I + E^4)(I + E^8) / c, to within E^16.
    The Gram matrices and their inverses are (units, rank, rank).
    """
    if grams.shape[1] > MOST_FOR_SERIES:
        return np.linalg.inv(grams)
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
