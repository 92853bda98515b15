"""HDF5 files that are unusual but valid, or whose writer is alive or was killed."""

import os
import shutil
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file

import repair_cli
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.hdf5 import file as hdf5_file
from repair_cli.formats.hdf5.file import Hdf5File
from repair_cli.formats.output import drafted
from tests.helpers import assert_restored, load, same_bits


@pytest.fixture
def weight(story, rng):
    """A trained (24, 300) layer named w, whose design exists."""
    story.use(".h5")
    x = rng.normal(size=(10, 300))
    story.describe(x, ["w"])
    return (rng.normal(size=(24, 10)) @ x).astype("f4")


def write(path, values, libver=None, **settings):
    with h5py.File(path, "w", libver=libver) as file:
        file.create_dataset("w", data=values, **settings)


def spoil_chunk(story, number):
    """The chunk loses its end, and with that its checksum."""
    shutil.copy(story.model, story.broken)
    with h5py.File(story.broken, "r+") as file:
        dataset = file["w"].id
        corner = dataset.get_chunk_info(number % dataset.get_num_chunks()).chunk_offset
        content = dataset.read_direct_chunk(corner)[1]
        dataset.write_direct_chunk(corner, content[:-9] + bytes(8), 0)


def rewrite(model, target):
    with open_checkpoint(model) as checkpoint, drafted(checkpoint, target) as draft:
        draft.commit()


FILTERS = {
    "lzf": {"compression": "lzf"},
    "szip": {"compression": "szip"},
    "gzip": {"compression": "gzip", "shuffle": True},
    "shuffle": {"shuffle": True},
}


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("chunk", [2, -1], ids=["inner", "edge"])
@pytest.mark.parametrize("name", FILTERS)
def test_an_unreadable_chunk_is_repaired_under_any_filter(story, weight, name, chunk, libver):
    write(story.model, weight, libver, chunks=(24, 32), fletcher32=True, **FILTERS[name])
    spoil_chunk(story, chunk)
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model)
    with h5py.File(story.fixed) as file:
        checksum = 1 << file["w"].id.get_create_plist().get_nfilters() - 1
        assert not any(file["w"].id.get_chunk_info(i).filter_mask & checksum for i in range(10))


def test_an_unreadable_bitshuffle_chunk_is_repaired(story, weight):
    plugin = pytest.importorskip("hdf5plugin")
    write(story.model, weight, chunks=(24, 32), fletcher32=True, **plugin.Bitshuffle())
    spoil_chunk(story, 2)
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_an_unreadable_scale_offset_chunk_is_repaired(story, weight, libver):
    write(story.model, weight, libver, chunks=(24, 32), scaleoffset=7, compression="gzip")
    spoil_chunk(story, 2)
    assert story.repair().status == "repaired"
    assert_restored(story.fixed, story.model, within=1e-6)


def test_a_lossy_filter_does_not_round_sound_values_anew(story, weight):
    write(story.model, weight, chunks=(24, 32), scaleoffset=2)
    changed = story.corrupt(0.05).tensors[0].changed_values
    assert (~same_bits(load(story.broken)["w"], load(story.model)["w"])).sum() == changed > 0


@pytest.mark.parametrize("settings", [{}, {"chunks": (7, 50, 3), "compression": "gzip"}, {"dtype": ">f4"}], ids=str)
@pytest.mark.parametrize("shape", [(20, 90, 4), (9, 900, 7)], ids=["short rows", "long rows"])
def test_any_part_is_read_and_written_as_h5py_would(rng, shape, settings, monkeypatch):
    monkeypatch.setattr(hdf5_file, "PENDING_BYTES", 20_000)
    values = rng.normal(size=shape).astype("f4")
    write("model.h5", values, **settings)

    def part():
        return tuple(slice(*sorted(rng.integers(length + 2, size=2))) for length in shape[: rng.integers(4)])

    with closing(Hdf5File(Path("model.h5"), "model", writable=True)) as file:
        for step in range(20):
            index = part()
            values[index] = rng.normal(size=values[index].shape)
            file.write("w", index, values[index])
            if step % 4 == 0:
                index = part()
                assert np.array_equal(file.read("w", index), values[index])
    assert np.array_equal(load("model.h5")["w"], values)


@pytest.mark.parametrize("settings", [{}, {"compression": "gzip"}], ids=str)
def test_a_file_inside_another_is_read_in_place(weight, settings):
    write("model.h5", weight, **settings)
    with zipfile.ZipFile("model.zip", "w") as archive:
        archive.write("model.h5")
    start = Path("model.zip").read_bytes().index(b"\x89HDF")
    within = range(start, start + os.path.getsize("model.h5"))
    with closing(Hdf5File(Path("model.zip"), "model", within=within)) as file:
        assert np.array_equal(file.read("w"), weight)


