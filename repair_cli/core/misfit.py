"""Why weights lie outside a row space, judged by the shape of what is left over.

This only chooses the advice in a refusal. No verdict rests on it.
"""

import math
from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from repair_cli.core.floats import Array, rms
from repair_cli.core.rowspace import RowSpace

ROUNDS = 12  # of the robust fit; each shrinks the pull of outliers several times
OUTLIER = 6  # times the median residual, which is four standard deviations of a Gaussian
MUCH_BETTER = 0.1  # of the residual: what other inputs must leave, to be named as the right ones
SIGN_LIKE = 0.04  # adaptive optimisers measured 0.05 to 0.67, and SGD from an unsaved start under 0.015
BEYOND_CHANCE = 4  # standard deviations
ROUNDING = 0.02  # of the weights: inputs kept to two digits, or in bfloat16, leave less
RANK_GAP = 30  # between neighbouring singular values
START_LENGTHS = (0.25, 3.0)  # of a unit under the frameworks' defaults: 0.58 in PyTorch, up to 1.41 in Keras
SAME_LENGTH = 0.2  # the spread of the residual's length over units, if it is noise and not a sample's share
MOSTLY = 0.5  # of the weights' squared length


class Misfit(Enum):
    STANDARDISED_INPUTS = auto()
    RANGE_SCALED_INPUTS = auto()
    SHIFTED_INPUTS = auto()
    ROUNDED_INPUTS = auto()
    MISSING_SAMPLES = auto()
    ADAPTIVE_OPTIMISER = auto()
    UNSAVED_START = auto()
    WRONG_START = auto()
    NOISE = auto()
    UNRELATED = auto()


def likeliest_misfit(inputs: Array, weights: Array, initial: Array | None) -> Misfit:
    """`inputs` is (n, p). `weights` and `initial` are (units, p) in float64, for a few units."""
    space = RowSpace.of(inputs, equilibrate=False)
    with np.errstate(all="ignore"):
        weights = np.where(np.isfinite(weights), weights, 0)
        kept = 1.0 if initial is None else _share_of_start(space, weights, initial)
        learned = weights if initial is None else weights - kept * initial
        fit, residual = _robust_fit(space, learned)
        left = _share_left(fit, residual)
        for misfit, scale, shift in _usual_scalers(inputs):
            wider = space if shift is None else _widened(space, shift)
            if _share_left(*_robust_fit(wider, learned * scale)) < MUCH_BETTER * left:
                return misfit
        if _is_low_rank(residual) and left**2 < MOSTLY:
            return Misfit.MISSING_SAMPLES
        if left < ROUNDING:
            return Misfit.ROUNDED_INPUTS
        if _follows_the_signs(space, fit, residual):
            return Misfit.ADAPTIVE_OPTIMISER
        if initial is not None and kept < MOSTLY and _is_like_a_start(residual):
            return Misfit.WRONG_START
        related = _is_related(space, fit, residual)
        if initial is None and _is_like_a_start(residual) and (related or _is_uniform(residual)):
            return Misfit.UNSAVED_START
        if not related:
            return Misfit.UNRELATED
        return Misfit.NOISE if len(residual) > 1 and _has_one_length(residual) else Misfit.MISSING_SAMPLES


def _robust_fit(space: RowSpace, values: Array) -> tuple[Array, Array]:
    """The fit and the residual, with outliers, which are damage on top of the misfit, set to zero."""
    fit = np.zeros_like(values)
    for _ in range(ROUNDS):
        residual = values - fit
        bound = OUTLIER * np.median(np.abs(residual[:, space.live]), axis=1, keepdims=True)
        fit += space.project(np.clip(residual, -bound, bound))
    residual = values - fit
    return fit, np.where(np.abs(residual) <= bound, residual, 0)


def _share_left(fit: Array, residual: Array) -> float:
    return float(np.linalg.norm(residual) / np.hypot(np.linalg.norm(fit), np.linalg.norm(residual)))


def _share_of_start(space: RowSpace, weights: Array, initial: Array) -> float:
    """How much of the initial weights is still there: 1 without weight decay, and 0 if they are the wrong ones."""
    outside = initial - space.project(initial)
    return float(np.nan_to_num(np.vdot(_robust_fit(space, weights)[1], outside) / np.vdot(outside, outside)))


def _usual_scalers(inputs: Array) -> Iterator[tuple[Misfit, Array | float, Array | None]]:
    """Weights fitted to (X - shift) / scale lie, times that scale, in the span of X and the shift."""
    yield Misfit.STANDARDISED_INPUTS, inputs.std(axis=0), None  # the mean is in the row space already
    yield Misfit.RANGE_SCALED_INPUTS, np.ptp(inputs, axis=0), inputs.min(axis=0)
    yield Misfit.RANGE_SCALED_INPUTS, np.abs(inputs).max(axis=0), None
    yield Misfit.SHIFTED_INPUTS, 1.0, np.ones(inputs.shape[1])


def _widened(space: RowSpace, row: Array) -> RowSpace:
    outside = row - space.project(row)
    length = np.linalg.norm(outside)
    return space.including(outside / length) if length > 1e-6 * np.linalg.norm(row) else space


def _is_low_rank(residual: Array) -> bool:
    """The last singular value is left out, since the units of a softmax sum to zero."""
    lengths = rms(residual)[:, 0]
    moved = residual[lengths > lengths.max() / RANK_GAP]  # a dead unit has no residual, whatever the cause
    singular = np.linalg.svd(moved, compute_uv=False)[:-1] if len(moved) else lengths[:0]
    return bool((singular[:-1] > RANK_GAP * singular[1:]).any())


def _follows_the_signs(space: RowSpace, fit: Array, residual: Array) -> bool:
    """Adam and its kin step by about the sign of the gradient, which leaves the row space in a known direction."""
    signs = np.sign(fit)
    signs -= space.project(signs)
    correlation = np.vdot(signs, residual) / np.linalg.norm(signs) / np.linalg.norm(residual)
    return bool(correlation > max(SIGN_LIKE, BEYOND_CHANCE / math.sqrt(residual.size)))


def _is_related(space: RowSpace, fit: Array, residual: Array) -> bool:
    """Whether more of the weights lies in the row space than of random ones. Uncentred inputs fit any mean."""
    share = fit.var(axis=1).sum() / (fit + residual).var(axis=1).sum()
    by_chance = space.rank / space.width
    return bool(share > by_chance * (1 + BEYOND_CHANCE * math.sqrt(2 / space.rank)))


def _is_like_a_start(residual: Array) -> bool:
    length = float(np.median(np.linalg.norm(residual, axis=1)))
    return START_LENGTHS[0] < length < START_LENGTHS[1] and _has_one_length(residual)


def _has_one_length(residual: Array) -> bool:
    lengths = rms(residual)
    return bool(lengths.std() < SAME_LENGTH * lengths.mean())


def _is_uniform(residual: Array) -> bool:
    """By its kurtosis, which is 1.8 for uniform values and 3 for Gaussian ones."""
    return bool(np.mean(residual**4) < 2.4 * np.mean(residual**2) ** 2)
