"""What we write into a framework's own container loads in that framework. Needs torch and keras."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import repair_cli
from repair_cli.formats.checkpoint import open_checkpoint
from tests.frameworks.containers import LAYERS, inputs, oddities, weight, write_keras, write_torch

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fresh")
    write_torch(folder)
    write_keras(folder)
    return folder


def loaded_weight(path, name):
    if name.endswith(".keras"):
        import keras

        return keras.saving.load_model(path).get_weights()[0].T
    if name == "script.pt":
        return torch.jit.load(path).state_dict()["0.weight"].numpy()
    loaded = torch.load(path, weights_only=name.startswith("state"))
    return (loaded["model"] if name.startswith("state") else loaded.state_dict())["0.weight"].numpy()


@pytest.mark.parametrize("name", LAYERS)
def test_the_repair_loads(story, fresh, name):
    story.use(Path(name).suffix)
    story.model = fresh / name
    story.describe(inputs(), [LAYERS[name]])
    story.corrupt(0.2, tensors=[LAYERS[name]])
    assert story.repair().status == "repaired"
    assert not np.allclose(loaded_weight(story.broken, name), weight(), atol=1e-5)
    assert np.allclose(loaded_weight(story.fixed, name), weight(), atol=1e-5)


def test_a_deflated_keras_archive_loads(fresh):
    with zipfile.ZipFile(fresh / "dense.keras") as old, zipfile.ZipFile("m.keras", "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, old.read(member))
    repair_cli.corrupt("m.keras", "out.keras", fraction=1, scale=0)
    assert np.allclose(loaded_weight("out.keras", "dense.keras"), weight() + 1)


@pytest.mark.parametrize("name", ["oddities.pt", "oddities-legacy.pt", "oddities-protocol-5.pt"])
def test_torch_sees_the_values_that_we_wrote(fresh, name):
    source = fresh / name
    if "legacy" in name:  # torch writes float8 and uint16 in this form, but cannot load them
        source = "legacy.pt"
        torch.save(oddities() | {"types": None}, source, _use_new_zipfile_serialization=False)
    repair_cli.corrupt(source, "out.pt", fraction=0.5)
    loaded = torch.load("out.pt", weights_only=False, mmap="legacy" not in name)
    theirs = {
        **{f"{group}.{key}": value for group in ("shared", "numpy") for key, value in loaded[group].items()},
        **{key: loaded[key] for key in ("turned", "expanded", "scalar")},
        **{"split.1": loaded["split"][1], "tied.1": loaded["tied"][1], "csr.values": loaded["csr"].values()},
    }
    with open_checkpoint("out.pt") as model:
        for key, value in theirs.items():
            assert np.array_equal(model.read(key), np.asarray(value)), key


def test_a_cut_file_is_completed_and_loads(story, fresh):
    story.use(".pt")
    story.model = fresh / "linear.pt"
    story.describe(inputs())
    with open_checkpoint(story.model) as model:
        end = model.first.extents("weight")[0].stop
    for length in (end - 50, end, end + 10, end + 40):
        Path(story.broken).write_bytes(story.model.read_bytes()[:length])
        assert story.repair().status == "repaired"
        assert np.allclose(torch.load(story.fixed)["weight"], weight(), atol=1e-5)
