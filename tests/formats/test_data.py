import h5py
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.formats.data import limits
from tests.helpers import load


def hdf5(path, matlab=False, **arrays):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, values in arrays.items():
            file[name] = values.T if matlab else values
            if matlab:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")


FORMS = {
    "safetensors": lambda x, y: save_file({"X": x, "y": y}, "data"),
    "hdf5, big-endian": lambda x, y: hdf5("data", X=x.astype(">f4"), y=y.astype(">i4")),
    "matlab": lambda x, y: hdf5("data", matlab=True, X=x, y=y[:, None]),
    "lower-case key": lambda x, y: save_file({"x": x, "y": y}, "data"),
    "images of integer pixels": lambda x, y: hdf5("data", X=x.astype("u1").reshape(-1, 10, 12), y=y),
    "a column of labels": lambda x, y: save_file({"X": x, "y": y[:, None]}, "data"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_trains_the_same_model(story, form, rng):
    x, y = rng.integers(256, size=(12, 120)).astype("f4"), np.arange(12) % 3
    story.train(np.asfortranarray(x), y)
    FORMS[form](x, y)
    repair_cli.train("data", "other.safetensors", design="other.h5")
    assert (load("other.safetensors")["weight"] == load(story.model)["weight"]).all()
    assert load(story.model)["weight"].shape == (3, 120)


def test_a_single_array_needs_no_key_and_others_can_be_named(rng, refuses):
    x = rng.normal(size=(5, 50))
    np.savez("one.npz", x)
    np.savez("two.npz", genes=x, tumour=x[:, 0])
    repair_cli.design("one.npz", "one.h5", layers=["weight"])
    repair_cli.train("two.npz", "model.h5", design="two.h5", x_key="genes", y_key="tumour")
    assert (load("one.h5")["inputs"] == x).all() and (load("two.h5")["inputs"] == x).all()
    refuses("train two.npz -o model.h5 --design two.h5", "genes, tumour")


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"X": [[1, np.nan]], "y": [1.0]}, "NaN"),
        ({"X": [[1, 2]], "y": [np.inf]}, "NaN or Inf"),
        ({"X": [[1, 2]], "y": [1, 2]}, "1 samples"),
        ({"X": [1, 2], "y": [1, 2]}, "(samples, features)"),
        ({"X": np.zeros((0, 3)), "y": []}, "(samples, features)"),
        ({"X": [[0, 0]], "y": [1]}, "all zero"),
        ({"X": [[1, 2]], "y": ["cat"]}, "not real numbers"),
        ({"X": np.array([[None, 1]]), "y": [1]}, "pickled"),
        ({"X": [[1e200, 1]], "y": [1]}, "rescale"),
    ],
)
def test_unusable_data(arrays, cause, refuses):
    np.savez("data.npz", **arrays)
    refuses("train data.npz -o model.h5 --design design.h5", cause)


def test_unusable_npy_files(refuses, tmp_path, monkeypatch):
    command = "design x.npy -o design.h5 --layer weight"
    np.save("x.npy", np.array([{}]))
    refuses(command, "allow_pickle=True")
    np.save("x.npy", np.ones((10, 100)))
    monkeypatch.setattr(limits, "VALUE_LIMIT", 999)
    refuses(command, "limit is 999")
    (tmp_path / "x.npy").write_bytes((tmp_path / "x.npy").read_bytes()[:-9])
    refuses(command, "damaged")


def test_a_pair_is_inputs_and_labels_and_a_sparse_tensor_is_refused(rng, refuses):
    """Under the names that these have in a file from torch.save."""
    save_file({"0": rng.normal(size=(4, 50)), "1": np.arange(4) % 2}, "pair")
    assert repair_cli.train("pair", "model.h5", design="design.h5").data.classes == 2
    save_file({"indices": np.zeros((2, 3), int), "values": np.ones(3)}, "sparse")
    refuses("design sparse -o other.h5 --layer weight", "to_dense()")
