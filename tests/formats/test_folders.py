import argparse
import json
import os
import pickle
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.formats import onnx_models
from tests.helpers import assert_restored, load

WEIGHTS = "diffusion_pytorch_model.safetensors"
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n"
SOUND = np.random.default_rng(0).normal(size=(8, 50)).astype("f4")
BROKEN = SOUND * np.nan


def put(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        save_file(content, path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)


def put_index(name, weight_map):
    put(name, json.dumps({"weight_map": weight_map}))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def names(path, **options):
    return {tensor.name for tensor in repair_cli.verify(path, **options).tensors}


@pytest.fixture
def pipeline():
    for part in ("unet", "vae"):
        put(f"pipe/{part}/{WEIGHTS}", {"w": SOUND})
        put(f"pipe/{part}/config.json", "{}")
    put("pipe/tokenizer/vocab.txt", "a\nb\n")
    put("pipe/model_index.json", json.dumps({part: ["diffusers", "Model"] for part in ("unet", "vae")}))


def test_every_model_is_checked_and_the_short_file_is_named(pipeline, cli):
    assert cli("verify pipe").code == 0
    assert names("pipe") == {f"unet/{WEIGHTS}/w", f"vae/{WEIGHTS}/w"}
    os.truncate(f"pipe/vae/{WEIGHTS}", 1000)
    outcome = cli("verify pipe")
    assert outcome.code == 1 and f"the damage is in pipe/vae/{WEIGHTS}" in outcome.out


@pytest.mark.parametrize("name", ["adapter_model.safetensors", "deep/down/anything.safetensors", "blob"])
def test_the_only_model_keeps_its_names_among_files_that_are_no_models(name, story):
    story.train()
    put(f"m/{name}", {"w": SOUND})
    shutil.copy(story.design, "m")
    put("m/args.pt", pickle.dumps(argparse.Namespace(rate=0.1)))
    put("m/training_args.bin", pickle.dumps({"rate": 0.1}))
    put("m/search.index.json", "[]")
    put("m/tokenizer.model", bytes(range(256)))
    put("m/empty.txt", "")
    for skipped in (".git/lfs/x.safetensors", ".no_exist/main/model.safetensors", "._model.safetensors"):
        put(f"m/{skipped}", "")
    assert names("m") == {"w"}


def test_the_output_is_a_complete_model(pipeline, refuses):
    expected = contents("pipe")
    put("pipe/.git/HEAD", "main")
    assert repair_cli.repair("pipe", "out-v1.5").written
    assert contents("out-v1.5") == expected
    refuses("repair pipe -o pipe/fixed", "one of the inputs")
    refuses("repair pipe -o one.safetensors", "several models")


def test_shards_are_not_written_behind_an_old_single_file(refuses):
    put("m/a.safetensors", {"w": SOUND})
    put_index("m/model.safetensors.index.json", {"w": "a.safetensors"})
    put("out/model.safetensors", {"w": BROKEN})
    refuses("repair m -o out", "would be loaded instead")


def test_a_design_for_a_pipeline(pipeline, story):
    story.train()
    shutil.copy(story.model, f"pipe/vae/{WEIGHTS}")
    np.save("x.npy", story.x)
    repair_cli.design("x.npy", "d.safetensors", layers=[f"vae/{WEIGHTS}/weight"], model="pipe")
    repair_cli.corrupt("pipe", "bad", fraction=0.3, tensors=["vae/*"])
    assert repair_cli.verify("bad", reference="pipe").status == "damaged"
    assert repair_cli.repair("bad", "fixed", design="d.safetensors").status == "repaired"
    assert_restored(f"fixed/vae/{WEIGHTS}", story.model)
    assert repair_cli.repair("bad", in_place=True, design="d.safetensors").status == "repaired"
    assert contents("bad") == contents("fixed")
    assert repair_cli.verify("fixed", reference="pipe").status == "intact"


def test_a_design_is_of_the_main_model_and_the_others_are_scanned(story):
    story.train()
    put("m/model.safetensors", load(story.model))
    put("m/2_Dense/model.safetensors", {"weight": SOUND})
    repair_cli.corrupt("m", "bad", fraction=0.3)
    assert repair_cli.repair("bad", "fixed", design=story.design).status == "repaired"
    assert_restored("fixed/model.safetensors", story.model)
    assert repair_cli.verify("fixed", reference="m").status == "intact"
    merged = repair_cli.repair("bad", story.fixed, design=story.design)
    assert merged.status == "repaired" and "2_Dense" in " ".join(merged.notes)
    put("fixed/2_Dense/model.safetensors", {"weight": SOUND + 1})
    assert repair_cli.verify("fixed", reference="m").status == "damaged"
    put("fixed/2_Dense/model.safetensors", {"weight": BROKEN})
    assert repair_cli.verify("fixed", design=story.design).status == "damaged"


def test_shards_behind_the_single_file_count_except_under_a_design(story):
    story.train()
    put("m/model.safetensors", load(story.model))
    put("m/a.safetensors", {"weight": BROKEN})
    put_index("m/model.safetensors.index.json", {"weight": "a.safetensors"})
    assert repair_cli.verify("m").status == "damaged"
    report = repair_cli.verify("m", design=story.design)
    assert report.status == "intact" and "not looked at" in " ".join(report.notes)


def test_parity_of_the_main_model_writes_a_complete_folder_and_says_what_it_left_out():
    put("m/model.safetensors", {"w": SOUND})
    put("m/head/model.safetensors", {"w": SOUND})
    put("m/config.json", "{}")
    repair_cli.protect("m/model.safetensors", "parity")
    report = repair_cli.repair("m", "out", parity="parity")
    assert contents("out") == contents("m") and "head" in " ".join(report.notes)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("text/model.safetensors", POINTER, "git lfs pull"),
        ("tokenizer/spiece.model", POINTER, "git lfs pull"),
        ("text/model.safetensors", "", "is empty"),
        ("text/pytorch_model.bin", bytes(100), "pytorch_model.bin"),
        ("text/model.safetensors.index.json", '{"weight_map": {"w": "gone.safetensors"}}', "gone.safetensors"),
        ("text/model.safetensors.index.json", '{"weight_m', "not a usable index"),
        ("text/model-00001-of-00002.safetensors", {"w": SOUND}, "model-00002-of-00002"),
    ],
)
def test_what_will_not_open_neither_passes_nor_hides_damage(pipeline, name, content, cause, cli, refuses):
    shutil.copytree("pipe", "clean")
    put(f"pipe/{name}", content)
    for command in ("verify pipe", "verify pipe --reference clean", "repair pipe -o out"):
        refuses(command, cause)
    put(f"pipe/vae/{WEIGHTS}", {"w": BROKEN})
    for command in ("verify pipe", "verify pipe --reference clean --strict"):
        outcome = cli(command)
        assert outcome.code == 1 and cause in outcome.out and "vae" in outcome.out


