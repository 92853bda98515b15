"""Files that are not what they should be: one line, exit 2, nothing written."""

import io
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest


def zipped(member):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(member, b"...")
    return content.getvalue()


FILES = {
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n",
    "HTML": b"\n<!DOCTYPE html><html><body>404</body></html>",
    "empty": b"",
    "zeroed header": bytes(300) + b"\x01" * 300,
    "broken safetensors header": (20).to_bytes(8, "little") + b'{"weight": {"dtype":' + bytes(99),
    "PyTorch file that is damaged": zipped("archive/data.pkl"),
    "pickle": pickle.dumps({"weight": [1.0]}),
    "broken HDF5 structure": zipped("model.weights.h5"),
    "holds no arrays": zipped("notes.txt"),
    "header is damaged": bytes(range(1, 256)),
}
ROLES = [
    "verify bad",
    "verify model.safetensors --design bad",
    "verify model.safetensors --reference bad",
    "repair bad --design design.safetensors -o fixed.h5",
    "corrupt bad -o broken.h5 --fraction 0.1",
    "train bad -o other.h5 --design other-design.h5",
    "design bad -o other.h5 --layer weight",
    "design data.npz -o other.h5 --layer weight --init bad",
]


@pytest.mark.parametrize("cause", FILES)
def test_in_every_role(story, cause, refuses):
    story.train()
    Path("bad").write_bytes(FILES[cause])
    for command in ROLES:
        refuses(command, cause)


@pytest.mark.parametrize("cause", FILES)
def test_protect_refuses_a_placeholder_and_warns_of_any_other_broken_model(cause, cli, refuses):
    Path("bad.safetensors").write_bytes(FILES[cause])
    if cause in ("git lfs pull", "HTML", "empty"):
        refuses("protect bad.safetensors", cause)
    else:
        outcome = cli("protect bad.safetensors")
        assert outcome.code == 0 and "warning: protected as plain bytes" in outcome.out and cause in outcome.out


def test_a_missing_file_or_a_folder_in_every_role(story, refuses):
    story.train()
    for command in (*ROLES, "protect bad"):
        refuses(command, "bad does not exist")
    Path("bad").mkdir()
    for command in (*ROLES, "protect bad"):
        refuses(command, "bad is a folder")


def test_files_in_each_others_roles(story, refuses, cli):
    story.train()
    cli("protect model.safetensors -o parity")
    cli("train --synthetic 20x301 -o other.h5 --design other-design.h5")
    refuses("verify model.safetensors --design model.safetensors", "not a design")
    refuses("verify model.safetensors --design parity", "--parity")
    refuses("verify model.safetensors --parity design.safetensors", "not a parity file")
    refuses("verify model.safetensors --design other-design.h5", "another model")
    refuses("verify model.safetensors --reference other.h5", "another model")
    np.save("lone.npy", np.ones(3))
    refuses("verify lone.npy", "numpy.savez")


@pytest.mark.parametrize(("key", "cause"), [("version", "newer"), ("structure", "checksum"), ("inputs", "checksum")])
def test_a_design_that_is_newer_or_damaged(story, key, cause, refuses):
    story.design = "design.h5"
    story.train()
    with h5py.File(story.design, "r+") as file:
        if key == "inputs":
            file[key][3, 3] = np.nextafter(file[key][3, 3], 9)
        else:
            file.attrs[key] = "3" if key == "version" else file.attrs[key].replace("out-in", "in-out")
    refuses("verify model.safetensors --design design.h5", cause)
