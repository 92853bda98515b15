"""Designs for models that were trained elsewhere."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.evidence.design.file import read_design
from tests.helpers import assert_restored, load, srbct

DRIFT = 2e-5  # what float32 training leaves
LAYER = ["weight,bias"]


def descend(x, weight, bias, decay=0.0, bias_decay=0.0, steps=200):
    """Float32 SGD with momentum, as a framework would run it."""
    y = np.random.default_rng(3).normal(size=(len(x), len(weight))).astype("f4")
    x, weight, bias = x.astype("f4"), weight.astype("f4"), bias.astype("f4")
    velocity = bias_velocity = 0
    for _ in range(steps):
        slope = (x @ weight.T + bias - y) / len(x)
        velocity = 0.9 * velocity + slope.T @ x + decay * weight
        bias_velocity = 0.9 * bias_velocity + slope.sum(axis=0) + bias_decay * bias
        weight, bias = weight - 0.003 * velocity, bias - 0.003 * bias_velocity
    return {"weight": weight, "bias": bias}


@pytest.fixture
def start(rng):
    tensors = {"weight": rng.normal(0, 0.05, (12, 300)).astype("f4"), "bias": rng.normal(0, 0.05, 12).astype("f4")}
    save_file(tensors, "initial.safetensors")
    return tensors


@pytest.fixture
def x(rng):
    return rng.normal(0.2, 1, (20, 300)).astype("f4")


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("decay", [0, 1e-4, 0.05, 3])
def test_momentum_and_unknown_weight_decay(story, x, start, decay, recorded):
    save_file(descend(x, **start, decay=decay, bias_decay=decay), story.model)
    story.describe(x, LAYER, recorded, init="initial.safetensors")
    assert story.verify(story.model).status == "intact"
    story.corrupt()
    story.comes_back(DRIFT)


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("steps", [0.2, 0.4, 0.5, 0.6, 1, 4])
def test_drift_too_small_to_measure_in_the_clean_model_does_not_stop_a_repair(story, steps, recorded, rng):
    x = srbct()["X"]
    weight, length = rng.normal(size=(4, len(x))) @ np.linalg.pinv(x.astype(float)).T, np.linalg.norm(x, axis=0)
    drift = steps * np.finfo("f4").eps * length * np.sqrt(np.mean((weight / length) ** 2))
    save_file({"weight": (weight + drift * rng.normal(size=weight.shape)).astype("f4")}, story.model)
    story.describe(x, recorded=recorded)
    story.corrupt()
    story.comes_back(DRIFT)


@pytest.mark.parametrize("recorded", [False, True])
def test_the_error_of_a_float64_pseudo_inverse_is_not_damage(story, recorded, rng):
    x = srbct()["X"]
    save_file({"weight": rng.normal(size=(8, len(x))) @ np.linalg.pinv(x.astype(float)).T}, story.model)
    story.describe(x, recorded=recorded)
    assert story.verify(story.model).status == "intact"
    story.corrupt()
    story.comes_back()


@pytest.mark.parametrize("why", ["no decay on the bias", "centred inputs"])
def test_a_bias_outside_the_row_space_is_unchecked_unless_a_digest_covers_it(story, x, start, why):
    x = x - x.mean(axis=0) if why == "centred inputs" else x
    save_file(descend(x, **start, decay=0.05 * (why != "centred inputs")), story.model)
    story.describe(x, LAYER, init="initial.safetensors")
    story.corrupt(tensors=["weight"])
    assert {t.name: t.status for t in story.comes_back(DRIFT).tensors} == {"weight": "repaired", "bias": "unchecked"}
    Path(story.fixed).unlink()
    report = story.describe(x, LAYER, recorded=True, init="initial.safetensors")
    assert [tensor.repair for tensor in report.tensors] == ["exact", "none"]
    story.corrupt()
    assert "digest" in story.is_refused()


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("shape", [(300, 12), (300, 300), (300,), (12, 3, 100)], ids=str)
@pytest.mark.parametrize("transposed", [False, True])
def test_the_orientation_is_found(story, x, shape, transposed, recorded, rng):
    weight = (rng.normal(size=(np.prod(shape) // 300, 20)) @ x).astype("f4")
    weight = weight.reshape(shape) if len(shape) != 2 else weight.T if transposed else weight
    save_file({"weight": np.ascontiguousarray(weight)}, story.model)
    story.describe(x, recorded=recorded)
    story.corrupt(0.1)
    (report,) = story.comes_back().tensors
    assert all(load(story.broken)["weight"][at] != weight[at] for at in report.positions) and report.positions


def test_a_stated_layout_is_obeyed(story, x, rng):
    save_file({"weight": (rng.normal(size=(300, 20)) @ x).astype("f4")}, story.model)
    story.describe(x, layout="in-out")
    story.corrupt(0.1)
    story.is_refused()


def test_float32_weights_in_a_float64_file(story, x):
    trained = descend(x, np.zeros((4, 300)), np.zeros(4))
    save_file({name: values.astype("f8") for name, values in trained.items()}, story.model)
    story.describe(x, LAYER)
    story.corrupt()
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model, story.broken, DRIFT)


def test_a_head_on_a_frozen_backbone(story, rng):
    backbone = {"body": rng.normal(0, 0.2, (300, 30)).astype("f4"), "steps": np.arange(3)}
    embeddings = np.tanh(rng.normal(size=(20, 30)) @ backbone["body"].T).astype("f4")
    save_file(backbone, "base.safetensors")
    save_file(backbone | descend(embeddings, np.zeros((4, 300)), np.zeros(4)), story.model)
    report = story.describe(embeddings, LAYER, recorded=True, init="base.safetensors")
    assert {tensor.repair for tensor in report.tensors} == {"exact"}
    story.corrupt()
    story.comes_back(DRIFT)


def test_the_initial_checkpoint_is_found_by_relative_path_and_digest(story, x, start, refuses, monkeypatch):
    save_file(descend(x, **start), story.model)
    story.describe(x, LAYER, init="initial.safetensors")
    story.corrupt()
    assert set(load(story.design)) == {"inputs"}
    refuses("repair broken.safetensors --design design.safetensors -o initial.safetensors", "one of the inputs")
    Path("moved").mkdir()
    shutil.move(story.design, "moved")
    story.design = "moved/design.safetensors"
    command = f"repair broken.safetensors --design {story.design} -o fixed.safetensors"
    refuses(command, "--init")
    refuses(f"{command} --init model.safetensors", "digest")
    assert story.repair(init="initial.safetensors").status == "repaired"
    shutil.move("initial.safetensors", "moved")
    story.comes_back(DRIFT)


def test_forgetting_the_initial_checkpoint_is_named_as_a_cause(story, x, start):
    save_file(descend(x, **start), story.model)
    story.describe(x, LAYER)
    story.corrupt(0.1)
    assert "--init" in story.is_refused()


def test_a_design_holds_no_weights_and_no_responses(story):
    story.train(kind="network", widths=[100], steps=5)
    shapes = {name: values.shape for name, values in load(story.design).items()}
    assert shapes == {"inputs": (20, 300), "checks.0": (100, 2), "checks.1": (4, 2)}
    assert (read_design(story.design).inputs == story.x).all()


def test_check_numbers_only_judge(story, tmp_path):
    story.train()
    story.corrupt(0.5)
    repaired = []
    for recorded in (True, False):
        story.describe(story.x, recorded=recorded)
        repair_cli.repair(story.broken, story.fixed, design=story.design)
        repaired.append((tmp_path / story.fixed).read_bytes())
    assert repaired[0] == repaired[1]


@pytest.mark.parametrize(
    ("layer", "cause"),
    [("weigth", "would fit: weight (12, 300)"), ("bias", "would fit: weight"), ("weight,b", "would fit: bias")],
)
@pytest.mark.parametrize("option", ["--model", "--init"])
def test_a_wrong_name_or_shape_lists_what_would_fit(x, start, refuses, layer, cause, option):
    np.save("x.npy", x)
    refuses(f"design x.npy -o design.h5 --layer {layer} {option} initial.safetensors", cause)


def test_updates_lost_to_rounding_are_not_damage(story, x, start):
    trained = descend(x, **start, steps=1)
    gradient = (np.random.default_rng(1).normal(size=(12, 20)) @ x).astype("f4")
    for rate in np.geomspace(1e-5, 1e-11, 400, dtype="f4"):  # as training converges, the large weights stall first
        trained["weight"] -= rate * gradient
    save_file(trained, story.model)
    story.describe(x, init="initial.safetensors")
    assert story.verify(story.model).status == "intact"
    story.corrupt(tensors=["weight"])
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model, story.broken, DRIFT)


@pytest.mark.parametrize("distance", [0.01, 0.1, 0.22])
@pytest.mark.parametrize("fraction", [0.1, 0.3, 0.6, 0.9, 1])
def test_a_loose_layer_is_restored_to_its_estimate_or_refused(story, x, distance, fraction, rng):
    hidden = rng.normal(0, 0.01, (256, 20)) @ x
    output = rng.normal(size=(4, 20)) @ np.tanh(x @ hidden.T)
    output = 0.05 * (output / output.std() + distance * rng.normal(size=output.shape))
    save_file({"hidden": hidden.astype("f4"), "output": output.astype("f4")}, story.model)
    story.describe(x, ["hidden", "output"], activation="tanh")
    story.corrupt(fraction, tensors=["output"])
    report = story.repair()
    assert report.status == "approximate" if fraction <= 0.3 else report.status != "repaired"
    if report.written:
        error = np.sqrt(np.mean((load(story.fixed)["output"] - output) ** 2))
        assert error < 2 * report.tensors[1].error_estimate < 4 * 0.05 * distance