@pytest.mark.parametrize("given", ["m", "m/model.safetensors.index.json"])
def test_a_missing_shard_does_not_hide_a_damaged_one(given, cli):
    put("m/a.safetensors", {"a": BROKEN})
    put_index("m/model.safetensors.index.json", {"a": "a.safetensors", "b": "b.safetensors"})
    outcome = cli("verify", given)
    assert outcome.code == 1 and "b.safetensors" in outcome.out


def test_a_part_of_a_pipeline_without_weights(pipeline, cli, refuses):
    put(f"pipe/vae/{WEIGHTS}", {})
    assert cli("verify pipe").code == 1
    Path(f"pipe/vae/{WEIGHTS}").unlink()
    refuses("verify pipe", "holds no weights")


def test_the_index_of_a_format_that_was_not_downloaded_is_only_noted():
    put("m/model.safetensors", {"w": SOUND})
    put_index("m/pytorch_model.bin.index.json", {"w": "pytorch_model-00001-of-00001.bin"})
    put("m/flax_model.msgpack", b"\x81\xa1w")
    report = repair_cli.verify("m")
    notes = " ".join(report.notes)
    assert report.status == "intact" and "pytorch_model.bin.index.json" in notes and "flax_model" in notes


@pytest.mark.parametrize("index", ["model.safetensors.index.fp16.json", "model.safetensors.fp16.index.json"])
def test_a_variant(index):
    put("m/a.safetensors", {"w": SOUND})
    put_index(f"m/{index}", {"w": "a.safetensors"})
    assert names("m") == names(f"m/{index}") == {"w"}


