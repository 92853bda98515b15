import json
import shutil
from pathlib import Path

import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.formats.source import located
from tests.helpers import assert_restored, load

INDEX = "model.safetensors.index.json"
SHARDS = {"layers.0.weight": "one.safetensors", "layers.1.weight": "two.safetensors"}


@pytest.fixture(autouse=True)
def _sharded(story):
    story.train(kind="network", widths=[150], steps=20)
    Path("model").mkdir()
    for name, values in load(story.model).items():
        save_file({name: values}, f"model/{SHARDS[name]}")
    Path("model", INDEX).write_text(json.dumps({"metadata": {}, "weight_map": SHARDS}))


@pytest.mark.parametrize("suffix", ["", f"/{INDEX}"])
def test_by_folder_or_by_index(story, suffix):
    repair_cli.corrupt(f"model{suffix}", f"broken{suffix}", fraction=0.3)
    assert repair_cli.repair(f"broken{suffix}", f"fixed{suffix}", design=story.design).status == "repaired"
    for shard in SHARDS.values():
        assert_restored(f"fixed/{shard}", f"model/{shard}", f"broken/{shard}")
    assert Path("fixed", INDEX).read_bytes() == Path("model", INDEX).read_bytes()


def test_into_one_file(story):
    repair_cli.corrupt("model", "broken", fraction=0.3)
    repair_cli.repair("broken", story.fixed, design=story.design)
    assert_restored(story.fixed, story.model)


def test_in_place_in_a_cache_of_links_touches_only_the_damaged_shard(story):
    repair_cli.corrupt("model", "blobs", fraction=0.3, tensors=["layers.1*"])
    Path("snapshot").mkdir()
    for blob in Path("blobs").iterdir():
        Path("snapshot", blob.name).symlink_to(Path("..", blob))
    sound = Path("blobs/one.safetensors").stat().st_ino
    assert repair_cli.repair("snapshot", design=story.design, in_place=True).status == "repaired"
    assert Path("snapshot/two.safetensors").is_symlink() and Path("blobs/one.safetensors").stat().st_ino == sound
    assert_restored("blobs/two.safetensors", "model/two.safetensors")


def test_an_unrepairable_model_leaves_no_folder(story):
    repair_cli.corrupt("model", "broken", fraction=1)
    assert repair_cli.repair("broken", "fixed", design=story.design).status == "unrepairable"
    assert not Path("fixed").exists()


def test_the_folder_itself_is_not_an_output(refuses):
    refuses("corrupt model -o model --fraction 0.1", "one of the inputs")


def test_a_missing_shard_is_named(refuses):
    Path("model/two.safetensors").unlink()
    refuses("verify model", "two.safetensors")


def test_shards_that_contradict_the_index(refuses):
    shutil.copy("model/one.safetensors", "model/two.safetensors")
    refuses("verify model", "layers.1.weight")


@pytest.mark.parametrize("shard", ["../model.safetensors", "/model.safetensors", "..\\model.safetensors"])
def test_an_entry_may_not_leave_the_folder(shard, refuses):
    Path("model", INDEX).write_text(json.dumps({"weight_map": {"layers.0.weight": shard}}))
    refuses("verify model", "outside its folder")


def test_a_single_file_beside_the_index_is_the_model_as_in_transformers(story, cli):
    save_file({name: values * float("nan") for name, values in load(story.model).items()}, "model/model.safetensors")
    assert (cli("verify model").code, cli(f"verify model/{INDEX}").code) == (1, 0)
    repair_cli.corrupt(story.model, "model/model.safetensors", fraction=0.3)
    assert repair_cli.repair("model", design=story.design, in_place=True).status == "repaired"
    assert_restored("model/model.safetensors", story.model)
    with located("model") as source:
        assert INDEX in source.notes[0]


def test_an_index_of_the_single_file_alone_still_stands_for_the_folder(story):
    for shard in SHARDS.values():
        Path("model", shard).unlink()
    shutil.copy(story.model, "model/model.safetensors")
    Path("model", INDEX).write_text(json.dumps({"weight_map": dict.fromkeys(SHARDS, "model.safetensors")}))
    repair_cli.corrupt("model", "broken", fraction=0.3)
    assert {path.name for path in Path("broken").iterdir()} == {INDEX, "model.safetensors"}
