"""Repaired ONNX and GGUF models, loaded by onnxruntime and the gguf package. `make frameworks` runs this."""

from pathlib import Path

import gguf
import numpy as np
import onnx
import onnxruntime
import pytest

import repair_cli
from tests.formats import gguf_models, onnx_models


@pytest.fixture
def layer(rng):
    """Inputs, and weights trained on them."""
    np.save("x.npy", x := rng.normal(size=(10, 320)))
    return x, rng.normal(0, 0.05, (4, 10)) @ x


def damage_and_repair(name):
    model, broken, fixed = paths = [Path(folder, name) for folder in ("model", "broken", "fixed")]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
    repair_cli.design("x.npy", "d.safetensors", layers=["weight"], model=model)
    repair_cli.corrupt(model, broken, fraction=0.2, tensors=["weight"])
    assert repair_cli.repair(broken, fixed, design="d.safetensors").status == "repaired"
    return paths


@pytest.mark.parametrize("dtype", ["f4", "f2"])
@pytest.mark.parametrize("form", onnx_models.FORMS)
def test_onnxruntime_predicts_as_before(layer, form, dtype):
    x, weight = (array.astype(dtype) for array in layer)
    onnx_models.save_linear("model/m.onnx", weight, form)
    paths = damage_and_repair("m.onnx")
    onnx.checker.check_model(paths[-1])
    clean, broken, fixed = (onnxruntime.InferenceSession(path).run(None, {"x": x})[0] for path in paths)
    assert np.abs(fixed - clean).max() < 300 * np.finfo(dtype).eps < np.abs(broken - clean).max()


@pytest.mark.parametrize("kind", ["F32", "F16", "BF16"])
def test_gguf_loads_the_weights_as_before(layer, kind):
    weight, kind = layer[1].astype("f4"), gguf_models.TYPES[kind]
    Path("model").mkdir()
    types = {"weight": kind, "other": gguf_models.TYPES.Q4_0}
    gguf_models.save("model/m.gguf", {"weight": weight, "other": weight}, types)
    clean, _, fixed = map(gguf.GGUFReader, damage_and_repair("m.gguf"))
    assert fixed.fields["tokenizer.ggml.tokens"].contents() == ["a", "b"]
    np.testing.assert_array_equal(fixed.tensors[1].data, clean.tensors[1].data)
    np.testing.assert_allclose(gguf.dequantize(fixed.tensors[0].data, kind), weight, atol=0.005)
