"""Sparse inputs: read from SciPy's files, and kept small in the design."""

from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from scipy import sparse

import repair_cli
from repair_cli.evidence.design.file import read_design

DESIGN = "design x.npz -o design.safetensors --layer weight"


@pytest.fixture
def x(rng):
    return rng.normal(size=(20, 600)) * (rng.random((20, 600)) < 0.1)


def version(path):
    with safe_open(path, "np") as file:
        return file.metadata()["version"]


@pytest.mark.filterwarnings("ignore:Constructing a DIA")
@pytest.mark.parametrize("layout", ["csr_matrix", "csr_array", "csc_array", "coo_array", "bsr_array", "dia_array"])
def test_every_layout(layout, x):
    sparse.save_npz("x.npz", getattr(sparse, layout)(x))
    for design in ("design.safetensors", "design.h5"):
        repair_cli.design("x.npz", design, layers=["weight"])
        assert (read_design(design).inputs == x).all() and Path(design).stat().st_size < x.nbytes / 4


def test_only_sparse_storage_needs_version_2(story, x):
    story.train(x)
    assert version(story.design) == "2" and story.verify(story.model, strict=True).status == "intact"
    story.train(x + 1)
    assert version(story.design) == "1"


def test_inputs_that_are_all_zero(story):
    story.describe(np.zeros((4, 50)))
    assert read_design(story.design).inputs.tolist() == np.zeros((4, 50)).tolist()


def test_labels_are_added_as_the_refusal_says(x, cli):
    sparse.save_npz("x.npz", sparse.csr_array(x))
    code = cli("train x.npz -o model.h5 --design design.h5").err.split("sparse: ")[1]
    exec(code, {"numpy": np, "PATH": "x.npz", "y": ["spam", "ham"] * 10})
    assert repair_cli.train("data.npz", "model.h5", design="design.h5").data.classes == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 10**9]}, "damaged sparse"),
        ({"indices": [0, -1]}, "damaged sparse"),
        ({"indptr": [0, 10**6, 0]}, "damaged sparse"),
        ({"format": "lil"}, "damaged sparse"),
        ({"shape": [2, 10**12]}, "limit"),
        ({"data": [1, np.nan]}, "NaN"),
    ],
)
def test_unusable_matrices(change, cause, refuses):
    parts = {"format": "csr", "shape": [2, 9], "data": [1.0, 2.0], "indices": [0, 5], "indptr": [0, 1, 2]}
    np.savez("x.npz", **parts | change)
    refuses(DESIGN, cause)


def test_arrays_are_transposed_and_dropped_from_too(x, story, refuses):
    story.describe(x.T, transpose=True, drop=["0", "-1"])
    assert (read_design(story.design).inputs == x[:, 1:-1]).all()
    refuses("design x.npy -o other.h5 --layer weight --drop id", "a number from 0")
