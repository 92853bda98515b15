"""Made-up training data, for trying things out."""

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.formats.data import VALUE_LIMIT
from repair_cli.options import require
from repair_cli.training.recipe import Recipe


def gaussian_data(samples: int, features: int, recipe: Recipe) -> tuple[Array, Array]:
    """(samples, features) inputs, and (samples, 1) responses that have nothing to do with them."""
    fits = min(samples, features) >= 1 and samples * features <= VALUE_LIMIT
    require(fits, f"--synthetic needs at least 1x1, and at most {VALUE_LIMIT:,} values")
    rng = np.random.default_rng([recipe.seed, 2])
    inputs, responses = (rng.standard_normal((samples, features), np.float32), rng.standard_normal((samples, 1)))
    return inputs, (responses > 0).astype(int) if recipe.loss in ("logistic", "hinge") else responses
