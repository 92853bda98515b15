"""A command as the user would type it."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

PROGRAM = "model-repair"


def command_line(arguments: Sequence[str]) -> str:
    words = [*_program(), *arguments]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else " ".join(map(_quoted, words))


def _program() -> list[str]:
    """As it was started, if its bare name would not find it."""
    started = sys.argv[0] if sys.argv else ""
    if Path(started).parts[-2:] == ("repair_cli", "__main__.py"):
        return [sys.orig_argv[0], "-m", "repair_cli"]
    if Path(started).stem != PROGRAM:
        return [PROGRAM]
    found = shutil.which(PROGRAM)
    return [PROGRAM if found and os.path.realpath(found) == os.path.realpath(started) else started]


def _quoted(word: str) -> str:
    """What cannot be printed goes in the $'...' of bash and zsh. To zsh a leading = is special too."""
    if word.isprintable():
        return f"'{word}'" if word.startswith("=") and shlex.quote(word) == word else shlex.quote(word)
    bytewise = (
        chr(b) if (chr(b).isascii() and chr(b).isalnum()) or b in b"./-_" else f"\\{b:03o}" for b in os.fsencode(word)
    )
    return f"$'{''.join(bytewise)}'"
