import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

from repair_cli.cli import cli as group
from tests.helpers import COMMAND, assert_restored, process

TRAIN = "train --synthetic 20x300 -o new.h5 --design new-design.h5"
REPAIR = "repair broken.safetensors --design design.safetensors"
CORRUPT = "corrupt model.safetensors -o new.h5"
DESIGN = "design data.npz -o new.h5"


@pytest.fixture
def _broken(story):
    story.train()
    story.corrupt()


@pytest.mark.parametrize("command", ["", *group.commands])
def test_help_has_an_example_and_imports_nothing_heavy(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *command.split(), "--help"], capture_output=True, text=True
    )
    assert result.returncode == 0 and "Example:" in result.stdout and f"  model-repair {command}" in result.stdout
    assert not any(name in result.stderr for name in ("scipy", "h5py", "numpy"))


def test_exit_codes_and_json(cli, _broken):
    found = cli("verify broken.safetensors --design design.safetensors --json")
    assert (found.code, found.json["status"], found.json["repairable"]) == (1, "damaged", True)
    repaired = cli(f"{REPAIR} -o fixed.h5 --json")
    assert (repaired.code, repaired.json["status"], repaired.json["bit_identical"], repaired.err) == (
        0,
        "repaired",
        False,
        "",
    )
    (tensor,) = repaired.json["tensors"]
    expected = {"name": "weight", "status": "repaired", "units": 4, "unrepaired_units": 0, "stages": {"fast": 4}}
    assert expected.items() <= tensor.items() and tensor["damaged_values"] == found.json["tensors"][0]["damaged_values"]
    assert cli("verify fixed.h5 --json").json["bit_identical"] is None
    cli("corrupt model.safetensors -o broken.safetensors --fraction 1 --noise nan")
    lost = cli(f"{REPAIR} -o fixed.h5 --json")
    assert (lost.code, lost.json["status"]) == (1, "unrepairable")


def test_an_approximate_repair_exits_3(cli):
    cli(f"{TRAIN} --kind network --joint --width 400 --steps 100")
    cli("corrupt new.h5 -o broken.h5 --fraction 0.1")
    outcome = cli("repair broken.h5 --design new-design.h5 --in-place")
    assert outcome.code == 3 and "off by about" in outcome.out


def test_train_reports_the_redundancy_and_warns_when_there_is_none(cli):
    outcome = cli(TRAIN)
    assert "about 8" in outcome.out and not outcome.err
    assert "20/300 = 0.067" in cli(f"{TRAIN} --verbose").out
    outcome = cli(TRAIN.replace("20x300", "40x30"))
    assert outcome.code == 0 and "warning" in outcome.err and "protect" in outcome.err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("mend", "No such command"),
        ("verify", "MODEL"),
        ("verify model.safetensors --fast", "--fast"),
        ("verify model.safetensors --strict", "--strict needs"),
        ("verify model.safetensors --init model.safetensors", "--design"),
        ("verify model.safetensors --design design.safetensors --init model.safetensors", "no initial"),
        ("train -o new.h5 --design new-design.h5", "DATA or --synthetic"),
        (f"{TRAIN} data.npz", "DATA or --synthetic"),
        (f"{TRAIN} --synthetic big", "SAMPLESxFEATURES"),
        (f"{TRAIN} --synthetic 0x5", "at least"),
        (f"{TRAIN} --synthetic 999999x999999", "at most"),
        (f"{TRAIN} --design new.h5", "different files"),
        (f"{TRAIN} -o new.pt", ".safetensors or .h5"),
        (f"{TRAIN} --design nowhere/design.h5", "does not exist"),
        (f"{TRAIN} --kind tree", "linear"),
        (f"{TRAIN} --method min-norm --loss hinge", "gd or sgd"),
        (f"{TRAIN} --width 5", "--kind"),
        (f"{TRAIN} --kind network --width 0", "start at 1"),
        (f"{TRAIN} --kind network --width 99999999", "smaller --width"),
        (f"{TRAIN} --kind network --staged --joint", "not both"),
        (f"{TRAIN} --seed -1", "--seed"),
        (f"{TRAIN} --learning-rate nan", "positive"),
        ("train data.npz -o new.h5 --design new-design.h5 --loss hinge", "class labels"),
        (CORRUPT, "--fraction"),
        (f"{CORRUPT} --fraction 30", "0 to 1"),
        (f"{CORRUPT} --fraction nan", "0 to 1"),
        (f"{CORRUPT} --fraction 0.1 --scale -1", "--scale"),
        (f"{CORRUPT} --fraction 0.1 --tensor bias", "weight"),
        (f"{CORRUPT} --fraction 0.1 -o .", "folder"),
        (REPAIR, "-o OUT or --in-place"),
        (f"{REPAIR} -o new.h5 --in-place", "-o OUT or --in-place"),
        (f"{REPAIR} -o broken.safetensors", "--in-place"),
        (f"{REPAIR} -o new.h5 --jobs 0", "--jobs"),
        ("repair broken.safetensors -o new.h5 --parity parity --solver highs", "--design"),
        (f"{DESIGN} --layout in-out", "--layer"),
        (f"{DESIGN} --layer a,b,c", "WEIGHT,BIAS"),
        (f"{DESIGN} --layer a --layer b", "--activation"),
        (f"{DESIGN} --layer a,a", "twice"),
        ("protect model.safetensors -o parity --overhead 0", "percentage"),
        ("protect model.safetensors -o model.safetensors", "one of the inputs"),
        ("simulate linear --trials 0", "start at 1"),
        ("simulate linear --fraction 2", "0 to 1"),
        ("simulate linear --plot curves.gif", ".png or .svg"),
        ("simulate network --only deep", "staged"),
    ],
)
def test_a_bad_argument(command, cause, refuses, _broken):
    refuses(command, cause)


