import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import repair_cli
from tests.frameworks.containers import SAVED

WRITERS = [
    "train data.npz -o new.safetensors --design",
    "design data.npz --layer weight -o",
    "harden model.safetensors data.npz -o new.safetensors --design",
]


@pytest.mark.parametrize("name", ["model.design", "design", "my design.v1.2", "d.pt", "d.json", "d.index.json", "d.H5"])
def test_a_design_may_have_any_name(story, name):
    story.design = name
    story.train()
    assert h5py.is_hdf5(name) == (name == "d.H5")
    story.corrupt()
    story.comes_back()


@pytest.mark.parametrize("command", WRITERS)
def test_each_command_writes_a_design_and_replaces_an_old_or_damaged_one(story, cli, command):
    story.train()
    story.design = "model.design"
    for before in (None, Path("design.safetensors").read_bytes(), b"", bytes(100)):
        if before is not None:
            Path(story.design).write_bytes(before)
        assert cli(command, story.design).code == 0
        assert story.verify("model.safetensors" if command.startswith("design") else "new.safetensors").exit_code == 0


@pytest.mark.parametrize("command", WRITERS)
def test_a_slip_does_not_replace_a_model_or_data(story, refuses, command):
    story.train()
    shutil.copy(SAVED / "linear.pt", "linear.pt")
    shutil.copy(story.model, "model.safetensors.bak")
    Path("zeroed.pt").write_bytes(bytes(100))
    Path("test.csv").write_text("1,2\n3,4\n")
    np.save("x.npy", story.x)
    parity = repair_cli.protect(story.model).output
    for name in ("linear.pt", "model.safetensors.bak", "zeroed.pt", "test.csv", "x.npy", parity):
        refuses(command, "is not a design", name)


def test_a_folder_passes_over_a_design_of_any_name(story):
    story.design = "model.design"
    story.train()
    Path("data.npz").unlink()
    assert [tensor.name for tensor in repair_cli.verify(".").tensors] == ["weight"]
