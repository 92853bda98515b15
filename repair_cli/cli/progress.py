"""Progress on standard error: a line that moves on a terminal, and a line now and then in a log.

On a terminal the clock drives it and not the work, which can be silent for minutes in one call to C that keeps the
GIL. So the work only says what it is doing, over a socket, and a `Display` in the supervisor's process draws that.
"""

import json
import select
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from repair_cli.cli import terminal
from repair_cli.presentation.words import plain
from repair_cli.report import Progress

# In seconds.
SHOWN_AFTER = 1.0  # a shorter run is over before it could be read, and a longer silence looks like a hang
REDRAWN_EVERY = 0.1  # smooth to the eye, and no load
LINE_EVERY = 10.0  # where a line cannot be redrawn

BAR_COLUMNS = 24  # leaves more than half of 80 for the task
_SPINNER = "|/-\\"

State = tuple[str, int, int]  # as for `Progress`, with a total of 0 if nothing can be counted

_to_display: socket.socket | None = None


def send_to(channel: socket.socket) -> None:
    """From now on, progress goes to the `Display` at the other end."""
    global _to_display
    _to_display = channel


@contextmanager
def progress(activity: str) -> Iterator[Progress]:
    """`activity` is shown whenever the work has nothing more exact to say."""
    if not sys.stderr.isatty():
        yield _logger()
    elif _to_display:
        with closing(_Sender(_to_display, activity)) as sender:
            yield sender.update
    else:  # without a supervisor, a thread of this process has to do
        ours, theirs = socket.socketpair()
        with ours, closing(Display(theirs)), closing(_Sender(ours, activity)) as sender:
            yield sender.update


def _logger() -> Progress:
    due = time.monotonic() + LINE_EVERY

    def log(task: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + LINE_EVERY
            with suppress(OSError):  # the work goes on if nobody reads the log
                print(_sentence((task, done, total)), file=sys.stderr, flush=True)

    return log


def _sentence(state: State) -> str:
    task, done, total = state
    return f"{plain(task)}: {done / total:.0%}" if total else plain(task)


class _Sender:
    def __init__(self, channel: socket.socket, activity: str) -> None:
        self._channel, self._activity = channel, activity
        self._task, self._due = activity, 0.0
        self._send((activity, 0, 0))

    def update(self, task: str, done: int, total: int) -> None:
        if done >= total:  # a full bar would pass for a hang during whatever follows
            task, done, total = self._activity, 0, 0
        if task != self._task or time.monotonic() >= self._due:
            self._task, self._due = task, time.monotonic() + REDRAWN_EVERY
            self._send((task, done, total))

    def close(self) -> None:
        """Waits until the line is erased, so that the report can follow."""
        self._send(None)
        with suppress(OSError):
            self._channel.recv(1)

    def _send(self, state: State | None) -> None:
        with suppress(OSError):  # the work goes on if the terminal is gone
            self._channel.sendall(json.dumps(state, default=int).encode() + b"\n")


class Display:
    """Shows the latest state that came over `channel`, from a thread of its own."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel, self._start = channel, time.monotonic()
        self._state: State | None = None
        self._is_lively, self._is_drawn = terminal.is_lively(sys.stderr), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        try:
            self._thread.start()
        except RuntimeError:  # at the limit of threads, the work goes on unseen
            channel.close()

    def close(self) -> None:
        """Leaves the line empty, even if the work was killed. It does not wait for a terminal that is stopped."""
        with suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive():
            self._thread.join(REDRAWN_EVERY)

    def _run(self) -> None:
        with self._channel, suppress(OSError):
            try:
                self._follow()
            finally:
                self._erase()

    def _follow(self) -> None:
        due, unread = self._start + SHOWN_AFTER, b""
        while True:
            wait = max(due - time.monotonic(), 0) if self._state else None
            if select.select([self._channel], [], [], wait)[0]:
                if not (received := self._channel.recv(1 << 16)):
                    return
                *messages, unread = (unread + received).split(b"\n")
                for message in messages:
                    self._take(json.loads(message))
            if self._state and time.monotonic() >= due:
                self._draw(self._state, time.monotonic() - self._start)
                due = time.monotonic() + (REDRAWN_EVERY if self._is_lively else LINE_EVERY)

    def _take(self, state: State | None) -> None:
        self._state = state
        if state is None:
            self._erase()
            self._channel.sendall(b"\n")

    def _draw(self, state: State, seconds: float) -> None:
        if not self._is_lively:
            print(f"{_sentence(state)} ({seconds:.0f} s)", file=sys.stderr, flush=True)
            return
        self._is_drawn = True
        line = _line(state, seconds, terminal.columns(sys.stderr) or terminal.USUAL_COLUMNS)
        # The cursor goes back to the start, where anything else that is printed writes over the line.
        print(f"\r{line}{terminal.ERASE_LINE}\r", end="", file=sys.stderr, flush=True)

    def _erase(self) -> None:
        if self._is_drawn:
            self._is_drawn = False
            print(f"\r{terminal.ERASE_LINE}", end="", file=sys.stderr, flush=True)


def _line(state: State, seconds: float, columns: int) -> str:
    """Never as wide as the terminal: a line that wraps cannot be redrawn."""
    task, done, total = state
    spinner = _SPINNER[int(seconds / REDRAWN_EVERY) % len(_SPINNER)]
    width = min(BAR_COLUMNS, columns // 3)
    bar = f" [{'#' * (width * done // total):<{width}}] {done / total:4.0%}" if total else ""
    tail = f"{bar} {int(seconds) // 60}:{int(seconds) % 60:02}"
    name = plain(task).encode("ascii", "backslashreplace").decode()  # so that each character takes one column
    room = max(columns - len(tail) - len("|  "), 0)
    if len(name) > room:  # the start says what is done, and the end to what
        name = f"{name[: room // 2]}...{name[len(name) - room // 2 + 3 :]}"
    return f"{spinner} {name}{tail}"[: columns - 1]
