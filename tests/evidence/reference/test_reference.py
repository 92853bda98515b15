"""A model that differs from its reference in something other than its values."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

VERIFY = "verify bad.safetensors --reference good.safetensors"


def declare(path, dtype, shape):
    header = json.dumps({"weight": {"dtype": dtype, "shape": shape, "data_offsets": [0, 12]}}).encode()
    Path(path).write_bytes(len(header).to_bytes(8, "little") + header + b"0123456789:;")


def test_changed_metadata_is_reported_beside_identical_tensors(cli):
    for name, format in (("good", "pt"), ("bad", "pu")):
        save_file({"weight": np.ones((2, 2))}, f"{name}.safetensors", {"format": format})
    outcome = cli(f"{VERIFY} --strict")
    assert outcome.code == 0 and "in format" in outcome.out
    assert outcome.out.endswith("the tensors are bit for bit the original, but the metadata differs\n")
    assert cli(f"{VERIFY} --json").json["metadata_differs"]
    assert "metadata" not in cli("verify good.safetensors --reference good.safetensors").out


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (("F16", [2, 3]), ("BF16", [2, 3])),
        (("F16", [2, 3]), ("F16", [3, 2])),
        (("F32", [3]), ("I32", [3])),
        (("F8_E4M3", [12]), ("F8_E5M2", [12])),
        (("F6_E2M3", [4, 4]), ("F6_E3M2", [4, 4])),
        (("F4", [4, 6]), ("F4", [6, 4])),
        (("F4", [24]), ("U8", [12])),
    ],
)
def test_the_same_bytes_under_another_type_or_shape_are_damage(good, bad, cli):
    declare("good.safetensors", *good)
    declare("bad.safetensors", *bad)
    outcome = cli(VERIFY)
    assert outcome.code == 1 and f"{good[1]} in the reference" in outcome.out


@pytest.mark.parametrize("weight", [np.ones((4, 4), "f2"), np.ones((3, 4), "f4")], ids=["cast", "a row lost"])
def test_a_tensor_that_was_cast_or_cut_is_damage(weight, cli):
    save_file({"weight": np.ones((4, 4), "f4"), "bias": np.arange(4.0)}, "good.safetensors")
    save_file({"weight": weight, "bias": np.arange(4.0)}, "bad.safetensors")
    assert cli(VERIFY).code == 1
