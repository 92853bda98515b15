"""The hook of the last commit, installed and run by pre-commit itself, with the configurations of docs/ci.md."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests import ci_jobs, recipes
from tests.formats import gguf_models, onnx_models
from tests.frameworks.containers import SAVED
from tests.helpers import ROOT

PLAIN, STRICT, FOLDER = recipes.blocks(ci_jobs.SECTIONS["Before each commit"], "yaml")
WEIGHT = np.random.default_rng(0).normal(size=(8, 64)).astype("f4")
WITH_NAN = np.where(np.arange(64) == 5, np.float32("nan"), WEIGHT)
WRITERS = {
    "model.safetensors": lambda path, weight: save_file({"weight": weight}, path),
    "-a dash and spaces.safetensors": lambda path, weight: save_file({"weight": weight}, path),
    "model.npz": lambda path, weight: np.savez(path, weight=weight),
    "model.gguf": lambda path, weight: gguf_models.save(path, {"weight": weight}),
    "MODEL.ONNX": onnx_models.save_linear,
}


@pytest.fixture(scope="session")
def hook_environments(tmp_path_factory):
    return tmp_path_factory.mktemp("pre-commit")


@pytest.fixture(autouse=True)
def _repository(_own_folder, hook_environments, monkeypatch):
    for name in [name for name in os.environ if name.startswith("GIT_") or name in ("PYTHONPATH", "SKIP")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", os.devnull)
    monkeypatch.setenv("PRE_COMMIT_HOME", str(hook_environments))
    subprocess.run(["git", "init", "-q"], check=True)
    subprocess.run([sys.executable, "-m", "pre_commit", "install"], check=True)


def commit(configuration=PLAIN):
    """Whether git took all the files, and what the hook said."""
    Path(".pre-commit-config.yaml").write_text(ci_jobs.filled_in(configuration))
    subprocess.run(["git", "add", "."], check=True)
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "Add files"]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.returncode == 0, result.stderr


def passes(configuration=PLAIN):
    taken, said = commit(configuration)
    assert taken, said
    return "Passed" in said


def stops(configuration=PLAIN):
    taken, said = commit(configuration)
    assert not taken and "Failed" in said, said
    return said


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_model_stops_the_commit_and_a_sound_one_passes(name):
    WRITERS[name](name, WITH_NAN)
    said = stops()
    assert "exit code: 1" in said and "NaN" in said
    WRITERS[name](name, WEIGHT)
    assert passes()


def test_the_files_of_the_frameworks_pass_and_so_do_designs_and_shards():
    shutil.copytree(SAVED, "saved", ignore=shutil.ignore_patterns("oddities*"))
    shutil.copytree(ROOT / "tests/formats/released", "released")
    assert passes()


def test_a_bin_file_counts_only_under_the_name_of_weights():
    for name in ("firmware.bin", "training_args.bin", "scheduler.pt", "notes.onnx.txt"):
        Path(name).write_bytes(b"no model")
    taken, said = commit()
    assert taken and "no files to check" in said
    Path("pytorch_model.bin").write_bytes((SAVED / "state.pt").read_bytes()[:-2000])
    assert "exit code: 1" in stops()


def test_an_index_needs_its_shards():
    shutil.copytree(ROOT / "tests/formats/released/sharded", "model")
    os.remove("model/b.safetensors")
    assert "b.safetensors" in stops()


def test_a_pointer_of_git_lfs_does_not_pass_for_a_model():
    Path("model.pt").write_text(f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 1000\n")
    assert "git lfs pull" in stops()


def test_parity_beside_a_model_shows_a_slight_change_until_it_is_renewed():
    save_file({"weight": WEIGHT}, "model.safetensors")
    repair_cli.protect("model.safetensors")
    assert passes()
    save_file({"weight": np.where(WEIGHT.max() == WEIGHT, WEIGHT / 2, WEIGHT)}, "model.safetensors")
    assert "exit code: 1" in stops()
    repair_cli.protect("model.safetensors")
    assert passes()


def test_options_and_exclusions():
    Path("data").mkdir()
    np.savez("data/table.npz", table=WITH_NAN)
    save_file({"weight": WEIGHT}, "-model.safetensors")
    assert "--fail-unchecked" in stops(STRICT)
    repair_cli.protect("-model.safetensors")
    assert passes(STRICT)


def test_a_protected_folder():
    ci_jobs.add_models()
    Path("models/config.json").write_text('{"layers": 1}')
    repair_cli.protect("models")
    assert passes(FOLDER)
    Path("models/config.json").write_text('{"layers": 3}')
    assert "config.json" in stops(FOLDER)
