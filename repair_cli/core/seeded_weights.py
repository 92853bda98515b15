"""Initial weights that a seed gives again, on any platform."""

import numpy as np

from repair_cli.core.floats import Array


def seeded_weights(seed: int, depth: int, spread: float, shape: tuple[int, ...]) -> Array:
    """Gaussian values with standard deviation `spread`, for the layer at `depth`.

    NumPy has frozen the stream of RandomState. Rounding to float32 hides a platform's last bit of `log`.
    """
    return np.random.RandomState([seed, depth]).normal(0, spread, shape).astype("f4")
