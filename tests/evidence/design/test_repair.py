"""Train, damage, check, repair, check."""

import ml_dtypes
import numpy as np
import pytest

import repair_cli
from repair_cli import options
from repair_cli.evidence.design.features import Features
from tests.helpers import load, relative_error, same_bits, srbct


@pytest.mark.parametrize("solver", options.SOLVERS)
@pytest.mark.parametrize("dtype", options.DTYPES)
@pytest.mark.parametrize("data", ["gaussian", "srbct"])
def test_most_of_a_linear_model_can_be_damaged(story, data, dtype, solver, rng):
    if data == "gaussian":
        story.train(rng.normal(size=(50, 1111)), dtype=dtype)
    else:
        story.train(srbct()["X"], srbct()["y"], dtype=dtype)
    story.corrupt(0.6 if data == "gaussian" else 0.5)
    (report,) = story.comes_back(solver=solver).tensors
    original, broken, fixed = (load(path)["weight"] for path in (story.model, story.broken, story.fixed))
    hit = ~same_bits(broken, original)
    assert report.damaged_values == (~same_bits(broken, fixed)).sum() > 0.999 * hit.sum()
    assert np.abs(fixed.astype(float) - original.astype(float)).max() <= report.tolerance
    assert dtype == "float64" or same_bits(fixed, original)[hit].mean() >= 0.85


@pytest.mark.parametrize("solver", options.SOLVERS)
@pytest.mark.parametrize(("size", "noise"), [(1e-9, 1e-9), (1e-9, 1), (1e9, 1e9), (1, 1)])
def test_extreme_values_on_untidy_inputs(story, size, noise, solver, rng):
    x = rng.normal(size=(50, 1111))
    x[45:], x[:, :30] = x[:5], 0
    story.train(x, size * rng.normal(size=(50, 2)))

    def damage(weight):
        hit = np.flatnonzero(rng.random(weight.size) < 0.6)
        weight.flat[hit] += noise * rng.normal(1, 1, len(hit))
        weight.flat[hit[::20]] = np.resize([np.nan, np.inf, -np.inf, 1e38, -1e38], len(hit[::20]))

    story.edit(damage)
    story.comes_back(solver=solver)
    original, broken, fixed = (load(path)["weight"] for path in (story.model, story.broken, story.fixed))
    assert same_bits(fixed, original)[~same_bits(broken, original)].mean() >= 0.85


