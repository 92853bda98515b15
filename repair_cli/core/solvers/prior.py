"""What damage looks like, learned from the unit in hand: a spike at zero, plus a grid of Gaussians.

Errors are measured in medians of the stored values. The constants are empirical. They decide how soon and how often a
unit is found, never whether it is proven.
"""

import numpy as np

from repair_cli.core.floats import Array

EM_STEPS = 2  # on the weights in each round; they carry over, so a few are enough
# With fewer clean values than this many times the rank, nothing could be proven anyway.
LEAST_CLEAN = 1.2
MAX_LEAST_SPIKE = 0.95  # leaves the damage some weight even where the rank is close to p
MIN_WEIGHT, MAX_SPIKE = 1e-6, 0.9999  # EM multiplies the weights, so one that reached zero could never return

# These only keep the arithmetic finite.
TINY, HUGE = 1e-30, 1e30  # well within the range of float32
MAX_ERROR, MAX_PULL = 1e3, 1e18  # before they are squared in float32
MAX_EXPONENT = 120  # exp(-120 / 2) is still a normal float32

# The components: the spike, then N(0, s^2), N(s, s^2 / 4) and N(-s, s^2 / 4) for each scale s.
_SCALES = np.geomspace(0.01, 30, 12)  # about an octave apart
_CENTRES = np.concatenate([[0], 0 * _SCALES, _SCALES, -_SCALES]).astype(np.float32)[:, None]
_VARIANCES = np.concatenate([[0], _SCALES**2, _SCALES**2 / 4, _SCALES**2 / 4]).astype(np.float32)[:, None]
OFF_THE_GRID = 4 * _SCALES[-1]  # an error this large says nothing of the fit


class Prior:
    """The weights of the components, learned as the rounds go. At first, half the values are taken to be clean."""

    def __init__(self, rank: int, values: int) -> None:
        self._least_spike = min(LEAST_CLEAN * rank / values, MAX_LEAST_SPIKE)
        self._weights = np.full(len(_CENTRES), 0.5 / (len(_CENTRES) - 1), np.float32)
        self._weights[0] = 0.5

    def weigh(self, error: Array, variance: Array) -> tuple[Array, Array]:
        """The slope and the curvature of the negative log evidence, for each error seen as N(error, variance).

        They give the posterior moments without cancellation. All are (values,), and the arrays in between are
        (components, values). The weights learn from every call.
        """
        narrow = variance.astype(np.float32)
        inverse = 1 / (narrow + _VARIANCES)
        distance = np.clip(error, -MAX_ERROR, MAX_ERROR).astype(np.float32) - _CENTRES
        pull = distance * inverse
        exponent = distance * pull
        exponent -= exponent.min(axis=0)
        likelihood = np.exp(-0.5 * np.minimum(exponent, MAX_EXPONENT)) * np.sqrt(inverse * narrow) + np.float32(TINY)
        self._learn(likelihood)
        posterior = likelihood * self._weights[:, None]
        posterior /= posterior.sum(axis=0)
        slope = np.einsum("kp,kp->p", posterior, pull)
        pull = np.clip(pull - slope, -MAX_PULL, MAX_PULL)
        return slope, np.einsum("kp,kp->p", posterior, inverse - pull * pull)

    def _learn(self, likelihood: Array) -> None:
        for _ in range(EM_STEPS):
            weights = self._weights * (likelihood @ (1 / (self._weights @ likelihood) / likelihood.shape[1]))
            weights = np.maximum(weights / weights.sum(), MIN_WEIGHT)
            weights[0] = np.clip(weights[0], self._least_spike, MAX_SPIKE)
            weights[1:] *= (1 - weights[0]) / weights[1:].sum()
            self._weights = weights
