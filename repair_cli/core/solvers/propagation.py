"""Expectation propagation with a learned distribution of errors, for damage past the median's limit.

An error's prior is a spike at zero plus a grid of Gaussians whose weights are learned. Each error gets a
Gaussian stand-in for that prior, which is tuned until the two give the same mean and variance.

Values are measured in medians of the stored ones. The constants are empirical. They decide how soon and how often a
unit is found, never whether it is proven.
"""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array, rms
from repair_cli.core.rowspace import RowSpace

ROUNDS = 200  # bounds the cost of a unit that keeps making slow progress
PROGRESS = 0.97  # a round makes progress if it brings the fit's uncertainty under this share of the least so far
MAX_IDLE_ROUNDS = 30  # without progress, after which a unit is given up
DONE = 1e-5  # the uncertainty, over the fit's magnitude, from which the proof's own fit takes over
DAMPING = 0.5  # all stand-ins move at once, and would oscillate if they moved the whole way
EM_STEPS = 2  # on the prior's weights in each round; they carry over, so a few are enough
# With fewer clean values than this many times the rank, nothing could be proven anyway.
LEAST_CLEAN = 1.2
MAX_LEAST_SPIKE = 0.95  # leaves the damage some weight even where the rank is close to p
MIN_WEIGHT, MAX_SPIKE = 1e-6, 0.9999  # EM multiplies the weights, so one that reached zero could never return
MIN_SHARE, MAX_SHARE = 1e-9, 0.999  # of an error's variance that the prior removes: the precision stays in (0, inf)
OFF_THE_GRID = 4  # times the widest scale: an error that large is just given a variance of its own size

# These only keep the arithmetic finite.
MAX_VALUE, MIN_VALUE = 1e8, 1e-12  # before a value is squared into a precision
RIDGE = 1e-14  # of the Gram matrix's trace: just above the rounding of float64
MIN_SLACK = 1e-9  # 1 - leverage, which is divided by
TINY, HUGE = 1e-30, 1e30  # well within the range of float32
MAX_ERROR, MAX_PULL = 1e3, 1e18  # before they are squared in float32
MAX_EXPONENT = 120  # exp(-120 / 2) is still a normal float32

# The prior's components: the spike, then N(0, s^2), N(s, s^2 / 4) and N(-s, s^2 / 4) for each scale s.
_SCALES = np.geomspace(0.01, 30, 12)  # about an octave apart
_CENTRES = np.concatenate([[0], 0 * _SCALES, _SCALES, -_SCALES]).astype(np.float32)[:, None]
_VARIANCES = np.concatenate([[0], _SCALES**2, _SCALES**2 / 4, _SCALES**2 / 4]).astype(np.float32)[:, None]


def solve(space: RowSpace, block: Block, noise: float) -> Array:
    """Each unit by itself, at the cost of a Gram matrix a round. -> (units, p)"""
    units = zip(block.target, block.usable & space.live, noise * rms(block.offset)[:, 0], strict=True)
    return np.stack([_propagate(space, target, usable, noise, floor) for target, usable, floor in units])