def test_strict_cannot_pass_without_digests(story, refuses, _broken):
    story.describe(story.x)
    refuses("verify model.safetensors --design design.safetensors --strict", "--model CLEAN")


def test_a_bug_exits_2_in_one_line(cli, monkeypatch, _broken):
    monkeypatch.delenv("MODEL_REPAIR_DEBUG", raising=False)
    monkeypatch.setattr("repair_cli.operations.verify.inquire", None)
    outcome = cli("verify model.safetensors")
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)


@pytest.mark.parametrize("suffix", [".safetensors", ".h5"])
def test_a_pipeline_keeps_the_format_and_reports_on_standard_error(story, suffix):
    story.use(suffix)
    story.train()
    broken = process("corrupt", story.model, "-o", "-", "--fraction", 0.3)
    fixed = process("repair", "-", "--design", story.design, "-o", "-", "--json", input=broken.stdout)
    Path(story.fixed).write_bytes(fixed.stdout)
    assert fixed.stdout[:8] == Path(story.model).read_bytes()[:8] and fixed.stderr.startswith(b'{"status": "repaired"')
    assert_restored(story.fixed, story.model)
    codes = [process("verify", "-", "--design", story.design, input=step.stdout).returncode for step in (broken, fixed)]
    assert codes == [1, 0]


@pytest.mark.parametrize("command", ["verify model.safetensors", "corrupt model.safetensors -o - --fraction 0.1"])
def test_a_closed_pipe_ends_quietly(command, _broken):
    reading, writing = os.pipe()
    os.close(reading)
    result = subprocess.run([*COMMAND, *command.split()], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, b"")


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_in_the_middle_of_a_repair_leaves_nothing_behind(story, rng, sent, code):
    story.train(y=rng.normal(size=(20, 1000)))
    story.corrupt()
    before = set(Path().iterdir())
    running = subprocess.Popen(
        [*COMMAND, *f"{REPAIR} -o fixed.safetensors --solver highs".split()],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while set(Path().iterdir()) == before and running.poll() is None:
        time.sleep(0.01)
    running.send_signal(sent)
    assert b"Traceback" not in running.communicate()[1]
    assert running.returncode == code and set(Path().iterdir()) == before


def on_a_terminal(command, **environment):
    ours, theirs = pty.openpty()
    plain = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    subprocess.run(
        [*COMMAND, *command.split()], stdout=theirs, stderr=theirs, env=plain | {"TERM": "xterm"} | environment
    )
    os.close(theirs)
    with open(ours, "rb", buffering=0) as screen:
        return screen.read(100_000)


def test_colour_only_on_a_terminal_and_never_under_no_color(_broken):
    command = "verify broken.safetensors --design design.safetensors"
    assert b"\x1b[" in on_a_terminal(command)
    assert b"\x1b" not in on_a_terminal(command, NO_COLOR="1") + process(*command.split()).stdout
    assert b"binary" in on_a_terminal("corrupt model.safetensors -o - --fraction 0.1")


def test_long_work_shows_progress(cli, monkeypatch, _broken):
    monkeypatch.setattr("repair_cli.cli.progress.LINE_EVERY", 0)
    assert "weight: 100%" in cli(f"{REPAIR} -o fixed.h5").err


def test_names_are_shown_and_not_obeyed(cli):
    save_file({"[bold]x[/red]\x1b[2J\n:smile:": np.full(2, np.nan)}, "model.safetensors")
    for outcome in (cli("verify model.safetensors"), cli("corrupt model.safetensors -o b.h5 --fraction 1 --tensor z")):
        assert (
            "[bold]x[/red]\\x1b[2J\\n:smile:" in outcome.out + outcome.err and "\x1b" not in outcome.out + outcome.err
        )
