from unittest import mock

import numpy as np
import pytest

from repair_cli.core.fitting import weighted_correction
from repair_cli.core.rowspace import RowSpace


@pytest.mark.parametrize("samples", [1, 50, 129, 300])
@pytest.mark.parametrize("condition", [1, 3, 5e3, 1e7])
def test_the_basis_is_orthonormal_and_spans_the_inputs(samples, condition):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(samples, samples)))[0]
    x = (rotation * np.geomspace(1, condition, samples)) @ rng.normal(size=(samples, 1200))
    space = RowSpace.of(x, equilibrate=False)
    np.testing.assert_allclose(space.basis @ space.basis.T, np.eye(samples), atol=1e-13)
    np.testing.assert_allclose(space.project(x), x, atol=1e-13 * np.abs(x).max())


@pytest.mark.parametrize("condition", [1, 5e3])
@pytest.mark.parametrize("dependence", [lambda x: np.vstack([x, x[:3]]), lambda x: x - x.mean(axis=0)])
def test_repeated_and_centred_samples_need_no_svd(dependence, condition, rng):
    rotation = np.linalg.qr(rng.normal(size=(150, 150)))[0]
    x = dependence((rotation * np.geomspace(1, condition, 150)) @ rng.normal(size=(150, 1200)))
    with mock.patch.object(np.linalg, "svd", side_effect=AssertionError):
        space = RowSpace.of(x, equilibrate=False)
    np.testing.assert_allclose(space.basis @ space.basis.T, np.eye(np.linalg.matrix_rank(x)), atol=1e-13)
    np.testing.assert_allclose(space.project(x), x, atol=1e-13 * np.abs(x).max())


@pytest.mark.parametrize("difference", [1e-5, 1e-8, 1e-11])
def test_a_sample_that_is_nearly_repeated_keeps_its_direction(difference, rng):
    x = rng.normal(size=(50, 600))
    x[0], x[2] = x[1] + difference * x[0], x[3]
    assert RowSpace.of(x).rank == 49


@pytest.mark.parametrize("scale", [1e-45, 1, 1e20])
def test_the_last_fit_is_weighted_least_squares_at_any_scale(scale):
    rng = np.random.default_rng(0)
    space = RowSpace.of(rng.normal(size=(20, 600)))
    residual, weights = scale * rng.normal(size=(2, 600)), rng.random((2, 600), np.float32) ** 8
    residual[1] = 0
    root = np.sqrt(weights[0])
    expected = np.linalg.lstsq((space.basis * root).T, residual[0] * root)[0] @ space.basis
    correction = weighted_correction(space, residual, weights)
    assert np.linalg.norm(correction[0] - expected) < 0.03 * np.linalg.norm(expected)
    assert not correction[1].any()
