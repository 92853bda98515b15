"""The right design, with enough samples and sound values for the proof to do without Gram matrices."""

import numpy as np

from tests.benchmarks.soak import threshold


def gaussian(rng):
    n = rng.integers(32, 80)
    return rng.normal(size=(n, n * rng.integers(4, 16)))


def uncentred(rng):
    n, p = gaussian(rng).shape
    return np.maximum(rng.normal(size=(n, 2 * n)) @ rng.normal(size=(2 * n, p)), 0) * rng.lognormal(0, 0.5, p)


def hidden_sparse_direction(rng):
    """Some samples differ from others in a few columns alone, which are then all the witnesses of that difference."""
    x = gaussian(rng)
    for row in range(rng.integers(1, 4)):
        x[row] = x[-1 - row]
        x[row, rng.choice(x.shape[1], rng.integers(3, 16), replace=False)] += rng.choice([1, 10])
    return x


def trial(shared, seed):
    return threshold.trial(shared, seed, [gaussian, uncentred, hidden_sparse_direction], shares_of_limit=(0.02, 0.6))