def _propagate(space: RowSpace, target: Array, usable: Array, noise: float, floor: float) -> Array:
    """Damage strikes the weights as stored, so errors are modelled in those coordinates, not the scaled ones.

    `target`, `usable` and the result are (p,). The noise of clean values is `noise` times the fit's magnitude, plus
    `floor` for the offset's. Each stand-in is held as its `precision` and its `shift`, precision times mean.
    """
    basis = space.basis[:, usable] * space.scale[usable]
    stored = (target * space.scale)[usable]
    if not stored.any():
        return np.zeros_like(target)
    size = np.median(np.abs(stored[stored != 0]))
    stored = np.clip(stored / size, -MAX_VALUE, MAX_VALUE)
    prior = _Prior(min(LEAST_CLEAN * space.rank / len(stored), MAX_LEAST_SPIKE))
    # A value is trusted at first as far as it is small, down to the size of the `rank` smallest.
    smallest = max(np.partition(np.abs(stored), space.rank)[space.rank], MIN_VALUE)
    precision = 1 / (stored**2 + smallest**2)
    shift = np.zeros_like(stored)
    least, last_progress = np.inf, 0
    for count in range(ROUNDS):
        weighted = basis * np.sqrt(precision)
        gram = weighted @ weighted.T
        inverse = np.linalg.inv(gram + RIDGE * np.trace(gram) * np.eye(space.rank))
        coefficients = inverse @ (basis @ (precision * stored - shift))
        fit = coefficients @ basis
        variance = np.abs(np.einsum("ij,ij->j", inverse @ basis, basis))
        magnitude = np.sqrt(np.mean(fit**2))
        rounding = noise * magnitude + floor / size
        uncertainty = np.sqrt(variance.mean())
        if count > 1 and uncertainty < PROGRESS * least:  # the first rounds only reflect the initial trust
            least, last_progress = uncertainty, count
        if not uncertainty > max(DONE * magnitude, rounding) or count > last_progress + MAX_IDLE_ROUNDS:
            break
        # What the other values say of each error.
        slack = np.maximum(1 - variance * precision, MIN_SLACK)
        error = (stored - fit - variance * shift) / slack
        error_variance = np.clip(variance / slack, max(rounding**2, TINY), HUGE)
        new_precision, mean = prior.stand_in(error, error_variance)
        precision += DAMPING * (new_precision - precision)
        shift += DAMPING * (new_precision * mean - shift)
    return (coefficients * size) @ space.basis


class _Prior:
    """The weights of the components, learned as the rounds go. At first, half the values are taken to be clean."""

    def __init__(self, least_spike: float) -> None:
        self.least_spike = least_spike
        self.weights = np.full(len(_CENTRES), 0.5 / (len(_CENTRES) - 1), np.float32)
        self.weights[0] = 0.5

    def stand_in(self, error: Array, variance: Array) -> tuple[Array, Array]:
        """The precision and mean of the Gaussian that acts as the prior does on each N(error, variance).

        All are (usable,). The arrays in between are (components, usable).
        """
        narrow = variance.astype(np.float32)
        inverse = 1 / (narrow + _VARIANCES)
        distance = np.clip(error, -MAX_ERROR, MAX_ERROR).astype(np.float32) - _CENTRES
        pull = distance * inverse
        exponent = distance * pull
        exponent -= exponent.min(axis=0)
        likelihood = np.exp(-0.5 * np.minimum(exponent, MAX_EXPONENT)) * np.sqrt(inverse * narrow) + np.float32(TINY)
        self._learn(likelihood)
        posterior = likelihood * self.weights[:, None]
        posterior /= posterior.sum(axis=0)
        # The slope and curvature of the log evidence give the posterior moments without cancellation.
        slope = np.einsum("kp,kp->p", posterior, pull)
        pull = np.clip(pull - slope, -MAX_PULL, MAX_PULL)
        curvature = np.einsum("kp,kp->p", posterior, inverse - pull * pull)
        share = np.clip(variance * curvature, MIN_SHARE, MAX_SHARE)
        off_the_grid = np.abs(error) > OFF_THE_GRID * _SCALES[-1]
        precision = np.where(off_the_grid, 1 / (error**2 + 1), share / (variance * (1 - share)))
        return precision, np.where(off_the_grid, 0, error - slope * variance / share)

    def _learn(self, likelihood: Array) -> None:
        for _ in range(EM_STEPS):
            weights = self.weights * (likelihood @ (1 / (self.weights @ likelihood) / likelihood.shape[1]))
            weights = np.maximum(weights / weights.sum(), MIN_WEIGHT)
            weights[0] = np.clip(weights[0], self.least_spike, MAX_SPIKE)
            weights[1:] *= (1 - weights[0]) / weights[1:].sum()
            self.weights = weights
