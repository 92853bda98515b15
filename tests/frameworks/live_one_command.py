"""Models that the frameworks train just now, repaired with no layer named. `make frameworks` runs this."""

import os

import numpy as np
import pytest
import torch
from safetensors.numpy import save_file
from torch import nn

import repair_cli
from tests.frameworks.hooks import record_inputs
from tests.helpers import load, relative_error, same_bits, srbct


def train(model, optimiser, x, y, steps=150):
    for _ in range(steps):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(torch.tensor(x)), torch.tensor(y)).backward()
        optimiser.step()
    return model.eval()


def tensors(path):
    saved = torch.load(path)
    return {name: values.numpy() for name, values in saved.get("model", saved).items()}


def statuses(report):
    return {tensor.name: tensor.status for tensor in report.tensors}


@pytest.mark.parametrize(
    ("activation", "name"),
    [
        (nn.ReLU, "relu"),
        (nn.Tanh, "tanh"),
        (nn.GELU, "gelu"),
        (nn.SiLU, "silu"),
        (nn.Sigmoid, "sigmoid"),
        (nn.LeakyReLU, "leaky-relu"),
    ],
)
def test_a_head_trained_on_a_layer_that_was_trained_before(activation, name):
    torch.manual_seed(0)
    x, y = srbct()["X"][::2, :600].copy(), srbct()["y"][::2]
    model = nn.Sequential(nn.Linear(600, 300), activation(), nn.Linear(300, 4))
    torch.save(model.state_dict(), "initial.pt")
    train(model, torch.optim.SGD(model[0].parameters(), lr=0.02), x, y, steps=60)
    optimiser = torch.optim.SGD(model[2].parameters(), lr=0.01, momentum=0.9)
    train(model, optimiser, x, y)
    torch.save({"model": model.state_dict(), "optimizer": optimiser.state_dict()}, "model.pt")
    np.savetxt("data.csv", x, delimiter=",")
    repair_cli.corrupt("model.pt", "broken.pt", fraction=0.3, tensors=["model.*"])

    report = repair_cli.repair("broken.pt", "fixed.pt", inputs="data.csv", init="initial.pt")
    assert f"found: the inputs -> model.0.weight,model.0.bias -> {name} -> model.2.weight,model.2.bias" in report.notes
    assert report.status == "repaired"
    for key, original in tensors("model.pt").items():
        assert relative_error(tensors("fixed.pt")[key], original) < 1e-4, key


