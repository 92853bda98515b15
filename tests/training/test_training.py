import numpy as np
import pytest

from repair_cli import ModelRepairError, options
from repair_cli.core.activation import Activation
from repair_cli.evidence.design.file import Layer, read_design
from repair_cli.evidence.design.initial import draw
from repair_cli.report import silent
from repair_cli.training.network import train_jointly
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe
from tests.helpers import load, srbct


def test_minimum_norm_is_the_pseudoinverse(story, rng):
    x, y = rng.normal(size=(20, 100)), rng.normal(size=(20, 3))
    story.train(x, y, dtype="float64")
    np.testing.assert_allclose(load(story.model)["weight"], (np.linalg.pinv(x) @ y).T, atol=1e-13)


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("method", ["gd", "sgd"])
@pytest.mark.parametrize("loss", options.LOSSES)
def test_default_steps_fit_unscaled_real_data_and_the_model_can_be_repaired(story, loss, method, scale):
    data = srbct()
    report = story.train(data["X"] * scale, data["y"], method=method, loss=loss)
    scores = story.x @ load(story.model)["weight"].T
    assert (scores.argmax(axis=1) == data["y"]).all() and report.accuracy == 1 and report.loss < 0.1
    story.corrupt(0.5)
    story.comes_back()


@pytest.mark.parametrize("activation", options.ACTIVATIONS)
@pytest.mark.parametrize("joint", [False, True])
def test_a_network_fits_large_inputs_and_responses_with_a_plain_forward_pass(story, activation, joint, rng):
    x, y = rng.uniform(0, 255, (20, 200)), 1e4 * rng.normal(size=(20, 1))
    story.train(x, y, kind="network", widths=[200], activation=activation, joint=joint, steps=4000)
    weights = load(story.model)
    hidden = x @ weights["layers.0.weight"].T
    hidden = np.tanh(hidden) if activation == "tanh" else np.maximum(hidden, 0)
    assert np.abs(hidden @ weights["layers.1.weight"].T - y).max() < 0.05 * y.std()


@pytest.mark.parametrize("kind", ["linear", "network"])
def test_divergence_is_an_error_and_saves_nothing(story, kind, tmp_path):
    with pytest.raises(ModelRepairError, match="diverged"):
        story.train(kind=kind, method="gd", learning_rate=1e3)
    assert [path.name for path in tmp_path.iterdir()] == ["data.npz"]


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_weights_that_the_type_cannot_hold_are_an_error(story, size, rng):
    with pytest.raises(ModelRepairError, match="range of float16"):
        story.train(y=size * rng.normal(size=20), dtype="float16")


def test_the_design_of_sgd_holds_only_the_rows_visited(story, rng):
    story.train(rng.normal(size=(500, 200)), method="sgd", steps=3, batch_size=5)
    assert read_design(story.design).inputs.shape == (15, 200)
    story.corrupt()
    story.comes_back()


def test_joint_training_is_the_papers_algorithm_1(rng):
    n, d, p, gamma = 6, 15, 40, 0.3
    x, y = rng.normal(size=(n, d)), rng.choice([-1.0, 1.0], n)
    x *= np.sqrt(d / (x**2).sum(axis=1).mean())
    w, beta = rng.normal(0, d**-0.5, (p, d)), rng.normal(size=p)
    recipe = Recipe("network", "gd", widths=(p,), steps=5, learning_rate=gamma)
    ours = train_jointly(x, [w, beta[None] / p**0.5], Objective.of("squared", y[:, None]), recipe, silent)
    for _ in range(5):
        hidden = np.tanh(x @ w.T)
        beta = beta - gamma * hidden.T @ (hidden @ beta / p**0.5 - y) / p**0.5
        residual = hidden @ beta / p**0.5 - y
        w = w - gamma / d * (np.outer(residual, beta) * (1 - hidden**2)).T @ x / p**0.5
    np.testing.assert_allclose(ours[0], w, atol=1e-12)
    np.testing.assert_allclose(ours[1][0] * p**0.5, beta, atol=1e-12)


def test_the_seed_gives_the_same_initial_values_in_every_numpy():
    values = draw(0, [Layer("w", start="seed", spread=1.0)], {"w": (1, 3)}).read("w")
    assert values.tobytes().hex() == "70a5b9bea4fad4be0772743f"


def test_other_initial_values_than_recorded_are_an_error(story, monkeypatch):
    story.train(kind="network", widths=[100], steps=5)
    story.corrupt()
    monkeypatch.setattr("repair_cli.evidence.design.initial.draw", lambda seed, *rest: draw(seed + 1, *rest))
    with pytest.raises(ModelRepairError, match="seed no longer"):
        story.repair()


def test_centred_relu_has_mean_zero_and_the_right_derivative(rng):
    activation, sums = Activation("relu", centred=True), rng.normal(0, [[1], [50]], (2, 20_000))
    assert np.abs(activation(sums).mean(axis=1) / [1, 50]).max() < 0.01
    slope, step = rng.normal(1, 1, sums.shape), 1e-9 * sums * rng.random(sums.shape)
    change = np.vdot(slope, activation(sums + step) - activation(sums))
    assert np.vdot(activation.backward(sums, slope), step) == pytest.approx(change, rel=1e-4)