@pytest.fixture
def linked(story, weight):
    with h5py.File(story.model, "w") as file:
        file["w"] = weight
        file["encoder/tied"] = file["w"]
        file["second"], file["soft"], file["encoder/root"] = file["encoder"], h5py.SoftLink("/w"), file["/"]
    return {"encoder/tied", "second/tied", "soft", "w"}


def test_a_dataset_has_one_first_name(story, linked):
    with open_checkpoint(story.model) as model:
        assert {name: tensor.alias_of for name, tensor in model.tensors.items()} == {
            name: None if name == "encoder/tied" else "encoder/tied" for name in linked
        }


@pytest.mark.parametrize("patterns", [[], ["w"]])
@pytest.mark.parametrize("target", ["broken.h5", "broken.safetensors"])
def test_linked_values_are_damaged_once_and_keep_every_name(story, weight, linked, target, patterns):
    (change,) = repair_cli.corrupt(story.model, target, fraction=0.1, tensors=patterns).tensors
    tensors = load(target)
    if h5py.is_hdf5(target):
        with h5py.File(target) as file:
            tensors = {name: file[name][()] for name in linked}
    assert tensors.keys() == linked
    assert all((values != weight).sum() == change.changed_values > 0 for values in tensors.values())


def test_groups_that_link_to_each_other_do_not_multiply_without_end(weight):
    with h5py.File("model.h5", "w") as file:
        group = file
        for _ in range(40):
            group["b"] = group.create_group("a")
            group = group["a"]
        group["w"] = weight
    assert len(repair_cli.verify("model.h5").tensors) == 1


@pytest.mark.parametrize("dtype", ["S3", "S5", "V7", [("a", "u1"), ("b", "<f2")]], ids=str)
def test_values_of_any_size_are_compared(dtype):
    for name, content in (("good.h5", b"a"), ("bad.h5", b"b")):
        write(name, np.frombuffer(content * 2 * np.dtype(dtype).itemsize, dtype))
    assert repair_cli.verify("good.h5", reference="good.h5").status == "intact"
    assert repair_cli.verify("bad.h5", reference="good.h5").status == "damaged"


@pytest.mark.parametrize("order", "<>")
def test_the_padding_of_a_compound_type_is_not_damage(story, weight, order):
    padded = np.dtype([("flag", "u1"), ("pair", f"{order}f8", 2)], align=True)
    for path, padding in ((story.model, b"a"), (story.broken, b"b")):
        table = np.frombuffer(bytearray(padding * 500 * padded.itemsize), padded)
        table["flag"], table["pair"] = 1, 2
        with h5py.File(path, "w") as file:
            file["w"], file["table"] = weight, table
    assert repair_cli.verify(story.broken, reference=story.model).status == "intact"
    repair_cli.design("x.npy", story.design, layers=["w"], model=story.model)
    assert story.verify(story.model, strict=True).status == "intact"


def test_latin_1_names_are_read(story, weight):
    with h5py.File(story.model, "w") as file:
        file["w"], file["größe/maß".encode("latin-1")] = weight, np.arange(3)
        file.attrs["é".encode("latin-1")] = np.bytes_("à".encode("latin-1"))
    assert story.verify(story.model).status == "intact"
    rewrite(story.model, "model.safetensors")
    with safe_open("model.safetensors", "numpy") as file:
        assert (set(file.keys()), file.metadata()) == ({"w", "größe/maß"}, {"é": "à"})


@pytest.mark.parametrize("chunks", [None, (1, 1000)])
def test_a_huge_dataset_that_was_never_written_holds_no_values(story, weight, chunks, refuses):
    with h5py.File(story.model, "w") as file:
        file["w"] = weight
        file.create_dataset("log", (10**7, 10**6), "f4", chunks=chunks)
    story.corrupt()
    assert story.repair().status == "repaired" and story.verify(story.fixed).status == "intact"
    refuses("corrupt model.h5 -o broken.safetensors --fraction 0.1", "log cannot be converted")


