"""A lower bound on the least eigenvalue of each unit's Gram matrix, for the price of a few projections.

Conjugate gradients turn a random vector z into P(G) z, for a polynomial P that is 1 at zero and falls all the way to
its first root. If G had an eigenvalue under a bound b, and b lies before that root, then z's part along that
eigenvector would have kept P(b) of its length or more. So once all of P(G) z is shorter than that could be, there is
no such eigenvalue, unless z was all but orthogonal to its eigenvector.
"""

import math

import numpy as np

from repair_cli.core.conjugate import ConjugateGradients
from repair_cli.core.floats import Array
from repair_cli.core.proof.witnesses import LOCAL_ACCIDENT
from repair_cli.core.rowspace import RowSpace

# The part of z along any one direction is a standard Gaussian, and is shorter than this with that chance.
SHORTEST_PART = LOCAL_ACCIDENT * math.sqrt(math.pi / 2)
# Near the eigenvalue the test needs z to shrink by 1e25, so z starts large, where float32 still holds its square.
PROBE_SCALE = 1e12
MOST_STEPS = 60  # enough for a bound at nine tenths of the eigenvalue; a closer one is left to the Gram matrix
SEED = 0  # any will do, since damage takes no account of it; a fixed one makes every run alike


def least_eigenvalue_exceeds(space: RowSpace, chosen: Array, bound: Array) -> Array:
    """Whether it could be shown for the Gram matrix of each unit's columns: (units, p) and (units,) -> (units,)."""
    probe = np.random.default_rng(SEED).standard_normal(space.rank, np.float32) * np.float32(PROBE_SCALE)
    descent = ConjugateGradients(space, chosen.astype(np.float32), np.tile(probe, (len(chosen), 1)))
    # The same steps on the number `bound` in place of the matrix give P(bound), on the same scale.
    polynomial, direction = np.full((2, len(chosen)), PROBE_SCALE)
    shown, undecided = np.zeros(len(chosen), bool), np.ones(len(chosen), bool)
    for _ in range(MOST_STEPS):
        units = descent.going
        length, kept = descent.advance()
        polynomial[units] -= length * bound[units] * direction[units]
        direction[units] = polynomial[units] + kept * direction[units]
        undecided[units] &= (polynomial[units] > 0) & (length > 0)  # or a root has passed the bound
        shown[units] |= undecided[units] & (np.sqrt(descent.squared_gradient) < SHORTEST_PART * polynomial[units])
        undecided &= ~shown
        if not descent.go_on_with(undecided[units]):
            break
    return shown
