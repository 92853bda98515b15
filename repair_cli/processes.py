"""A child process that does not outlive its parent."""

import os
import signal
import sys
import threading
from collections.abc import Callable

_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


def end_with_parent(wait_for_parent: Callable[[], object]) -> None:
    """Linux sees to it at once. A thread does so elsewhere, and if the parent is already gone."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))

    def watch() -> None:
        try:
            wait_for_parent()
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
