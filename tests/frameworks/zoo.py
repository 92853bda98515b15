"""Models trained and saved by PyTorch, Keras and scikit-learn themselves.

`python -m tests.frameworks.zoo` rewrites the small checkpoints in saved/. live.py trains at full size.
Each builder saves NAME and, if it needs one, NAME's initial checkpoint, and returns a function that loads a
checkpoint in its framework and predicts the classes of some inputs.
"""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

from tests.helpers import srbct

SAVED = Path(__file__).parent / "saved"


def _torch(case, folder, x, y, network, steps=300, pretrain=0, dtype="float32", adam=False, **sgd):
    import torch
    from safetensors.torch import load_file, save_file

    def descend(optimiser, x, y, steps):
        for _ in range(steps):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(torch.tensor(x)), torch.tensor(y)).backward()
            optimiser.step()

    def predict(path, inputs):
        model.load_state_dict(load_file(path))
        return model(torch.tensor(inputs)).argmax(dim=1).numpy()

    torch.manual_seed(0)
    model = network(torch.nn, x.shape[1], 8 * len(x))
    if pretrain:
        held_out = srbct()
        descend(torch.optim.Adam(model.parameters()), held_out["X_test"][:, : x.shape[1]], held_out["y_test"], pretrain)
        model[2].requires_grad_(False)
    if case.from_init:
        save_file(model.state_dict(), case.init(folder))
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    descend(torch.optim.Adam(trained, lr=1e-3) if adam else torch.optim.SGD(trained, **sgd), x, y, steps)
    save_file({k: v.to(getattr(torch, dtype)) for k, v in model.state_dict().items()}, case.model(folder))
    return predict


def _probe(nn, inputs, hidden):
    layer = nn.Linear(inputs, 4)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _mlp(nn, inputs, hidden):
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, 4))


def _narrow(nn, inputs, hidden):
    return _mlp(nn, inputs, 16)


def _convolution(nn, inputs, hidden):
    return nn.Sequential(nn.Unflatten(1, (1, -1)), nn.Conv1d(1, 2, 5), nn.Flatten(), nn.Linear(2 * (inputs - 4), 4))


def _keras(case, folder, x, y):
    os.environ["KERAS_BACKEND"] = "torch"
    import keras

    def predict(path, inputs):
        model.load_weights(path)
        return model.predict(inputs, verbose=0).argmax(axis=1)

    keras.utils.set_random_seed(0)
    dense = keras.layers.Dense
    model = keras.Sequential([keras.Input(x.shape[1:]), dense(8 * len(x), activation="tanh"), dense(4)])
    model.save_weights(case.init(folder))
    model.compile(keras.optimizers.SGD(0.01), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(x, y, epochs=60, batch_size=16, verbose=0)
    model.save_weights(case.model(folder))
    return predict


def _sklearn(case, folder, x, y, name, **settings):
    from sklearn import linear_model, svm

    def predict(path, inputs):
        saved = load_file(path)
        model.coef_, model.intercept_ = saved["coef"], saved["intercept"]
        scores = model.predict(inputs)
        return scores.argmax(axis=1) if regression else scores

    regression = name in ("Ridge", "Lasso")
    model = getattr(svm if name == "LinearSVC" else linear_model, name)(**settings)
    model.fit(x, np.eye(4)[y] if regression else y)
    save_file({"coef": np.ascontiguousarray(model.coef_), "intercept": model.intercept_}, case.model(folder))
    return predict


@dataclass(frozen=True)
class Case:
    name: str
    build: object
    layers: tuple
    verdict: str = "repaired"
    from_init: bool = False
    activation: str | None = None
    suffix: str = ".safetensors"
    damaged: tuple = ("*",)  # the tensors that a design can bring back
    cause: str = ""

    def model(self, folder):
        return folder / f"{self.name}{self.suffix}"

    def init(self, folder):
        return folder / f"{self.name}-initial{self.suffix}" if self.from_init else None


_PROBE = partial(_torch, network=_probe, lr=0.01)
_TWO = ("0.weight,0.bias", "2.weight,2.bias")
_COEF = ("coef,intercept",)
_KERAS = tuple(f"layers/{name}/vars/0,layers/{name}/vars/1" for name in ("dense", "dense_1"))
CASES = [
    Case("probe", _PROBE, ("weight,bias",)),
    Case("probe-float16", partial(_PROBE, dtype="float16"), ("weight,bias",)),
    Case("probe-bfloat16", partial(_PROBE, dtype="bfloat16"), ("weight,bias",)),
    Case(
        "mlp",
        partial(_torch, network=_mlp, lr=0.003, momentum=0.9, weight_decay=0.01),
        _TWO,
        "approximate",
        True,
        "relu",
    ),
    Case("tuned", partial(_torch, network=_narrow, pretrain=20, lr=0.01), _TWO[:1], from_init=True, damaged=("0.*",)),
    Case("keras", _keras, _KERAS, "approximate", True, "tanh", ".weights.h5", ("layers/*",)),
    Case("ridge", partial(_sklearn, name="Ridge"), _COEF, damaged=("coef",)),
    Case("logistic", partial(_sklearn, name="LogisticRegression", max_iter=999), _COEF, damaged=("coef",)),
    Case("svc", partial(_sklearn, name="LinearSVC", random_state=0), _COEF),
    Case("adam", partial(_torch, network=_narrow, adam=True), _TWO[:1], "unrepairable", True, cause="Adam"),
    Case("lasso", partial(_sklearn, name="Lasso", alpha=0.02), _COEF, "unrepairable", cause="Lasso"),
    Case(
        "convolution",
        partial(_torch, network=_convolution, lr=0.01),
        ("1.weight,1.bias",),
        "unrepairable",
        True,
        cause="convolution",
    ),
]


def small_data():
    """Every third sample and the first 256 genes of SRBCT."""
    data = srbct()
    return np.ascontiguousarray(data["X"][::3, :256]), data["y"][::3]


if __name__ == "__main__":
    SAVED.mkdir(exist_ok=True)
    for case in CASES:
        case.build(case, SAVED, *small_data())
