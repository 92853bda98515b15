import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.helpers import load, relative_error, same_bits

HARDEN = "harden any.safetensors x.npy -o model.safetensors --design design.safetensors"


@pytest.fixture
def x(rng):
    """With a network of random weights, which lie near no row space. Its last layer is too narrow to harden."""
    shapes = {"0.weight": (150, 300), "0.bias": 150, "2.weight": (12, 150), "2.bias": 12, "4.weight": (3, 12)}
    save_file({name: rng.normal(0, 0.1, shape).astype("f4") for name, shape in shapes.items()}, "any.safetensors")
    for name in ("new", "x"):
        np.save(f"{name}.npy", x := rng.normal(size=(15, 300)).astype("f4"))
    return x


def outputs(path, x):
    w = {name: values.astype(float) for name, values in load(path).items()}
    return np.tanh(np.tanh(x @ w["0.weight"].T + w["0.bias"]) @ w["2.weight"].T + w["2.bias"]) @ w["4.weight"].T


def test_outputs_on_the_training_data_stay_and_the_wide_layers_become_repairable(story, x, cli):
    outcome = cli(f"{HARDEN} --activation tanh")
    assert outcome.code == 0 and "4.weight: copied" in outcome.out and "outputs on new inputs" in outcome.out
    assert relative_error(outputs(story.model, x), outputs("any.safetensors", x)) < 1e-5
    assert same_bits(load(story.model)["4.weight"], load("any.safetensors")["4.weight"]).all()
    story.corrupt(0.4, tensors=["0.*", "2.*"])
    story.comes_back(1e-5)


def test_the_check_reports_the_change_on_new_inputs(x, cli):
    last = cli(f"{HARDEN} --activation tanh --check new.npy --json").json["layers"][-1]
    before, after = (outputs(path, np.load("new.npy")) for path in ("any.safetensors", "model.safetensors"))
    assert last["held_out_change"] == pytest.approx(np.linalg.norm(after - before) / np.linalg.norm(before))
    assert last["held_out_agreement"] == np.mean(before.argmax(axis=1) == after.argmax(axis=1))


def test_without_an_activation_only_the_first_layer_is_touched(x):
    report = repair_cli.harden("any.safetensors", "x.npy", "model.safetensors", design="design.safetensors")
    before, after = load("any.safetensors"), load("model.safetensors")
    assert [layer.name for layer in report.layers] == ["0.weight"]
    assert {name for name in before if not same_bits(before[name], after[name]).all()} == {"0.weight", "0.bias"}


def test_what_could_go_wrong_is_refused(x, refuses, rng):
    refuses("harden any.safetensors x.npy -o any.safetensors --design design.safetensors", "never works in place")
    np.save("narrow.npy", x[:, :10])
    refuses(f"{HARDEN} --check narrow.npy", "300 features")
    tensors = load("any.safetensors")
    save_file(tensors | {"1.weight": np.ones(150, "f4")}, "any.safetensors")  # a LayerNorm
    refuses(f"{HARDEN} --activation tanh", "own inputs")
    save_file(tensors | {"2.bias": np.full(12, np.nan, "f4")}, "any.safetensors")
    refuses(HARDEN, "needs a clean model")
    save_file(tensors, "any.safetensors")
    np.save("x.npy", rng.normal(size=(400, 300)))
    refuses(HARDEN, "no layer")
