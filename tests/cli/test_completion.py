"""Tab is pressed in the real shells."""

import os
import pty
import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PATIENCE = 60  # seconds, for what should take a fraction of one
# What is typed before Tab, and the arguments that the command is then run with.
CASES = {
    "ver": "verify",
    "--vers": "--version",
    "verify --jun": "verify,--junit",
    "verify my": "verify,my model.pt",
    "verify a.pt --json my": "verify,a.pt,--json,my model.pt",
    "verify a.pt --parity sub/o": "verify,a.pt,--parity,sub/old.parity",
    "verify a.pt --parity=sub/o": "verify,a.pt,--parity=sub/old.parity",
    "verify a.pt --sha256 my": "verify,a.pt,--sha256,my",
    "repair a.pt -o my": "repair,a.pt,-o,my model.pt",
    "corrupt a.pt --noise bitf": "corrupt,a.pt,--noise,bitflip",
    "simulate mean": "simulate,mean-shift",
}
# fish refuses a terminal that is not its controlling one.
ON_ITS_OWN_TERMINAL = [sys.executable, "-Ic", "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"]
SHELLS = {
    "bash": (["--norc", "-i"], "source ./script"),
    "zsh": (["-f", "-i"], "autoload -U compinit; compinit -u -D; source ./script"),
    "fish": (["--no-config", "-i"], "source ./script"),
}


@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_commands_options_choices_and_files(shell, cli, tmp_path):
    if not shutil.which(shell):
        pytest.skip(f"needs {shell}")
    Path("script").write_text(cli(f"completion {shell}").out)
    for name in ("my model.pt", "sub/old.parity", "bin/model-repair"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text('#!/bin/sh\nIFS=,; echo "$*" >> ran; echo "finished $(wc -l < ran | tr -d " ")."\n')
        Path(name).chmod(0o755)
    options, setup = SHELLS[shell]
    environment = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "HOME": str(tmp_path), "TERM": "dumb"}
    Path(".local/share/fish/generated_completions").mkdir(parents=True)  # or fish reads every man page
    ours, theirs = pty.openpty()
    with subprocess.Popen([*ON_ITS_OWN_TERMINAL, shell, *options], env=environment, stdin=theirs) as running:
        try:
            lines = [f"{setup}; model-repair ready", *(f"model-repair {typed}\t" for typed in CASES)]
            for number, line in enumerate(lines, 1):
                os.write(ours, f"{line}\n".encode())
                shown = b""
                while f"finished {number}.".encode() not in shown:
                    assert select.select([ours], [], [], PATIENCE)[0], shown
                    shown += os.read(ours, 4096)
        finally:
            running.kill()
            os.close(ours)
            os.close(theirs)
    assert Path("ran").read_text().splitlines() == ["ready", *CASES.values()]


def test_the_variable_that_click_programs_answer_to_works_too(cli, monkeypatch, refuses):
    monkeypatch.setenv("COMP_WORDS", "model-repair rep")
    monkeypatch.setenv("COMP_CWORD", "1")
    monkeypatch.setenv("_MODEL_REPAIR_COMPLETE", "bash_complete")
    assert cli("").out.split() == ["plain,repair"]
    monkeypatch.setenv("_MODEL_REPAIR_COMPLETE", "csh")
    refuses("verify", "unset it")
