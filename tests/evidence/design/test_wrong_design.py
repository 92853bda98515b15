"""A design is a claim about training. Where it may be wrong, nothing is changed, and the likeliest cause is named."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from safetensors.numpy import save, save_file

import repair_cli
from tests.benchmarks.soak.inputs import strokes, text
from tests.frameworks.zoo import SAVED, small_data
from tests.helpers import assert_restored, load, same_bits

INPUTS = {
    "text": text,
    "digits": strokes,
    "evenly sparse": lambda rng: rng.normal(size=(20, 800)) * (rng.random((20, 800)) < 0.1),
    "ReLU features": lambda rng: np.maximum(rng.normal(size=(15, 600)), 0),
}


def keep(story, weight):
    """A clean model, in the place of the broken one."""
    for path in (story.model, story.broken):
        save_file({"weight": np.ascontiguousarray(weight, "f4")}, path)


def cannot_tell(story):
    note = story.is_refused()
    assert not story.verified.conclusive and not story.refusal.conclusive
    story.repair(partial=True)
    assert Path(story.fixed).read_bytes() == Path(story.broken).read_bytes()
    return note


@pytest.mark.parametrize("units", [1, 6, 80])
@pytest.mark.parametrize("kind", INPUTS)
def test_a_missing_sample_is_not_taken_for_damage(story, kind, units, rng):
    x = INPUTS[kind](rng)
    keep(story, rng.normal(size=(units, len(x))) @ x)
    story.describe(x[:-1])
    assert "training sample" in cannot_tell(story)


@pytest.mark.parametrize("kind", INPUTS)
def test_damage_does_not_hide_a_missing_sample(story, kind, rng):
    x = INPUTS[kind](rng)
    keep(story, 0.01 * rng.normal(size=(6, len(x))) @ x)
    story.describe(x[:-1])
    story.corrupt(0.1)
    story.is_refused()


def test_a_missing_sample_that_differs_from_another_in_a_few_features(story, rng):
    x = rng.normal(size=(20, 400))
    x[-1, 5:] = x[0, 5:]
    keep(story, rng.normal(size=(3, 20)) @ x)
    story.describe(x[:-1])
    assert "training sample" in cannot_tell(story)


@pytest.mark.parametrize(
    ("mistake", "units", "cause"),
    [
        (lambda x: x[:, [1, 0, *range(2, 400)]], 1, "another order"),
        (lambda x: x * np.where(np.arange(400) < 30, 2.54, 1), 1, "another scale"),
        (lambda x: x * np.where(np.arange(400) == 7, 100, 1), 4, "another scale"),
        (lambda x: x + (np.arange(x.size) == 407).reshape(x.shape), 60, "other values"),
    ],
)
def test_a_few_wrong_columns_are_not_taken_for_damage(story, mistake, units, cause, rng):
    x = rng.normal(size=(20, 400))
    keep(story, rng.normal(size=(units, 20)) @ x)
    story.describe(mistake(x))
    assert cause in cannot_tell(story)


@pytest.mark.parametrize("units", [1, 10])
@pytest.mark.parametrize("fill", ["random bytes", "zeros", "weights"])
@pytest.mark.parametrize("kind", ["text", "digits", "dense"])
def test_a_run_in_a_keras_kernel_is_repaired_without_digests(story, kind, fill, units, rng):
    x = rng.normal(size=(20, 500)) if kind == "dense" else INPUTS[kind](rng)
    kernel = (0.01 * x.T @ rng.normal(size=(len(x), units))).astype("f4")
    save_file({"weight": kernel}, story.model)
    story.describe(x)
    rows, shape = slice(200, 260), (60, units)
    garbage = np.frombuffer(rng.bytes(240 * units), "f4").reshape(shape)
    values = {"random bytes": garbage, "zeros": 0, "weights": rng.normal(0, kernel.std(), shape)}[fill]
    story.edit(lambda weight: weight.__setitem__(rows, values))
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model, story.broken)


@pytest.mark.parametrize("units", [1, 6])
@pytest.mark.parametrize("kind", INPUTS)
def test_random_damage_on_sparse_inputs_is_repaired_without_digests(story, kind, units, rng):
    x = INPUTS[kind](rng)
    keep(story, 0.002 * rng.normal(size=(units, len(x))) @ x)
    story.describe(x)
    story.corrupt(0.1)
    story.comes_back()


def test_a_guess_makes_the_changes_that_a_doubt_held_back(story, rng):
    x = INPUTS["evenly sparse"](rng)
    keep(story, rng.normal(size=(1, 20)) @ x)
    story.describe(x)
    story.corrupt(0.1, mean=0)  # in every respect like one more sample
    assert "--guess" in story.is_refused()
    report = story.repair(guess=True)
    assert (report.exit_code, report.written) == (3, True) and "a guess" in report.tensors[0].note
    assert_restored(story.fixed, story.model, story.broken)


@pytest.mark.parametrize(
    ("trained", "cause"),
    [
        (lambda x, u, rng: u @ x + rng.uniform(-1, 1, (8, 900)) / 30, "--init"),
        (lambda x, u, rng: u @ ((x - x.mean(axis=0)) / x.std(axis=0)), "standardised"),
        (lambda x, u, rng: u @ ((x - x.min(axis=0)) / np.ptp(x, axis=0)), "its range"),
        (lambda x, u, rng: u @ x.round(2), "rounded"),
        (lambda x, u, rng: u @ np.vstack([x[1:], rng.normal(size=(1, 900))]), "training sample"),
        (lambda x, u, rng: u @ rng.permutation(x.T).T, "nothing in common"),
    ],
)
def test_the_likeliest_cause_is_named(story, trained, cause, rng):
    x = rng.normal(size=(30, 900)) * rng.uniform(0.5, 2, 900)
    keep(story, trained(x, 0.01 * rng.normal(size=(8, 30)), rng))
    story.describe(x)
    assert cause in cannot_tell(story)


def test_adam_is_named_and_nothing_else(story):
    story.broken = story.model = str(SAVED / "adam.safetensors")
    story.describe(small_data()[0], ["0.weight"], init=SAVED / "adam-initial.safetensors")
    note = cannot_tell(story)
    assert "Adam" in note and "--init" not in note and "inputs" not in note


def test_nan_or_a_digest_settles_that_an_unexplained_layer_is_damaged(story, rng):
    story.train()
    story.corrupt(0.98)
    assert story.verify().conclusive
    story.describe(story.x)
    assert not story.verify().conclusive
    story.corrupt(0.98, noise="nan")
    assert story.verify().conclusive


def test_a_bias_that_only_takes_up_the_misfit_of_its_layer_is_left_alone(story, rng):
    x = rng.normal(size=(20, 300))
    hidden = rng.normal(0, 0.01, (400, 20)) @ x
    shares = rng.normal(size=(12, 20))
    output, bias = shares @ np.tanh(x @ hidden.T), shares.sum(axis=1)
    misfit = 0.01 * output.std()
    output, bias = output + misfit * rng.normal(size=output.shape), bias + 12 * misfit * (np.arange(12) == 3)
    tensors = {"hidden": hidden, "output": output, "bias": bias}
    save_file({name: values.astype("f4") for name, values in tensors.items()}, story.model)
    story.describe(x, ["hidden", "output,bias"], activation="tanh")
    story.edit(lambda values: np.put(values, 5, 1e3), "bias")
    report = {tensor.name: tensor for tensor in story.repair().tensors}["bias"]
    original, fixed = load(story.model)["bias"], load(story.fixed)["bias"]
    assert report.status == "approximate" and np.flatnonzero(~same_bits(fixed, original)).tolist() == [5]
    assert abs(fixed[5] - original[5]) < 3 * report.error_estimate


@pytest.mark.parametrize("layout", ["out-in", "in-out"])
def test_a_shift_that_puts_units_in_the_place_of_others_is_not_repaired(story, layout, rng):
    x = rng.normal(size=(10, 512))
    weight = (rng.normal(size=(8, 10)) @ x).astype("f4")
    clean = save({"weight": weight if layout == "out-in" else np.ascontiguousarray(weight.T)})
    at, length = len(clean) - 12_288, 2048 if layout == "out-in" else 4
    Path(story.broken).write_bytes(clean[:at] + clean[at - length :])
    story.describe(x)
    assert "wrong length" in story.is_refused()


def test_two_names_for_one_dataset_are_repaired_once(story, rng):
    story.use(".h5")
    x = rng.normal(size=(20, 300))
    weight = (rng.normal(size=(4, 20)) @ x).astype("f4")
    for path, values in ((story.model, weight), (story.broken, weight + (np.arange(300) % 9 == 0).astype("f4"))):
        with h5py.File(path, "w") as file:
            file["weight"] = values
            file["tied"] = file["weight"]
    story.describe(x, recorded=True)
    assert {tensor.status for tensor in story.comes_back().tensors} == {"repaired"}


@pytest.mark.parametrize("units", [1, 10])
@pytest.mark.parametrize("kind", ["text", "digits", "short documents"])
def test_the_predicted_capacity_is_reached_on_sparse_inputs(story, kind, units, rng):
    x = (rng.random((20, 1500)) < 0.02) * 1.0 if kind == "short documents" else INPUTS[kind](rng)
    (outlook,) = story.train(x, rng.normal(size=(len(x), units))).tensors
    assert outlook.capacity > 0.05
    repaired = 0
    for seed in range(4):
        story.corrupt(outlook.capacity - 0.05, seed=seed)
        repaired += repair_cli.repair(story.broken, story.fixed, design=story.design).status == "repaired"
    assert repaired >= 2


def test_without_digests_a_low_flipped_bit_is_repaired_but_a_change_as_slight_as_rounding_is_not_made(story, rng):
    x = rng.normal(size=(20, 400))
    keep(story, rng.normal(size=(4, 20)) @ x)
    story.describe(x)
    at = int(np.abs(load(story.model)["weight"]).argmax())
    story.edit(lambda weight: np.put(weight.view("u4"), at, weight.view("u4").flat[at] ^ 16))
    story.comes_back()
    story.edit(lambda weight: np.put(weight, range(0, 1600, 50), weight.flat[::50] + 2e-6 * weight.std()))
    assert story.repair().status == "intact" and Path(story.fixed).read_bytes() == Path(story.broken).read_bytes()


@pytest.mark.parametrize("seed", range(12))
def test_a_column_on_a_far_larger_scale_is_found_where_some_of_its_weights_are_small(story, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20, 400))
    keep(story, rng.normal(size=(4, 20)) @ x)
    story.describe(x * np.where(np.arange(400) == 7, 100, 1))
    assert "another scale" in cannot_tell(story)
