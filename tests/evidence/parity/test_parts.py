"""Models that keep their tensors in further files."""

from pathlib import Path

import numpy as np
import pytest

import repair_cli
from tests import byte_damage
from tests.formats import gguf_models, onnx_models


@pytest.fixture(params=["gguf", "onnx"])
def files(request, rng):
    """The main file, and the one that holds `weight`."""
    Path("m").mkdir()
    weight = rng.normal(size=(200, 128)).astype("f4")
    if request.param == "gguf":
        gguf_models.save("m/m.gguf", {"norm": np.ones(4, "f4"), "weight": weight}, split_max_tensors=1)
        return Path("m/m-00001-of-00002.gguf"), Path("m/m-00002-of-00002.gguf")
    onnx_models.save_linear("m/m.onnx", weight, "external")
    return Path("m/m.onnx"), Path("m/weights.data")


@pytest.mark.parametrize("kind", ["a run of 4% zeroed", "the first 4% overwritten", "the last 4% missing"])
def test_damage_to_a_part_is_found_and_repaired(kind, files, rng):
    main, part = files
    original = part.read_bytes()
    assert len(repair_cli.protect(main, overhead=6).files) == 2
    byte_damage.KINDS[kind](np.fromfile(part, np.uint8), rng).tofile(part)
    assert repair_cli.verify(main).repairable
    repair_cli.repair(main, "out")
    report = repair_cli.repair(main, in_place=True)
    assert part.read_bytes() == Path("out", part.name).read_bytes() == original and report.status == "repaired"
    assert all(tensor.status == "repaired" for tensor in report.tensors if tensor.name == "weight")


def test_a_ruined_part_is_unrepairable(files):
    main, part = files
    repair_cli.protect(main)
    part.write_bytes(bytes(part.stat().st_size))
    assert repair_cli.repair(main, in_place=True).status == "unrepairable"


def test_an_edit_to_a_part_is_not_undone_in_place(files, rng, refuses):
    main, part = files
    repair_cli.protect(main)
    part.write_bytes(part.read_bytes()[:-512] + rng.normal(size=128).astype("f4").tobytes())
    refuses(f"repair {main} --in-place", "weight looks like an edit")
