"""Expectation propagation with a learned distribution of errors, for damage past the median's limit.

An error's prior is a spike at zero plus a grid of Gaussians whose weights are learned. Each error gets a
Gaussian stand-in for that prior, which is tuned until the two give the same mean and variance.
"""

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array, rms
from repair_cli.core.rowspace import RowSpace

ROUNDS = 200
STALLED = 30  # rounds without progress
DAMPING = 0.5
_SCALES = np.geomspace(0.01, 30, 12)  # in medians of the stored values
_CENTRES = np.concatenate([[0], 0 * _SCALES, _SCALES, -_SCALES]).astype(np.float32)[:, None]
_VARIANCES = np.concatenate([[0], _SCALES**2, _SCALES**2 / 4, _SCALES**2 / 4]).astype(np.float32)[:, None]


def solve(space: RowSpace, block: Block, noise: float) -> Array:
    units = zip(block.target, block.usable & space.live, noise * rms(block.offset)[:, 0], strict=True)
    return np.stack([_propagate(space, target, usable, noise, floor) for target, usable, floor in units])


def _propagate(space: RowSpace, target: Array, usable: Array, noise: float, floor: float) -> Array:
    """Damage strikes the weights as stored, so errors are modelled in those coordinates, not the scaled ones."""
    basis = space.basis[:, usable] * space.scale[usable]
    stored = (target * space.scale)[usable]
    if not stored.any():
        return np.zeros_like(target)
    size = np.median(np.abs(stored[stored != 0]))
    stored = np.clip(stored / size, -1e8, 1e8)
    prior = _Prior(min(1.2 * space.rank / len(stored), 0.95))
    # A value is trusted at first as far as it is small, down to the size of the `rank` smallest.
    smallest = max(np.partition(np.abs(stored), space.rank)[space.rank], 1e-12)
    precision = 1 / (stored**2 + smallest**2)
    shift = np.zeros_like(stored)
    least, last_progress = np.inf, 0
    for count in range(ROUNDS):
        weighted = basis * np.sqrt(precision)
        gram = weighted @ weighted.T
        inverse = np.linalg.inv(gram + 1e-14 * np.trace(gram) * np.eye(space.rank))
        coefficients = inverse @ (basis @ (precision * stored - shift))
        fit = coefficients @ basis
        variance = np.abs(np.einsum("ij,ij->j", inverse @ basis, basis))
        magnitude = np.sqrt(np.mean(fit**2))
        rounding = noise * magnitude + floor / size
        uncertainty = np.sqrt(variance.mean())
        if count > 1 and uncertainty < 0.97 * least:  # the first rounds only reflect the initial trust
            least, last_progress = uncertainty, count
        if not uncertainty > max(1e-5 * magnitude, rounding) or count > last_progress + STALLED:
            break
        # What the other values say of each error.
        slack = np.maximum(1 - variance * precision, 1e-9)
        error = (stored - fit - variance * shift) / slack
        error_variance = np.clip(variance / slack, max(rounding**2, 1e-30), 1e30)
        new_precision, mean = prior.stand_in(error, error_variance)
        precision += DAMPING * (new_precision - precision)
        shift += DAMPING * (new_precision * mean - shift)
    return (coefficients * size) @ space.basis


class _Prior:
    def __init__(self, least_spike: float) -> None:
        self.least_spike = least_spike  # with fewer clean values than this, nothing could be proven anyway
        self.weights = np.full(len(_CENTRES), 0.5 / (len(_CENTRES) - 1), np.float32)
        self.weights[0] = 0.5

    def stand_in(self, error: Array, variance: Array) -> tuple[Array, Array]:
        """The precision and mean of the Gaussian that acts as the prior does on each N(error, variance)."""
        narrow = variance.astype(np.float32)
        inverse = 1 / (narrow + _VARIANCES)
        distance = np.clip(error, -1e3, 1e3).astype(np.float32) - _CENTRES
        pull = distance * inverse
        exponent = distance * pull
        exponent -= exponent.min(axis=0)
        likelihood = np.exp(-0.5 * np.minimum(exponent, 120)) * np.sqrt(inverse * narrow) + np.float32(1e-30)
        self._learn(likelihood)
        posterior = likelihood * self.weights[:, None]
        posterior /= posterior.sum(axis=0)
        # The slope and curvature of the log evidence give the posterior moments without cancellation.
        slope = np.einsum("kp,kp->p", posterior, pull)
        pull = np.clip(pull - slope, -1e18, 1e18)
        curvature = np.einsum("kp,kp->p", posterior, inverse - pull * pull)
        share = np.clip(variance * curvature, 1e-9, 0.999)
        off_the_grid = np.abs(error) > 4 * _SCALES[-1]
        precision = np.where(off_the_grid, 1 / (error**2 + 1), share / (variance * (1 - share)))
        return precision, np.where(off_the_grid, 0, error - slope * variance / share)

    def _learn(self, likelihood: Array) -> None:
        for _ in range(2):
            weights = self.weights * (likelihood @ (1 / (self.weights @ likelihood) / likelihood.shape[1]))
            weights = np.maximum(weights / weights.sum(), 1e-6)
            weights[0] = np.clip(weights[0], self.least_spike, 0.9999)
            weights[1:] *= (1 - weights[0]) / weights[1:].sum()
            self.weights = weights
