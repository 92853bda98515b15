"""torch.save, TorchScript, .keras and .npz files, as their frameworks wrote them."""

import io
import zipfile
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import repair_cli
from repair_cli.errors import ModelRepairError
from repair_cli.formats.containers import open_file
from tests.frameworks.containers import GRID, LAYERS, SAVED, TYPES, inputs, weight
from tests.helpers import load

ODDITIES = ["oddities.pt", "oddities-legacy.pt", "oddities-protocol-5.pt"]
MADE_HERE = {"stored.npz": "w", "deflated.npz": "w", "deflated.keras": LAYERS["dense.keras"]}
ZIPS = ["state.pt", "script.pt", "dense.keras", "stored.npz", "deflated.npz"]


def opened(path, writable=False):
    return closing(open_file(Path(path), str(path), writable))


def values(path):
    with opened(path) as file:
        return {name: file.read(name) for name in file.tensors}


def rezipped(source, target, method=zipfile.ZIP_STORED, change=lambda name, data: data):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", method) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))


def sample(name):
    if name == "deflated.keras":
        rezipped(SAVED / "dense.keras", name, zipfile.ZIP_DEFLATED)
    elif name in MADE_HERE:
        save = np.savez if name == "stored.npz" else np.savez_compressed
        save(name, first=GRID, w=np.asfortranarray(weight().astype(">f4")), last=np.arange(1, 5))
    return Path(name) if name in MADE_HERE else SAVED / name


def directory_start(path):
    with zipfile.ZipFile(path) as archive:
        return archive.start_dir


@pytest.mark.parametrize("name", LAYERS | MADE_HERE)
def test_damage_is_found_and_repaired_in_the_same_format(story, name):
    layer = (LAYERS | MADE_HERE)[name]
    story.use(Path(name).suffix)
    story.model = sample(name)
    story.describe(inputs(), [layer], recorded=True)
    assert story.verify(story.model).status == "intact"
    story.corrupt(0.2, tensors=[layer])
    assert story.verify().status == repair_cli.verify(story.broken, reference=story.model).status == "damaged"
    assert story.repair().status == "repaired"
    assert repair_cli.verify(story.fixed, reference=story.model).status == "intact"
    if "legacy" not in name and "unchecked" not in name:
        assert zipfile.ZipFile(story.broken).testzip() is zipfile.ZipFile(story.fixed).testzip() is None
    for target in ("converted.safetensors", "converted.h5"):
        repair_cli.repair(story.broken, target, design=story.design)
        assert np.allclose(load(target)[layer], values(story.model)[layer], atol=1e-5)


@pytest.mark.parametrize("name", [*LAYERS, *MADE_HERE, *ODDITIES])
def test_changing_values_and_changing_them_back_gives_the_same_bytes(name):
    original = sample(name).read_bytes()
    Path("copy").write_bytes(original)
    before = {key: array for key, array in values("copy").items() if array.dtype == np.float32}
    for shift in (1, 0):
        with opened("copy", writable=True) as file:
            for key, array in before.items():
                file.write(key, (), array + np.float32(shift) if shift else array)
        assert (Path("copy").read_bytes() == original) == (not shift)
        assert not file.resealed


def test_initial_values_come_from_another_container(story):
    story.use(".npz")
    np.savez(story.model, weight=weight() + inputs()[:3, ::-1])
    rezipped(
        SAVED / "linear.pt",
        "initial.pt",
        change=lambda name, data: inputs()[:3, ::-1].tobytes() if name.endswith("data/0") else data,
    )
    story.describe(inputs(), init="initial.pt")
    story.corrupt(0.2)
    assert story.repair().status == "repaired"
    assert np.allclose(values(story.fixed)["weight"], values(story.model)["weight"], atol=1e-5)


def test_names_are_those_of_a_state_dict():
    module = {"0.weight", "1.weight", "1.bias", "1.running_mean", "1.running_var", "1.num_batches_tracked"}
    for name in ("module.pt", "module-legacy.pt", "script.pt"):
        assert values(SAVED / name).keys() == module
    assert {"optimizer.state.0.exp_avg", *(f"model.{name}" for name in module)} < values(SAVED / "state.pt").keys()