def test_a_huge_dataset_that_was_partly_written_is_over_the_limit_and_can_be_protected(refuses):
    with h5py.File("model.h5", "w") as file:
        file.create_dataset("log", (10**7, 10**6), "f4", chunks=(1, 1000))[0, 0] = 1
    refuses("verify model.h5", "the limit")
    repair_cli.protect("model.h5", "parity")


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_bfloat16_as_an_hdf5_float_type(story, weight, order, chunked):
    datatype = (h5py.h5t.IEEE_F32LE if order == "<" else h5py.h5t.IEEE_F32BE).copy()
    datatype.set_fields(15, 7, 8, 0, 7)
    datatype.set_precision(16)
    datatype.set_size(2)
    values, settings = weight.astype(ml_dtypes.bfloat16), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if chunked:
        settings.set_chunk((8, 64))
    with h5py.File(story.model, "w") as file:
        dataset = h5py.h5d.create(file.id, b"w", datatype, h5py.h5s.create_simple(values.shape), settings)
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, values.view("u2").astype(f"{order}u2"), datatype)
    save_file({"w": values}, "same.safetensors")
    assert repair_cli.verify(story.model, reference="same.safetensors", strict=True).bit_identical
    assert story.verify(story.model).status == "intact"
    story.corrupt(0.1)
    assert story.repair().status == "repaired"
    assert repair_cli.verify(story.fixed, reference="same.safetensors").status == "intact"


def test_nul_in_metadata_is_kept_or_refused(weight, refuses):
    save_file({"w": weight}, "model.safetensors", {"note": "a\0é"})
    rewrite("model.safetensors", "model.h5")
    rewrite("model.h5", "back.safetensors")
    with safe_open("back.safetensors", "numpy") as file:
        assert file.metadata() == {"note": "a\0é"}
    for metadata in ({"a\0b": "c"}, {"a": "b\0"}, {"": "a"}):
        save_file({"w": weight}, "model.safetensors", metadata)
        refuses("corrupt model.safetensors -o broken.h5 --fraction 0.1", "cannot hold the metadata")


@pytest.mark.parametrize("swmr", [False, True])
@pytest.mark.parametrize("userblock_size", [None, 1024])
def test_a_killed_writers_flag_is_a_flaw_that_writing_clears(story, weight, userblock_size, swmr):
    with h5py.File(story.model, "w", libver="latest", userblock_size=userblock_size) as file:
        file.create_dataset("w", data=weight, chunks=(8, 300))
        if swmr:
            file.swmr_mode = True
        file.flush()
        shutil.copy(story.model, story.broken)
    with open_checkpoint(story.broken) as model:
        assert "open-for-write flag" in model.flaws[0] and np.array_equal(model.read("w"), weight)
    rewrite(story.broken, "other.safetensors")
    rewrite(story.broken, None)
    for path in (story.broken, "other.safetensors"):
        assert np.array_equal(load(path)["w"], weight)
    assert swmr or Path(story.broken).read_bytes() == Path(story.model).read_bytes()


def test_a_flag_that_fails_the_checksum_is_other_damage(story, weight, refuses):
    write(story.model, weight, "latest")
    content = bytearray(Path(story.model).read_bytes())
    content[11] ^= 1
    Path(story.broken).write_bytes(content)
    refuses("verify broken.h5", "broken HDF5 structure")


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_the_caller_may_have_the_file_open(story, weight, mode, libver):
    write(story.model, weight, libver)
    with h5py.File(story.model, mode):
        assert story.verify(story.model).status == "intact"
        assert repair_cli.repair(story.model, story.fixed, design=story.design).status == "intact"
    assert np.array_equal(load(story.fixed)["w"], weight)


@pytest.mark.parametrize("evidence", ["--design design.safetensors", "--parity parity"])
def test_a_file_is_not_replaced_under_its_writer(story, weight, evidence, refuses, cli):
    write(story.model, weight)
    repair_cli.protect(story.model, "parity", overhead=20)
    story.corrupt(0.001)
    with h5py.File(story.broken, "r+"):
        refuses(f"repair broken.h5 {evidence} --in-place", "a program that is writing it")
    with h5py.File(story.broken, "r"):
        assert cli(f"repair broken.h5 {evidence} --in-place").code == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a writer that holds no lock")
def test_a_file_is_not_replaced_under_its_swmr_writer(story, weight, refuses):
    write(story.model, weight, "latest")
    story.corrupt()
    with h5py.File(story.broken, "r+", libver="latest") as file:
        file.swmr_mode = True
        refuses("repair broken.h5 --design design.safetensors --in-place", "a program that is writing it")


def test_what_a_writer_added_during_the_repair_is_not_lost(story, weight):
    write(story.model, weight)
    with open_checkpoint(story.model) as model, drafted(model, None) as draft:
        draft.write("w", (), weight + 1)
        with h5py.File(story.model, "r+") as file:
            file["later"] = np.ones(1000)
        with pytest.raises(repair_cli.ModelRepairError, match="changed by another program"):
            draft.commit()
    assert "later" in load(story.model)
