"""The routes that keep large layers fast give the answers of the exact ones."""

from unittest import mock

import numpy as np
import pytest
from scipy import optimize

from repair_cli.core.block import Block
from repair_cli.core.floats import count
from repair_cli.core.hat import SquaredHat
from repair_cli.core.products.dense import DenseProducts
from repair_cli.core.products.sparse import SparseProducts
from repair_cli.core.proof import ample, witnesses
from repair_cli.core.proof.spectrum import least_eigenvalue_exceeds
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers import highs, propagation
from tests.benchmarks.samples import embeddings, gaussian, tf_idf
from tests.benchmarks.soak import many_samples
from tests.core.test_solvers import restored


def no_gram_matrices():
    return mock.patch.object(DenseProducts, "grams", side_effect=AssertionError("a Gram matrix was formed"))


@pytest.mark.parametrize("inputs", [gaussian, embeddings])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_ample_evidence_needs_no_gram_matrix(inputs, dtype, rng):
    with no_gram_matrices():
        assert restored(inputs(rng, 200, 1600).astype(float), 0.2, dtype=dtype)[0].all()


def test_units_near_the_threshold_keep_the_exact_route(rng):
    x = rng.normal(size=(200, 1600))
    assert restored(x, 0.78, units=2)[0].all()


def test_the_bound_on_the_least_eigenvalue_is_never_too_high_and_not_far_too_low(rng):
    for make in (many_samples.gaussian, many_samples.uncentred, many_samples.hidden_sparse_direction) * 4:
        space = RowSpace.of(make(rng))
        chosen = rng.random((40, space.width)) < rng.uniform(0.4, 1, (40, 1))
        least = np.linalg.eigvalsh(space.products.grams(chosen * 1.0))[:, 0]
        assert not least_eigenvalue_exceeds(space, chosen, least * 1.01 + 1e-4).any()
        assert least_eigenvalue_exceeds(space, chosen, least / 2)[least > 0.1].all()


def test_a_bound_close_to_the_least_eigenvalue_is_shown(rng):
    space, chosen = RowSpace.of(rng.normal(size=(400, 1600))), rng.random((8, 1600)) < 0.8
    least = np.linalg.eigvalsh(space.products.grams(chosen * 1.0))[:, 0]
    assert least_eigenvalue_exceeds(space, chosen, 0.88 * least).all()
    assert not least_eigenvalue_exceeds(space, chosen, 1.001 * least).any()


def test_a_direction_that_no_chosen_column_carries_is_found(rng):
    x = rng.normal(size=(64, 800))
    x[0, 8:] = x[1, 8:]
    chosen = np.ones((2, 800), bool)
    chosen[0, :8] = False
    assert least_eigenvalue_exceeds(RowSpace.of(x), chosen, np.full(2, ample.LEAST_BOUND)).tolist() == [False, True]


def test_the_bounds_show_witnesses_only_where_the_exact_search_finds_them(rng):
    shown = refused = 0
    for make in (many_samples.gaussian, many_samples.uncentred, many_samples.hidden_sparse_direction) * 6:
        space = RowSpace.of(make(rng))
        chosen = rng.random((20, space.width)) < rng.uniform(0.55, 1, (20, 1))
        asked = {"needed": rng.integers(2, 7, 20), "least_slack": np.full(20, 0.01)}
        by_bounds = ample.has_witnesses(space, chosen, own_slack=np.full(20, 0.3), **asked)
        inverse = np.linalg.pinv(space.products.grams(chosen * 1.0), hermitian=True)
        leverage = space.products.quadratic(inverse) * chosen
        exactly = witnesses.has_witnesses(space, chosen, inverse, leverage, **asked)
        assert exactly[by_bounds].all() and (leverage[by_bounds] <= 0.7).all()
        shown, refused = shown + by_bounds.sum(), refused + (~exactly).sum()
    assert shown > 100 and refused > 10


def test_the_squared_hat_matrix_is_held_by_halves(rng):
    space = RowSpace.of(rng.normal(size=(40, 1100)))
    squares = (space.basis.T @ space.basis) ** 2
    np.fill_diagonal(squares, 0)
    hat, mask = SquaredHat.of(space.single), rng.random((3, 1100)) < 0.3
    assert count(mask).all() and np.allclose(hat.sums_over(mask), mask @ squares, rtol=1e-4)
    assert np.allclose(hat.largest**2, squares.max(axis=1), rtol=1e-4)


@pytest.fixture(scope="module")
def text():
    x = tf_idf(np.random.default_rng(0), 120, 8000).astype(float)
    return np.vstack([x, x[:2]])  # a corpus has repeated documents


def test_sparse_products_are_those_of_the_basis(text, rng):
    space = RowSpace.of(text)
    assert isinstance(space.products, SparseProducts) and space.rank == 120
    values, matrices = rng.random((2, space.width)), rng.normal(size=(2, 120, 120))
    arguments = {
        "coordinates": values,
        "combination": matrices[0],
        "grams": values,
        "quadratic": matrices + matrices.transpose(0, 2, 1),
    }
    for name, argument in arguments.items():
        assert np.allclose(getattr(space.products, name)(argument), getattr(DenseProducts(space.basis), name)(argument))
        assert getattr(space.products, name)(argument.astype("f4")).dtype == "f4"


@pytest.mark.parametrize(("solver", "dtype"), [("auto", "f4"), ("auto", "f8"), ("highs", "f4")])
def test_text_is_repaired_through_its_sparse_inputs(text, solver, dtype):
    assert restored(text, 0.15, solver, units=2, dtype=dtype)[0].all()


def test_the_fast_pass_keeps_up_with_the_slowest_direction_of_text(text):
    assert restored(text, 0.3, "fast", units=12)[0].all()


def test_propagation_works_on_sparse_inputs(text):
    with mock.patch.object(highs, "MOST_ENTRIES", 0):
        assert restored(text, 0.87, units=4)[1].stages["propagation"] > 0


def test_pooled_propagation_goes_past_the_fast_pass_by_itself(rng):
    x, noise = embeddings(rng, 100, 800).astype(float), {"mean": 0.01, "scale": 0.01}
    assert not restored(x, 0.68, "fast", units=4, **noise)[0].any()
    with mock.patch.object(propagation, "MOST_GRAM_COST", 0), mock.patch.object(highs, "MOST_ENTRIES", 0):
        assert restored(x, 0.68, units=4, **noise)[0].all()


@pytest.mark.parametrize(("solver", "limits"), [("auto", [highs.SECONDS]), ("highs", [np.inf])])
def test_highs_has_a_time_limit_unless_it_was_asked_for(solver, limits, rng):
    """Once one unit has run out of time, the next is not tried."""
    out_of_time = optimize.OptimizeResult(success=False, status=1)
    with mock.patch.object(optimize, "linprog", return_value=out_of_time) as program:
        assert not restored(rng.normal(size=(20, 200)), 0.97, solver, units=2)[0].any()
    assert [call.kwargs["options"]["time_limit"] for call in program.call_args_list] == limits


def test_a_program_that_runs_out_of_time_gives_no_candidate(rng):
    space = RowSpace.of(rng.normal(size=(50, 1000)))
    block = Block.of(space, rng.normal(size=(1, 1000)), None)
    assert highs.solve(space, block, 0).any() and not highs.solve(space, block, 0, seconds=0).any()


def test_a_large_hopeless_layer_meets_no_linear_program(rng):
    with mock.patch.object(optimize, "linprog", side_effect=AssertionError):
        assert not restored(rng.normal(size=(200, 3000)), 0.97, units=2)[0].any()
