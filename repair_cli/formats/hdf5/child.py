"""The one child process that runs the HDF5 library. It starts on first use, and again after a crash.

Each request is complete in itself, so a file that kills the child costs the other open files nothing.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import Any

from repair_cli.errors import UnsupportedError
from repair_cli.formats.hdf5.messages import LibraryCrash, Refusal

# Not `multiprocessing`, which would run the caller's script again.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; from repair_cli.formats.hdf5.server import serve; serve(int(sys.argv[1]))"
)
_PIPE_BYTES = 1 << 20  # the most that Linux grants by default; large pipes move arrays with fewer switches
_GONE = (EOFError, OSError, pickle.UnpicklingError)


class _Process:
    def __init__(self) -> None:
        listening, held = os.pipe()
        self._lifeline = os.fdopen(held, "wb")
        self.used = False
        try:
            self._popen = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(listening), *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=() if sys.platform == "win32" else [listening],
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is the parent's to act on
            )
        finally:
            os.close(listening)
        assert self._popen.stdin and self._popen.stdout
        self._requests, self._replies = self._popen.stdin, self._popen.stdout
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):
                fcntl.fcntl(self._replies, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def exchange(self, request: object) -> Any:
        pickle.dump(request, self._requests, pickle.HIGHEST_PROTOCOL)
        self._requests.flush()
        return pickle.load(self._replies)

    def ending(self) -> str:
        """The name of the signal that ended it, if one did."""
        with suppress(subprocess.TimeoutExpired, ValueError):
            return signal.Signals(-self._popen.wait(timeout=1)).name
        return ""

    def kill(self) -> None:
        self._popen.kill()
        for pipe in (self._requests, self._replies, self._lifeline):
            with suppress(OSError):
                pipe.close()
        with suppress(subprocess.TimeoutExpired):  # one that waits for a dead disk cannot die yet
            self._popen.wait(timeout=0.5)

    def disown(self) -> None:
        """In a fork of the parent: let go of the pipes, with no flush and no lock."""
        with open(os.devnull, "r+b") as nothing:
            for pipe in (self._requests, self._replies, self._lifeline):
                os.dup2(nothing.fileno(), pipe.fileno(), inheritable=False)


class Child:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: _Process | None = None
        self._released: deque[int] = deque()

    def call(self, operation: str, *arguments: object, repeatable: bool = True) -> Any:
        """Run one of `server.OPERATIONS`, and return or raise what it does."""
        with self._lock:
            if not repeatable:
                self._call("nothing", (), repeatable=True)  # finds a child that died while idle
            return self._call(operation, arguments, repeatable)

    def release(self, handle: int) -> None:
        """Have the child close a file: now if it is free, and otherwise with the next request."""
        self._released.append(handle)
        if self._lock.acquire(blocking=False):
            try:
                if self._process:
                    with suppress(LibraryCrash, Refusal):
                        self._call("nothing", (), repeatable=False)
            finally:
                self._lock.release()

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()

    def forget(self) -> None:
        if self._process:
            self._process.disown()
        self._lock, self._process = threading.Lock(), None

    def _call(self, operation: str, arguments: tuple[object, ...], repeatable: bool) -> Any:
        process = self._process or self._start()
        released = [self._released.popleft() for _ in range(len(self._released))]
        try:
            result = process.exchange((released, operation, arguments))
        except _GONE:
            ending = process.ending()
            self.stop()
            if ending in ("SIGPROF", "SIGALRM"):
                raise LibraryCrash("the HDF5 library hangs on it") from None
            if process.used and repeatable:  # an earlier file may have spoilt its memory
                return self._call(operation, arguments, repeatable)
            if ending in ("SIGKILL", "SIGTERM"):
                raise Refusal("the process reading it was killed, perhaps for lack of memory; free some") from None
            raise LibraryCrash("the HDF5 library crashes on it") from None
        except BaseException:  # Ctrl-C: the reply would be taken for that of the next request
            self.stop()
            raise
        process.used = True
        if isinstance(result, Exception):
            raise result
        return result

    def _start(self) -> _Process:
        try:
            self._process = process = _Process()
            process.exchange(([], "nothing", ()))
        except BaseException as error:
            self.stop()
            if not isinstance(error, _GONE):
                raise
            raise UnsupportedError(
                f"could not start the process that reads HDF5 files ({str(error)[:80]}); "
                f"check that `{sys.executable} -c 'import h5py'` works"
            ) from error
        return process


CHILD = Child()
atexit.register(CHILD.stop)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=CHILD.forget)
