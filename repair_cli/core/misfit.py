"""Why weights lie outside a row space, judged by the shape of what is left over.

This only chooses the advice in a refusal. No verdict rests on it.
"""

import math
from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from repair_cli.core.floats import Array, rms
from repair_cli.core.rowspace import RowSpace

ROUNDS = 20  # of the robust fit; each about halves its error
OUTLIER = 6  # times the median residual, which is four standard deviations of a Gaussian
MUCH_BETTER = 0.1  # of the residual: what other inputs must leave, to be named as the right ones
SIGN_LIKE = 0.04  # adaptive optimisers measured 0.05 to 0.67, and SGD from an unsaved start under 0.015
CLIPPED = 2  # times the median residual
BEYOND_CHANCE = 4  # standard deviations
ROUNDING = 0.02  # of the weights: inputs kept to two digits, or in bfloat16, leave less
RANK_GAP = 30  # between neighbouring singular values
START_LENGTHS = (0.25, 3.0)  # of a unit under the frameworks' defaults: 0.58 in PyTorch, up to 1.41 in Keras
SAME_LENGTH = 0.2  # the spread of the residual's length over units, if it is noise and not a sample's share
UNIFORM, GAUSSIAN = 2.4, 4.0  # bounds on the kurtosis, which is 1.8 for uniform values and 3 for Gaussian ones
CORE = 3  # times the median residual
UNIFORM_CORE = 2.25  # the kurtosis within it measured 1.9 to 2.2 for a uniform start under 10% damage, else over 2.3
MOSTLY = 0.5
SAMPLE_SIZES = (0.1, 4.0)  # of one sample's share of a weight, relative to the unit's magnitude
FEW = 0.03  # of the values


class Misfit(Enum):
    STANDARDISED_INPUTS = auto()
    RANGE_SCALED_INPUTS = auto()
    SHIFTED_INPUTS = auto()
    ROUNDED_INPUTS = auto()
    MISSING_SAMPLES = auto()
    ADAPTIVE_OPTIMISER = auto()
    SPARSE_WEIGHTS = auto()
    UNSAVED_START = auto()
    WRONG_START = auto()
    NOISE = auto()
    UNRELATED = auto()


def likeliest_misfit(inputs: Array, space: RowSpace, weights: Array, initial: Array | None) -> Misfit:
    """`inputs` is (n, p), and `space` is not equilibrated. `weights` and `initial` are a few (units, p) in float64."""
    if np.mean(weights[:, space.live] == 0) > MOSTLY:
        return Misfit.SPARSE_WEIGHTS
    with np.errstate(all="ignore"):
        weights = np.where(np.isfinite(weights), weights, 0)
        kept = 1.0 if initial is None else _share_of_start(space, weights, initial)
        learned = weights if initial is None else weights - kept * initial
        fit, residual = _robust_fit(space, learned)
        left = _share_left(fit, residual)
        for misfit, scale, shift in _usual_scalers(inputs):
            wider = space if shift is None else _widened(space, shift)
            other_fit, other_residual = _robust_fit(wider, learned * scale)
            better = _share_left(other_fit, other_residual) < MUCH_BETTER * left
            if better and not _leaves_a_sample(learned * scale, other_fit):
                return misfit
        if _is_low_rank(residual) and left**2 < MOSTLY:
            return Misfit.MISSING_SAMPLES
        if left < ROUNDING:
            return Misfit.MISSING_SAMPLES if _leaves_a_sample(learned, fit) else Misfit.ROUNDED_INPUTS
        if _follows_the_signs(space, fit, residual):
            return Misfit.ADAPTIVE_OPTIMISER
        if initial is not None and kept < MOSTLY and _is_like_a_start(residual):
            return Misfit.WRONG_START
        related = _is_related(space, fit, residual)
        if initial is None and _is_like_a_start(residual) and (related or _kurtosis(residual) < UNIFORM):
            return Misfit.UNSAVED_START
        if not related:
            return Misfit.UNRELATED
        return Misfit.NOISE if len(residual) > 1 and _has_one_length(residual) else Misfit.MISSING_SAMPLES


def _robust_fit(space: RowSpace, values: Array) -> tuple[Array, Array]:
    """The fit and the residual, with outliers, which are damage on top of the misfit, set to zero."""
    fit = np.zeros_like(values)
    for _ in range(ROUNDS):
        residual = values - fit
        median = np.median(np.abs(residual[:, space.live]), axis=1, keepdims=True)
        fit += space.project(np.clip(residual, -CLIPPED * median, CLIPPED * median))
    residual = values - fit
    return fit, np.where(np.abs(residual) <= OUTLIER * median, residual, 0)


def _share_left(fit: Array, residual: Array) -> float:
    return float(np.linalg.norm(residual) / np.hypot(np.linalg.norm(fit), np.linalg.norm(residual)))


def _leaves_a_sample(values: Array, fit: Array) -> bool:
    """Whether the fit passes over many values of the weights' own size, as it does over a sparse sample."""
    distance = np.abs(values - fit) / rms(fit)
    return bool(np.mean((distance > SAMPLE_SIZES[0]) & (distance < SAMPLE_SIZES[1])) > FEW)


def _share_of_start(space: RowSpace, weights: Array, initial: Array) -> float:
    """How much of the initial weights is still there: 1 without weight decay, and 0 if they are the wrong ones."""
    outside = initial - space.project(initial)
    share = 1.0
    for _ in range(3):  # outliers are left out, so one step falls short
        residual = _robust_fit(space, weights - share * initial)[1]
        share += float(np.nan_to_num(np.vdot(residual, outside) / np.vdot(outside, outside)))
    return share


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
    bound = CLIPPED * np.median(np.abs(residual), axis=1, keepdims=True)
    clipped = np.nan_to_num(np.clip(residual / bound, -1, 1))  # every unit counts alike, and damage counts little
    correlation = np.vdot(signs, clipped) / np.linalg.norm(signs) / np.linalg.norm(clipped)
    return bool(correlation > max(SIGN_LIKE, BEYOND_CHANCE / math.sqrt(residual.size)))


def _is_related(space: RowSpace, fit: Array, residual: Array) -> bool:
    """Whether more of the weights lies in the row space than of random ones. Uncentred inputs fit any mean."""
    share = fit.var(axis=1).sum() / (fit + residual).var(axis=1).sum()
    by_chance = space.rank / space.width
    return bool(share > by_chance * (1 + BEYOND_CHANCE * math.sqrt(2 / space.rank)))


def _is_like_a_start(residual: Array) -> bool:
    length = float(np.median(np.linalg.norm(residual, axis=1)))
    size = np.abs(residual)
    core = residual[(size > 0) & (size < CORE * np.median(size, axis=1, keepdims=True))]  # slight damage adds a tail
    has_the_shape = _kurtosis(residual) < GAUSSIAN or (core.size > 0 and _kurtosis(core) < UNIFORM_CORE)
    return START_LENGTHS[0] < length < START_LENGTHS[1] and _has_one_length(residual) and has_the_shape


def _has_one_length(residual: Array) -> bool:
    lengths = rms(residual)
    return bool(lengths.std() < SAME_LENGTH * lengths.mean())


def _kurtosis(residual: Array) -> float:
    return float(np.mean(residual**4) / np.mean(residual**2) ** 2)
