"""Ends the child process when the library hangs or the parent dies.

The kernel does both, by signals that have no handler: a library that spins never lets Python run again.
"""

import faulthandler
import os
import signal
import sys

# Time is processor time, so that neither a slow disk nor a busy machine counts against a sound file.
SECONDS_A_STEP = 5.0  # a step, such as opening one dataset, takes about a millisecond
SECONDS_A_BYTE = 1e-6  # the slowest filters, bzip2 and Zstandard at level 22, manage a few megabytes a second
SECONDS_A_CHUNK = 1e-3  # the library spends some ten microseconds on each
PATIENCE = 200  # times as long on the clock, for a library that is stuck without computing
LONGEST_WAIT = 1 << 24  # seconds; timers overflow not far above

if sys.platform != "win32":
    import fcntl
    import resource


def install(lifeline: int) -> None:
    """`lifeline` is a pipe that only the parent can write to. It closes however the parent ends."""
    if sys.platform == "win32":
        return
    fatal = (signal.SIGPROF, signal.SIGALRM, signal.SIGIO)
    for number in fatal:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, fatal)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":  # elsewhere an idle child ends with its input, and a hung one with its time
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def allow(nbytes: int = 0, chunks: int = 0) -> None:
    """Start the time for one step, which handles this much."""
    seconds = min(SECONDS_A_STEP + nbytes * SECONDS_A_BYTE + chunks * SECONDS_A_CHUNK, LONGEST_WAIT / PATIENCE)
    if sys.platform == "win32":  # has no timer of processor time
        faulthandler.dump_traceback_later(seconds * PATIENCE**0.5, exit=True)
    else:
        signal.setitimer(signal.ITIMER_PROF, seconds)
        signal.setitimer(signal.ITIMER_REAL, seconds * PATIENCE)


def rest() -> None:
    if sys.platform == "win32":
        faulthandler.cancel_dump_traceback_later()
    else:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_REAL, 0)
