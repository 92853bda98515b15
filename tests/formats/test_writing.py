"""Outputs appear whole or not at all."""

import errno
import os
import resource
import stat
import threading
from pathlib import Path

import pytest

import repair_cli
from tests.helpers import assert_restored, process

WRITERS = [
    "train data.npz -o old.safetensors --design old.h5",
    "corrupt model.safetensors -o old.safetensors --fraction 0.1",
    "corrupt model.safetensors -o old.h5 --fraction 0.1",
    "repair broken.safetensors --design design.safetensors -o old.safetensors",
    "repair broken.safetensors --design design.safetensors --in-place",
    "repair broken.safetensors --parity parity --in-place",
    "design data.npz -o old.h5 --layer weight",
    "protect model.safetensors -o old.h5 --overhead 100",
]


@pytest.fixture(autouse=True)
def _files(story):
    story.train()
    story.corrupt(0.005)
    repair_cli.protect(story.model, "parity", overhead=20)
    for name in ("old.safetensors", "old.h5"):
        Path(name).write_text("the old file")


def snapshot():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("command", WRITERS)
@pytest.mark.parametrize(("failure", "code"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)])
def test_a_failed_or_interrupted_write_leaves_the_old_file(command, failure, code, cli, monkeypatch):
    def fail(descriptor):
        raise failure

    before = snapshot()
    monkeypatch.setattr(os, "fsync", fail)
    assert cli(command).code == code and snapshot() == before


@pytest.mark.parametrize("command", WRITERS)
def test_a_really_full_disk(command):
    before = snapshot()
    result = process(*command.split(), preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)))
    assert (result.returncode, result.stderr.count(b"\n")) == (2, 1), result.stderr
    assert b"could not write" in result.stderr and snapshot() == before


def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(story):
    previous = os.umask(0o027)
    try:
        story.repair()
        os.chmod(story.broken, 0o444)
        repair_cli.repair(story.broken, design=story.design, in_place=True)
    finally:
        os.umask(previous)
    assert [stat.S_IMODE(os.stat(path).st_mode) for path in (story.fixed, story.broken)] == [0o640, 0o444]
    assert_restored(story.broken, story.model)


def test_spaces_accents_and_links_in_paths(story):
    Path("un dossier").mkdir()
    Path("un dossier/modèle cassé").symlink_to(Path(story.broken).resolve())
    story.broken, story.fixed = "un dossier/modèle cassé", "un dossier/réparé.h5"
    story.comes_back()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_not_an_output_under_any_name(link, refuses):
    for source in ("broken.safetensors", "design.safetensors"):
        link(source, f"alias-{source}")
        refuses(f"repair broken.safetensors --design design.safetensors -o alias-{source}", "one of the inputs")


def test_a_named_pipe_is_written_to_and_not_replaced(story):
    os.mkfifo("pipe")
    reader = threading.Thread(target=lambda: Path(story.fixed).write_bytes(Path("pipe").read_bytes()), daemon=True)
    reader.start()
    repair_cli.repair(story.broken, "pipe", design=story.design)
    reader.join(20)
    assert Path("pipe").is_fifo()
    assert_restored(story.fixed, story.model)