def test_a_keras_network_on_fifty_sparse_images(rng):
    os.environ["KERAS_BACKEND"] = "torch"
    import keras

    x = (rng.random((50, 784)) * (rng.random((50, 784)) < np.geomspace(0.002, 0.6, 784))).astype("f4")
    x[7], x[7, :2] = x[6], 1  # all that sets this image apart is two pixels, which no other uses
    x[:7, :2] = x[8:, :2] = 0
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((784,)), keras.layers.Dense(64, "relu"), keras.layers.Dense(10)])
    model.save("initial.keras")
    model.compile(keras.optimizers.SGD(0.05), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(x, np.arange(50) % 10, epochs=30, verbose=0)
    model.save("model.keras")
    np.save("x.npy", x)
    repair_cli.corrupt("model.keras", "broken.keras", fraction=0.1, tensors=["layers/dense/vars/0"])

    report = repair_cli.repair("broken.keras", "fixed.keras", inputs="x.npy", init="initial.keras")
    (kernel,) = (tensor for tensor in report.tensors if tensor.name == "layers/dense/vars/0")
    assert report.written and kernel.unchecked_values == 2 * 64
    fixed = keras.models.load_model("fixed.keras").get_weights()[0]
    assert relative_error(fixed[2:], model.get_weights()[0][2:]) < 1e-5


@pytest.mark.parametrize(("scaler", "said"), [("StandardScaler", "standardised"), ("MinMaxScaler", "their range")])
def test_a_scikit_learn_pipeline(scaler, said):
    from sklearn import linear_model, pipeline, preprocessing

    x, y = srbct()["X"].astype(float), srbct()["y"]
    fitted = pipeline.make_pipeline(getattr(preprocessing, scaler)(), linear_model.LogisticRegression()).fit(x, y)
    save_file({"coef": np.ascontiguousarray(fitted[1].coef_), "intercept": fitted[1].intercept_}, "model.safetensors")
    np.save("x.npy", x)
    repair_cli.corrupt("model.safetensors", "broken.safetensors", fraction=0.5, tensors=["coef"])
    report = repair_cli.repair("broken.safetensors", "fixed.safetensors", inputs="x.npy")
    assert report.status == "repaired" and said in " ".join(report.notes)
    assert relative_error(load("fixed.safetensors")["coef"], fitted[1].coef_) < 1e-9


def test_a_hardened_adamw_network_with_layer_norm_comes_back_exactly():
    torch.manual_seed(0)
    data = srbct()
    blocks = [(nn.Linear(n, 512), nn.LayerNorm(512), nn.GELU(), nn.Dropout(0.1)) for n in (2308, 512)]
    model = nn.Sequential(*blocks[0], *blocks[1], nn.Linear(512, 4))
    train(model, torch.optim.AdamW(model.parameters(), lr=1e-3), data["X"], data["y"], steps=60)
    torch.save(model.state_dict(), "model.pt")
    np.savez("inputs.npz", **record_inputs(model, torch.tensor(data["X"])))
    np.savez("held-out.npz", **record_inputs(model, torch.tensor(data["X_test"])))
    before = model(torch.tensor(data["X"])).detach().numpy()

    report = repair_cli.harden("model.pt", "inputs.npz", "hard.pt", design="design.safetensors", check="held-out.npz")
    assert [layer.name for layer in report.layers if layer.hardened and layer.held_out_change] == [
        "0.weight",
        "4.weight",
        "8.weight",
    ]
    model.load_state_dict(torch.load("hard.pt"))
    assert relative_error(model(torch.tensor(data["X"])).detach().numpy(), before) < 1e-5

    repair_cli.corrupt("hard.pt", "half.pt", fraction=0.8, tensors=["0.*"])
    repair_cli.corrupt("half.pt", "broken.pt", fraction=0.5, tensors=["4.*", "8.*"])
    assert repair_cli.repair("broken.pt", "fixed.pt", design="design.safetensors").status == "repaired"
    for name, original in tensors("hard.pt").items():
        assert relative_error(tensors("fixed.pt")[name], original) < 1e-6, name


@pytest.mark.parametrize("saved_start", [True, False])
def test_a_guess_brings_back_the_outputs_of_an_adam_layer(saved_start):
    torch.manual_seed(0)
    x, y = srbct()["X"], srbct()["y"]
    model = nn.Sequential(nn.Linear(2308, 32), nn.ReLU(), nn.Linear(32, 4))
    torch.save(model.state_dict(), "initial.pt")
    torch.save(train(model, torch.optim.Adam(model.parameters()), x, y).state_dict(), "model.pt")
    np.save("x.npy", x)
    options = {"inputs": "x.npy", "init": "initial.pt" if saved_start else None}
    repair_cli.corrupt("model.pt", "broken.pt", fraction=0.3, tensors=["0.weight"])

    assert "--guess" in " ".join(
        tensor.note for tensor in repair_cli.repair("broken.pt", "fixed.pt", **options).tensors
    )
    report = repair_cli.repair("broken.pt", "fixed.pt", guess=True, **options)
    original, broken, fixed = (tensors(f"{name}.pt")["0.weight"] for name in ("model", "broken", "fixed"))
    before, after = (np.linalg.norm(x @ (w - original).T) / np.linalg.norm(x @ original.T) for w in (broken, fixed))
    print(f"the outputs' error falls from {before:.0%} to {after:.1%}")
    (estimate,) = (tensor.error_estimate for tensor in report.tensors if tensor.name == "0.weight")
    assert report.exit_code == 3 and before > 1
    assert after < (0.06 if saved_start else 0.15)  # the random start of a damaged value is lost for good
    assert np.sqrt(np.mean((fixed - original)[~same_bits(broken, original)] ** 2)) < 2 * estimate

    assert repair_cli.repair("model.pt", "same.pt", guess=True, **options).written
    assert all(same_bits(values, tensors("model.pt")[name]).all() for name, values in tensors("same.pt").items())
