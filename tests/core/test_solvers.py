"""The default solver against HiGHS, and both against the truth."""

import numpy as np
import pytest
from scipy.optimize import linprog

from repair_cli.core.block import Block
from repair_cli.core.capacity import capacity
from repair_cli.core.damage import Damage
from repair_cli.core.decode import PATIENCE, Code, Decoder, State, Units, decode
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers import highs
from repair_cli.core.tolerance import Tolerance
from tests.helpers import srbct

DESIGNS = {
    "gaussian": lambda rng: rng.normal(size=(20, 200)),
    "srbct": lambda rng: srbct()["X"][::3, :400].astype(float),
    "uncentred": lambda rng: rng.normal(1, 1, size=(20, 200)),
    "relu": lambda rng: np.maximum(rng.normal(size=(20, 50)) @ rng.normal(size=(50, 200)), 0),
    "ill-conditioned": lambda rng: rng.normal(size=(20, 20)) * np.geomspace(1, 1e-6, 20) @ rng.normal(size=(20, 200)),
}


def restored(x, fraction, solver="auto", units=12, dtype="f4", exhaustive=True, **noise):
    """Which units really came back, and the outcome. What was proven must be among them."""
    rng = np.random.default_rng(1)
    original = rng.normal(size=(units, len(x))) @ np.linalg.pinv(x).T
    original = (original * 0.01 / original.std()).astype(dtype)
    stored = Damage(fraction, **noise).apply(original, rng.random(original.shape) < fraction, rng)
    code = Code(RowSpace.of(x), Tolerance(original.dtype))
    outcome = decode(Decoder([code], solver, exhaustive), Units(stored))
    with np.errstate(invalid="ignore"):
        right = np.abs(outcome.weights - original).max(axis=1) < 2e-6 * np.abs(original).max(axis=1)
    assert (right >= outcome.proven).all()
    return right & outcome.proven, outcome


def test_highs_finds_the_least_absolute_error_of_the_weights_as_stored(rng):
    x = rng.normal(size=(5, 40)) * rng.uniform(0.2, 5, 40)
    stored = rng.normal(size=(1, 40))
    primal = linprog(
        np.r_[np.zeros(5), np.ones(80)],
        A_eq=np.c_[x.T, np.eye(40), -np.eye(40)],
        b_eq=stored[0],
        bounds=[(None, None)] * 5 + [(0, None)] * 80,
    )
    space = RowSpace.of(x)
    fit = space.combination(highs.solve(space, Block.of(space, stored, None), 0)) * space.scale
    assert np.abs(stored - fit).sum() == pytest.approx(primal.fun)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "noise",
    [{}, {"noise": "cauchy"}, {"noise": "replace"}, {"noise": "bitflip"}, {"mean": 0, "scale": 0.01}],
    ids=["normal", "cauchy", "replace", "bitflip", "own size"],
)
def test_auto_repairs_every_unit_that_highs_does(design, noise, rng):
    x = DESIGNS[design](rng)
    ours, theirs = (np.r_[restored(x, 0.35, s, **noise)[0], restored(x, 0.6, s, **noise)[0]] for s in ("auto", "highs"))
    assert theirs.any() and (ours >= theirs).all()


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(("width", "fraction"), [(204, 0.58), (400, 0.74), (1111, 0.88)])
def test_auto_repairs_far_past_the_median(width, fraction, dtype, rng):
    x = rng.normal(size=(50, width))
    assert restored(x, fraction, dtype=dtype)[0].mean() > 0.75
    assert not restored(x, fraction, "highs", units=3, dtype=dtype)[0].any()


def test_propagation_repairs_what_the_fast_pass_cannot(rng):
    right, outcome = restored(rng.normal(size=(50, 400)), 0.62, mean=0.01, scale=0.01, units=20)
    assert right.mean() > 0.75 and outcome.stages["propagation"] > 0 and outcome.stages.total() == right.sum()


def test_predicted_capacity_holds_on_srbct():
    x = srbct()["X"].astype(float)
    predicted = capacity(RowSpace.of(x), 1, np.dtype("f4"))
    assert predicted > 0.86 and restored(x, predicted - 0.02, units=4)[0].all()
    assert not restored(x, min(predicted + 0.1, 0.99), units=2)[0].any()


@pytest.mark.parametrize("noise", ["nan", "zero"])
@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_erasures_are_repaired_close_to_the_limit(noise, solver, rng):
    assert restored(rng.normal(size=(50, 1111)), 1 - 50 / 1111 - 0.04, solver, noise=noise)[0].all()


def test_a_hopeless_block_is_given_up_unless_every_unit_is_asked_for(rng):
    x = rng.normal(size=(20, 100))
    assert (restored(x, 0.95, exhaustive=False)[1].state == State.UNPROVEN).sum() == PATIENCE
    assert (restored(x, 0.95)[1].state == State.UNPROVEN).all()


def test_clean_units_never_reach_a_solver(rng, monkeypatch):
    monkeypatch.setattr(Block, "of", None)
    assert (restored(rng.normal(size=(20, 200)), 0)[1].state == State.INTACT).all()
