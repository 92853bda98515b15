import numpy as np
import pytest

from repair_cli.core.misfit import Misfit, likeliest_misfit
from repair_cli.core.rowspace import RowSpace


@pytest.mark.parametrize("start, expected", [("uniform", Misfit.UNSAVED_START), ("laplace", Misfit.NOISE)])
def test_a_forgotten_start_shows_through_slight_damage(start, expected, rng):
    x, shape = rng.normal(size=(50, 1000)), (10, 1000)
    learned = rng.normal(size=(10, 50)) @ x / np.sqrt(50)
    initial = rng.uniform(-1, 1, shape) if start == "uniform" else rng.laplace(0, 0.4, shape)
    damage = (rng.random(shape) < 0.1) * rng.normal(0, 3, shape)
    weights = (learned + initial + damage) / np.sqrt(1000)
    assert likeliest_misfit(x, RowSpace.of(x, equilibrate=False), weights, None) == expected