def test_an_index_that_overlays_files(refuses):
    put("m/base.safetensors", {"a": SOUND, "b": BROKEN})
    put("m/new.safetensors", {"b": SOUND})
    put_index("m/model.safetensors.index.json", {"a": "base.safetensors", "b": "new.safetensors"})
    assert repair_cli.repair("m", "merged.safetensors").status == "intact"
    assert np.array_equal(load("merged.safetensors")["b"], SOUND)
    os.truncate("m/base.safetensors", os.path.getsize("m/base.safetensors") - 4)
    refuses("verify m", "cut short")


def test_keras_shards(refuses):
    shards = [f"model_0000{number}.weights.h5" for number in range(2)]
    put_index("m/model.weights.json", {"/layers/dense/vars": shards, "/layers/dense_1/vars": shards[1]})
    for shard, tensors in zip(shards, (["dense/vars/0"], ["dense/vars/1", "dense_1/vars/0"]), strict=True):
        with h5py.File(f"m/{shard}", "w") as file:
            file.update({f"layers/{name}": SOUND for name in tensors})
    assert names("m") == {"layers/dense/vars/0", "layers/dense/vars/1", "layers/dense_1/vars/0"}
    shutil.copy(f"m/{shards[0]}", f"m/{shards[1]}")
    refuses("verify m", "dense_1")


def test_the_hugging_face_cache(refuses):
    put("repo/blobs/aa", {"w": SOUND})
    put("repo/blobs/bb", "{}")
    Path("repo/snapshots/main").mkdir(parents=True)
    Path("repo/snapshots/main/model.safetensors").symlink_to("../../blobs/aa")
    Path("repo/snapshots/main/config.json").symlink_to("../../blobs/bb")
    assert names("repo") == names("repo/snapshots/main") == {"w"}
    repair_cli.repair("repo/snapshots/main", "out")
    assert contents("out") == contents("repo/snapshots/main") and not Path("out/config.json").is_symlink()
    Path("repo/blobs/aa").unlink()
    refuses("verify repo", "model.safetensors")


def test_links_to_folders_lead_neither_out_nor_round(pipeline):
    put("elsewhere/model.safetensors", {"w": BROKEN})
    links = {"out": "../elsewhere", "unet/up": "..", "unet/across": "../vae", "vae/back": "../unet", "self": "self"}
    for link, target in links.items():
        Path("pipe", link).symlink_to(target)
    report = repair_cli.verify("pipe")
    assert report.status == "intact" and len(report.tensors) == 4 and "pipe/out" in " ".join(report.notes)


def test_torch_files_without_tensors_are_no_alarm_unless_they_should_hold_weights(refuses):
    def save_settings(path, *storages):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("archive/data.pkl", pickle.dumps(argparse.Namespace(rate=0.1), protocol=2))
            for name in ("version", *storages):
                archive.writestr(f"archive/{name}", "3\n")

    put("m/model.safetensors", {"w": SOUND})
    for name in ("training_args.bin", "scheduler.pt"):
        save_settings(f"m/{name}")
    assert names("m") == {"w"}
    save_settings("m/scheduler.pt", "data/0")
    refuses("verify m", "scheduler.pt")
    Path("m/scheduler.pt").unlink()
    save_settings("m/pytorch_model.bin")
    refuses("verify m", "pytorch_model.bin")


def test_external_data_belongs_to_its_onnx_file(refuses):
    put("m/model.safetensors", {"w": SOUND})
    onnx_models.save_linear("m/onnx/model.onnx", SOUND, "external")
    assert names("m") == {"w", "onnx/model.onnx/weight"}
    repair_cli.repair("m", "out")
    assert contents("out") == contents("m")
    repair_cli.protect("m/onnx/model.onnx", "parity")
    Path("m/onnx/weights.data").unlink()
    assert repair_cli.verify("m/onnx/model.onnx", parity="parity").status == "damaged"
    refuses("verify m", "weights.data")


def test_an_unfinished_download_beside_a_model_is_only_a_note(cli, rng):
    Path("model").mkdir()
    save_file({"weight": rng.normal(size=(40, 40)).astype("f4")}, "model/model.safetensors")
    Path("model/model.safetensors.part").write_bytes(Path("model/model.safetensors").read_bytes()[:500])
    outcome = cli("verify model")
    assert outcome.code == 0 and "unfinished download" in outcome.out
