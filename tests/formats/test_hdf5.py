import os
import shutil
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pytest

import repair_cli
from repair_cli import options
from tests.helpers import assert_restored, load, process

KERNEL = "model_weights/dense/dense/kernel:0"


@pytest.fixture
def saved(story, rng):
    """Saves a Keras 2 style (in, out) kernel with these dataset settings, and its design."""
    story.use(".h5")
    x = rng.normal(size=(20, 400))
    kernel = x.T @ rng.normal(0, 0.01, (20, 6))

    def save(dtype="f4", userblock_size=None, recorded=False, **settings):
        with h5py.File(story.model, "w", userblock_size=userblock_size) as file:
            values = kernel.astype(dtype)
            dataset = file.create_dataset(
                KERNEL, data=values.view("V2") if values.dtype == "bfloat16" else values, **settings
            )
            dataset.attrs["dtype"] = np.bytes_(values.dtype.name) if userblock_size else values.dtype.name
            file.attrs["backend"], file["model_weights"].attrs["names"] = np.bytes_("torch"), [b"a", b"b"]
            file["notes"], file["soft"] = "some text", h5py.SoftLink("/nowhere")
        story.describe(x, [KERNEL], recorded)

    return save


def structure(path):
    found = {}
    with h5py.File(path) as file:
        for name in ("/", "model_weights", KERNEL):
            item = file[name]
            found[name] = (
                str(dict(item.attrs)),
                [getattr(item, key, None) for key in ("dtype", "chunks", "compression")],
            )
        return found, file.userblock_size, file["notes"][()]


def restored(story):
    fixed, original = (load(path)[KERNEL].astype(float) for path in (story.fixed, story.model))
    return (
        np.abs(fixed - original).max()
        <= 2 * float(ml_dtypes.finfo(load(story.model)[KERNEL].dtype.name).eps) * np.abs(original).max()
    )


@pytest.mark.parametrize("dtype", options.DTYPES)
def test_models_and_designs_in_hdf5(story, dtype):
    story.use(".h5")
    story.design = "design.hdf5"
    story.train(dtype=dtype)
    story.corrupt()
    story.comes_back()
    assert h5py.is_hdf5(story.design) and h5py.is_hdf5(story.fixed)


def test_the_format_is_read_by_content_and_written_by_extension(story):
    story.train()
    repair_cli.corrupt(story.model, "broken.h5", fraction=0.3)
    shutil.move("broken.h5", story.broken)
    story.comes_back()
    assert h5py.is_hdf5(story.broken) and not h5py.is_hdf5(story.fixed)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": ">f4"},
        {"dtype": ml_dtypes.bfloat16},
        {"dtype": ml_dtypes.bfloat16, "userblock_size": 512},
        {"userblock_size": 2048},
        {"chunks": (64, 4), "compression": "gzip", "shuffle": True, "fletcher32": True},
    ],
    ids=str,
)
def test_everything_but_the_damage_survives_a_repair(story, saved, settings):
    saved(**settings)
    story.corrupt()
    assert story.repair().status == "repaired" and restored(story)
    assert structure(story.fixed) == structure(story.model)
    repair_cli.protect(story.model, "parity")
    if "compression" not in settings:
        story.corrupt(0.002)
        hit = int((load(story.broken)[KERNEL] != load(story.model)[KERNEL]).sum())
        assert repair_cli.verify(story.broken, parity="parity").tensors[0].damaged_values == hit > 0


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("settings", [{"fletcher32": True}, {"compression": "gzip"}], ids=str)
@pytest.mark.parametrize("chunk", [2, -1], ids=["inner", "edge"])
def test_an_unreadable_chunk_is_an_erasure(story, saved, settings, chunk, recorded):
    saved(chunks=(64, 4), recorded=recorded, **settings)
    with h5py.File(story.model) as file:
        start = file[KERNEL].id.get_chunk_info(chunk % file[KERNEL].id.get_num_chunks()).byte_offset
    content = np.fromfile(story.model, np.uint8)
    content[start + 10 : start + 30] ^= 0x55
    content.tofile(story.broken)
    for report in (repair_cli.verify(story.broken), story.verify()):
        assert report.status == "damaged" and "1 of its HDF5 chunks" in report.tensors[0].note
    assert story.repair().status == "repaired" and restored(story)


def test_a_file_that_another_process_has_locked_is_read(story):
    story.use(".h5")
    story.train()
    with h5py.File(story.model, "r+"):
        assert process("verify", story.model, "--design", story.design).returncode == 0


def test_a_truncated_file_gives_both_sizes(story, saved, refuses):
    saved()
    size = os.path.getsize(story.model)
    Path(story.broken).write_bytes(Path(story.model).read_bytes()[:-100])
    refuses("verify broken.h5", f"{size - 100} of {size} bytes")


def test_a_missing_filter_is_named_but_does_not_hinder_parity(refuses):
    with h5py.File("model.h5", "w") as file:
        dataset = file.create_dataset(
            "weight", (4, 4), "f4", chunks=(4, 4), compression=32015, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0, 0), b"compressed")
    refuses("verify model.h5", "Zstandard")
    repair_cli.protect("model.h5", "parity")
    assert repair_cli.verify("model.h5", parity="parity").status == "intact"


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_other_files_are_never_followed(kind, refuses):
    with h5py.File("other.h5", "w") as file:
        file["weight"] = np.ones(4)
    with h5py.File("model.h5", "w") as file:
        if kind == "link":
            file["weight"] = h5py.ExternalLink("other.h5", "weight")
        elif kind == "storage":
            file.create_dataset("weight", (4,), "f8", external=[("other.h5", 0, 32)])
        else:
            layout = h5py.VirtualLayout((4,), "f8")
            layout[:] = h5py.VirtualSource("other.h5", "weight", (4,))
            file.create_virtual_dataset("weight", layout)
    refuses("corrupt model.h5 -o broken.h5 --fraction 1", "never followed")


def test_a_dataset_far_larger_than_its_file_is_refused(refuses):
    with h5py.File("model.h5", "w") as file:
        file.create_dataset("weight", (10**7, 10**6), "f4", chunks=(1, 1000))
    refuses("verify model.h5", "claims")


def test_what_safetensors_cannot_hold_is_not_dropped(saved, refuses):
    saved()
    refuses("corrupt model.h5 -o broken.safetensors --fraction 0.1", "notes cannot be converted")


def test_a_matlab_file_keeps_its_extension_and_its_bias_row(story, rng):
    x = rng.normal(size=(20, 300))
    trained = np.c_[x, np.ones(20)].T @ rng.normal(size=(20, 5))
    story.use(".mat")
    with h5py.File(story.model, "w", userblock_size=512) as file:
        file["W"], file["b"] = trained[:-1], trained[-1:]
    story.describe(x, ["W,b"])
    story.corrupt()
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model)