@pytest.mark.parametrize("name", ODDITIES)
def test_views_types_and_unknown_objects(name, refuses):
    read = values(SAVED / name)
    same = (
        "tied.0 tied.1 shared.whole parameter quantised numpy.plain numpy.fortran numpy.big unknown.inner queue.0 1 1#2"
    )
    expected = dict.fromkeys(same.split(), GRID) | {
        **{"turned": GRID.T, "shared.turned": GRID.T, "shared.rows": GRID[1:3], "expanded": GRID[[0, 0, 0]]},
        **{"split.0": GRID[:, ::2], "split.1": GRID[:, 1::2], "scalar": 2.5, "empty": np.zeros((0, 3))},
        **{"coo.values": GRID.ravel(), "csr.values": GRID.ravel(), "quantised.scales": np.ones(4)},
        **{f"types.{kind}": GRID.astype(kind) for kind in TYPES},
    }
    for key, array in expected.items():
        assert np.array_equal(read[key], array), key
    assert [read[f"types.{kind}"].dtype.name for kind in TYPES] == TYPES
    with opened(SAVED / name) as file:
        assert {t.name: t.alias_of for t in file.tensors.values() if t.alias_of} == {"tied.1": "tied.0"}
        assert {key.split(".")[0] for key in file.unconvertible()} == {"shared", "quantised", "coo", "csr"}
    assert repair_cli.verify(SAVED / name).status == "intact"
    refuses("repair -o out.safetensors", "cannot be converted", SAVED / name)


def test_a_value_that_views_share_is_damaged_once_and_its_repair_is_not_undone():
    repair_cli.corrupt(SAVED / "oddities.pt", "out.pt", fraction=1, scale=0)
    damaged = values("out.pt")
    assert np.array_equal(damaged["shared.whole"], GRID + 1) and np.array_equal(damaged["tied.1"], GRID + 1)
    with opened("out.pt", writable=True) as file:
        file.write("shared.rows", (), GRID[1:3])
        file.write("shared.turned", (), damaged["shared.turned"] + 1)
    assert np.array_equal(values("out.pt")["shared.whole"] - GRID, np.repeat([[2], [0], [0], [2]], 6, axis=1))


def test_a_big_endian_archive():
    def swap(name, data):
        if name.endswith("/data/0"):
            return np.frombuffer(data, "<f4").astype(">f4").tobytes()
        return b"big" if name.endswith("byteorder") else data

    rezipped(SAVED / "linear.pt", "big.pt", change=swap)
    repair_cli.corrupt("big.pt", "out.pt", fraction=1, scale=0)
    assert np.array_equal(values("big.pt")["weight"], weight())
    assert np.allclose(np.frombuffer(zipfile.ZipFile("out.pt").read("linear/data/0"), ">f4"), weight().ravel() + 1)


def test_zip64_sizes_and_offsets(monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 100)
    for name in ("stored.npz", "deflated.npz"):
        repair_cli.corrupt(sample(name), "out.npz", fraction=1, scale=0)
        assert np.array_equal(np.load("out.npz")["first"], GRID + 1)


def test_objects_in_an_npz_are_carried_along_unread(refuses):
    np.savez_compressed("m.npz", w=GRID, config=np.array({"a": 1}), names=np.array(["a"]))
    repair_cli.corrupt("m.npz", "out.npz", fraction=1)
    assert list(values("out.npz")) == ["w"]
    assert zipfile.ZipFile("out.npz").read("config.npy") == zipfile.ZipFile("m.npz").read("config.npy")
    refuses("repair m.npz -o out.safetensors", "config, names cannot be converted")


@pytest.mark.parametrize("target", ["new.pt", "new.keras", "new.npz"])
def test_these_formats_are_not_created(story, target, refuses):
    story.train()
    refuses(f"repair model.safetensors -o {target}", "not created")
    refuses(f"train data.npz -o {target} --design new.safetensors", "not created")


@pytest.mark.parametrize("name", ZIPS)
def test_checksums_cover_every_tensor_and_hold(name):
    data = sample(name).read_bytes()
    with opened(Path(name) if name in MADE_HERE else SAVED / name) as file:
        assert sorted(tensor for checksum in file.checksums() for tensor in checksum.tensors) == sorted(file.tensors)
        for checksum in file.checksums():
            stored = data[checksum.extent.start : checksum.extent.stop]
            assert zlib.crc32(zlib.decompress(stored, -15) if checksum.deflated else stored) == checksum.crc


@pytest.mark.parametrize("name", ["state-unchecked.pt", "state-legacy.pt"])
def test_files_without_checksums_yield_none(name):
    repair_cli.corrupt(SAVED / name, "out.pt", fraction=0.5)
    with opened("out.pt") as file:
        assert file.checksums() == []


