"""The functions of the recipe for a training loop, exactly as docs/recipes.md prints them."""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests import recipes
from tests.frameworks.containers import SAVED

RECIPE = {}
exec(recipes.block("A training loop", "python"), RECIPE)
save_checkpoint, newest_sound_checkpoint = RECIPE["save_checkpoint"], RECIPE["newest_sound_checkpoint"]
OLDER, NEWER = Path("run/step-1.safetensors"), Path("run/step-2.safetensors")


class Crash(BaseException):
    pass


def state(step, seed=0):
    """Two states of one seed differ in a single value, which parity cannot tell from damage."""
    return {"weight": np.random.default_rng(seed).normal(size=(100, 300)).astype("f4"), "step": np.array([step])}


def saved_bytes(tensors):
    save_file(tensors, "expected.safetensors")
    return Path("expected.safetensors").read_bytes()


def resume():
    return newest_sound_checkpoint(sorted(Path("run").glob("step-*.safetensors")))


def overwrite(path, start, content):
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(content)


def decay(path, start, content):
    """As a failing disk does it: the file keeps its time, which is before that of its parity."""
    overwrite(path, start, content)
    os.utime(path, (0, 0))


@pytest.fixture
def two_checkpoints():
    for step, path in enumerate((OLDER, NEWER), 1):
        save_checkpoint(path, partial(save_file, state(step, seed=step)))


def test_a_new_run_has_nothing_to_resume():
    assert resume() is None


def test_the_newest_checkpoint_is_used_and_not_written_again(two_checkpoints):
    assert sorted(os.listdir("run")) == [f"{path.name}{end}" for path in (OLDER, NEWER) for end in ("", ".parity")]
    inode = NEWER.stat().st_ino
    assert (resume(), NEWER.stat().st_ino) == (NEWER, inode)


def test_damage_is_repaired(two_checkpoints):
    original = NEWER.read_bytes()
    overwrite(NEWER, 0, bytes(2000))
    assert (resume(), NEWER.read_bytes()) == (NEWER, original)


def test_decay_that_only_the_parity_shows_is_repaired(two_checkpoints):
    original = NEWER.read_bytes()
    decay(NEWER, 5000, np.float32(0.5).tobytes())
    assert (resume(), NEWER.read_bytes()) == (NEWER, original)
    assert resume() == NEWER  # the repair made it newer than its parity


@pytest.mark.parametrize(
    "later",
    [state(3, seed=2), state(3, seed=3), state(2, seed=2) | {"added": np.ones(4, "f4")}],
    ids=["one value changed", "retrained", "extended"],
)
def test_a_save_by_other_code_stops_the_job_and_is_used_once_protected(two_checkpoints, later):
    save_file(later, NEWER)
    with pytest.raises(RuntimeError, match=f"model-repair protect {NEWER}"):
        resume()
    repair_cli.protect(NEWER)
    assert (resume(), NEWER.read_bytes()) == (NEWER, saved_bytes(later))


def test_a_retrained_checkpoint_that_has_lost_its_time_is_still_left_alone(two_checkpoints):
    save_file(state(3, seed=3), NEWER)
    os.utime(NEWER, (0, 0))
    assert (resume(), NEWER.read_bytes()) == (OLDER, saved_bytes(state(3, seed=3)))


def test_a_file_that_torch_saved_is_repaired():
    save_checkpoint("run/last.pt", partial(shutil.copy, SAVED / "state.pt"))
    overwrite("run/last.pt", 3000, b"\xff\xff")
    assert newest_sound_checkpoint(["run/last.pt"]) == "run/last.pt"
    assert Path("run/last.pt").read_bytes() == (SAVED / "state.pt").read_bytes()


@pytest.mark.parametrize(
    "mishap",
    [lambda: os.truncate(NEWER, 60_000), lambda: os.truncate(NEWER, 0), lambda: os.truncate(f"{NEWER}.parity", 0)],
    ids=["half lost", "emptied", "parity lost"],
)
def test_what_cannot_be_repaired_is_left_alone_and_the_one_before_is_used(two_checkpoints, mishap, capsys):
    mishap()
    before = NEWER.read_bytes()
    assert (resume(), NEWER.read_bytes()) == (OLDER, before)
    assert str(NEWER) in capsys.readouterr().out


def test_a_run_does_not_start_again_over_broken_checkpoints(two_checkpoints):
    for path in (OLDER, NEWER):
        os.truncate(path, 60_000)
    with pytest.raises(RuntimeError, match="no checkpoint"):
        resume()


def test_saving_under_the_same_name_renews_the_parity():
    for step in (1, 2):
        save_checkpoint(NEWER, partial(save_file, state(step)))
    decay(NEWER, 5000, bytes(1000))
    assert (resume(), NEWER.read_bytes()) == (NEWER, saved_bytes(state(2)))


@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize("action", ["protect", "unlink", "move the checkpoint", "move the parity"])
def test_no_crash_while_saving_over_a_checkpoint_lets_a_repair_roll_it_back(monkeypatch, action, moment):
    save_checkpoint(NEWER, partial(save_file, state(1)))
    owner, name, is_the_one = {
        "protect": (repair_cli, "protect", lambda path: True),
        "unlink": (Path, "unlink", lambda path: path == Path(f"{NEWER}.parity")),
        "move the checkpoint": (os, "replace", lambda path: Path(path).name == NEWER.name),
        "move the parity": (os, "replace", lambda path: Path(path).name == f"{NEWER.name}.parity"),
    }[action]
    real = getattr(owner, name)

    def crashing(path, *others, **options):
        if not is_the_one(path):
            return real(path, *others, **options)
        if moment == "after":
            real(path, *others, **options)
        raise Crash

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(owner, name, crashing)
        save_checkpoint(NEWER, partial(save_file, state(2)))
    left = NEWER.read_bytes()
    assert left in (saved_bytes(state(1)), saved_bytes(state(2)))
    assert repair_cli.verify(NEWER).status == "intact"
    assert (resume(), NEWER.read_bytes()) == (NEWER, left)


def test_a_checkpoint_that_was_saved_only_in_part_never_appears(two_checkpoints):
    with pytest.raises(repair_cli.ModelRepairError, match="cut short"):
        save_checkpoint("run/step-3.safetensors", lambda path: path.write_bytes(saved_bytes(state(3))[:-100]))
    assert resume() == NEWER and len(os.listdir("run")) == 4
