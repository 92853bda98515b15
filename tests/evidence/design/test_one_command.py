"""`--inputs`: the layers, their biases, their order, the activations and the scaling are found."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from safetensors.numpy import save_file
from scipy.special import erf, expit

import repair_cli
from repair_cli.evidence.design.file import read_design
from repair_cli.evidence.design.survey import Survey
from tests.frameworks.zoo import SAVED, small_data
from tests.helpers import assert_restored, load, relative_error, same_bits

FUNCTIONS = {
    "relu": lambda s: np.maximum(s, 0),
    "gelu": lambda s: s * (1 + erf(s / 2**0.5)) / 2,
    "silu": lambda s: s * expit(s),
    "sigmoid": expit,
    "leaky-relu": lambda s: np.where(s > 0, s, s / 100),
    "identity": lambda s: s,
}
REPAIR = "repair broken.safetensors -o fixed.safetensors --inputs"


def layer_on(x, units, rng):
    """Weights and a bias that descent from zero could have reached."""
    shares = rng.normal(size=(units, len(x)))
    shares /= np.std(x @ (shares @ x).T)
    return (shares @ x).astype("f4"), shares.sum(axis=1).astype("f4")


def network(x, rng, function=np.tanh, names=("z", "z_shift", "a", "a_shift")):
    """The default names tell neither the order nor the biases."""
    weight, bias = layer_on(x, 120, rng)
    return dict(zip(names, (weight, bias, *layer_on(function(x @ weight.T + bias), 8, rng)), strict=True))


@pytest.fixture
def x(rng):
    x = rng.normal(0.5, 1, (12, 200)) * rng.uniform(0.5, 2, 200)
    np.savetxt("data.csv", x, delimiter=",")
    return x


@pytest.mark.parametrize("activation", FUNCTIONS)
def test_a_damaged_network_is_repaired_in_one_command(story, activation, x, cli, rng):
    save_file(network(x, rng, FUNCTIONS[activation]), story.model)
    story.corrupt(0.2)
    outcome = cli(f"{REPAIR} data.csv")
    assert outcome.code == 0 and f"found: the inputs -> z,z_shift -> {activation} -> a,a_shift" in outcome.out
    assert "12 samples x 200 features" in outcome.out
    assert_restored(story.fixed, story.model, story.broken, within=1e-5)
    assert [cli(f"verify {path} --inputs data.csv").code for path in (story.broken, story.fixed)] == [1, 0]


@pytest.mark.parametrize("scaler", ["centred", "standardised"])
def test_scaled_inputs_are_noticed(story, scaler, x, cli, rng):
    seen = (x - x.mean(axis=0)) / (x.std(axis=0) if scaler == "standardised" else 1)
    save_file(network(seen, rng, names=("0.weight", "0.bias", "2.weight", "2.bias")), story.model)
    story.corrupt(0.2, tensors=["*.weight"])
    outcome = cli(f"{REPAIR} data.csv")
    assert outcome.code == 0 and f"the inputs ({scaler}) -> 0.weight,0.bias -> tanh -> 2.weight" in outcome.out
    assert_restored(story.fixed, story.model, story.broken, within=1e-5)


@pytest.mark.parametrize("recorded", [False, True])
def test_a_design_needs_no_layer(story, recorded, x, rng):
    save_file(network(x, rng), story.model)
    report = story.describe(x, layers=(), recorded=recorded)
    assert bool(report.notes) == bool(read_design(story.design).layers) == recorded
    story.corrupt(0.2)
    story.comes_back(1e-5)


def test_a_tensor_that_only_has_the_right_shape_is_left_alone(story, x, rng):
    decoys = {"other": rng.normal(0, 0.1, (120, 200)), "head": rng.normal(0, 0.1, (8, 120)), "gain": np.ones(120)}
    save_file(network(x, rng) | {name: values.astype("f4") for name, values in decoys.items()}, story.model)
    story.corrupt(0.2, tensors=["z*", "a*"])
    report = repair_cli.repair(story.broken, story.fixed, inputs="data.csv")
    assert {t.name for t in report.tensors if t.status == "unchecked"} == decoys.keys()
    assert_restored(story.fixed, story.model, story.broken, within=1e-5)


def test_an_optimisers_momentum_does_not_stand_in_for_weights_that_do_not_fit(story, x, rng):
    weight, _ = layer_on(x, 8, rng)
    save_file({"weight": np.sign(weight), "optimizer.state.0.exp_avg": weight}, story.model)
    report = repair_cli.verify(story.model, inputs="data.csv")
    assert (report.status, report.conclusive) == ("damaged", False)


def test_a_later_layer_that_is_past_repair_does_not_pass_as_unchecked(story, x, rng):
    tensors = network(x, rng)
    save_file(tensors | {"a": rng.normal(0, 0.01, (8, 120)).astype("f4")}, story.model)
    assert repair_cli.verify(story.model, inputs="data.csv").status == "intact"
    story.corrupt(0.3, tensors=["a"])
    assert repair_cli.repair(story.broken, story.fixed, inputs="data.csv").status == "unrepairable"


def test_inputs_of_another_width_and_a_design_besides_are_refused(story, x, rng, refuses):
    save_file(network(x, rng), story.broken)
    np.save("labelled.npy", np.c_[x, np.arange(12)])
    refuses(f"{REPAIR} labelled.npy", "--drop")
    refuses(f"{REPAIR} data.csv --design data.csv", "either --design or --inputs")
    refuses("verify broken.safetensors --transpose", "need --inputs")
    refuses(f"{REPAIR} data.csv --init broken.safetensors", "its own initial weights")


@pytest.mark.parametrize("by_design", [False, True])
def test_layers_with_their_own_inputs_are_repaired_independently(story, by_design, rng):
    tokens, rows = rng.normal(size=(3, 4, 150)).astype("f4"), rng.normal(size=(10, 200)).astype("f4")
    first, second = layer_on(tokens.reshape(12, 150), 30, rng), layer_on(rows, 6, rng)
    save_file(dict(zip(("p.weight", "p.bias", "q.weight", "q.bias"), (*first, *second), strict=True)), story.model)
    np.savez("own.npz", **{"p.weight": tokens, "q.weight": rows}, y=np.ones((12, 3)))
    story.corrupt(0.3)
    if by_design:
        repair_cli.design("own.npz", story.design)
        assert read_design(story.design).own_inputs.keys() == {"p.weight", "q.weight"}
    evidence = {"design": story.design} if by_design else {"inputs": "own.npz"}
    assert repair_cli.repair(story.broken, story.fixed, **evidence).status == "repaired"
    assert_restored(story.fixed, story.model, story.broken, within=1e-5)


def test_a_bare_state_dict_is_the_start_of_a_nested_checkpoint(story, x, rng):
    start = rng.normal(0, 0.05, (8, 200)).astype("f4")
    save_file({"weight": start}, "initial.safetensors")
    save_file({"model.weight": start + layer_on(x, 8, rng)[0]}, story.model)
    story.describe(x, ["model.weight"], recorded=True, init="initial.safetensors")
    story.corrupt()
    story.comes_back(1e-5)


def test_damaged_initial_weights_are_not_copied_into_a_sound_model(story, x, rng):
    start = rng.normal(0, 0.05, (8, 200)).astype("f4")
    save_file({"weight": start + layer_on(x, 8, rng)[0]}, story.broken)
    start[3, 7] = 9
    save_file({"weight": start}, "initial.safetensors")
    story.describe(x, init="initial.safetensors")
    assert "initial weights seem damaged" in story.is_refused()


@pytest.fixture
def _short_documents(story, rng):
    """The last three columns are the only words of two documents."""
    x = np.zeros((14, 303))
    x[:12, :300], x[12, 300], x[13, 301:] = rng.normal(size=(12, 300)), 1, 1
    save_file({"weight": layer_on(x, 6, rng)[0]}, story.model)
    story.x = x


@pytest.mark.parametrize("recorded", [False, True])
def test_words_of_one_document_leave_just_their_weights_unchecked(story, recorded, _short_documents, cli):
    story.describe(story.x, recorded=recorded)
    story.edit(lambda weight: np.add(weight[:, :300:4], 1, out=weight[:, :300:4]))
    (report,) = story.comes_back().tensors
    assert report.unchecked_values == 6 * 3 and all(column < 300 for _, column in report.positions)
    verify = f"verify {story.fixed} --design {story.design}"
    assert cli(verify).out.splitlines()[-1].startswith("intact as far as checked")
    assert cli(f"{verify} --fail-unchecked").code == 1


@pytest.mark.parametrize(("value", "status"), [(50, "approximate"), (np.nan, "unrepairable")])
def test_plain_damage_to_an_unchecked_weight_is_never_called_repaired(story, value, status, _short_documents):
    story.describe(story.x)
    story.edit(lambda weight: np.put(weight, [5, 300], [1, value]))
    assert story.repair(partial=True).status == status and story.verify(story.fixed).status == "damaged"
    assert relative_error(load(story.fixed)["weight"][:, :300], load(story.model)["weight"][:, :300]) < 1e-6


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize("init", [SAVED / "adam-initial.safetensors", None])
def test_a_guess_in_an_adam_layer(story, init, solver):
    story.model, x = SAVED / "adam.safetensors", small_data()[0]
    story.describe(x, ["0.weight"], init=init)
    story.corrupt(0.2, tensors=["0.weight"])
    (report,) = (t for t in story.repair(guess=True, solver=solver).tensors if t.name == "0.weight")
    original, broken, fixed = (load(path)["0.weight"] for path in (story.model, story.broken, story.fixed))
    hit = ~same_bits(broken, original)
    assert report.status == "approximate" and same_bits(fixed, original)[~hit].mean() > 0.99
    assert np.sqrt(np.mean((fixed - original)[hit] ** 2)) < 3 * report.error_estimate < 0.15

    clean = repair_cli.repair(story.model, "same.safetensors", design=story.design, guess=True, solver=solver)
    assert clean.exit_code == 3 and Path("same.safetensors").read_bytes() == story.model.read_bytes()


def test_a_sparse_edit_to_a_frozen_tensor_of_the_right_shape_is_not_undone(story, x, rng):
    start = {name: rng.normal(0, 0.05, (8, 200)).astype("f4") for name in ("body", "head")}
    save_file(start, "initial.safetensors")
    edited = start["body"] + 0.02 * (rng.random((8, 200)) < 0.05)
    save_file({"body": edited.astype("f4"), "head": start["head"] + layer_on(x, 8, rng)[0]}, story.model)
    story.corrupt(tensors=["head"])
    report = repair_cli.repair(story.broken, story.fixed, inputs="data.csv", init="initial.safetensors")
    assert {tensor.name: tensor.status for tensor in report.tensors} == {"body": "unchecked", "head": "repaired"}
    assert_restored(story.fixed, story.model, story.broken, within=1e-5)


def test_a_layer_that_fits_is_surveyed_once_and_under_no_other_scaling(story, x, cli, rng):
    weight, _ = layer_on(x, 8, rng)
    save_file({"weight": weight, "bias": rng.normal(size=8).astype("f4")}, story.model)  # a separate intercept
    with mock.patch.object(Survey, "plan", autospec=True, side_effect=Survey.plan) as surveyed:
        assert cli(f"verify {story.model} --inputs data.csv").code == 0
    assert surveyed.call_count == 1


def test_near_copies_among_the_samples_are_not_taken_for_a_missing_one(x, cli, rng):
    x[0, 8:] = x[1, 8:]
    np.save("data.npy", x)
    weight, _ = layer_on(x, 4, rng)
    weight[:, 2:50] += rng.normal(size=(4, 48))
    save_file({"weight": weight}, "broken.safetensors")
    outcome = cli(f"{REPAIR} data.npy")
    assert outcome.code == 1 and not Path("fixed.safetensors").exists()
    assert "too few sound weights" in outcome.out and "missing" not in outcome.out


def test_a_layer_that_does_not_fit_is_not_called_found(x, cli, rng):
    save_file({"weight": rng.normal(size=(8, 200)).astype("f4")}, "broken.safetensors")
    outcome = cli(f"{REPAIR} data.csv")
    assert "no layer fits the inputs" in outcome.out and "found:" not in outcome.out