def test_a_failing_checksum_is_replaced_only_if_its_member_changes():
    original, name = (SAVED / "state.pt").read_bytes(), "model.0.weight"
    with opened(SAVED / "state.pt") as file:
        damaged = bytearray(original)
        damaged[file.extents(name)[0].start] ^= 1
    for written, result, resealed in [(None, damaged, 0), (weight(), original, 0), (weight() * 2, None, 1)]:
        Path("m.pt").write_bytes(damaged)
        with opened("m.pt", writable=True) as file:
            file.write(name, (), file.read(name) if written is None else written)
        assert len(file.resealed) == resealed and result in (None, Path("m.pt").read_bytes())


@pytest.mark.parametrize("name", ZIPS)
def test_a_lost_directory_is_rebuilt_byte_for_byte(name):
    path = sample(name)
    data, start = path.read_bytes(), directory_start(path)
    zeroed, wrong_crc = data[:start].ljust(len(data), b"\0"), data[: start + 16] + b"????" + data[start + 20 :]
    for damaged in (data[: start + 9], data[:-1], zeroed, data[:start] + b"?" + data[start + 1 :], wrong_crc):
        Path("broken").write_bytes(damaged)
        assert repair_cli.verify("broken").status == "damaged"
        assert repair_cli.repair("broken", "fixed").status == "repaired"
        assert Path("fixed").read_bytes() == data


def test_rebuilding_the_directory_does_not_pass_off_a_damaged_member():
    data = bytearray((SAVED / "linear.pt").read_bytes())
    data[data.index(weight().tobytes())] ^= 1
    Path("broken").write_bytes(data[:-1])
    assert repair_cli.repair("broken", "fixed").status == "unrepairable"


@pytest.mark.parametrize("name", ["stored.npz", "dense.keras"])
def test_an_archive_that_may_have_held_more_is_not_called_repaired(name):
    path = sample(name)
    Path("broken").write_bytes(path.read_bytes()[: directory_start(path)])
    for target in ("fixed", "fixed.safetensors"):
        assert repair_cli.repair("broken", target).status == "unrepairable"


@pytest.mark.parametrize("zeros", [0, 5000], ids=["cut", "zero-filled"])
def test_the_missing_end_of_a_layer_is_an_erasure(story, zeros):
    story.use(".pt")
    story.model = SAVED / "linear.pt"
    story.describe(inputs())
    with opened(story.model) as file:
        Path(story.broken).write_bytes(story.model.read_bytes()[: file.extents("weight")[0].stop - 50] + bytes(zeros))
    assert "50 of 1,920 bytes are missing" in story.verify().tensors[0].note
    assert story.repair().status == "repaired" and zipfile.ZipFile(story.fixed).testzip() is None
    assert np.allclose(values(story.fixed)["weight"], weight(), atol=1e-5)


@pytest.mark.parametrize("name", [*ZIPS, "state-legacy.pt"])
def test_no_cut_passes_for_whole_or_is_repaired_with_other_values(name, rng):
    path = sample(name)
    data, original = path.read_bytes(), values(path)
    for length in rng.integers(1, len(data), 25):
        Path("broken").write_bytes(data[:length])
        try:
            status = repair_cli.repair("broken", "fixed", partial=True).status
        except ModelRepairError:
            continue
        if status == "unrepairable" and Path("fixed").read_bytes() == data[:length]:
            continue  # it has no whole tensor to keep
        fixed = values("fixed")
        assert status == "unrepairable" or (status == "repaired" and fixed.keys() == original.keys())
        assert all(np.array_equal(fixed[key], original[key]) for key in fixed)


@pytest.mark.parametrize("name", [*ZIPS, "oddities.pt"])
def test_a_flipped_bit_changes_no_tensor_unless_a_checksum_shows_it(name, rng):
    path = sample(name)
    data = path.read_bytes()
    with opened(path) as file:
        digests = {key: (tensor, file.digest(key)) for key, tensor in file.tensors.items()}
    for position in rng.integers(len(data), size=10 if "keras" in name else 40):
        damaged = bytearray(data)
        damaged[position] ^= 1 << rng.integers(8)
        Path("broken").write_bytes(damaged)
        try:
            with opened("broken") as file:
                same = digests == {key: (tensor, file.digest(key)) for key, tensor in file.tensors.items()}
                assert same or any(position in checksum.extent for checksum in file.checksums())
        except ModelRepairError as error:
            assert "\n" not in str(error)


def test_a_member_that_would_inflate_too_far_is_refused(refuses):
    array = io.BytesIO()
    np.save(array, GRID)
    with zipfile.ZipFile("bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("w.npy", array.getvalue())
    size = len(array.getvalue()).to_bytes(4, "little")
    Path("bomb.npz").write_bytes(Path("bomb.npz").read_bytes().replace(size, (3 << 30).to_bytes(4, "little")))
    refuses("verify bomb.npz", "would inflate to 3,221,225,472 bytes")
