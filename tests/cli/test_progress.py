"""On a terminal, work shows progress even if it never says a word."""

import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from repair_cli.cli.progress import _line

# The command, but stuck at its first sync in a call that keeps the GIL.
STUCK = """
import itertools, os
from repair_cli.cli import main, progress
progress.SHOWN_AFTER = 0
os.fsync = lambda descriptor: sum(itertools.repeat(0))
main()
"""


@pytest.mark.parametrize(("environment", "moving"), [({"NO_COLOR": ""}, True), ({"NO_COLOR": "1"}, False)])
def test_silent_work_is_shown_and_a_signal_leaves_the_line_empty(environment, moving, story):
    story.train()
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", STUCK, "corrupt", "model.safetensors", "--fraction=0.1", "-o", "b.safetensors"]
    settings = {"stderr": theirs, "stdout": subprocess.PIPE, "env": os.environ | {"TERM": "xterm"} | environment}
    with subprocess.Popen(command, **settings) as running, open(ours, "rb", buffering=0) as screen:
        os.close(theirs)
        shown = b""
        while shown.count(b"damaging a copy of model.safetensors") < (8 if moving else 1):
            shown += screen.read(1000)
        running.send_signal(signal.SIGTERM)
        assert running.communicate()[0] == b"" and running.returncode == 143
        with suppress(OSError):  # how a terminal says that it has no more
            while more := screen.read(1000):
                shown += more
    assert shown.endswith(b"\r\x1b[K") if moving else b"\x1b" not in shown


def test_without_a_supervisor_the_report_waits_for_the_line_to_be_erased(story, cli, monkeypatch):
    story.train()
    monkeypatch.setattr("repair_cli.cli.progress.SHOWN_AFTER", 0)
    monkeypatch.setattr("repair_cli.cli.terminal.is_lively", lambda stream: stream is sys.stderr)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = cli("verify model.safetensors --design design.safetensors")
    assert outcome.code == 0 and outcome.err.endswith("\r\x1b[K") and "\x1b" not in outcome.out


@pytest.mark.parametrize("columns", [10, 40, 80])
@pytest.mark.parametrize("total", [0, 4])
def test_the_line_never_wraps(columns, total):
    line = _line((f"checking {'模型/' * 40}\x1b[2Jmodel.pt", 1, total), 75, columns)
    assert len(line) < columns and line.isascii() and line.isprintable()
    assert columns < 80 or (line.endswith("1:15") and "model.pt" in line and ("25%" in line) == bool(total))
