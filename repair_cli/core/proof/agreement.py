"""What it means for a stored value to agree with a fit.

A value pulls a fit towards itself, so each is compared with its leave-one-out prediction: what the *other* values
say it should be. Arrays are in the scaled coordinates of the row space.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.block import Block, sizes
from repair_cli.core.fitting import Fit, Point, iterated_least_squares, least_squares
from repair_cli.core.floats import Array, count, largest
from repair_cli.core.proof.ample import is_ample
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance

FIT_ERRORS_PER_STEP = 100  # the fit is this much finer than a rounding step, so that its own error does not count
FINEST_FIT = 1e-15  # but float64 arithmetic can do no better than this
MAX_LEVERAGE = np.float32(1 - 1e-6)  # keeps 1 - leverage above the rounding of float32

Rows = Array | slice  # some of the units in hand


@dataclass(frozen=True, kw_only=True)
class Refit:
    """A least-squares fit to the chosen values of each unit, and its leave-one-out predictions."""

    block: Block
    chosen: Array  # (units, p): the values that were fitted
    fit: Fit
    leverage: Array  # (units, p): how much each value decides its own fit; zero where not chosen
    uncertainty: Array  # (units, p): the variance of each prediction, relative to the variance of one value


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """How far each value is from its prediction, and how far it may be."""

    residual: Array  # (units, p): the distance from the prediction; infinite for erasures
    allowed: Array  # (units, p): the largest residual that agrees
    ratio: Array  # (units, p): residual / allowed, so a value agrees when this is at most 1
    size: Array  # (units, p): of each fitted weight, which sets its rounding step
    magnitude: Array  # (units, 1): the rms of those sizes
    drift: Array  # (units, 1): relative to the magnitude
    drift_dominates: Array  # (units,): the drift is more than the half step that storage can add


Refitter = Callable[[RowSpace, Block, Array, Point, Tolerance], Refit]  # one of the two below


def refit_exactly(space: RowSpace, block: Block, chosen: Array, start: Point, tolerance: Tolerance) -> Refit:
    """Fit each unit to the values that the (units, p) mask chooses, through their Gram matrix. It needs no start."""
    fit = least_squares(space, block.target, chosen, _accuracy(tolerance))
    assert fit.inverse is not None
    variance = np.abs(space.products.quadratic(fit.inverse))
    leverage = np.minimum(variance, MAX_LEVERAGE) * chosen
    return Refit(block=block, chosen=chosen, fit=fit, leverage=leverage, uncertainty=variance / (1 - leverage))


def refit_by_iteration(space: RowSpace, block: Block, chosen: Array, start: Point, tolerance: Tolerance) -> Refit:
    """The same fit, with the leverages that so many values would have if they were chosen at random.

    These only set the tolerance; `ample` bounds the true ones. A unit with few chosen values is not fitted.
    """
    ample = is_ample(space, chosen)
    fit = iterated_least_squares(space, block.target, chosen & ample[:, None], start, _accuracy(tolerance))
    spare = np.maximum(count(chosen & space.live) - space.rank, 1)
    with_all_values = (space.leverage / (1 - space.leverage)).astype(np.float32)
    uncertainty = with_all_values * (space.redundancy / spare).astype(np.float32)[:, None]
    leverage = uncertainty / (1 + uncertainty) * chosen
    fit = replace(fit, converged=fit.converged & ample)
    return Refit(block=block, chosen=chosen, fit=fit, leverage=leverage, uncertainty=uncertainty)


def _accuracy(tolerance: Tolerance) -> float:
    return max(tolerance.eps / FIT_ERRORS_PER_STEP, FINEST_FIT)


def measure_agreement(space: RowSpace, refit: Refit, tolerance: Tolerance) -> Agreement:
    """Compare every value with its prediction, under the drift that the residuals themselves show."""
    residual = np.abs(refit.block.target - refit.fit.values)
    residual /= 1 - refit.leverage  # gives the residual that the value would have if it were left out of the fit
    residual[~refit.block.usable] = np.inf
    size, magnitude = sizes(space, refit.fit.values + refit.block.offset, tolerance.tiny)
    if tolerance.learns:
        drift = tolerance.drift(space.live_columns(residual / (np.sqrt(1 + refit.uncertainty) * magnitude)))
    else:
        drift = np.full_like(magnitude, tolerance.typical)
    allowed = tolerance.agreement(size, magnitude, drift, refit.uncertainty)
    return Agreement(
        residual=residual,
        allowed=allowed,
        ratio=(residual / allowed).astype(np.float32),
        size=size,
        magnitude=magnitude,
        drift=drift,
        drift_dominates=drift[:, 0] > tolerance.eps / 2,
    )


def promised_error(space: RowSpace, refit: Refit, agreement: Agreement, tolerance: Tolerance) -> Array:
    """The most that the weights of a proven unit may differ from the original, as they are stored: (units, 1)."""
    weights = (refit.fit.values + refit.block.offset) * space.scale
    return tolerance.promise(agreement.drift) * (largest(weights)[:, None] + tolerance.tiny)


@dataclass(frozen=True, kw_only=True)
class SharesOfPromise:
    """How much of the promised error the tolerances take up. Each is (units,)."""

    widest: Array
    mean: Array
    prediction: Array  # the most that a prediction with the variance of one value could take

    @classmethod
    def of(cls, space: RowSpace, agreement: Agreement, tolerance: Tolerance, promised: Array) -> "SharesOfPromise":
        allowed, promised = agreement.allowed * space.scale, promised[:, 0]
        prediction = tolerance.prediction_error(agreement.magnitude, agreement.drift)[:, 0] * space.scale.max()
        return cls(
            widest=allowed.max(axis=1) / promised,
            mean=allowed.mean(axis=1) / promised,
            prediction=prediction / promised,
        )
