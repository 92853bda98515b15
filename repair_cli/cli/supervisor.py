"""Stop promptly on a signal, whatever the command is doing.

Python handles a signal only between calls into C, and one call to HiGHS or LAPACK can take minutes. A thread cannot
step in either, since some of those calls keep the GIL. So the command runs in a child process. Its parent passes a
signal on, kills the child if that does not end it in time, and removes what it left. For the same reason,
it is the parent that shows the progress.
"""

import os
import select
import signal
import socket
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from types import FrameType
from typing import NoReturn

from repair_cli.cli import progress
from repair_cli.errors import ModelRepairError
from repair_cli.formats import scratch
from repair_cli.processes import end_with_parent

SIGNALLED = 128  # plus the signal's number, as shells report it
GRACE_SECONDS = 0.3  # to unwind by itself; with the next, this leaves half of a second for removing files
KILL_SECONDS = 0.2  # to die; a process that is syncing a large file does not until the disk is done
POLL_SECONDS = 0.05  # a small part of the two above


class Stopped(KeyboardInterrupt):
    """Unwinding removes the temporary files."""

    def __init__(self, number: int) -> None:
        self.exit_code = SIGNALLED + number


def supervise() -> int | None:
    """None in the process that is to run the command. In its parent, the exit code once that has ended."""
    if not hasattr(os, "fork"):
        _on_stop_signals(_unwind)
        return None
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, the child's exit code is thrown away
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _stop_signals())  # until each process has its handler
    try:
        to_child, to_parent = socket.socketpair()
        shown, told = socket.socketpair()
        child = os.fork()
    except OSError:  # at the limit of processes, stopping late is better than not running
        _on_stop_signals(_unwind)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return None
    received: list[int] = []
    if child:
        to_parent.close()
        told.close()
        _on_stop_signals(lambda number, frame: received.append(number))
    else:
        to_child.close()
        shown.close()
        progress.send_to(told)
        end_with_parent(lambda: to_parent.recv(1))
        scratch.observers.append(lambda folder: to_parent.sendall(os.fsencode(folder) + b"\0"))
        _on_stop_signals(_unwind)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if not child:
        return None
    with closing(progress.Display(shown)):
        return _Child(child, to_child).outcome(received)


def disregard_stop_signals() -> None:
    """For a command that is already ending. Ctrl-C reaches it twice: from the terminal, and from its parent."""
    _on_stop_signals(lambda number, frame: None)


def _stop_signals() -> list[int]:
    """Except those that the caller has us ignore, as `nohup` does."""
    known = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in known if signal.getsignal(number) != signal.SIG_IGN]


def _on_stop_signals(handler: Callable[[int, FrameType | None], None]) -> None:
    for number in _stop_signals():
        signal.signal(number, handler)


def _unwind(number: int, frame: FrameType | None) -> NoReturn:
    disregard_stop_signals()
    raise Stopped(number)


class _Child:
    def __init__(self, pid: int, channel: socket.socket) -> None:
        self._pid, self._channel = pid, channel
        self._announced = b""  # the folders that it made, each followed by NUL
        self._hung_up = False
        self._code: int | None = None  # minus the signal's number, if one killed it

    def outcome(self, received: list[int]) -> int:
        """`received` fills with the signals that reach this process meanwhile."""
        while not received and not self._ends_within(POLL_SECONDS):
            pass
        if received:
            self._stop(received[0])
        elif self._code is not None and self._code >= 0:
            return self._code
        self._clean_up()
        number = received[0] if received else -(self._code or 0)
        if number in _stop_signals():
            return SIGNALLED + number
        if number == signal.SIGKILL:
            raise ModelRepairError("the command was killed, probably for lack of memory; use fewer --jobs")
        raise ModelRepairError(
            f"the command crashed ({signal.strsignal(number)}); set PYTHONFAULTHANDLER=1 for a traceback to report"
        )

    def _stop(self, first: int) -> None:
        for number, seconds in ((first, GRACE_SECONDS), (signal.SIGKILL, KILL_SECONDS)):
            if self._code is None:
                os.kill(self._pid, number)
                self._ends_within(seconds)

    def _ends_within(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self._code is None and time.monotonic() < deadline:
            if not self._listen(POLL_SECONDS) and self._hung_up:
                time.sleep(0.001)  # its files are closed, so it is all but gone
            pid, status = os.waitpid(self._pid, os.WNOHANG)
            if pid:
                self._code = os.waitstatus_to_exitcode(status)
        return self._code is not None

    def _listen(self, seconds: float) -> bool:
        """Whether it announced anything."""
        if self._hung_up or not select.select([self._channel], [], [], seconds)[0]:
            return False
        message = self._channel.recv(1 << 16)
        self._announced += message
        self._hung_up = not message
        return bool(message)

    def _clean_up(self) -> None:
        while self._listen(0):
            pass
        scratch.remove_leftovers(Path(os.fsdecode(name)) for name in self._announced.split(b"\0")[:-1])