@pytest.mark.parametrize("solver", options.SOLVERS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_noise_that_is_tiny_beside_the_weights(story, dtype, solver, rng):
    story.train(rng.normal(size=(50, 1111)), 1e9 * rng.normal(size=(50, 2)), dtype=dtype)
    story.corrupt(0.6)
    assert story.repair(solver=solver).status == "repaired"
    assert relative_error(load(story.fixed)["weight"], load(story.model)["weight"]) < (
        1e-6 if dtype == "float32" else 1e-13
    )


@pytest.mark.parametrize("dtype", options.DTYPES)
@pytest.mark.parametrize("noise", options.NOISES)
def test_every_kind_of_noise(story, noise, dtype):
    story.train(dtype=dtype)
    story.corrupt(0.15, noise=noise)
    story.comes_back(within=max(4 * float(ml_dtypes.finfo(dtype).eps), 1e-12))


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("activation", options.ACTIVATIONS)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_random_features(story, activation, centred, dtype, rng):
    story.train(
        rng.normal(size=(20, 30)),
        kind="random-features",
        widths=[400],
        activation=activation,
        centred=centred,
        dtype=dtype,
    )
    story.corrupt(0.4)
    story.comes_back()


@pytest.mark.parametrize("dtype", options.DTYPES)
@pytest.mark.parametrize(("activation", "widths"), [("tanh", [200]), ("relu", [200]), ("tanh", [150, 160])])
def test_a_staged_network_comes_back_in_every_layer(story, activation, widths, dtype):
    story.train(kind="network", activation=activation, widths=widths, dtype=dtype, steps=200)
    story.corrupt(0.25)
    assert {tensor.status for tensor in story.comes_back().tensors} == {"repaired"}


def test_the_stacked_design_beats_the_final_features_on_a_joint_network(story, rng, monkeypatch):
    story.train(rng.normal(size=(50, 500)), rng.normal(size=50), kind="network", widths=[1000], joint=True, steps=200)
    story.corrupt(0.2)
    original, broken = load(story.model), load(story.broken)

    def output_error():
        report = story.repair()
        fixed = load(story.fixed)
        assert [report.status, *(t.status for t in report.tensors)] == ["approximate", "repaired", "approximate"]
        assert relative_error(fixed["layers.0.weight"], original["layers.0.weight"]) < 3e-7
        sound = same_bits(broken["layers.1.weight"], original["layers.1.weight"])
        assert same_bits(fixed["layers.1.weight"], original["layers.1.weight"])[sound].all()
        error = np.sqrt(np.mean((fixed["layers.1.weight"] - original["layers.1.weight"])[~sound] ** 2))
        assert error / 3 < report.tensors[1].error_estimate < 3 * error
        return error**2

    stacked = output_error()
    assert story.verify(story.fixed).status == "approximate"
    assert story.verify(story.model).status == "intact"
    assert story.repair().status == repair_cli.repair(story.fixed, "again.h5", design=story.design).status
    monkeypatch.setattr(Features, "both_ends", None)
    assert output_error() > 100 * stacked


def test_a_superset_of_the_inputs_repairs_too(story, rng):
    story.train()
    story.describe(np.vstack([rng.normal(size=(15, 300)), story.x]))
    story.corrupt()
    story.comes_back()


def test_a_clean_model_is_copied_as_it_is(story, tmp_path):
    story.train()
    story.corrupt(0)
    report = story.repair()
    assert (report.status, report.bit_identical) == ("intact", True)
    assert (tmp_path / story.fixed).read_bytes() == (tmp_path / story.model).read_bytes()


def test_a_unit_that_is_truly_zero_is_vouched_for_by_its_check_numbers(story, rng):
    story.train(y=np.c_[rng.normal(size=20), np.zeros(20)])
    story.corrupt()
    story.comes_back()


def test_the_result_does_not_depend_on_the_number_of_jobs(story, rng, tmp_path):
    story.train(y=rng.normal(size=(20, 200)), dtype="float64")
    story.corrupt(0.6)
    results = [(story.repair(jobs=jobs), (tmp_path / story.fixed).read_bytes()) for jobs in (1, 2)]
    assert results[0] == results[1] and results[0][0].status == "repaired"


def test_whatever_is_called_repaired_equals_the_original(story):
    verdicts = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n, dtype = rng.integers(1, 20), rng.choice(options.DTYPES)
        story.train(rng.normal(rng.choice([0, 1]), 1, (n, rng.integers(n, 15 * n + 20))), dtype=dtype)
        if seed % 2:
            story.describe(story.x)
        story.corrupt(rng.random(), noise=rng.choice(options.NOISES), scale=rng.choice([0.01, 1]), seed=seed)
        verdicts.append(story.repair().status)
        if verdicts[-1] != "unrepairable":
            error = relative_error(load(story.fixed)["weight"], load(story.model)["weight"])
            assert error <= {"float64": 1e-11, "float32": 4e-6, "float16": 4e-3, "bfloat16": 3e-2}[dtype], seed
    assert verdicts.count("repaired") > 10 < verdicts.count("unrepairable")


def test_a_weight_that_is_truly_zero_is_left_alone(story, rng):
    x = rng.normal(size=(20, 300))
    x[1:, :5] = 0  # five inputs that only one sample has, and that sample leaves no trace in the weights
    story.train(x, x @ x[1:].T @ rng.normal(size=(19, 2)))
    story.edit(lambda weight: weight[:, :5].fill(0))
    story.model, story.broken = story.broken, "again.safetensors"
    story.describe(x)
    assert story.verify(story.model).status == "intact"
    story.corrupt()
    story.comes_back()


@pytest.mark.parametrize("dtype", ["float16", "float64"])
def test_flipped_bits_in_hundreds_of_units_of_a_network(story, dtype):
    story.train(srbct()["X"], srbct()["y"], kind="network", widths=[400], dtype=dtype, steps=300)
    story.corrupt(0.3, noise="bitflip")
    assert story.repair().status == "repaired" and story.verify(story.fixed).status == "intact"
    for name, original in load(story.model).items():
        assert relative_error(load(story.fixed)[name], original) < {"float16": 4e-3, "float64": 1e-10}[dtype]
