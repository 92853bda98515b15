"""Consoles and progress. Colour and animation appear only on a terminal, and never under NO_COLOR."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, TextIO

from repair_cli.report import Progress

if TYPE_CHECKING:
    from rich.console import Console

BAR_AFTER, LINE_EVERY = 0.5, 10.0  # seconds


def plain(text: str) -> str:
    """Names come from files, so control characters in them are shown and not obeyed."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def is_lively(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def restore_cursor(stream: TextIO) -> None:
    """After a process that was killed while it may have shown a bar: erase the line, and show the cursor."""
    if is_lively(stream):
        print("\r\x1b[2K\x1b[?25h", end="", file=stream, flush=True)


def console(stream: TextIO) -> "Console":
    from rich.console import Console

    width = None if stream.isatty() else 10_000  # a log should not have names cut or folded
    lively = is_lively(stream)
    return Console(file=stream, force_terminal=lively, width=width, markup=False, highlight=False, emoji=False)


@contextmanager
def progress() -> Iterator[Progress]:
    """On standard error, once the work has proved long: a bar on a terminal, a line now and then in a log."""
    due = time.monotonic() + (BAR_AFTER if is_lively(sys.stderr) else LINE_EVERY)
    bar: Progress | None = None

    def show(task: str, done: int, total: int) -> None:
        nonlocal due, bar
        if time.monotonic() < due:
            return
        if is_lively(sys.stderr):
            bar = bar or stack.enter_context(_bar())
            bar(task, done, total)
        else:
            due = time.monotonic() + LINE_EVERY
            with suppress(OSError):  # the work goes on if nobody reads the log
                print(f"{plain(task)}: {done / total:.0%}", file=sys.stderr, flush=True)

    with ExitStack() as stack:
        yield show


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress as rich

    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), rich.TaskProgressColumn()
    with rich.Progress(*columns, console=console(sys.stderr), transient=True, redirect_stdout=False) as bar:
        row = bar.add_task("")
        yield lambda task, done, total: bar.update(row, description=plain(task), completed=done, total=total)
